//! The classic traceroute, asked from outside and from inside.

use crate::TIMERS;
use crate::pim::{KEYS, neighbor};
use crate::script::{Script, wait_for_count};
use crate::support::{Stub, sandbox};

/// One router's block: the incoming, outgoing and previous addresses, and the protocol.
fn hop(addresses: &str, protocol: u8) -> String {
    format!("........ {addresses} ffffffff ffffffff ffffffff 0{protocol}012000")
}

#[test]
fn a_trace_crosses_the_border_either_way() {
    sandbox(|net| {
        let stub = Stub::new(net, 1, TIMERS, KEYS);
        let peer = Script::at(neighbor(net, &stub, 254).node, 2);
        // No group, the source inside, and the peer as the receiver and as whom to answer.
        let outward = "00000000 0a000102 c00002fe c00002fe 40000007";
        peer.say("192.0.2.1", &format!("1f200000 {outward}"));
        let hops = [hop("0a000b02 c0000201 0a000b01", 4), hop("0a000101 0a000b01 00000000", 4)];
        peer.expect(&format!("1e20.... {outward} {}", hops.concat()));

        let (host, inward) =
            (Script::at(stub.host.clone(), 2), "00000000 0a630202 0a000102 0a000102 40000008");
        host.say("224.0.0.2", &format!("1f200000 {inward}"));
        let hops = [hop("0a000b01 0a000101 0a000b02", 4), hop("c0000201 0a000b02 c00002fe", 3)];
        peer.expect(&format!("1f20.... {inward} {}", hops.concat()));

        (0..100).for_each(|_| peer.say("192.0.2.1", &format!("1f200000 {outward}")));
        wait_for_count(&stub.borders[0], "question_limit");
    });
}
