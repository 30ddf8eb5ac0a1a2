//! An idle interface has no receive ring, and a busy one gets one without a loss.

use crate::GROUP;
use crate::support::dual_stack::{config, host, router_node};
use crate::support::{Router, sandbox, wait_until};

/// The sizes of the router's rings, from its mapped sockets.
fn rings(router: &Router) -> Vec<u64> {
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", router.pid())).unwrap();
    let size = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        Some(u64::from_str_radix(end, 16).ok()? - u64::from_str_radix(start, 16).ok()?)
    };
    maps.lines().filter(|line| line.contains("socket:[")).filter_map(size).collect()
}

#[test]
fn only_the_busy_interface_gets_a_full_ring_and_its_stream_stays_whole_and_in_order() {
    sandbox(|net| {
        let node = router_node(net, "r");
        let hosts = [1, 2, 3, 4, 5].map(|n| host(net, &node, &format!("eth{n}"), n));
        let router = node.router(&config("", ""));
        let (sender, member) = (hosts[0].sender("eth0", GROUP), hosts[1].receiver("eth0", GROUP));
        let full_rings = || rings(&router).into_iter().filter(|size| *size >= 4 << 20).count();
        router.wait_for_elections(&["eth1", "eth2", "eth3", "eth4", "eth5"]);
        assert_eq!(full_rings(), 0);
        sender.wait_for_path(&[&member]);
        wait_until("the interface has a full ring", || {
            sender.assert_delivery(&[&member], 5000, 100);
            full_rings() == 1
        });
        sender.assert_delivery(&[&member], 500, 100);
    });
}
