//! `cbtd trace` where the packets do not take the way of the asked router's routes.

use cbtd::diagnose::trace::Trace;
use cbtd::protocol::{Route, RouteTable};
use cbtd::sim::Kernel;
use cbtd::types::IfId;
use cbtd::wire::ip::{CBT, Packet};

use super::{configure, started};
use crate::story::*;

const BOUNDARY: &str = "boundary: 239.1.0.0/16";

fn trace(story: &mut Story, at: RouterId, sender: HostId) -> Trace {
    let journey = story.probe(sender, GROUP).unwrap();
    story.trace_from(at, sender, GROUP, &journey).unwrap()
}

fn path(trace: &Trace) -> Vec<&str> {
    trace.hops.iter().map(|hop| &*hop.router).collect()
}

/// The verdict's code and router, if it is a fault.
fn fault(trace: &Trace) -> Option<(&str, &str)> {
    trace
        .verdict
        .is_fault
        .then(|| (trace.verdict.code.name(), trace.router.as_deref().unwrap_or("")))
}

/// The core r0 reaches a LAN through its DR r1, and through r2, which is the next hop of the border
/// r3. Returns the LAN, and a sender behind the core.
fn lan_with_a_border() -> (Plan, SegmentId, HostId) {
    let mut plan = routers(4);
    let (uplink, lan) = (plan.link(Shared, &[0, 1]), plan.link(Shared, &[1, 2, 3]));
    plan.link(Shared, &[0, 2]);
    for link in [uplink, lan] {
        let port = plan.port(1, link);
        plan.ports[port].cost = 9;
    }
    let outside = plan.link(Outside, &[3]);
    plan.routers[3].settings += &format!("border: {{upstream: s{outside}}}");
    let sender = behind(&mut plan, 0);
    (plan, lan, sender)
}

/// Its multicast joins make the DR r1 the LAN's holder, and its unicast ones r2.
fn lose_joins_of_the_border(story: &mut Story, is_multicast: bool) {
    story.lose(move |frame| {
        frame.sender == Some(3)
            && frame.packet().destination.is_multicast() == is_multicast
            && matches!(frame.cbt(), Some(Message::Join(_)))
    });
}

#[test]
fn trace_asks_the_router_that_holds_a_link_for_a_border_in_place_of_its_dr() {
    let (mut plan, lan, sender) = lan_with_a_border();
    let member = plan.host(lan);
    let mut story = Story::cold(plan);
    lose_joins_of_the_border(&mut story, true);
    story.run_for(seconds(20));
    story.join(member);
    let trace = trace(&mut story, 1, sender);
    assert_eq!((path(&trace), trace.verdict.code.name()), (vec!["r1", "r2", "r0"], "delivered"));
}

#[test]
fn trace_follows_a_join_that_the_next_hop_hands_to_the_links_holder() {
    let (mut plan, lan, sender) = lan_with_a_border();
    configure(&mut plan, 1, lan, BOUNDARY);
    let member = behind(&mut plan, 3);
    let mut story = Story::cold(plan);
    lose_joins_of_the_border(&mut story, false);
    story.run_for(seconds(20));
    story.lose(|_| false);
    story.join(member);
    story.run_for(seconds(20));
    let trace = trace(&mut story, 3, sender);
    assert_eq!(
        (path(&trace), fault(&trace)),
        (vec!["r3", "r2", "r1", "r0"], Some(("boundary", "r1")))
    );
}

#[test]
fn trace_follows_each_router_that_serves_some_of_the_asked_ones_members() {
    // r1 and r2 are the DRs of r3's two LANs, and the core refuses r2's join.
    let mut plan = routers(4);
    let [_, barred, first, second] =
        [[0, 1], [0, 2], [1, 3], [2, 3]].map(|pair| plan.link(Shared, &pair));
    configure(&mut plan, 0, barred, BOUNDARY);
    let (sender, missed) = (behind(&mut plan, 0), plan.host(second));
    // The member that gets the packets is r1's, or r3's own.
    for served in [plan.host(first), behind(&mut plan, 3)] {
        let mut story = started(plan.clone());
        story.join(served);
        story.join(missed);
        story.run_for(seconds(20));
        assert_eq!([served, missed].map(|member| story.copies(sender, member)), [1, 0]);
        assert_eq!(fault(&trace(&mut story, 3, sender)), Some(("boundary", "r0")));
    }
}

#[test]
fn trace_names_the_router_that_refuses_a_join_on_the_senders_side() {
    let mut plan = in_a_row(routers(4));
    configure(&mut plan, 1, 1, BOUNDARY);
    // No IP-in-IP reaches r1, so it drops nothing that would show the fault.
    plan.routers[2].kernel = Kernel::Filters;
    let mut story = started(plan);
    story.join(0);
    story.join(3);
    story.run_for(seconds(20));
    assert_eq!(fault(&trace(&mut story, 0, 3)), Some(("boundary", "r1")));
}

#[test]
fn trace_finds_a_sender_at_the_dr_whose_route_to_it_leads_to_another_router_of_the_link() {
    // Only r2 has the sender's subnet, and the DR r1 routes that to r2.
    let mut plan = in_a_row(routers(3));
    let (sender, port) = (plan.host(1), plan.port(2, 1));
    let source = <Plan>::elsewhere(plan.hosts[sender].address);
    plan.hosts[sender].address = source;
    let second = <Plan>::elsewhere(plan.ports[port].address);
    plan.ports[port].addresses.push(second);
    // The DR is on the way from the member to the core, or beyond the core.
    for (member, expected) in [(0, ["r0", "r1"]), (1, ["r1", "r0"])] {
        let mut story = started(plan.clone());
        let mut table = RouteTable::default();
        for (link, via, target) in [(0, 0, <Plan>::loopback(0)), (1, 2, source)] {
            let gateway = Some(story.address(via, link).into());
            table.add(target.into(), Route { interface: Some(IfId(link as u16)), gateway });
        }
        story.with_router(1, |router, now| router.set_routes(now, table));
        story.join(member);
        let trace = trace(&mut story, member, sender);
        assert_eq!((path(&trace), trace.verdict.code.name()), (expected.into(), "delivered"));
        let found =
            trace.hops.iter().find_map(|hop| Some((&*hop.router, hop.sender_on.as_deref()?)));
        assert_eq!(found, Some(("r1", "s1")));
    }
}

#[test]
fn a_router_that_speaks_from_a_made_up_address_is_no_fault_and_one_of_another_subnet_is() {
    for (source, is_fault) in [([169, 254, 7, 7], false), ([192, 0, 2, 7], true)] {
        let mut story = started(in_a_row(routers(2)));
        story.join(1);
        let hello: Message = Message::Hello { preference: 255 };
        let (source, destination) = (source.into(), ALL_CBT_ROUTERS.v4);
        let payload = &hello.encode();
        story.inject(
            0,
            1,
            &Packet { source, destination, protocol: CBT, ttl: 1, payload }.encode(),
        );
        let trace = trace(&mut story, 1, 0);
        let finding =
            trace.hops[0].findings.iter().find(|finding| finding.code.name() == "not_a_neighbor");
        assert_eq!(finding.map(|finding| finding.is_fault), Some(is_fault));
    }
}
