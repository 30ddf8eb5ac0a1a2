//! Ports that change under a running data plane.

use std::sync::Arc;

use cbtd::dataplane::{Dataplane, PortSpec, Settings};

use crate::GROUP;
use crate::rig::{IN, OUT, Path};
use crate::support::sandbox;

#[test]
fn a_port_survives_its_link_going_down_and_its_device_being_replaced() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let (receiver, router) = (path.b.receiver("eth0", GROUP), path.first.node.clone());
        let sender = path.a.sender("eth0", GROUP);
        for name in ["in", "out"] {
            router.ip(&format!("link set {name} down"));
            router.ip(&format!("link set {name} up"));
            sender.wait_for_path(&[&receiver]);
            sender.assert_delivery(&[&receiver], 10, 100);
        }
        let (before, index) = (path.first.count(IN, "forwarded"), path.first.spec("in").ifindex);
        let mac = pnet::util::MacAddr::from(router.mac("in"));
        // The new device looks just like the old one.
        router.ip("link del in");
        router.ip(&format!("link add in index {index} address {mac} up type veth peer name far"));
        router.ip("address add 10.0.1.2/24 dev far");
        router.ip("link set far up");
        path.first.set_port(IN, path.first.spec("in"));
        router.sender("far", GROUP).wait_for_path(&[&receiver]);
        assert!(before >= 20 && path.first.count(IN, "sent") == 0);
        crate::support::wait_until("it counts on", || path.first.count(IN, "forwarded") > before);
        assert_eq!(path.first.dataplane.failure(), None);
    });
}

#[test]
fn a_removed_port_carries_nothing_and_can_return() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let (receiver, sender) = (path.b.receiver("eth0", GROUP), path.a.sender("eth0", GROUP));
        path.first.dataplane.remove_port(OUT);
        sender.assert_stopped(&[&receiver], || path.first.count(IN, "dropped"));
        path.first.expect_count(IN, "dropped/interface_down", 5);
        path.first.serve(OUT, "out");
        sender.assert_delivery(&[&receiver], 10, 100);
    });
}

#[test]
fn a_macvlan_is_an_ordinary_port() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        for (id, parent, address) in [(IN, "in", "10.0.1.3/24"), (OUT, "out", "10.0.2.3/24")] {
            let (router, name) = (&path.first.node, format!("mv{parent}"));
            router.ip(&format!("link add {name} link {parent} up type macvlan mode bridge"));
            router.ip(&format!("address add {address} dev {name}"));
            path.first.serve(id, &name);
        }
        let (receiver, sender) = (path.b.receiver("eth0", GROUP), path.a.sender("eth0", GROUP));
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 200, 1472);
    });
}

#[test]
fn a_missing_device_or_capability_is_named() {
    sandbox(|net| {
        let mut path = Path::native(net, 1500);
        let spec = PortSpec { name: "gone".to_owned(), ifindex: 77, ..path.first.spec("in") };
        let Path { first, .. } = &mut path;
        let error = first.node.run(|| first.dataplane.set_port(IN, spec)).unwrap_err();
        assert!(error.to_string().contains("\"gone\": No such device"), "{error}");

        let error = path.a.run(|| {
            caps::drop(None, caps::CapSet::Effective, caps::Capability::CAP_NET_RAW).unwrap();
            Dataplane::start(Settings::default(), Arc::new(|| ())).err().unwrap()
        });
        assert!(error.to_string().contains("--cap-add NET_RAW"), "{error}");
    });
}
