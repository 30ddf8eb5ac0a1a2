//! Faults whose repair must not wait for one of the RFC's slow timers. No test here sets a timer.
//!
//! Those timers take 35 s or more, so [`PATIENCE`] tells a repair from an expiry.
//! `cargo bench --bench repair` measures the speed.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;
use socket2::{Protocol, Socket, Type};

use crate::GROUP;
use crate::support::dual_stack::{self, Chain};
use crate::support::{
    Domain, Net, Node, PATIENCE, Receiver, Router, SILENCE, Sender, Wire, sandbox, wait_until,
};

const HELLO: u8 = 0;
const FLUSH_TREE: u8 = 6;

/// How long all groups must deliver on end. A fault may take a moment to show.
const STEADY: Duration = Duration::from_secs(2);

/// Waits until `count_dark` finds no dark group for [`STEADY`]. That must begin within [`PATIENCE`].
#[track_caller]
fn wait_for_steady_delivery(when: &str, mut count_dark: impl FnMut() -> usize) {
    let start = Instant::now();
    let mut last_dark = start;
    while last_dark.elapsed() < STEADY {
        sleep(SILENCE);
        let dark = count_dark();
        if dark > 0 {
            assert!(start.elapsed() < PATIENCE, "{dark} groups are dark {PATIENCE:?} {when}");
            last_dark = Instant::now();
        }
    }
}

/// A sender on one host and a member on another, for each of several groups.
struct Flows {
    ends: Vec<(Sender, Receiver)>,
    /// Every datagram so far.
    sent: Vec<Vec<u8>>,
}

impl Flows {
    fn new(from: &Node, to: &Node, groups: &[String]) -> Self {
        let ends =
            |group: &String| (dual_stack::sender(from, group), dual_stack::receiver(to, group));
        Self { ends: groups.iter().map(ends).collect(), sent: Vec::new() }
    }

    /// Sends a datagram to each group, and returns how many do not arrive.
    fn count_dark(&mut self) -> usize {
        let first = self.sent.len();
        self.sent.extend(self.ends.iter().map(|(sender, _)| sender.send(64)));
        let deadline = Instant::now() + Duration::from_millis(500);
        let has_arrived = |member: &Receiver, datagram: &Vec<u8>| {
            let next = || member.recv(deadline.saturating_duration_since(Instant::now()));
            std::iter::from_fn(next).any(|arrival| arrival == *datagram)
        };
        let flows = self.ends.iter().zip(&self.sent[first..]);
        flows.filter(|((_, member), datagram)| !has_arrived(member, datagram)).count()
    }

    #[track_caller]
    fn wait_for_delivery(&mut self, when: &str) {
        wait_for_steady_delivery(when, || self.count_dark());
    }
}

/// Sixteen groups, with their numbers in place of the `N`. They must lie apart, since four
/// consecutive groups share a core.
fn sixteen(pattern: &str) -> Vec<String> {
    (1..=16).map(|n| pattern.replace('N', &n.to_string())).collect()
}

fn core_of(router: &Router, group: &str) -> String {
    let output = router.cbtd(&["show", "cores", group, "--json"]);
    let rows: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    let chosen = rows.iter().find(|row| row["chosen_by"].is_string());
    chosen.expect("the group has a core")["address"].to_string()
}

/// `h1 --- r1 -wire- r2 -wire- r3 --- h2`, with flows from h1 to h2 that use all three cores.
fn line_with_flows(net: &Net) -> (Domain, [Wire; 2], Flows) {
    let (line, wires) = Domain::wired_line(net);
    line.wait_for_cores();
    let groups = sixteen("239.1.N.1");
    let mut flows = Flows::new(&line.hosts[0], &line.hosts[1], &groups);
    flows.wait_for_delivery("after the joins");
    let cores = BTreeSet::from_iter(groups.iter().map(|group| core_of(&line.routers[2], group)));
    assert_eq!(cores.len(), 3, "the groups have only the cores {cores:?}");
    (line, wires, flows)
}

