//! The default profile: pulses, the link-state database, backups, damping and moves without loss.

use std::net::Ipv4Addr;
use std::time::Duration;

use cbtd::protocol::{Route, RouteTable};
use cbtd::types::IfId;
use cbtd::wire::igmp::{self, Record, RecordType};
use cbtd::wire::ip::{CBT, Packet};

use crate::story::*;

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn auto(count: usize) -> Plan {
    Plan { profile: Profile::Auto, ..routers(count) }
}

/// Unconfigured routers in a ring. Host 0 is on a LAN of routers 0 and 1, and host 1 on one of 2 and 3.
fn ring() -> Plan {
    let mut plan =
        Plan { groups: (0..16).map(|n| group(n * 4)).collect(), ..Plan::new(Profile::Auto, 4) };
    for pair in [[0, 1], [2, 3]] {
        let lan = plan.link(Shared, &pair);
        plan.host(lan);
    }
    plan.link(Shared, &[0, 2]);
    plan.link(Shared, &[1, 3]);
    plan
}

fn join_all(story: &mut Story, host: HostId) {
    for group in story.plan.groups.clone() {
        story.apply(Action::Membership(host, TreeKey::Group(group), true));
    }
}

fn joined(plan: Plan, host: HostId) -> Story {
    let mut story = Story::new(plan);
    join_all(&mut story, host);
    story.settles();
    story
}

/// For how long, within `span`, some group did not get from host 0 to `member` exactly once.
fn dark(story: &mut Story, member: HostId, span: Duration) -> Duration {
    let is_dark = |_: &u32| {
        story.run_for(MOMENT);
        story.plan.groups.clone().into_iter().any(|group| story.copies_of(group, 0, member) != 1)
    };
    MOMENT * (0..span.div_duration_f64(MOMENT) as u32).filter(is_dark).count() as u32
}

/// Router 3 has host 1, and two ways to the core: link 2 through router 1, and link 3 through router 2.
fn diamond() -> Story {
    let mut plan = auto(4);
    for pair in [[0, 1], [0, 2], [1, 3], [2, 3]] {
        plan.link(Shared, &pair);
    }
    [0, 3].into_iter().for_each(|router| _ = behind(&mut plan, router));
    let mut story = joined(plan, 1);
    route(&mut story, [1, 2]);
    story.settles();
    story
}

/// Gives the diamond's router 3 routes through these routers, the best first.
fn route(story: &mut Story, order: [RouterId; 2]) {
    let mut table = RouteTable::default();
    for via in order {
        let (interface, gateway) = (IfId(via as u16 - 1), story.address(via, via + 1));
        table.add(
            <Plan>::loopback(0).into(),
            Route { interface: Some(interface), gateway: Some(gateway.into()) },
        );
    }
    story.with_router(3, |router, now| router.set_routes(now, table));
}

fn split(story: &mut Story, link: SegmentId, is_split: bool) {
    story.act(Action::Split(link, is_split.into()));
}

#[test]
fn unconfigured_routers_deliver_within_a_second_of_their_start() {
    let mut story = Story::cold(ring());
    join_all(&mut story, 1);
    assert!(dark(&mut story, 1, seconds(10)) < seconds(1));
}

#[test]
fn whichever_router_is_killed_all_groups_are_back_within_five_seconds() {
    for router in 0..4 {
        let mut story = joined(ring(), 1);
        story.apply(Action::Crash(router));
        story.apply(Action::Converge(Duration::ZERO));
        let time = dark(&mut story, 1, seconds(20));
        assert!((seconds(2)..millis(4500)).contains(&time), "r{router}: {time:?}");
        story.settles();
    }
}

#[test]
fn a_router_that_stops_hands_its_link_and_its_groups_over_at_once() {
    for router in 0..4 {
        let mut story = joined(ring(), 1);
        story.apply(Action::Stop(router));
        story.apply(Action::Converge(Duration::ZERO));
        let time = dark(&mut story, 1, seconds(10));
        assert!(time <= millis(50), "r{router}: {time:?}");
    }
}

