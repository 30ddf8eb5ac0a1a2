//! `from` and `services` on relayed groups, and addresses that stay on their link.

use std::net::Ipv6Addr;

use serde_json::json;

use crate::messages::*;
use crate::sites::{Site, host, one_router, three_routers};
use crate::support::{Net, Node, PATIENCE, Receiver, Router, recipe, sandbox, wait_until};
use crate::{MDNS, SSDP};

const SERVER: &str = "urn:schemas-upnp-org:device:MediaServer:1";
const RENDERER: &str = "urn:schemas-upnp-org:device:MediaRenderer:1";

/// The hosts of `lan`, `iot` and `guest`, which are links 1 to 3, and their router.
pub fn home(net: &Net, config: &str) -> ([Node; 3], Router) {
    let node = net.node("gateway");
    let hosts = [("lan", 1), ("iot", 2), ("guest", 3)].map(|(name, n)| host(net, &node, name, n));
    let router = node.router(config);
    router.wait_for_elections(&["lan", "iot", "guest"]);
    (hosts, router)
}

/// A host's mouth and ear in mDNS.
fn mdns(host: &Node) -> (Talker, Receiver) {
    (Talker::new(host, "0.0.0.0:5353"), host.receiver("eth0", MDNS))
}

#[test]
fn with_the_recipe_guests_get_the_printers_records_and_only_the_devices_are_heard() {
    sandbox(|net| {
        let (hosts, router) = home(net, &recipe("discovery", 2));
        let [lan, iot, guest] = hosts.each_ref().map(mdns);
        let printer = service("printer", "_ipp._tcp", "10.0.2.7");
        let both =
            response(&[service("camera", "_rtsp._tcp", "10.0.2.8"), printer.clone()].concat());
        iot.0.send(&both, MDNS);
        lan.1.expect(&both);
        let filtered = guest.1.recv(PATIENCE).unwrap();
        assert_eq!(filtered[7], 3, "{}", filtered.escape_ascii());
        assert!(contains(&filtered, "printer") && contains(&filtered, [10, 0, 2, 7]));
        assert!(
            !contains(&filtered, "camera")
                && !contains(&filtered, "_rtsp")
                && !contains(&filtered, [10, 0, 2, 8])
        );
        for kind in ["_ipp._tcp", "_rtsp._tcp"] {
            router.wait_for_row(
                "services",
                "type",
                kind,
                json!({"interface": "iot", "protocol": "mdns", "sender": "10.0.2.2"}),
            );
        }

        // Each of these is followed by a message that passes, and must come first.
        let laptop = response(&service("laptop", "_ipp._tcp", "10.0.1.2"));
        for (from, wanted) in [(&lan, "_rtsp._tcp.local"), (&guest, "_ipp._tcp.local")] {
            from.0.send(&laptop, MDNS);
            from.0.send(b"\xff not DNS", MDNS);
            from.0.send(&query(&[wanted]), MDNS);
            iot.1.expect(&query(&[wanted]));
        }
        guest.0.send(&query(&["_rtsp._tcp.local"]), MDNS);
        guest.0.send(&query(&["camera.local", "printer.local"]), MDNS);
        iot.1.expect(&query(&["printer.local"]));
        iot.0.send(&query(&["_ipp._tcp.local"]), MDNS);
        iot.0.send(&response(&[address("camera.local", "10.0.2.8")]), MDNS);
        iot.0.send(&response(&printer[2..]), MDNS);
        lan.1.expect(&response(&[address("camera.local", "10.0.2.8")]));
        guest.1.expect(&response(&printer[2..]));

        wait_until("what is not DNS is counted", || router.dropped("unparsable") == 2);
        router.wait_for_finding("224.0.0.251", "service_filter", false);
        router.wait_for_finding("224.0.0.251", "from_filter", false);
        router.wait_for_no_fault("224.0.0.251");
    });
}

#[test]
fn ssdp_is_filtered_in_announcements_searches_and_answers() {
    sandbox(|net| {
        let unversioned = SERVER.trim_end_matches(":1");
        let config = format!(
            "interfaces: [{{name: guest, relay: ssdp, services: ['{unversioned}']}}, {{name: '[il]*', relay: ssdp}}]"
        );
        let ([_, iot, guest], _router) = home(net, &config);
        let [(device, at_device), (phone, at_phone)] = [&iot, &guest]
            .map(|node| (Talker::new(node, "0.0.0.0:0"), node.receiver("eth0", SSDP)));
        for kind in [RENDERER, "upnp:rootdevice", SERVER] {
            device.send(&notify(kind, "10.0.2.2"), SSDP);
            phone.send(&search(kind), SSDP);
        }
        at_phone.expect(&notify(SERVER, "10.0.2.2"));
        at_device.expect(&search(SERVER));
        phone.send(&search("ssdp:all"), SSDP);
        let seen_as = source_of(&at_device, &search("ssdp:all"));
        [RENDERER, SERVER]
            .into_iter()
            .for_each(|kind| device.send(&found(kind, "10.0.2.2"), seen_as));
        phone.expect(&found(SERVER, "10.0.2.2"));
    });
}

