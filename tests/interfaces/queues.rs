//! Control gets through a link whose queue is full of data.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;
use socket2::SockRef;

use crate::GROUP;
use crate::sites::{Joint, Sites};
use crate::support::{Net, Node, PATIENCE, finish, sandbox, wait_until};

/// What takes longer than [`PATIENCE`] to drain at 32 kbit/s.
const BACKLOG: u64 = 80_000;
const AF42: u32 = 0x90;

fn tc(node: &Node, arguments: &str) -> String {
    finish(node.command("tc").args(arguments.split(' '))).success()
}

/// Overloads `device` of r2 with data of this TOS, behind a shaper with this `queue`. A join from
/// r1 must still be answered.
fn a_join_is_answered(net: &Net, joint: Joint, device: &str, queue: &str, tos: u32) {
    let Sites { hosts: [h1, h2], routers: [r1, r2], .. } = &Sites::new(net, joint);
    let (member, sender) = (h1.receiver("eth0", GROUP), h2.sender("eth0", GROUP));
    sender.wait_for_path(&[&member]);
    SockRef::from(&sender.socket).set_tos_v4(tos).unwrap();
    tc(
        &r2.node,
        &format!("qdisc add dev {device} root handle 1: tbf rate 32kbit burst 2k limit 1m"),
    );
    tc(&r2.node, &format!("qdisc add dev {device} parent 1: {queue}"));
    let (is_done, start) = (AtomicBool::new(false), Instant::now());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) && start.elapsed() < 2 * PATIENCE {
                sender.send(1400);
                thread::sleep(Duration::from_millis(1));
            }
        });
        wait_until("the queue is long", || {
            let queues = tc(&r2.node, &format!("-s -j qdisc show dev {device} root"));
            let queues: serde_json::Value = serde_json::from_str(&queues).unwrap();
            queues[0]["backlog"].as_u64().unwrap() > BACKLOG
        });
        let _second = h1.receiver("eth0", "239.1.1.2:5000");
        r1.wait_for_row("groups", "group", "239.1.1.2", json!({"state": "on-tree"}));
        is_done.store(true, Relaxed);
    });
}

#[test]
fn control_overtakes_data_on_a_device() {
    sandbox(|net| a_join_is_answered(net, Joint::Macvlan, "below", "pfifo_fast", 0));
}

#[test]
fn control_overtakes_video_in_an_ipip_tunnel() {
    sandbox(|net| a_join_is_answered(net, Joint::Tunnel("ipip"), "wan", "pfifo_fast", AF42));
}

#[test]
fn control_overtakes_video_in_a_udp_tunnel() {
    sandbox(|net| a_join_is_answered(net, Joint::Tunnel("udp"), "wan", "pfifo_fast", AF42));
}

#[test]
fn control_goes_round_a_full_queue_that_has_no_priorities() {
    sandbox(|net| a_join_is_answered(net, Joint::Macvlan, "far", "pfifo limit 60", 0));
}
