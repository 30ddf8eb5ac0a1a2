//! RFC 2189 §4.2, §4.3 and §5.

use std::time::Duration;

use crate::story::*;

fn is_join(frame: &Frame) -> bool {
    matches!(frame.cbt(), Some(Message::Join(_)))
}

#[test]
fn a_join_goes_hop_by_hop_and_the_ack_comes_back_naming_its_originator() {
    let mut story = Story::new(in_a_row(routers(3)));
    story.join(2);
    let originator = story.address(2, 1);
    let join = Message::Join(Join { tree: TREE, target: <Plan>::loopback(0), originator });
    let ack = Message::Ack { tree: TREE, originator };
    let frames = story.frames().into_iter().filter(|frame| frame.cbt().is_some());
    let seen: Vec<_> = frames
        .map(|one| {
            (one.sender.unwrap(), one.packet().destination, one.packet().ttl, one.cbt().unwrap())
        })
        .collect();
    let expected = [(2, &join), (1, &join), (0, &ack), (1, &ack)];
    assert_eq!(
        seen,
        expected.map(|(router, message)| (router, ALL_CBT_ROUTERS.v4, 1, message.clone()))
    );
    assert_eq!(story.copies(0, 2), 1);
}

#[test]
fn the_first_on_tree_router_answers() {
    let mut story = Story::new(in_a_row(routers(3)));
    story.join(1);
    story.talk();
    story.join(2);
    assert_eq!(story.talk(), ["r2 join all", "r1 ack all"]);
}

#[test]
fn a_child_that_is_the_dr_joins_by_unicast() {
    let mut plan = in_a_row(routers(2));
    plan.ports[1].preference = Some(1);
    let mut story = Story::new(plan);
    story.join(1);
    assert_eq!(story.talk(), ["r1 join r0", "r0 ack all"]);
}

#[test]
fn a_non_member_senders_router_keeps_no_state() {
    let mut story = Story::new(in_a_row(routers(3)));
    story.join(0);
    assert_eq!(story.copies(2, 0), 1);
    assert_eq!([story.progress(1), story.progress(2)], [None, None]);
}

#[test]
fn a_retransmission_is_forwarded_past_a_router_that_already_waits() {
    let mut story = Story::new(in_a_row(routers(3)));
    story.lose(|frame| frame.segment == 0 && is_join(frame));
    story.join(2);
    story.lose(|_| false);
    story.run_for(seconds(5) - MOMENT * 2);
    assert_eq!(story.copies(0, 2), 0);
    story.run_for(MOMENT * 2);
    assert_eq!(story.copies(0, 2), 1);
}

#[test]
fn transient_state_times_out_and_the_originator_reports_the_failure_but_goes_on() {
    let mut story = Story::new(in_a_row(routers(3)));
    story.act(Action::Crash(0));
    story.join(2);
    story.lose(is_join);
    story.run_for(Duration::from_millis(7400));
    assert!(matches!(story.progress(1), Some(Progress::Joining { .. })));
    story.run_for(Duration::from_millis(200));
    assert_eq!(story.progress(1), None);
    story.run_for(seconds(13));
    assert!(matches!(story.progress(2), Some(Progress::Joining { overdue: true, .. })));
    story.lose(|_| false);
    story.act(Action::Start(0));
    story.run_for(seconds(5));
    assert_eq!(story.copies(0, 2), 1);
}

#[test]
fn a_join_on_the_parent_interface_is_never_acknowledged() {
    let mut plan = routers(3);
    let lan = plan.link(Shared, &[0, 1, 2]);
    let member = behind(&mut plan, 1);
    let mut story = Story::new(plan);
    story.join(member);
    story.talk();
    let join = story.join_from(2);
    story.forge(lan, 2, 1, false, &join);
    story.run_for(MOMENT);
    assert_eq!(story.talk(), ["r1 join r0", "r0 ack all"]);
}

#[test]
fn a_member_that_comes_before_the_dr_and_the_route_is_served_as_soon_as_both_are_there() {
    let mut story = Story::cold(in_a_row(routers(2)));
    story.apply(Action::Carrier(1, false));
    story.join(1);
    assert_eq!(story.progress(1), Some(Progress::NoRoute));
    story.act(Action::Carrier(1, true));
    assert_eq!((story.dr(1, 0), story.copies(0, 1)), (None, 1));
}

#[test]
fn a_new_next_hop_that_is_our_own_descendant_makes_no_loop_and_needs_no_timer() {
    // r2 hangs from r1. Then r1 loses its link, and its new way leads through r2.
    let mut plan = in_a_row(routers(3));
    let spare = plan.link(Shared, &[0, 2]);
    let (cut, dear) = (plan.port(1, 0), plan.port(2, spare));
    plan.ports[dear].cost = 9;
    let mut story = Story::new(plan);
    story.join(1);
    story.join(2);
    assert_eq!(story.parent(2), Some(1));
    story.apply(Action::Carrier(cut, false));
    story.apply(Action::Converge(MOMENT * 3));
    for _ in 0..400 {
        story.run_for(MOMENT / 100);
        assert!(story.copies(1, 2) <= 1);
    }
    assert_eq!((story.parent(1), story.parent(2), story.copies(0, 1)), (Some(2), Some(0), 1));
}

#[test]
fn a_router_without_cores_follows_the_joins_and_roots_a_tree_for_its_own_address() {
    let mut plan = in_a_row(routers(3));
    (0..2).for_each(|router| plan.routers[router].settings = "bootstrap: {}".into());
    let mut story = Story::new(plan);
    story.join(2);
    assert_eq!((story.progress(0), story.parent(2)), (Some(Progress::Root(None)), Some(1)));
}

#[test]
fn a_join_for_another_core_is_counted_and_does_not_harm_the_tree() {
    let mut plan = in_a_row(routers(3));
    plan.routers[2].settings =
        format!("cores: {{groups: 239.0.0.0/8, address: {}}}", <Plan>::loopback(1));
    let mut story = Story::new(plan);
    story.join(1);
    story.join(2);
    assert_eq!((story.count(1, "core_mismatch"), story.copies(0, 1)), (1, 1));
}

#[test]
fn a_child_that_took_an_ack_for_the_wrong_core_is_found_out() {
    // r1 maps to r0, but was made to follow a join for r3. r2 means r0, and hangs from it unawares.
    let mut plan = routers(4);
    for link in [[0, 1], [1, 2], [1, 3]] {
        plan.link(Shared, &link);
    }
    let (sender, member) = (behind(&mut plan, 0), behind(&mut plan, 2));
    let mut story = Story::new(plan);
    story.lose(|frame| frame.sender == Some(2) && is_join(frame));
    story.join(member);
    let stale = Join { tree: TREE, target: <Plan>::loopback(3), originator: <Plan>::loopback(2) };
    story.forge(1, 2, 1, true, &Message::Join(stale));
    story.run_for(MOMENT);
    story.lose(|_| false);
    assert_eq!((story.parent(2), story.parent(1)), (Some(1), Some(3)));
    story.settles();
    assert_eq!(story.copies(sender, member), 1);
}