#[test]
fn link_local_addresses_are_not_offered_on_another_link() {
    sandbox(|net| {
        for build in [one_router, three_routers] {
            let Site { ends: [a, b], routers: _routers, .. } = build(net);
            let [ear, ssdp_ear] = [MDNS, SSDP].map(|group| b.receiver("eth0", group));
            a.sender("eth0", MDNS).wait_for_path(&[&ear]);
            a.sender("eth0", SSDP).wait_for_path(&[&ssdp_ear]);
            let device = Talker::new(&a, "0.0.0.0:5353");
            let records =
                ["fe80::1234", "169.254.7.7", "fd00:2::2"].map(|at| address("tv.local", at));
            device.send(&response(&records[..2]), MDNS);
            device.send(&response(&records), MDNS);
            ear.expect(&response(&[record(
                "tv.local",
                28,
                &"fd00:2::2".parse::<Ipv6Addr>().unwrap().octets(),
            )]));
            for host in ["[fe80::1234]", "169.254.7.7", "10.0.1.2"] {
                device.send(&notify(SERVER, host), SSDP);
            }
            ssdp_ear.expect(&notify(SERVER, "10.0.1.2"));
        }
    });
}

#[test]
fn a_record_whose_data_is_not_by_the_book_spoils_no_message() {
    sandbox(|net| {
        let ([_, iot, guest], _router) = home(net, &recipe("discovery", 2));
        let (iot, guest) = (mdns(&iot), mdns(&guest));
        // The first repeats a window of its bitmap, as python-zeroconf does. The second's string is cut short.
        let odd = [
            record(
                "printer.local",
                47,
                &[name("printer.local"), vec![0, 0, 0, 4, 0, 0, 0, 8]].concat(),
            ),
            record("printer._ipp._tcp.local", 16, b"\x09a=b"),
        ];
        let printer = [&service("printer", "_ipp._tcp", "10.0.2.7")[..], &odd].concat();
        iot.0.send(&response(&printer), MDNS);
        guest.1.expect(&response(&printer));
        iot.0.send(&response(&[&[address("camera.local", "10.0.2.8")], &odd[..1]].concat()), MDNS);
        let filtered = guest.1.recv(PATIENCE).unwrap();
        assert!(
            filtered[7] == 1 && filtered.ends_with(b"\x07printer\x05local\0\0\0\0\x04\0\0\0\x08")
        );
    });
}

#[test]
fn neither_a_routed_group_nor_a_broadcast_goes_round_services() {
    sandbox(|net| {
        let config = recipe("discovery", 2).replace("wsd]", "wsd, 'broadcast:1900']");
        let ([_, iot, guest], _router) = home(net, &config);
        let [slp, other] = ["239.255.255.253:427", "239.1.1.1:427"]
            .map(|group| (iot.sender("eth0", group), guest.receiver("eth0", group)));
        slp.0.assert_barred(&[&slp.1], (&other.0, &other.1));

        let config = config.replace("_ipp._tcp", &format!("'{SERVER}'"));
        let ([_, iot, guest], _router) = home(net, &config);
        let [device, phone] = [&iot, &guest].map(|node| Talker::new(node, "0.0.0.0:1900"));
        [RENDERER, SERVER]
            .into_iter()
            .for_each(|kind| device.send(&notify(kind, "10.0.2.2"), "10.0.2.255:1900"));
        phone.expect(&notify(SERVER, "10.0.2.2"));
    });
}

#[test]
fn a_prefix_in_from_stands_for_its_links_link_local_senders_too() {
    sandbox(|net| {
        let node = crate::support::dual_stack::router_node(net, "r");
        let [lan, iot, guest] =
            [1, 2, 3].map(|n| crate::support::dual_stack::host(net, &node, &format!("eth{n}"), n));
        let _router = node.router("interfaces: [{name: eth1, relay: mdns, from: 'fd00:2::/64'}, {name: 'eth*', relay: mdns}]\nipv6: true");
        let [listed, other] = [&iot, &guest].map(|host| host.sender6("eth0", "[ff02::fb]:5353"));
        let member = lan.receiver6("eth0", "[ff02::fb]:5353", &[]);
        other.assert_barred(&[&member], (&listed, &member));
    });
}