#[test]
fn a_lost_flush_is_made_up_for() {
    sandbox(|net| {
        let (_line, [r1_r2, r2_r3], mut flows) = line_with_flows(net);
        let has_lost_flush = Arc::new(AtomicBool::new(false));
        let has_lost = has_lost_flush.clone();
        r2_r3.lose(move |frame| {
            frame.outgoing && frame.is_cbt(FLUSH_TREE) && !has_lost.swap(true, Ordering::Relaxed)
        });

        r1_r2.set_carrier(false);
        sleep(Duration::from_millis(300));
        r1_r2.set_carrier(true);

        wait_until("a FLUSH_TREE from r2 to r3 is lost", || has_lost_flush.load(Ordering::Relaxed));
        flows.wait_for_delivery("after the flap");
    });
}

/// One of r1 and r2 hears nothing for long enough to give the other up, and is heard all the while.
fn one_way_loss(is_from_r1: bool) {
    sandbox(|net| {
        let (line, [r1_r2, _r2_r3], mut flows) = line_with_flows(net);
        // With these, each of the two is the other's parent for some groups.
        let mut back = Flows::new(&line.hosts[1], &line.hosts[0], &sixteen("239.2.N.1"));
        back.wait_for_delivery("after the joins on r1");

        r1_r2.lose(move |frame| frame.outgoing == is_from_r1);
        sleep(Duration::from_secs(5));
        r1_r2.mend();

        wait_for_steady_delivery("after the link was mended", || {
            flows.count_dark() + back.count_dark()
        });
    });
}

#[test]
fn groups_return_after_a_one_way_loss_from_r2_to_r1() {
    one_way_loss(false);
}

#[test]
fn groups_return_after_a_one_way_loss_from_r1_to_r2() {
    one_way_loss(true);
}

#[test]
fn five_thousand_groups_return_after_a_clean_restart_in_the_middle() {
    sandbox(|net| {
        let mut line = Domain::spread_line(net);
        line.wait_for_cores();
        let (sender, crowd) =
            (line.hosts[0].sender("eth0", GROUP), line.hosts[1].crowd("eth0", 5000));
        crowd.wait_for_paths(&sender);

        // Whether a backlog forms depends on timing, so one restart may be lucky.
        for _ in 0..3 {
            line.routers[1].stop();
            line.routers[1].restart();
            wait_for_steady_delivery("after the restart", || {
                // A busy machine may drop some of so many datagrams, so a group has a second try.
                let lost = crowd.probe(&sender, 0..crowd.groups.len());
                crowd.probe(&sender, lost.into_keys()).len()
            });
        }
    });
}

/// Sends the HELLO of a DR (RFC 2189 §7.2) on the host's `eth0`.
fn claim_to_be_dr(host: &Node) {
    let mut hello = [0x20 | HELLO, 4, 0, 0, 0, 0, 0, 0];
    let checksum = pnet::util::checksum(&hello, 1);
    hello[2..4].copy_from_slice(&checksum.to_be_bytes());
    let open = || Socket::new(socket2::Domain::IPV4, Type::RAW, Some(Protocol::from(7)));
    let socket = host.run(open).unwrap();
    socket.set_multicast_if_v4(&host.address("eth0")).unwrap();
    let all_cbt_routers = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 15), 0);
    socket.send_to(&hello, &all_cbt_routers.into()).unwrap();
}

#[test]
fn one_hello_from_a_host_does_not_keep_its_link_dark() {
    sandbox(|net| {
        let [h1, r, h2] = ["h1", "r", "h2"].map(|name| net.node(name));
        net.link((&h1, "eth0", "10.0.1.66/24"), (&r, "eth1", "10.0.1.254/24"));
        net.link((&h2, "eth0", "10.0.2.66/24"), (&r, "eth2", "10.0.2.254/24"));
        let _router = r.router("interfaces: ['eth*']");
        let mut inward = Flows::new(&h2, &h1, &["239.1.1.1".to_owned()]);
        let mut outward = Flows::new(&h1, &h2, &["239.1.2.1".to_owned()]);
        let mut count_dark = || inward.count_dark() + outward.count_dark();
        wait_for_steady_delivery("after the joins", &mut count_dark);
        let link = r.capture("eth1");

        claim_to_be_dr(&h1);

        link.wait_for("the host's HELLO", |frame| !frame.outgoing && frame.is_cbt(HELLO));
        wait_for_steady_delivery("after the HELLO", count_dark);
    });
}

