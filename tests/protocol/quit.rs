//! RFC 2189 §4.4 and §4.7.

use std::time::Duration;

use cbtd::forward::{DropReason, DropSample};
use cbtd::types::IfId;

use crate::story::*;

fn is_quit(frame: &Frame) -> bool {
    matches!(frame.cbt(), Some(Message::Quit { .. }))
}

/// The core and two children on one LAN, of which r1 is the DR. Host `n` is behind router `n`.
fn siblings() -> Story {
    let mut plan = routers(3);
    plan.link(Shared, &[1, 0, 2]);
    (0..3).for_each(|router| _ = behind(&mut plan, router));
    let mut story = Story::new(plan);
    story.join(1);
    story.join(2);
    story.talk();
    story
}

#[test]
fn a_multicast_quit_is_sent_three_times_and_prunes_after_the_cache_deletion_timer() {
    let mut story = Story::new(in_a_row(routers(2)));
    story.join(1);
    story.talk();
    story.leave(1);
    story.run_for(Duration::from_millis(4400));
    assert_eq!((story.progress(1), story.progress(0)), (None, Some(Progress::Root(None))));
    story.run_for(seconds(60));
    assert_eq!(story.talk(), ["r1 quit all", "r1 quit all", "r0 flush all", "r1 quit all"]);
    assert_eq!(story.progress(0), None);
}

#[test]
fn the_drs_unicast_quit_prunes_at_once_where_it_is_the_only_neighbour() {
    let mut plan = in_a_row(routers(2));
    plan.ports[1].preference = Some(1);
    let mut story = Story::new(plan);
    story.join(1);
    story.talk();
    story.leave(1);
    assert_eq!(story.talk(), ["r1 quit r0", "r0 flush all"]);
    assert_eq!(story.progress(0), None);
}

#[test]
fn a_sibling_overrides_a_quit_and_loses_nothing_even_if_the_quit_was_unicast() {
    for (leaver, stayer) in [(2, 1), (1, 2)] {
        let mut story = siblings();
        story.leave(leaver);
        for _ in 0..100 {
            assert_eq!(story.copies(0, stayer), 1);
            story.run_for(seconds(1) / 5);
        }
        assert!(story.talk().contains(&format!("r{stayer} join all")));
    }
}

#[test]
fn a_rejoin_cancels_the_repeats_of_a_quit() {
    let mut story = Story::new(in_a_row(routers(2)));
    story.join(1);
    story.leave(1);
    story.join(1);
    story.talk();
    story.run_for(seconds(30));
    assert_eq!((story.talk(), story.copies(0, 1)), (vec![], 1));
}

/// r1 stays on another tree, so its echoes keep the link alive. Its quits for the group are lost.
fn all_quits_lost() -> Story {
    let mut story = Story::new(in_a_row(routers(2)));
    story.act(Action::Membership(1, TreeKey::Group(group(1)), true));
    story.join(1);
    story.lose(is_quit);
    story.leave(1);
    story.run_for(seconds(10));
    story.lose(|_| false);
    assert!(story.progress(0).is_some());
    story
}

#[test]
fn a_child_quits_again_when_an_echo_reply_lists_a_group_that_it_left() {
    let mut story = all_quits_lost();
    story.run_for(seconds(60));
    assert_eq!(story.progress(0), None);
}

#[test]
fn a_child_quits_again_while_unwanted_data_arrives_but_not_for_each_packet() {
    let mut story = all_quits_lost();
    story.talk();
    let source = story.plan.hosts[0].address;
    let sample = DropSample {
        reason: DropReason::OffTree,
        interface: Some(IfId(0)),
        source,
        group: GROUP,
        mac: None,
    };
    (0..5).for_each(|_| story.with_router(1, |router, now| router.handle_drop_sample(now, sample)));
    story.run_for(MOMENT);
    assert_eq!(story.talk(), ["r1 quit r0", "r0 flush all"]);
}

#[test]
fn a_flush_counts_only_from_the_parent_and_goes_down_the_whole_branch() {
    let mut story = siblings();
    for flush in [Message::Flush(vec![TREE]), Message::FlushAll] {
        story.forge(0, 1, 2, true, &flush);
        assert_eq!(story.parent(2), Some(0));
    }
    let mut story = Story::new(in_a_row(routers(3)));
    story.join(2);
    story.talk();
    story.forge(0, 0, 1, true, &Message::FlushAll);
    story.run_for(MOMENT);
    assert_eq!(
        story.talk(),
        ["r1 flush all", "r2 join all", "r1 join all", "r0 ack all", "r1 ack all"]
    );
}

#[test]
fn a_router_that_stops_quits_upstream_and_flushes_downstream() {
    let mut story = Story::new(in_a_row(routers(3)));
    story.join(2);
    story.talk();
    story.apply(Action::Stop(1));
    assert_eq!(story.talk(), ["r1 quit all", "r1 flush all"]);
}