#[test]
fn the_only_way_is_back_within_a_second_of_a_restart_however_long_the_router_was_away() {
    for (router, pause) in
        (0..3).flat_map(|router| [0, 100, 700, 1500, 5000].map(|ms| (router, millis(ms))))
    {
        for end in [Action::Stop(router), Action::Crash(router)] {
            let mut story =
                joined(in_a_row(Plan { groups: ring().groups, ..Plan::new(Profile::Auto, 3) }), 2);
            story.apply(end);
            story.run_for(pause);
            story.apply(Action::Start(router));
            let time = dark(&mut story, 2, seconds(10));
            assert!(time < seconds(1), "{end:?} for {pause:?}: {time:?}");
        }
    }
}

#[test]
fn a_leave_is_heard_after_the_querier_has_stopped() {
    let mut story = joined(ring(), 1);
    story.act(Action::Stop(2));
    story.act(Action::Converge(Duration::ZERO));
    story.run_for(seconds(1));
    assert_eq!(story.copies(0, 1), 1);
    story.leave(1);
    assert_eq!(story.copies(0, 1), 0);
}

#[test]
fn a_link_that_fails_moves_no_group_to_another_core() {
    let mut story = joined(ring(), 1);
    split(&mut story, 2, true);
    story.act(Action::Converge(Duration::ZERO));
    for _ in 0..100 {
        story.run_for(millis(100));
        assert!((0..4).all(|id| story.router(id).unwrap().table().cores().learned().len() == 4));
    }
    assert!(story.frames().iter().any(|frame| matches!(frame.cbt(), Some(Message::Update(_)))));
}

#[test]
fn a_silent_parent_gives_way_to_the_next_route_and_one_that_flaps_is_avoided_for_a_while() {
    let mut story = diamond();
    for is_damped in [false, false, true] {
        assert_eq!(story.parent(3), Some(1));
        split(&mut story, 2, true);
        assert!(dark(&mut story, 1, seconds(4)) <= seconds(3));
        assert_eq!(story.parent(3), Some(2));
        split(&mut story, 2, false);
        assert_eq!(dark(&mut story, 1, seconds(2)), Duration::ZERO);
        assert_eq!(story.parent(3), Some(if is_damped { 2 } else { 1 }));
    }
    story.run_for(seconds(3));
    assert_eq!(story.parent(3), Some(1));
}

#[test]
fn a_link_that_flaps_is_used_at_once_where_the_other_way_leads_nowhere() {
    let mut story = diamond();
    let (port, other) = (story.plan.port(3, 2), story.plan.port(2, 1));
    story.act(Action::Carrier(other, false));
    for _ in 0..8 {
        [false, true].into_iter().for_each(|is_up| story.act(Action::Carrier(port, is_up)));
    }
    assert_eq!(story.router(3).unwrap().damped().count(), 1);
    assert!(dark(&mut story, 1, seconds(5)) < seconds(2));
}

#[test]
fn the_old_parent_serves_until_the_new_one_has_acknowledged() {
    let mut story = diamond();
    story.join(0);
    story.lose(|frame| {
        matches!(frame.cbt(), Some(Message::Ack { .. } | Message::TreeList(_)))
            && frame.sender == Some(2)
    });
    route(&mut story, [2, 1]);
    assert_eq!(dark(&mut story, 1, seconds(2)), Duration::ZERO);
    assert_eq!((story.parent(3), story.copies(1, 0)), (None, 1));
    story.lose(|_| false);
    story.settles();
    assert_eq!((story.parent(3), story.progress(1)), (Some(2), None));
}

#[test]
fn a_router_that_is_silent_for_two_seconds_changes_nothing() {
    let mut story = joined(ring(), 1);
    let before = story.changed_at;
    for router in (0..4).cycle().take(200) {
        story.lose(move |frame| {
            frame.sender == Some(router) && matches!(frame.cbt(), Some(Message::Pulse(_)))
        });
        story.run_for(millis(1400));
        story.lose(|_| false);
        story.run_for(millis(900));
    }
    assert_eq!(story.changed_at, before);
}

