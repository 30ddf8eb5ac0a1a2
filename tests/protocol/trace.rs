//! `cbtd trace` on virtual time: its verdicts, and what a router does with others' questions.

use cbtd::diagnose::trace::Trace;
use cbtd::types::IfId;
use cbtd::wire::ip::{CBT, Packet};
use cbtd::wire::trace::{Answer, Query, Waypoint};

use crate::story::*;

/// Host 2 is the member. Its router traces host 0, whose router is the core.
fn traced(plan: Plan, fault: impl FnOnce(&mut Story)) -> Trace {
    let mut story = Story::cold(plan);
    story.run_for(seconds(10));
    story.join(2);
    story.run_for(seconds(10));
    fault(&mut story);
    let journey = story.probe(0, GROUP).unwrap();
    story.trace_from(2, 0, GROUP, &journey).unwrap()
}

fn outcome(trace: &Trace) -> (&str, bool, Option<&str>) {
    (trace.verdict.code.name(), trace.verdict.is_fault, trace.router.as_deref())
}

#[test]
fn a_healthy_path_has_every_router_and_no_fault() {
    let trace = traced(in_a_row(routers(3)), |_| {});
    assert_eq!(Vec::from_iter(trace.hops.iter().map(|hop| &*hop.router)), ["r2", "r1", "r0"]);
    assert_eq!(outcome(&trace), ("delivered", false, None));
}

#[test]
fn a_fault_two_routers_away_is_named_and_not_the_joins_that_wait_for_it() {
    let mut fenced = in_a_row(routers(3));
    let port = fenced.port(0, 2);
    fenced.ports[port].settings.push("boundary: 239.0.0.0/8".into());
    assert_eq!(outcome(&traced(fenced, |_| {})), ("boundary", true, Some("r0")));

    let mut astray = in_a_row(routers(3));
    astray.routers.iter_mut().for_each(|one| {
        one.settings = one.settings.replace(&<Plan>::loopback(0).to_string(), "10.99.0.1")
    });
    let routed = traced(astray, |story| {
        for id in [1, 2] {
            let mut table = cbtd::protocol::RouteTable::default();
            let gateway = Some(story.address(id - 1, id - 1).into());
            table.add(
                Default::default(),
                cbtd::protocol::Route { interface: Some(IfId(0)), gateway },
            );
            story.with_router(id, |router, now| router.set_routes(now, table));
        }
        story.run_for(seconds(30));
    });
    assert_eq!(outcome(&routed), ("no_route", true, Some("r0")));

    let dead = traced(Plan { profile: Profile::Auto, ..in_a_row(routers(3)) }, |story| {
        story.act(Action::Crash(0))
    });
    assert_eq!(outcome(&dead), ("hop_silent", true, Some("11.0.0.1")));
}

#[test]
fn a_dead_router_between_the_core_and_the_sender_is_named() {
    let mut plan = Plan { profile: Profile::Auto, ..in_a_row(routers(3)) };
    plan.routers
        .iter_mut()
        .for_each(|one| one.settings = one.settings.replace("10.255.0.1", "10.255.0.2"));
    let trace = traced(plan, |story| story.act(Action::Crash(0)));
    assert_eq!((outcome(&trace), trace.hops.len()), (("hop_silent", true, Some("11.0.0.1")), 3));
}

#[test]
fn a_neighbour_that_hides_its_other_timers_is_named() {
    let mut plan = in_a_row(routers(3));
    plan.routers[0].timers = Some("{profile: fast}".into());
    let mut story = Story::cold(plan);
    story.lose(|frame| matches!(frame.cbt(), Some(Message::Pulse(_))));
    story.run_for(MOMENT);
    (0..3).for_each(|router| story.apply(Action::Start(router)));
    story.join(2);
    story.run_for(seconds(15));
    let journey = story.probe(0, GROUP).unwrap();
    let trace = story.trace_from(2, 0, GROUP, &journey).unwrap();
    assert_eq!(outcome(&trace), ("timer_mismatch", true, Some("r0")));
}

#[test]
fn a_plain_router_on_a_path_that_delivers_is_no_fault() {
    let mut plan = in_a_row(routers(3));
    plan.routers[0].is_plain = true;
    assert_eq!(outcome(&traced(plan, |_| {})), ("hop_silent", false, Some("11.0.0.1")));
}

