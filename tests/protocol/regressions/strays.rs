//! Stray messages and old addresses, which must not be taken for a router that is there.

use cbtd::types::Core;
use cbtd::wire::bootstrap::{Advertisement, Candidate};
use cbtd::wire::ip::{CBT, Packet};
use cbtd::wire::link_state::Update;

use crate::story::*;

/// Three unconfigured routers in a row, which all stand for core.
fn row() -> Story {
    Story::new(in_a_row(Plan { groups: vec![GROUP], ..Plan::new(Profile::Auto, 3) }))
}

fn cores(story: &Story, router: RouterId) -> usize {
    story.router(router).unwrap().table().cores().learned().len()
}

#[test]
fn a_late_message_from_a_former_address_makes_no_neighbour() {
    let mut story = row();
    let (port, source) = (story.plan.port(0, 0), story.address(0, 0));
    story.act(Action::AddAddress(port));
    story.act(Action::DropAddress(port));
    let payload = &Message::Ack { tree: TREE, originator: story.address(1, 0) }.encode();
    let late = Packet { source, destination: ALL_CBT_ROUTERS.v4, protocol: CBT, ttl: 1, payload };
    story.inject(0, 1, &late.encode());
    let neighbors = story.router(1).unwrap().neighbors().map(|neighbor| neighbor.hop.address);
    assert_eq!(Vec::from_iter(neighbors), [story.address(0, 0), story.address(2, 1)]);
}

#[test]
fn a_hello_through_a_dead_link_brings_no_core_back() {
    let mut story = row();
    assert_eq!(cores(&story, 0), 3);
    story.act(Action::Crash(2));
    story.run_for(seconds(10));
    story.forge(1, 2, 1, true, &Message::Hello { preference: 9 });
    story.run_for(seconds(1));
    assert_eq!([0, 1].map(|router| cores(&story, router)), [2, 2]);
}

#[test]
fn an_advertisement_from_a_router_with_a_database_does_not_outlive_it() {
    let mut story = row();
    let (source, destination) = (<Plan>::loopback(0), <Plan>::loopback(2));
    let candidate = Candidate { core: Core(source), holdtime: 150, priority: 255 };
    let offer = Message::Advertisement(Advertisement { candidate, ranges: Vec::new() }.into());
    let packet = Packet { source, destination, protocol: CBT, ttl: 9, payload: &offer.encode() };
    story.inject(1, 2, &packet.encode());
    story.act(Action::Crash(0));
    story.run_for(seconds(5));
    assert_eq!([1, 2].map(|router| cores(&story, router)), [2, 2]);
}

#[test]
fn a_router_that_restarts_under_another_address_is_still_the_next_hop() {
    let mut plan = in_a_row(Plan { profile: Profile::Auto, ..routers(2) });
    plan.segments[0].next_hops = cbtd::sim::NextHops::Loopback;
    let (port, mut story) = (plan.port(0, 0), Story::new(plan));
    let steps = [Action::AddAddress(port), Action::DropAddress(port), Action::Start(0)];
    story.act(Action::Crash(0));
    steps.into_iter().for_each(|step| story.act(step));
    story.run_for(seconds(5));
    story.join(1);
    assert_eq!(story.copies(0, 1), 1);
}

#[test]
fn a_forged_record_is_outdone_whatever_its_serial() {
    for serials in [&[u32::MAX][..], &[0x7fff_0000, 0xfffe_0000, u32::MAX]] {
        let mut story = row();
        let router = story.router(0).unwrap().id();
        for &serial in serials {
            let update = Update { router, serial, part: 0, parts: 1, facts: Vec::new() };
            story.forge(1, 2, 1, true, &Message::Update(update.into()));
            story.run_for(seconds(5));
        }
        assert_eq!([0, 1, 2].map(|router| cores(&story, router)), [3; 3]);
    }
}
