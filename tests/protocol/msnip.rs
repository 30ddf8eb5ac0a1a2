//! Channel trees, Interest, and the router's side of MSNIP.

use std::net::Ipv4Addr;

use cbtd::types::Channel;
use cbtd::wire::igmp;
use cbtd::wire::msnip::{Message as Msnip, Order};

use crate::story::*;

const SSM: Group = Group::v4(Ipv4Addr::new(232, 1, 0, 1));
/// Host 2's link.
const SENDERS_LINK: SegmentId = 4;

fn managed() -> Story {
    let mut plan = in_a_row(routers(3));
    plan.configure_all("msnip: {ranges: [232.0.0.0/8, 239.1.0.0/16]}");
    Story::new(plan)
}

fn channel(story: &Story, sender: HostId) -> TreeKey {
    TreeKey::Channel(Channel { source: story.plan.hosts[sender].address, group: SSM })
}

fn solicit(story: &mut Story, holdtime: u16, generation: u16) {
    let message = igmp::Message::Msnip(Msnip::Solicitation { holdtime, generation });
    story.forge_igmp(SENDERS_LINK, story.plan.hosts[2].address, 2, &message);
}

/// What host 2 is sent in the next three seconds: how many Group Maps, and which records.
fn heard(story: &mut Story) -> (usize, Vec<(Order, Group)>) {
    story.run_for(seconds(3));
    let (mut maps, mut all) = (0, Vec::new());
    for frame in story.frames().iter().filter(|frame| frame.segment == SENDERS_LINK) {
        match frame.igmp() {
            Some(igmp::Message::Msnip(Msnip::GroupMap { holdtime: 121, .. })) => maps += 1,
            Some(igmp::Message::Msnip(Msnip::Report(records))) => {
                assert_eq!(
                    (frame.packet().destination, frame.packet().ttl),
                    (story.plan.hosts[2].address, 1)
                );
                all.extend(records);
            }
            _ => {}
        }
    }
    (maps, all)
}

#[test]
fn every_cell_of_the_routers_state_table_for_a_channel_and_for_a_group() {
    for is_channel in [true, false] {
        let mut story = managed();
        let (key, group) = if is_channel { (channel(&story, 2), SSM) } else { (TREE, GROUP) };
        let (transmit, hold) = ((Order::Transmit, group), (Order::Hold, group));
        let receivers = |story: &mut Story, joins| {
            story.act(Action::Membership(0, key, joins));
            heard(story).1
        };
        let is_tracking = |story: &Story| story.router(2).unwrap().senders().count() == 1;
        // Not tracking: receivers come and go unreported, and there is no timer to expire.
        for joins in [true, false] {
            assert_eq!(receivers(&mut story, joins), []);
            story.run_for(seconds(20));
        }
        assert_eq!((receivers(&mut story, true), is_tracking(&story)), (vec![], false));
        // A solicitation starts tracking, and brings all existing TRANSMITs.
        solicit(&mut story, 100, 1);
        let told = heard(&mut story).1;
        assert!(is_tracking(&story) && !told.is_empty() && told.iter().all(|one| *one == transmit));
        // So does each further one, and it sets the timer.
        solicit(&mut story, 40, 1);
        assert_eq!(heard(&mut story).1, [transmit]);
        // Changes are sent as often as the robustness says.
        let mut told = receivers(&mut story, false);
        (0..4).for_each(|_| told.extend(heard(&mut story).1));
        assert_eq!(told, [hold; 2]);
        assert_eq!(receivers(&mut story, true), [transmit; 2]);
        story.run_for(seconds(18));
        assert!(is_tracking(&story));
        story.run_for(seconds(2));
        assert!(!is_tracking(&story));
    }
}

#[test]
fn a_new_host_and_a_new_genid_trigger_group_maps_and_a_refresh_does_not() {
    let mut story = managed();
    for (generation, maps) in [(1, 2), (1, 0), (2, 2)] {
        story.frames();
        solicit(&mut story, 121, generation);
        assert_eq!(heard(&mut story).0, maps);
    }
    (3..1000).for_each(|generation| solicit(&mut story, 121, generation));
    assert_eq!(heard(&mut story).0, 2);
}

