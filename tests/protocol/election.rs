//! RFC 2189 §4.1.

use crate::story::*;

fn lan(preferences: [Option<u8>; 3]) -> Plan {
    let mut plan = routers(3);
    plan.link(Shared, &[0, 1, 2]);
    plan.ports
        .iter_mut()
        .zip(preferences)
        .for_each(|(port, preference)| port.preference = preference);
    plan
}

fn hellos(story: &mut Story) -> Vec<(RouterId, u8)> {
    let hello = |frame: Frame| match frame.cbt()? {
        Message::Hello { preference } => Some((frame.sender?, preference)),
        _ => None,
    };
    story.frames().into_iter().filter_map(hello).collect()
}

#[test]
fn the_lowest_preference_wins_after_holdtime_and_then_the_lowest_address() {
    let mut story = Story::cold(lan([None, Some(9), Some(9)]));
    story.run_for(seconds(3) - MOMENT);
    assert_eq!(story.dr(1, 0), None);
    story.run_for(MOMENT * 2);
    assert_eq!([0, 1, 2].map(|router| story.dr(router, 0)), [Some(1); 3]);
}

#[test]
fn only_the_dr_speaks_once_it_is_elected() {
    let mut story = Story::new(lan([None; 3]));
    story.run_for(seconds(600));
    let hellos = hellos(&mut story);
    assert!(
        (10..=12).contains(&hellos.len()) && hellos.iter().all(|hello| *hello == (0, 0)),
        "{hellos:?}"
    );
}

#[test]
fn a_dead_dr_is_replaced_and_does_not_get_the_role_back() {
    let mut story = Story::new(lan([Some(1), Some(3), Some(2)]));
    story.act(Action::Crash(0));
    story.run_for(seconds(70));
    assert_eq!([1, 2].map(|router| story.dr(router, 0)), [Some(2); 2]);
    story.frames();
    story.apply(Action::Start(0));
    assert_eq!(hellos(&mut story), [(0, 1), (0, 1)], "two HELLOs at start-up");
    story.run_for(seconds(200));
    assert_eq!(story.dr(0, 0), Some(2));
}

#[test]
fn a_dr_that_stops_is_replaced_without_waiting_for_the_hello_interval() {
    let mut story = Story::new(lan([None; 3]));
    story.act(Action::Stop(0));
    story.run_for(seconds(10));
    assert_eq!(story.dr(2, 0), Some(1));
}

#[test]
fn of_two_drs_the_lower_address_stays() {
    let mut story = Story::new(lan([None, None, Some(1)]));
    story.act(Action::Split(0, 0b100));
    story.run_for(seconds(70));
    assert_eq!([story.dr(0, 0), story.dr(2, 0)], [Some(0), Some(2)]);
    story.act(Action::Split(0, 0));
    story.run_for(seconds(60));
    assert_eq!(story.dr(2, 0), Some(0));
}
