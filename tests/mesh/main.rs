//! Meshes of real routers on a network that carries only unicast, and this machine's own programs.

#[path = "../support/mod.rs"]
mod support;

mod changes;
mod config;
mod containers;
mod delivery;
mod explain;
mod failures;
mod hand_over;
mod lan;
mod nat;
mod outsiders;
mod paths;
mod peers;
mod programs;
mod security;
mod vpn;
mod wan;

use support::{Node, Receiver, Sender, assert_silent_after, wait_until};

const GROUP: &str = "239.1.1.1:5000";
const CHANNEL: &str = "232.1.1.1:5000";

/// A sender with every socket's default TTL.
fn sender(node: &Node, group: &str) -> Sender {
    node.sender("eth0", group).with_ttl(1)
}

/// Waits until bursts arrive whole for half a second on end. While cores are still being chosen, a
/// tree that has just worked may move.
#[track_caller]
fn settle(sender: &Sender, receivers: &[&Receiver]) {
    let mut streak = 0;
    wait_until(&format!("{} is heard steadily", sender.address), || {
        let sent = sender.send(64);
        let hears = |one: &&Receiver| {
            std::iter::from_fn(|| one.recv(support::SILENCE)).any(|datagram| datagram == sent)
        };
        streak = if receivers.iter().all(hears) { streak + 1 } else { 0 };
        std::thread::sleep(std::time::Duration::from_millis(40));
        streak == 10
    });
    receivers
        .iter()
        .for_each(|one| _ = std::iter::from_fn(|| one.recv(Default::default())).count());
}

/// Small, full-size and 8 KB datagrams must each reach every receiver once.
#[track_caller]
fn assert_heard(sender: &Sender, receivers: &[&Receiver]) {
    settle(sender, receivers);
    for size in [64, 1472, 8192] {
        sender.assert_delivery(receivers, 10, size);
    }
}

/// Every machine sends to a group and to a channel, which all the others have joined.
#[track_caller]
fn assert_all_pairs(nodes: &[&Node]) {
    let sources: Vec<_> = nodes.iter().map(|node| node.address("eth0")).collect();
    let join = |node: &&Node| {
        [node.receiver("eth0", GROUP), node.source_receiver("eth0", CHANNEL, &sources)]
    };
    let members: Vec<_> = nodes.iter().map(join).collect();
    for (index, node) in nodes.iter().enumerate() {
        for (kind, group) in [GROUP, CHANNEL].into_iter().enumerate() {
            let others = members.iter().enumerate().filter(|(other, _)| *other != index);
            let others = Vec::from_iter(others.map(|(_, both)| &both[kind]));
            assert_silent_after(&[&members[index][kind]], || {
                assert_heard(&sender(node, group), &others)
            });
        }
    }
}