#[test]
fn a_later_change_supersedes_the_repeats_of_an_earlier_one() {
    let mut story = managed();
    solicit(&mut story, 121, 1);
    heard(&mut story);
    let join = Message::Join(Join {
        tree: channel(&story, 2),
        target: story.plan.hosts[2].address,
        originator: <Plan>::loopback(1),
    });
    story.forge(1, 1, 2, false, &join);
    story.run_for(MOMENT);
    story.forge(
        1,
        1,
        2,
        false,
        &Message::Quit { tree: channel(&story, 2), child: <Plan>::loopback(1) },
    );
    assert_eq!(
        heard(&mut story).1,
        [(Order::Transmit, SSM), (Order::Hold, SSM), (Order::Hold, SSM)]
    );
}

#[test]
fn a_thousand_groups_reach_the_sender_through_interest_and_restarts() {
    let mut plan = Plan { groups: (0..1000).map(group).collect(), ..in_a_row(routers(3)) };
    plan.configure_all("msnip: {ranges: 239.1.0.0/16}");
    plan.hosts[2].uses_msnip = true;
    let mut story = Story::cold(plan);
    (0..1000)
        .step_by(2)
        .for_each(|number| story.apply(Action::Membership(1, TreeKey::Group(group(number)), true)));
    for restart in [Action::Start(0), Action::Start(2), Action::RestartHost(2)] {
        story.run_for(seconds(10));
        story.apply(restart);
        story.run_for(seconds(65));
        assert_eq!(story.check(), Ok(()));
    }
    assert_eq!(story.router(2).unwrap().trees().count(), 0, "the first hop holds no tree");
}

#[test]
fn a_channel_carries_its_own_source_one_way_and_needs_no_core() {
    let mut story = Story::new(in_a_row(routers(4)));
    let key = channel(&story, 1);
    story.act(Action::Membership(3, key, true));
    assert_eq!([1, 2, 0].map(|sender| story.copies_of(SSM, sender, 3)), [1, 0, 0]);
    assert_eq!((story.copies_of(SSM, 3, 1), story.router(0).unwrap().trees().count()), (0, 0));
}

#[test]
fn a_member_that_names_no_source_gets_nothing_in_the_ssm_range() {
    let mut story = Story::new(in_a_row(routers(2)));
    story.act(Action::Membership(1, TreeKey::Group(SSM), true));
    story.forge_igmp(2, story.plan.hosts[1].address, 1, &igmp::Message::V2Report(SSM));
    assert_eq!(
        (story.count(1, "ssm_mismatch"), story.router(1).unwrap().members().count()),
        (2, 0)
    );
}

#[test]
fn without_the_extensions_type_15_is_never_sent() {
    let mut story = Story::cold(in_a_row(routers(3)));
    story.join(2);
    story.run_for(seconds(600));
    let frames = story.frames();
    assert!(
        frames
            .iter()
            .filter(|frame| frame.cbt().is_some())
            .all(|frame| frame.packet().payload[0] & 0xf < 7)
    );
}

#[test]
fn a_receiver_on_the_senders_link_counts_without_a_core() {
    let mut story = managed();
    story.act(Action::Crash(0));
    solicit(&mut story, 121, 1);
    heard(&mut story);
    story.join(2);
    assert_eq!(heard(&mut story).1, [(Order::Transmit, GROUP); 2]);
    story.leave(2);
    assert_eq!(heard(&mut story).1, [(Order::Hold, GROUP); 2]);
}

#[test]
fn another_router_sends_the_group_map_only_if_the_querier_does_not() {
    let mut plan = routers(2);
    plan.configure_all("msnip: {ranges: 232.0.0.0/8}");
    let lan = plan.link(Shared, &[0, 1]);
    let host = plan.host(lan);
    plan.hosts[host].uses_msnip = true;
    let mut story = Story::new(plan);
    for mapper in [0, 1] {
        story.frames();
        story.apply(Action::RestartHost(host));
        story.run_for(seconds(1));
        let is_map = |frame: &Frame| {
            matches!(frame.igmp(), Some(igmp::Message::Msnip(Msnip::GroupMap { .. })))
        };
        let maps: Vec<_> = story.frames().into_iter().filter(is_map).collect();
        assert!(!maps.is_empty() && maps.iter().all(|map| map.sender == Some(mapper)));
        story.apply(Action::Stop(0));
        story.run_for(seconds(5));
    }
}