#[test]
fn each_neighbour_is_held_to_what_it_announces() {
    for (timers, span) in [("{pulse_interval: 100ms}", 400), ("{pulse_interval: 5s}", 20_000)] {
        let mut plan = in_a_row(auto(2));
        plan.routers[0].timers = Some(timers.into());
        let mut story = joined(plan, 1);
        story.act(Action::Crash(0));
        story.run_for(millis(span * 7 / 10));
        assert_eq!(story.parent(1), Some(0), "{timers}");
        story.run_for(millis(span * 3 / 10));
        assert_eq!(story.parent(1), None, "{timers}");
    }
}

#[test]
fn a_neighbour_without_pulses_gets_the_rfcs_times_and_hears_a_pulse_a_minute() {
    let mut plan = in_a_row(auto(2));
    plan.routers[0].timers = Some("{profile: rfc}".into());
    plan.ports[1].preference = Some(1);
    let mut story = Story::cold(plan);
    story.run_for(millis(2900));
    assert_eq!(story.dr(1, 0), None);
    story.join(1);
    story.settles();
    story.run_for(seconds(3600));
    let pulses =
        story.frames().into_iter().filter(|frame| matches!(frame.cbt(), Some(Message::Pulse(_))));
    assert!(pulses.count() <= 70);
    story.lose(|frame| frame.sender == Some(0));
    story.run_for(seconds(6));
    assert_eq!(story.parent(1), Some(0));
}

#[test]
fn a_core_that_is_reached_only_through_a_plain_router_stays_in_the_set() {
    let mut plan = ring();
    plan.routers[0].timers = Some("{profile: rfc}".into());
    plan.routers[0].is_plain = true;
    let mut story = joined(plan, 1);
    split(&mut story, 3, true);
    story.act(Action::Converge(Duration::ZERO));
    story.run_for(seconds(10));
    assert!((0..4).all(|id| story.router(id).unwrap().table().cores().learned().len() == 4));
    assert_eq!(dark(&mut story, 1, seconds(1)), Duration::ZERO);
}

#[test]
fn a_backup_serves_while_its_core_is_gone() {
    let [core, backup] = [1, 0].map(<Plan>::loopback);
    let mut story = joined(with_backup(), 1);
    let core_at = |story: &Story, id| story.router(id).unwrap().table().core_of(GROUP).unwrap().0;
    for (end, most) in [(Action::Stop(1), millis(50)), (Action::Crash(1), millis(4500))] {
        story.apply(end);
        story.apply(Action::Converge(Duration::ZERO));
        assert!(dark(&mut story, 1, seconds(10)) <= most, "{end:?}");
        story.act(Action::Start(3));
        story.run_for(seconds(2));
        assert_eq!([0, 2, 3].map(|id| core_at(&story, id)), [backup; 3]);
        story.apply(Action::Start(1));
        story.apply(Action::Converge(Duration::ZERO));
        assert!(dark(&mut story, 1, seconds(5)) <= millis(500));
        assert_eq!([0, 1, 2, 3].map(|id| core_at(&story, id)), [core; 4]);
    }
}

#[test]
fn an_idle_link_carries_under_two_packets_a_second_from_each_router_whatever_the_groups() {
    let mut story =
        Story::new(in_a_row(Plan { groups: vec![GROUP], ..Plan::new(Profile::Auto, 2) }));
    let host = story.plan.hosts[1].clone();
    for first in (0..100_000).step_by(100) {
        let record = |n| Record {
            kind: RecordType::IsExclude,
            group: group(n),
            sources: Vec::<Ipv4Addr>::new(),
        };
        story.forge_igmp(
            host.segment,
            host.address,
            1,
            &igmp::Message::V3Report((first..first + 100).map(record).collect()),
        );
        story.run_for(MOMENT);
    }
    story.frames();
    story.run_for(seconds(120));
    assert!(story.router(0).unwrap().trees().count() > 40_000);
    let frames = story.frames();
    for router in [0, 1] {
        let own = frames.iter().filter(|frame| frame.sender == Some(router));
        let count =
            own.filter(|frame| !matches!(frame.cbt(), Some(Message::EchoReply { .. }))).count();
        assert!((160..240).contains(&count), "r{router} sent {count} in two minutes");
    }
}

