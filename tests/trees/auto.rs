//! Repair on the default timers. Each wait here is far shorter than the RFC's timers would need.

use serde_json::json;

use crate::support::shapes::{ALL, CORE, Diamond};
use crate::support::{Domain, Stream, sandbox, wait_until};

const GROUP: &str = "239.1.1.1:5000";

#[test]
fn every_core_and_the_dr_may_be_killed() {
    sandbox(|net| {
        let mut ring = Domain::ring(net);
        let (sender, crowd) =
            (ring.hosts[0].sender("eth0", GROUP), ring.hosts[1].crowd("eth0", 40));
        // r4 is the BSR, and r3 the members' DR.
        for dead in [3, 2] {
            ring.wait_for_cores();
            crowd.wait_for_paths(&sender);
            ring.routers[dead].kill();
            crowd.wait_for_paths(&sender);
            assert_eq!(
                ring.routers[0].row("cores", "address", &format!("10.255.0.{}", dead + 1)),
                None
            );
            ring.routers[dead].restart();
        }
    });
}

#[test]
fn a_planned_move_overlaps_and_a_silent_parent_gives_way_to_the_second_route() {
    sandbox(|net| {
        let diamond = Diamond::new(net, "{}");
        let ([h1, h4], r4) = (&diamond.hosts, &diamond.routers[3]);
        let stream = Stream::start(h1.sender("eth0", GROUP), h4.receiver("eth0", GROUP));
        stream.wait_for_flow();
        for n in [3, 2] {
            diamond.route_through(n);
            r4.wait_for_row(
                "groups",
                "group",
                "239.1.1.1",
                json!({"parent": format!("10.0.{n}4.{n}")}),
            );
        }
        // A datagram that is on its way at the very moment may be lost, so the log is the witness.
        for interface in ["eth2", "eth3"] {
            let line =
                format!("removed tree=239.1.1.1 interface={interface:?} cause=\"the join was");
            wait_until("the old parent has served until the answer", || r4.log().contains(&line));
        }

        diamond.set_silent(true);
        r4.wait_for_row("groups", "group", "239.1.1.1", json!({"parent": "10.0.34.3"}));
        stream.wait_for_flow();
        r4.node.ip("route del default via 10.0.34.3");
        r4.wait_for_finding("239.1.1.1", "neighbor_gone", true);
        r4.node.ip("route add default via 10.0.34.3 metric 20");
        diamond.set_silent(false);
        r4.wait_for_row("groups", "group", "239.1.1.1", json!({"parent": "10.0.24.2"}));
        for (is_up, state) in [(false, "down"), (true, "up")].repeat(4) {
            diamond.set_carrier(is_up);
            r4.wait_for_row("interfaces", "name", "eth2", json!({"state": state}));
        }
        r4.wait_for_finding("239.1.1.1", "damped", false);
        stream.wait_for_flow();
        stream.assert_no_duplicates();
    });
}

#[test]
fn a_backup_takes_over_and_explain_says_so() {
    sandbox(|net| {
        let mut ring = Domain::ring(net);
        let text = |backup: &str| {
            format!(
                "interfaces: [{ALL}]\ncores: {{groups: 239.0.0.0/8, address: {CORE}, backup: {backup}}}"
            )
        };
        for (wrong, complaint) in [
            (text(CORE), "another router's address"),
            (text("10.255.0.2") + "\ntimers: {profile: rfc}", "needs pulses"),
        ] {
            ring.routers[0].write_config(&wrong);
            assert!(
                String::from_utf8_lossy(&ring.routers[0].cbtd(&["reload"]).stderr)
                    .contains(complaint)
            );
        }
        for router in &ring.routers {
            router.write_config(&text("10.255.0.2"));
            assert!(router.cbtd(&["reload"]).status.success());
        }
        let stream = Stream::start(
            ring.hosts[0].sender("eth0", GROUP),
            ring.hosts[1].receiver("eth0", GROUP),
        );
        stream.wait_for_flow();
        ring.routers[0].kill();
        ring.routers[2].wait_for_finding("239.1.1.1", "on_backup", false);
        stream.wait_for_flow();
        ring.routers[0].restart();
        let dr = &ring.routers[ring.holder_of("dr")];
        dr.wait_for_row("groups", "group", "239.1.1.1", json!({"core": CORE, "state": "on-tree"}));
        stream.wait_for_flow();
    });
}
