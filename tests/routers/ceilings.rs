//! More interfaces and more groups than the kernel's multicast routing and IGMP allow by default.

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::GROUP;
use crate::support::shapes::{ALL, Chain, config};
use crate::support::{Frame, sandbox, veth_command, wait_until, wait_within};

const JOIN_REQUEST: u8 = 1;
const QUIT_NOTIFICATION: u8 = 3;
const ECHO_REQUEST: u8 = 4;
const ECHO_REPLY: u8 = 5;

#[test]
fn one_group_reaches_33_then_65_then_500_interfaces() {
    sandbox(|net| {
        // The usual soft limit, which the router inherits.
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, 1024, hard).unwrap();
        let (router, far) = (net.router("r", ALL), net.node("far"));
        router.node.become_core();
        let sender = net.host_behind(&router, 1).sender("eth0", GROUP);
        let mut receivers = Vec::new();
        for total in [33, 65, 500] {
            let names: Vec<_> =
                (receivers.len() + 1..=total).map(|n| (n, format!("eth{n}"))).collect();
            let each = |line: &dyn Fn(usize, &str) -> String| {
                names.iter().map(|(n, name)| line(*n, name)).collect::<Vec<_>>().join("\n")
            };
            far.batch(&each(&|_, name| {
                veth_command((&router.node, name, ""), (&far, name, ""), 1500)
            }));
            for (node, end) in [(&far, 2), (&router.node, 1)] {
                node.batch(&each(&|n, name| {
                    let address = format!("10.{}.{}.{end}/24", 1 + n / 256, n % 256);
                    format!("address add {address} dev {name}\nlink set {name} up")
                }));
            }
            wait_within(Duration::from_secs(60), "the router is the DR on every link", || {
                let rows = router.show("interfaces");
                rows.as_array().unwrap().iter().filter(|row| row["dr"].is_string()).count() > total
            });
            receivers.extend(names.iter().map(|(_, name)| far.receiver(name, GROUP)));
            let receivers: Vec<_> = receivers.iter().collect();
            sender.wait_for_path(&receivers);
            sender.assert_delivery(&receivers, 10, 1000);
        }
    });
}

/// The groups of h1 all have r2 as their parent. They are built, and then kept by echoes alone.
fn groups_through_one_parent(count: u32, mtu: u32) {
    sandbox(|net| {
        let configs = [ALL; 3].map(|all| config(all, "{holdtime: 500ms, echo_interval: 2s}"));
        let Chain { hosts: [h1, _, h3], routers: [r1, ..] } = &Chain::with(net, configs, mtu);
        let (crowd, sender) = (h1.crowd("eth0", count), h3.sender("eth0", GROUP));
        crowd.wait_for_paths(&sender);

        let link = r1.node.capture("eth2");
        wait_until("three echoes have passed", || link.count(|f| f.is_cbt(ECHO_REQUEST)) >= 3);
        let repairs = link.count(|f| f.is_cbt(JOIN_REQUEST) || f.is_cbt(QUIT_NOTIFICATION));
        assert_eq!(repairs, 0, "groups expired");
        let frames = link.frames();
        let is_fragment = |f: &Frame| f.ipv4().is_some_and(|ip| ip[6] & 0x3f != 0 || ip[7] != 0);
        assert!(!frames.iter().any(is_fragment), "a message outgrew the MTU");
        let replies = frames.iter().filter(|frame| frame.is_cbt(ECHO_REPLY));
        assert!(replies.map(|frame| frame.bytes.len()).sum::<usize>() > 4 * count as usize);
        crowd.assert_delivery(&sender);
    });
}

#[test]
fn a_thousand_groups_need_no_sysctl() {
    groups_through_one_parent(1000, 1500);
}

#[test]
fn ten_thousand_groups_share_one_parent_at_mtu_1500() {
    groups_through_one_parent(10_000, 1500);
}

#[test]
fn ten_thousand_groups_share_one_parent_at_mtu_576() {
    groups_through_one_parent(10_000, 576);
}
