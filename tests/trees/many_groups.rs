//! More groups than the kernel's IGMP allows by default.

use crate::GROUP;
use crate::support::shapes::{ALL, Chain, config};
use crate::support::{Frame, sandbox, wait_until};

const JOIN_REQUEST: u8 = 1;
const QUIT_NOTIFICATION: u8 = 3;
const ECHO_REQUEST: u8 = 4;
const ECHO_REPLY: u8 = 5;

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