/// The ring, with router 1 as the core and router 0 as its backup.
fn with_backup() -> Plan {
    let (mut plan, [core, backup]) = (ring(), [1, 0].map(<Plan>::loopback));
    plan.configure_all(&format!(
        "cores: {{groups: 239.0.0.0/8, address: {core}, backup: {backup}}}"
    ));
    plan
}

#[test]
fn routers_with_other_pulse_intervals_agree_that_a_core_is_there() {
    for (router, interval) in [(2, "100ms"), (1, "3s")] {
        let mut plan = with_backup();
        plan.routers[router].timers = Some(format!("{{pulse_interval: {interval}}}"));
        let mut story = Story::cold(plan);
        story.run_for(seconds(10));
        let before = story.changed_at;
        story.run_for(seconds(200));
        assert_eq!(story.changed_at, before, "{interval} on r{router}");
        split(&mut story, 2, true);
        for _ in 0..500 {
            story.run_for(millis(20));
            assert!(!story.router(2).unwrap().is_absent(<Plan>::loopback(1)));
        }
    }
}

#[test]
fn a_backup_serves_as_soon_as_the_core_has_lost_its_address() {
    let mut story = joined(with_backup(), 1);
    story.with_router(1, |router, now| router.set_addresses(now, Vec::new()));
    story.run_for(seconds(2));
    assert!((0..4).all(|id| story.router(id).unwrap().is_absent(<Plan>::loopback(1))));
}

#[test]
fn a_stalled_router_does_not_blame_a_neighbour_that_pulses_faster() {
    let mut plan = in_a_row(auto(2));
    plan.routers[0].timers = Some("{pulse_interval: 10s}".into());
    let mut story = joined(plan, 1);
    let neighbor = story.address(1, 0);
    // It wakes up late, and has yet to read what has come meanwhile.
    story.with_router(0, |router, now| {
        router.handle_timeout(now + seconds(6));
        assert!(!router.is_gone(IfId(0), neighbor));
        router.handle_timeout(now + seconds(6) + millis(500));
        assert!(!router.is_gone(IfId(0), neighbor));
        (13..24).for_each(|half| router.handle_timeout(now + millis(500 * half)));
        assert!(router.is_gone(IfId(0), neighbor), "it is silent indeed");
    });
}

#[test]
fn a_host_that_claims_the_link_keeps_it_only_until_it_fails_to_answer() {
    for claims in 1..=3 {
        let mut plan = in_a_row(auto(2));
        let (lan, payload) =
            (plan.link(Shared, &[1]), &Message::<Ipv4Addr>::Hello { preference: 0 }.encode());
        let member = plan.host(lan);
        let own = Ipv4Addr::from_bits(plan.hosts[member].address.to_bits() + 1);
        (plan.ports.last_mut().unwrap().address, plan.ports.last_mut().unwrap().addresses) =
            (own, vec![own]);
        let mut story = joined(plan, member);
        let (source, destination) = (story.plan.hosts[member].address, ALL_CBT_ROUTERS.v4);
        for _ in 0..claims {
            story.inject(
                lan,
                1,
                &Packet { source, destination, protocol: CBT, ttl: 1, payload }.encode(),
            );
            story.run_for(seconds(1));
        }
        assert_eq!(story.copies(0, member), 0);
        assert!(dark(&mut story, member, seconds(10)) < seconds(3));
    }
}

#[test]
fn a_dr_that_stops_just_after_it_has_won_is_replaced_at_once() {
    let mut story = Story::cold(in_a_row(auto(2)));
    while story.dr(1, 0) != Some(0) {
        story.run_for(millis(1));
    }
    story.act(Action::Stop(0));
    assert_eq!(story.dr(1, 0), Some(1));
}

#[test]
fn a_plain_dr_that_answers_keeps_its_link() {
    let mut plan = in_a_row(auto(2));
    (plan.routers[0].timers, plan.routers[0].is_plain) = (Some("{profile: rfc}".into()), true);
    let mut story = Story::new(plan);
    story.act(Action::Start(1));
    for _ in 0..200 {
        story.run_for(millis(500));
        assert_eq!(story.dr(1, 0), Some(0));
    }
}

