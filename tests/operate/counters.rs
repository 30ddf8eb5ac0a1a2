//! What a real router counts and logs.

use cbtd::wire::checksum;

use crate::frames::{ethernet, packet};
use crate::support::shapes::ALL;
use crate::support::{Router, sandbox, wait_until};

/// The sum of the counters with this name and reason, on all interfaces.
pub fn count(router: &Router, counter: &str, reason: Option<&str>) -> u64 {
    let rows = router.show("counters");
    let rows = rows.as_array().unwrap().iter().filter(|row| row["counter"] == counter);
    let rows = rows.filter(|row| reason.is_none_or(|reason| row["reason"] == reason));
    rows.map(|row| row["value"].as_u64().unwrap()).sum()
}

#[test]
fn a_malformed_control_packet_gets_a_counter_and_one_log_line() {
    sandbox(|net| {
        let router = net.router("r", ALL);
        let host = net.host_behind(&router, 1);
        router.wait_for_elections(&["eth0"]);
        let sealed = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            checksum::fill(&mut bytes, 2);
            bytes
        };
        let faults = [
            (7, vec![0x20, 4, 0, 1, 255, 0, 0, 0], "bad_checksum"),
            (7, sealed(&[0x10, 4, 0, 0, 255, 0, 0, 0]), "bad_version"),
            (7, sealed(&[0x29, 4, 0, 0]), "unknown_type"),
            (7, sealed(&[0x24, 4, 0, 0, 224, 0, 0, 1]), "bad_address"),
            (2, sealed(&[0x22, 0, 0, 0, 0, 0, 255, 255]), "truncated"),
            (2, sealed(&[0x16, 0, 0, 0, 10, 0, 0, 1]), "bad_group"),
        ];
        for (protocol, message, reason) in &faults {
            let frame = ethernet(&packet("10.0.1.2", "224.0.0.15", *protocol, message));
            (0..3).for_each(|_| host.inject("eth0", &frame));
            wait_until(reason, || count(&router, "messages_malformed", Some(reason)) == 3);
        }
        assert_eq!(count(&router, "messages_malformed", None), 3 * faults.len() as u64);
        wait_until("each fault is logged once, with its sender", || {
            let is_ours = |line: &&str| line.contains("malformed") && line.contains("10.0.1.2");
            router.log().lines().filter(is_ours).count() == faults.len()
        });
    });
}