#[test]
fn a_router_that_has_answered_before_and_has_died_is_a_fault() {
    let trace = traced(in_a_row(routers(3)), |story| {
        let journey = story.probe(0, GROUP).unwrap();
        story.trace_from(2, 0, GROUP, &journey).unwrap();
        story.act(Action::Crash(0));
    });
    assert_eq!(outcome(&trace), ("hop_silent", true, Some("11.0.0.1")));
}

#[test]
fn a_question_makes_no_neighbour_and_a_host_gets_no_answer() {
    let mut story = Story::new(in_a_row(routers(3)));
    let (destination, payload) = (story.address(1, 1), &query(1, Vec::new()).encode());
    let source = std::net::Ipv4Addr::from_bits(destination.to_bits() + 50);
    let packet = Packet { source, destination, protocol: CBT, ttl: 1, payload }.encode();
    (0..2).for_each(|_| story.inject(1, 1, &packet));
    assert_eq!(story.count(1, "trace_refused"), 2);
    assert!(story.router(1).unwrap().neighbors().all(|one| one.hop.address != source));
}

/// Three routers in a row. The second knows the third, even if that is idle.
fn acquainted() -> Story {
    let mut story = Story::new(in_a_row(routers(3)));
    story.forge(1, 2, 1, false, &Message::EchoRequest { child: story.address(2, 1) });
    story.run_for(MOMENT);
    story
}

fn query(nonce: u32, path: Vec<Waypoint>) -> Message {
    Message::TraceQuery(
        Query {
            nonce,
            subject: Default::default(),
            group: GROUP,
            source: None,
            origin: None,
            path,
        }
        .into(),
    )
}

fn traces(story: &mut Story) -> Vec<std::net::Ipv4Addr> {
    story.run_for(MOMENT);
    let is_trace = |frame: &&Frame| {
        matches!(frame.cbt(), Some(Message::TraceQuery(_) | Message::TraceAnswer(_)))
    };
    story.frames().iter().filter(is_trace).map(|frame| frame.packet().destination).collect()
}

#[test]
fn a_question_goes_to_no_stranger_and_an_answer_only_back_to_whoever_asked() {
    let mut story = acquainted();
    let (host, stranger) = (story.plan.hosts[1].address, [11, 0, 0, 99].into());
    for (link, router) in [(0, stranger), (2, host), (9, stranger)] {
        let message = Query {
            subject: Default::default(),
            nonce: 1,
            group: GROUP,
            source: Some(router),
            origin: None,
            path: vec![Waypoint { link: IfId(link), router }],
        };
        story.forge(1, 2, 1, false, &Message::TraceQuery(message.into()));
    }
    assert_eq!((traces(&mut story), story.count(1, "trace_refused")), (vec![], 3));

    let core = story.address(0, 0);
    story.forge(1, 2, 1, false, &query(2, vec![Waypoint { link: IfId(0), router: core }]));
    let Some(Message::TraceQuery(passed)) = story.frames().pop().and_then(|frame| frame.cbt())
    else {
        panic!("no question")
    };
    let answer =
        |nonce| Message::TraceAnswer(Answer { nonce, part: 0, parts: 2, text: vec![0] }.into());
    story.forge(1, 2, 1, false, &answer(passed.nonce));
    story.forge(0, 0, 1, false, &answer(2));
    assert!(traces(&mut story).is_empty());
    (0..3).for_each(|_| story.forge(0, 0, 1, false, &answer(passed.nonce)));
    assert_eq!(traces(&mut story), [story.address(2, 1)]);
}

#[test]
fn a_flood_of_questions_is_cut_to_the_rate() {
    let mut story = acquainted();
    (0..100).for_each(|nonce| story.forge(1, 2, 1, false, &query(nonce, Vec::new())));
    assert_eq!(story.count(1, "trace_refused"), 60);
    let step = Waypoint { link: IfId(0), router: story.address(0, 0) };
    (0..500).for_each(|nonce| story.forge(1, 2, 1, false, &query(nonce, vec![step])));
    assert_eq!(traces(&mut story).len(), 400);
}

#[test]
fn a_link_that_works_one_way_is_the_verdict() {
    let trace = traced(in_a_row(Plan { profile: Profile::Auto, ..routers(3) }), |story| {
        let port = story.plan.port(2, 1);
        story.act(Action::Mute(port, true));
        story.run_for(seconds(7));
    });
    assert_eq!(outcome(&trace), ("one_way_link", true, Some("r2")));
}
