//! Wildcard trees, and the election of the designated border router.

use std::net::Ipv4Addr;

use cbtd::config::Protocol;
use cbtd::types::Core;
use cbtd::wire::bootstrap::{Bootstrap, Candidate, RangeCores};
use cbtd::wire::ip::{PIM, Packet};
use cbtd::wire::pim;

use crate::story::*;

/// The core r0 with the borders r1 and r2, and r3 deep inside. Returns the outside link, and the
/// hosts outside and behind r3.
fn domain(settings: [&str; 2]) -> (Story, SegmentId, [HostId; 2]) {
    let mut plan = Plan { profile: Profile::Fast, ..routers(4) };
    (1..4).for_each(|router| _ = plan.link(Shared, &[0, router]));
    let inside = behind(&mut plan, 3);
    let link = plan.link(Outside, &[1, 2]);
    for (router, settings) in [1, 2].into_iter().zip(settings) {
        plan.routers[router].settings += &format!("border: {{upstream: s{link}, {settings}}}");
    }
    let outside = plan.host(link);
    (Story::new(plan), link, [outside, inside])
}

fn designated(story: &Story) -> Vec<RouterId> {
    let is_designated = |id: &RouterId| {
        story.router(*id).and_then(|one| one.border()).is_some_and(|one| one.is_designated)
    };
    (0..4).filter(is_designated).collect()
}

#[test]
fn traffic_crosses_the_border_once_each_way_with_or_without_members() {
    let (mut story, _, [outside, inside]) = domain(["preference: 9", "preference: 5"]);
    assert_eq!((designated(&story), story.copies(inside, outside)), (vec![2], 1));
    story.join(inside);
    assert_eq!(story.router(2).unwrap().border().unwrap().joined, [TREE]);
    assert_eq!(
        [
            story.copies(outside, inside),
            story.copies(inside, outside),
            story.copies(outside, outside)
        ],
        [1; 3]
    );
}

#[test]
fn the_other_border_takes_over_from_a_dead_one_and_from_one_without_upstream() {
    let (mut story, link, [outside, inside]) = domain(["preference: 1", "preference: 2"]);
    story.join(inside);
    let port = story.plan.port(2, link);
    for (fault, successor) in
        [(Action::Crash(1), 2), (Action::Start(1), 2), (Action::Carrier(port, false), 1)]
    {
        story.apply(fault);
        story.run_for(seconds(1));
        assert_eq!((designated(&story), story.copies(outside, inside)), (vec![successor], 1));
    }
}

#[test]
fn a_border_that_the_configuration_names_needs_no_election() {
    let (mut story, ..) = domain(["designated: false", "designated: true"]);
    story.run_for(seconds(2));
    assert_eq!(designated(&story), [2]);
    assert!(
        story.frames().iter().all(|frame| frame.packet().destination
            != cbtd::wire::cbt::border_group::<Ipv4Addr>().address())
    );
}

#[test]
fn the_holder_of_a_wildcard_takes_a_lan_over_for_all_groups_of_its_core() {
    // The DR r1 serves the LAN's member. Then the border r3 draws the wildcard there through r2.
    let mut plan = routers(4);
    plan.link(Shared, &[0, 1]);
    plan.link(Shared, &[0, 2]);
    let lan = plan.link(Shared, &[1, 2, 3]);
    plan.ports[1].cost = 9;
    let (sender, member) = (behind(&mut plan, 0), plan.host(lan));
    let outside = plan.link(Outside, &[3]);
    plan.routers[3].settings += &format!("border: {{upstream: s{outside}}}");
    let port = plan.port(1, lan);
    plan.ports[port].cost = 20;
    let mut story = Story::cold(plan);
    story.lose(|frame| frame.sender == Some(3) && matches!(frame.cbt(), Some(Message::Join(_))));
    story.apply(Action::Start(3));
    story.apply(Action::Crash(2));
    story.run_for(seconds(5));
    story.join(member);
    story.act(Action::Start(2));
    story.run_for(seconds(200));
    assert_eq!(story.parent(1), Some(0));
    story.lose(|frame| {
        frame.sender == Some(3)
            && frame.packet().destination.is_multicast()
            && matches!(frame.cbt(), Some(Message::Join(_)))
    });
    story.run_for(seconds(20));
    assert_eq!(
        (story.parent(1), story.parent(2), story.copies(sender, member)),
        (None, Some(0), 1)
    );
}

#[test]
fn what_was_pruned_at_a_dvmrp_borders_old_address_goes_out_when_it_is_wanted() {
    let mut plan = Plan { profile: Profile::Auto, outside: Protocol::Dvmrp, ..routers(2) };
    plan.link(Shared, &[0, 1]);
    let (inside, link) = (behind(&mut plan, 0), plan.link(Outside, &[1]));
    plan.routers[1].settings += &format!("border: {{upstream: s{link}, protocol: dvmrp}}");
    let (outside, port) = (plan.host(link), plan.port(1, link));
    plan.hosts[outside].address = <Plan>::elsewhere(plan.hosts[outside].address);
    let mut story = Story::new(plan);
    assert_eq!(story.copies(inside, outside), 0, "the neighbour has pruned the group");

    story.act(Action::AddAddress(port));
    story.act(Action::DropAddress(port));
    story.join(outside);
    story.run_for(seconds(1));
    assert_eq!(story.copies(inside, outside), 1);
    story.settles();
}

#[test]
fn a_silent_zones_rps_last_through_an_election_and_then_yield_to_the_global_ones() {
    let mut plan = routers(1);
    let link = plan.link(Outside, &[0]);
    plan.routers[0].settings += &format!("border: {{upstream: s{link}, protocol: pim}}");
    let mut story = Story::cold(plan);
    let [global, scoped] =
        [8, 9].map(|step| Ipv4Addr::from_bits(story.address(0, link).to_bits() + step));
    // Each BSR is a neighbour, and its own RP.
    let announce = |story: &mut Story, bsr, groups: &str| {
        let cores = vec![Candidate { core: Core(bsr), holdtime: 150, priority: 0 }];
        let ranges = vec![RangeCores { groups: groups.parse().unwrap(), total: 1, cores }];
        let set = Bootstrap { tag: 1, hash_mask_length: 30, priority: 1, bsr, ranges };
        let flags = pim::RangeFlags { is_scoped: bsr == scoped, ..Default::default() };
        let hello = pim::Message::Hello(pim::Hello::default());
        for message in [hello, pim::Message::Bootstrap { set, flags, is_copy: false }] {
            let (destination, payload) = (pim::ALL_PIM_ROUTERS.v4, &message.encode());
            let packet = Packet { source: bsr, destination, protocol: PIM, ttl: 1, payload };
            story.inject(link, 0, &packet.encode());
        }
    };
    announce(&mut story, scoped, "239.1.0.0/16");
    for rp in [scoped, scoped, scoped, scoped, global] {
        announce(&mut story, global, "239.0.0.0/8");
        story.run_for(seconds(60));
        assert_eq!(story.router(0).unwrap().border().unwrap().rps.rp_of(GROUP), Some(Core(rp)));
    }
}