/// What differs between the families in a test of a boundary.
struct Scope {
    settings: &'static str,
    range: &'static str,
    /// Patterns for [`sixteen`], in the range and outside it.
    confined: &'static str,
    free: &'static str,
    /// An entry of `cores` that gives both kinds of group to r3.
    core_at_r3: &'static str,
}

const IPV4: Scope = Scope {
    settings: "",
    range: "239.1.0.0/16",
    confined: "239.1.N.1",
    free: "239.2.N.1",
    core_at_r3: "{groups: 239.0.0.0/8, address: 10.0.3.1}",
};

const IPV6: Scope = Scope {
    settings: "ipv6: true",
    range: "ff05:1::/32",
    confined: "ff05:1::N:1",
    free: "ff05:2::N:1",
    core_at_r3: "{groups: 'ff05::/16', address: 'fd00:3::1'}",
};

/// ```text
/// h1     h2   :  h3
/// |      |    :  |      The boundary is on r2's interface towards r3.
/// r1 --- r2 --:- r3
/// ```
fn boundary_confines_and_delivers(scope: &Scope, cores: Option<&str>) {
    sandbox(|net| {
        let Chain { hosts: [h1, h2, h3], nodes } = &Chain::new(net);
        let beyond = nodes[2].capture("eth2");
        let inside = ["eth0", "eth1"].map(|interface| nodes[1].capture(interface));
        let boundary = format!("{{name: eth3, boundary: '{}'}},", scope.range);
        let cores = cores.map(|entry| format!("cores: [{entry}]")).unwrap_or_default();
        let _routers = [(0, ""), (1, &*boundary), (2, "")].map(|(n, entry)| {
            nodes[n].router(&format!("interfaces: [{entry} 'eth*']\n{}\n{cores}", scope.settings))
        });
        // Until the routers agree on the cores, those inside may not have heard of r3.
        let mut free = Flows::new(h1, h3, &sixteen(scope.free));
        free.wait_for_delivery("after the joins outside the range");

        let groups = sixteen(scope.confined);
        let mut towards = Flows::new(h1, h2, &groups);
        towards.wait_for_delivery("after the joins on r2");
        let mut away = Flows::new(h2, h1, &groups);
        away.wait_for_delivery("after the joins on r1");

        let (mut leaving, mut entering) =
            (Flows::new(h1, h3, &groups), Flows::new(h3, h2, &groups));
        towards.wait_for_delivery("after the joins beyond the boundary");
        assert_eq!([leaving.count_dark(), entering.count_dark()], [groups.len(); 2]);
        let mut inward = Flows::new(h3, h2, &sixteen(scope.free));
        wait_until("later datagrams cross both ways", || {
            free.count_dark() + inward.count_dark() == 0
        });
        let confined = [towards, away, leaving].map(|flows| flows.sent).concat();
        assert!(!dual_stack::has_crossed(&beyond, &confined), "a datagram left by the boundary");
        // r3 knows of no boundary, so it may send these as far as r2.
        let has_entered = inside.iter().any(|link| dual_stack::has_crossed(link, &entering.sent));
        assert!(!has_entered, "a datagram entered by the boundary");
        assert!(dual_stack::has_crossed(&beyond, &free.sent), "the capture misses what crosses");
    });
}

#[test]
fn every_group_delivers_inside_a_boundary() {
    boundary_confines_and_delivers(&IPV4, None);
}

#[test]
fn every_group_delivers_inside_a_boundary_in_ipv6() {
    boundary_confines_and_delivers(&IPV6, None);
}

#[test]
fn groups_deliver_inside_a_boundary_though_their_core_is_configured_beyond_it() {
    boundary_confines_and_delivers(&IPV4, Some(IPV4.core_at_r3));
}

#[test]
fn groups_deliver_inside_a_boundary_though_their_core_is_configured_beyond_it_in_ipv6() {
    boundary_confines_and_delivers(&IPV6, Some(IPV6.core_at_r3));
}