#[test]
fn a_neighbour_that_does_not_hear_is_left_for_the_next_route() {
    let mut story = diamond();
    story.act(Action::Mute(story.plan.port(3, 2), true));
    assert!(dark(&mut story, 1, seconds(10)) < seconds(1) + MOMENT);
    assert_eq!(story.parent(3), Some(2));
    let deaf = Vec::from_iter(story.router(3).unwrap().one_way().map(|hop| hop.address));
    assert_eq!(deaf, [story.address(1, 2)]);
}

#[test]
fn a_lost_flush_quit_or_ack_is_made_up_for_within_a_second() {
    let mut story = joined(in_a_row(auto(3)), 2);
    story.lose(|frame| matches!(frame.cbt(), Some(Message::Flush(_) | Message::Ack { .. })));
    story.forge(0, 0, 1, true, &Message::FlushAll);
    story.run_for(MOMENT);
    assert_eq!(story.copies(0, 2), 0);
    story.lose(|_| false);
    assert!(dark(&mut story, 2, seconds(3)) < seconds(1));
    story.lose(|frame| matches!(frame.cbt(), Some(Message::Quit { .. })));
    story.leave(2);
    assert_eq!(story.parent(1), Some(0));
    story.lose(|_| false);
    story.run_for(seconds(1));
    assert_eq!(story.progress(1), None);
}

#[test]
fn a_record_too_long_for_one_message_arrives_whole() {
    let mut plan = in_a_row(Plan::new(Profile::Auto, 3));
    let ranges = Vec::from_iter((0..64).map(|n| format!("239.{}.0.0/16", n * 2))).join(", ");
    plan.routers[0].settings = format!("bootstrap: {{candidate_core: {{groups: [{ranges}]}}}}");
    let mut story = Story::cold(plan);
    story.run_for(seconds(1));
    assert_eq!(story.router(2).unwrap().table().cores().learned().len(), 66);
}

#[test]
fn groups_inside_a_boundary_have_a_core_on_each_side_of_it() {
    for is_configured in [false, true] {
        let mut plan = in_a_row(if is_configured { auto(4) } else { Plan::new(Profile::Auto, 4) });
        plan.groups = ring().groups;
        plan.limited = plan.groups.clone();
        let port = plan.port(1, 1);
        plan.ports[port].settings.push("boundary: 239.1.0.0/16".into());
        let mut story = joined(plan, 1);
        join_all(&mut story, 3);
        story.run_for(MOMENT);
        for group in story.plan.groups.clone() {
            let copies =
                [(0, 1), (2, 3), (0, 3), (2, 1)].map(|(from, to)| story.copies_of(group, from, to));
            assert_eq!(copies, [1, 1, 0, 0], "{group}");
        }
        let journey = story.probe(0, GROUP).unwrap();
        let trace = story.trace_from(3, 0, GROUP, &journey).unwrap();
        assert_eq!((trace.verdict.code.name(), trace.router.as_deref()), ("boundary", Some("r1")));
    }
}

#[test]
fn groups_inside_a_boundary_outlive_the_core_beyond_it() {
    for fault in [Action::Crash(0), Action::Carrier(1, false)] {
        let mut plan = in_a_row(auto(3));
        let port = plan.port(1, 0);
        plan.ports[port].settings.push("boundary: 239.1.0.0/16".into());
        let mut story = Story::cold(plan);
        story.run_for(seconds(5));
        story.join(2);
        assert_eq!(story.copies(1, 2), 1);
        story.act(fault);
        story.act(Action::Converge(MOMENT));
        story.run_for(seconds(5));
        assert_eq!(story.copies(1, 2), 1, "after {fault:?}");
    }
}

#[test]
fn groups_inside_a_boundary_need_no_plain_core_beyond_it() {
    let mut plan = in_a_row(auto(3));
    let port = plan.port(1, 0);
    plan.ports[port].settings.push("boundary: 239.1.0.0/16".into());
    (plan.routers[0].is_plain, plan.routers[0].timers) = (true, Some("{profile: rfc}".into()));
    let mut story = Story::cold(plan);
    story.run_for(seconds(10));
    story.join(2);
    assert_eq!(story.copies(1, 2), 1);
}
