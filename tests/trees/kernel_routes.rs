//! The kernel's state in the forms that netlink gives it. r4 of a [`Diamond`] has a member.

use std::ffi::OsStr;
use std::net::UdpSocket;
use std::os::unix::ffi::OsStrExt;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::shapes::{CORE, Diamond, SLOW_TICKS};
use crate::support::{finish, sandbox, wait_until};
use crate::{ADDRESS, GROUP};

/// Waits until r4's parent is rN, or until it has no route.
#[track_caller]
fn assert_parent(diamond: &Diamond, n: Option<u8>) {
    let row = match n {
        Some(n) => json!({"state": "on-tree", "parent": format!("10.0.{n}4.{n}")}),
        None => json!({"state": "no-route"}),
    };
    diamond.routers[3].wait_for_row("groups", "group", ADDRESS, row);
}

#[test]
fn multipath_blackhole_and_silently_deleted_routes_are_followed() {
    sandbox(|net| {
        let diamond = Diamond::new(net, SLOW_TICKS);
        let (_member, r4) = (diamond.hosts[1].receiver("eth0", GROUP), &diamond.routers[3].node);
        for (command, parent) in [
            (format!("route add {CORE} nexthop via 10.0.34.3 nexthop via 10.0.24.2"), Some(3)),
            ("link set eth3 down".to_owned(), Some(2)),
            (format!("route replace blackhole {CORE}"), None),
            (format!("route delete {CORE}"), Some(2)),
            // The kernel deletes the default route with the address, and says nothing of it.
            ("address flush dev eth2".to_owned(), None),
        ] {
            r4.ip(&command);
            assert_parent(&diamond, parent);
        }
    });
}

#[test]
fn nexthop_objects_are_followed_with_and_without_compatibility_mode() {
    sandbox(|net| {
        let diamond = Diamond::new(net, SLOW_TICKS);
        let (_member, r4) = (diamond.hosts[1].receiver("eth0", GROUP), &diamond.routers[3].node);
        r4.ip("route flush exact 0.0.0.0/0");
        for mode in ["1", "0"] {
            r4.sysctl("net.ipv4.nexthop_compat_mode", mode);
            for (commands, parent) in [
                ("nexthop add id 1 via 10.0.34.3 dev eth3\nroute add default nhid 1", Some(3)),
                ("nexthop replace id 1 via 10.0.24.2 dev eth2", Some(2)),
                (
                    "nexthop add id 2 via 10.0.34.3 dev eth3\nnexthop add id 3 group 2/1\n\
                     route replace default nhid 3",
                    Some(3),
                ),
                ("nexthop delete id 2", Some(2)),
                ("nexthop delete id 1", None),
            ] {
                r4.batch(commands);
                assert_parent(&diamond, parent);
            }
        }
    });
}

#[test]
fn a_change_is_not_lost_among_more_notifications_than_the_socket_holds() {
    sandbox(|net| {
        let diamond = Diamond::new(net, SLOW_TICKS);
        let (_member, r4) = (diamond.hosts[1].receiver("eth0", GROUP), &diamond.routers[3]);
        assert_parent(&diamond, Some(2));
        r4.signal(Signal::SIGSTOP);
        let route = |n: u32| format!("route add 172.16.{}.{} via 10.0.24.2\n", n >> 8, n & 255);
        r4.node.batch(&(0..20_000).map(route).collect::<String>());
        diamond.route_through(3);
        r4.signal(Signal::SIGCONT);
        assert_parent(&diamond, Some(3));
    });
}

#[test]
fn a_device_whose_alias_is_not_utf8_is_still_routed_on() {
    sandbox(|net| {
        let diamond = Diamond::new(net, SLOW_TICKS);
        let mut ip = diamond.routers[3].node.command("ip");
        finish(ip.args(["link", "set", "eth3", "alias"]).arg(OsStr::from_bytes(b"b\xfcro")))
            .success();
        let _member = diamond.hosts[1].receiver("eth0", GROUP);
        diamond.route_through(3);
        assert_parent(&diamond, Some(3));
    });
}

#[test]
fn a_cached_path_mtu_does_not_pin_the_route() {
    sandbox(|net| {
        let diamond = Diamond::new(net, SLOW_TICKS);
        let [r1, r2, _, r4] = diamond.routers.each_ref().map(|router| &router.node);
        r1.ip("route add default via 10.0.12.2");
        r2.ip("link set eth1 mtu 1400");
        let socket = r4.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        wait_until("r4 has learned the MTU", || {
            socket.send_to(&[0; 1450], (CORE, 9)).unwrap();
            r4.ip("route show cache").contains("mtu 1400")
        });
        let _member = diamond.hosts[1].receiver("eth0", GROUP);
        r4.ip("route add 10.255.0.0/24 via 10.0.34.3");
        assert_parent(&diamond, Some(3));
    });
}
