//! Why a peer is missing.

use std::fs;

use nix::mount::{MsFlags, mount};
use serde_json::json;

use crate::support::{Cloud, Router, sandbox, wait_until};

#[test]
fn each_way_in_which_a_peer_may_be_missing_has_its_own_finding() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [_, b] = cloud.machines();
        cloud.node.ip("route add blackhole 10.8.0.0/16");
        for (peer, code, state) in [
            ("--peer 10.1.0.2", "peer_refused", "refused"),
            ("--peer 10.7.0.1", "peer_unreachable", "unreachable"),
            ("--peer 10.8.0.1", "peer_silent", "silent"),
            ("--peer nobody.invalid", "peer_unresolved", "unresolved"),
            ("--peer 10.2.0.2", "mesh_alone", "self"),
            ("", "mesh_alone", "self"),
        ] {
            let router = b.router_with(&format!("{peer} --key-file {}", cloud.key.display()));
            let is_about_peers =
                |one: &(String, bool)| one.0.starts_with("peer_") || one.0 == "mesh_alone";
            wait_until(&format!("only {code} is found"), || {
                router
                    .findings("239.1.1.1")
                    .into_iter()
                    .filter(is_about_peers)
                    .eq([(code.to_owned(), true)])
            });
            assert_eq!(router.peers(&[state]).len(), 1);
        }
    });
}

#[test]
fn a_name_may_come_late_and_give_many_addresses_the_machines_own_among_them() {
    sandbox(|net| {
        let hosts = net.folder().join("hosts");
        fs::write(&hosts, "").unwrap();
        mount(Some(&hosts), "/etc/hosts", None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
        let cloud = Cloud::new(net);
        let flags = format!("--peer all.test --key-file {}", cloud.key.display());
        let routers = cloud.machines::<3>().map(|node| node.router_with(&flags));
        routers[0].wait_for_finding("239.1.1.1", "peer_unresolved", true);
        fs::write(
            &hosts,
            ["10.1.0.2", "10.2.0.2", "10.3.0.2", "10.7.0.1"]
                .map(|one| format!("{one} all.test\n"))
                .concat(),
        )
        .unwrap();
        Router::wait_for_mesh(&routers, 2);
        let member = routers[0].node.receiver("eth0", crate::GROUP);
        crate::settle(&crate::sender(&routers[2].node, crate::GROUP), &[&member]);
        routers[0].wait_for_no_fault("239.1.1.1");
    });
}

#[test]
fn past_the_limit_the_mesh_stays_and_the_new_router_is_counted() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b, c] = cloud.machines();
        let yaml =
            |limit| format!("mesh: {{peers: 10.1.0.2, key_file: key}}\nlimits: {{peers: {limit}}}");
        let routers = [&a, &b].map(|node| node.router(&yaml(2)));
        Router::wait_for_mesh(&routers, 1);
        let third = cloud.join(&c, "");
        routers[0].wait_for_finding("239.1.1.1", "peer_limit", true);
        wait_until("it is counted", || routers[0].dropped("peer_limit") > 0);
        Router::wait_for_mesh(&routers, 1);
        for router in routers.iter().rev() {
            router.write_config(&yaml(3));
            assert!(router.cbtd(&["reload"]).status.success());
        }
        Router::wait_for_mesh(routers.iter().chain([&third]), 1);
    });
}

#[test]
fn a_router_on_the_link_that_is_not_in_the_mesh_is_named() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let a = cloud.machine();
        let (inside, _outside) = (
            cloud.join(&a, "-i eth0"),
            cloud.node.router("interfaces: [{name: to1}]\ntimers: {profile: mesh}"),
        );
        inside.wait_for_finding("239.1.1.1", "outside_mesh", true);
        inside.wait_for_row("cores", "role", "core", json!({"origin": "mesh"}));
    });
}
