//! RFC 2189 §4.5 and §4.6.

use std::time::Duration;

use crate::story::*;

fn count(frames: &[Frame], is_meant: fn(&Message) -> bool) -> usize {
    frames.iter().filter_map(Frame::cbt).filter(is_meant).count()
}

fn is_request(message: &Message) -> bool {
    matches!(message, Message::EchoRequest { .. })
}

fn with_groups(count: u32) -> Story {
    let mut story = Story::new(in_a_row(routers(3)));
    (0..count)
        .for_each(|number| story.apply(Action::Membership(2, TreeKey::Group(group(number)), true)));
    story.run_for(seconds(1));
    story.frames();
    story
}

#[test]
fn one_request_serves_all_groups_and_the_reply_is_split_at_the_mtu() {
    let mut story = with_groups(1000);
    story.run_for(seconds(62));
    let frames: Vec<_> = story.frames().into_iter().filter(|frame| frame.segment == 0).collect();
    assert_eq!(count(&frames, is_request), 1);
    // 137 groups fit in 576 bytes.
    assert_eq!(count(&frames, |message| matches!(message, Message::EchoReply { .. })), 8);
}

#[test]
fn a_reply_refreshes_only_what_it_lists_and_a_flush_is_split_too() {
    let mut story = with_groups(1000);
    let is_full = |frame: &Frame| {
        frame.bytes.len() == 576 && matches!(frame.cbt(), Some(Message::EchoReply { .. }))
    };
    story.lose(move |frame| frame.segment == 0 && is_full(frame));
    story.run_for(seconds(68));
    let flushed = story.frames().into_iter().filter(|frame| frame.segment == 1).filter_map(
        |frame| match frame.cbt() {
            Some(Message::Flush(trees)) => Some(trees.len()),
            _ => None,
        },
    );
    assert_eq!(flushed.collect::<Vec<_>>(), [137; 7]);
}

#[test]
fn a_burst_of_joins_is_paced() {
    let mut story = Story::new(in_a_row(routers(2)));
    (0..2000)
        .for_each(|number| story.apply(Action::Membership(1, TreeKey::Group(group(number)), true)));
    story.run_for(Duration::from_millis(1));
    let joins = story.talk().iter().filter(|line| line.contains("join")).count();
    assert!((256..=306).contains(&joins), "{joins} joins, for a burst of 256 and 50 a millisecond");
    story.run_for(Duration::from_millis(40));
    assert_eq!(story.copies_of(group(1999), 0, 1), 1);
}

#[test]
fn a_lost_request_is_repeated_before_the_parent_is_given_up() {
    let mut story = with_groups(1);
    let mut left = 3;
    story.lose(move |frame| {
        let is_lost =
            left > 0 && frame.segment == 1 && frame.cbt().is_some_and(|one| is_request(&one));
        left -= u8::from(is_lost);
        is_lost
    });
    story.run_for(seconds(200));
    assert_eq!(story.talk(), [""; 0]);
}

#[test]
fn the_fast_profile_finds_a_silent_parent_in_under_a_second() {
    let mut story = Story::new(Plan { profile: Profile::Fast, ..in_a_row(routers(2)) });
    story.join(1);
    story.apply(Action::Mute(0, true));
    story.run_for(Duration::from_millis(700));
    assert!(matches!(story.progress(1), Some(Progress::Joining { .. })));
}

#[test]
fn a_dead_child_is_timed_out_and_the_hosts_beside_it_stay() {
    let mut plan = in_a_row(routers(3));
    let neighbor = plan.host(0);
    let mut story = Story::new(plan);
    story.join(2);
    story.join(neighbor);
    story.act(Action::Crash(2));
    story.run_for(seconds(100));
    assert_eq!((story.progress(1), story.copies(0, neighbor)), (None, 1));
}

#[test]
fn siblings_share_requests_and_a_dead_one_is_still_noticed() {
    let mut plan = routers(5);
    plan.link(Shared, &[0, 1, 2, 3, 4]);
    (0..5).for_each(|router| _ = behind(&mut plan, router));
    let mut story = Story::new(plan);
    (1..4).for_each(|host| story.act(Action::Membership(host, TreeKey::Group(group(1)), true)));
    story.join(4);
    story.run_for(seconds(1800));
    let requests = count(&story.frames(), is_request);
    assert!((30..80).contains(&requests), "{requests} in place of 120");
    story.act(Action::Crash(4));
    story.run_for(seconds(215));
    assert_eq!(story.progress(0), None);
}

#[test]
fn the_children_of_a_restarted_router_rejoin_at_once_or_else_on_its_hello() {
    for (is_flush_lost, wait) in [(false, MOMENT), (true, seconds(8))] {
        let mut story = with_groups(1);
        story.lose(move |frame| is_flush_lost && frame.cbt() == Some(Message::FlushAll));
        story.apply(Action::Start(1));
        story.run_for(wait);
        assert_eq!(story.copies(0, 2), 1);
    }
}

#[test]
fn a_stream_outlives_every_default_timer_many_times_over() {
    let mut story = with_groups(1);
    story.join(0);
    // The longest timer is IGMP's group membership interval of 270 s.
    for _ in 0..3600 {
        story.run_for(seconds(1));
        assert_eq!([story.copies(0, 2), story.copies(2, 0), story.copies(1, 2)], [1; 3]);
    }
    assert_eq!(story.talk(), [""; 0]);
}
