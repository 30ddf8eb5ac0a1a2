//! What routers tell each other on networks that break RFC 2189's assumptions.

use cbtd::protocol::{Route, RouteTable};
use cbtd::sim::Kernel;
use cbtd::types::IfId;

use crate::story::*;

#[test]
fn a_link_runs_at_the_pace_of_its_slowest_router() {
    let mut plan = in_a_row(routers(3));
    plan.routers[1].timers = Some("{profile: fast}".into());
    let mut story = Story::new(plan);
    story.join(2);
    story.settles();
    story.run_for(seconds(600));
    assert_eq!((story.talk(), story.copies(0, 2)), (vec![], 1));
}

#[test]
fn a_neighbour_that_hides_its_other_timers_is_found_unsteady() {
    let mut plan = in_a_row(routers(2));
    plan.routers[0].timers = Some("{profile: fast}".into());
    let mut story = Story::cold(plan);
    story.lose(|frame| matches!(frame.cbt(), Some(Message::Pulse(_))));
    story.run_for(MOMENT);
    (0..2).for_each(|router| story.apply(Action::Start(router)));
    story.join(1);
    story.run_for(seconds(15));
    for router in [0, 1] {
        assert!(story.router(router).unwrap().neighbors().all(|one| one.is_unsteady));
    }
}

#[test]
fn a_new_address_moves_no_tree_and_no_role() {
    let mut story = Story::new(in_a_row(routers(3)));
    story.join(2);
    story.talk();
    for port in 0..4 {
        for action in
            [Action::AddAddress(port), Action::DropAddress(port), Action::Converge(MOMENT / 2)]
        {
            story.act(action);
            assert_eq!(story.copies(0, 2), 1);
        }
    }
    story.run_for(seconds(600));
    assert_eq!((story.talk(), story.dr(2, 1)), (vec![], Some(1)));
}

#[test]
fn a_join_reaches_a_new_mac_even_if_its_announcement_is_lost() {
    let mut plan = routers(2);
    plan.link(Shared, &[1, 0]);
    let (sender, member) = (behind(&mut plan, 0), behind(&mut plan, 1));
    let mut story = Story::new(plan);
    story.lose(|frame| matches!(frame.cbt(), Some(Message::Pulse(_))));
    story.act(Action::ChangeMac(1));
    story.join(member);
    story.run_for(seconds(6));
    assert_eq!(story.copies(sender, member), 1);
}

#[test]
fn a_router_joins_for_a_sender_only_while_its_ip_in_ip_is_lost_and_it_sends() {
    let mut plan = in_a_row(routers(3));
    plan.routers[1].kernel = Kernel::Filters;
    let mut story = Story::new(plan);
    story.join(0);
    let send_for = |story: &mut Story, count| {
        for _ in 0..count {
            story.copies(2, 0);
            story.run_for(seconds(1));
        }
        story.copies(2, 0)
    };
    assert_eq!((send_for(&mut story, 2), story.parent(2)), (1, Some(1)));
    story.run_for(seconds(400));
    assert_eq!(story.parent(2), None, "the sender has stopped");
    assert_eq!(send_for(&mut story, 2), 1);
    story.plan.routers[1].kernel = Kernel::Forwards;
    assert_eq!((send_for(&mut story, 62), story.parent(2)), (1, None));
}

#[test]
fn a_tree_is_no_way_around_decapsulate_from() {
    let mut plan = in_a_row(routers(3));
    plan.routers[0].settings += "decapsulate_from: 192.0.2.0/24";
    plan.routers[1].kernel = Kernel::Filters;
    let mut story = Story::cold(plan);
    story.join(0);
    for _ in 0..30 {
        story.run_for(seconds(1));
        assert_eq!((story.copies(2, 0), story.progress(2)), (0, None));
    }
}

#[test]
fn a_routed_message_goes_round_a_unicast_loop_once() {
    // A border subscribes to its core every minute.
    let mut plan = in_a_row(routers(3));
    let outside = plan.link(Outside, &[2]);
    plan.host(outside);
    plan.routers[2].settings += &format!("border: {{upstream: s{outside}}}\n");
    let (mut story, mut back) = (Story::new(plan), RouteTable::default());
    let gateway = Some(story.address(2, 1).into());
    back.add(Default::default(), Route { interface: Some(IfId(1)), gateway });
    story.with_router(1, |router, now| router.set_routes(now, back));
    story.frames();
    story.run_for(seconds(61));
    let mut passes = std::collections::BTreeMap::<_, u8>::new();
    for frame in story.frames() {
        if let Some(Message::Forwarded(relay)) = frame.cbt() {
            *passes.entry(relay.nonce).or_default() += 1;
        }
    }
    assert_eq!(passes.into_values().max(), Some(2));
}

#[test]
fn a_restarted_bsr_that_nobody_hands_its_set_gets_it_back_at_once() {
    let mut plan = Plan::new(Profile::Rfc, 3);
    for (router, role) in plan.routers.iter_mut().zip(["core", "core", "bsr"]) {
        router.settings = format!("bootstrap: {{candidate_{role}: {{}}}}");
        router.is_plain = true;
    }
    let mut story = Story::new(in_a_row(plan));
    story.lose(|frame| {
        frame.sender == Some(1)
            && matches!(frame.cbt(), Some(Message::Bootstrap(_)))
            && frame.segment == 1
    });
    story.act(Action::Start(2));
    story.run_for(seconds(8));
    assert_eq!(story.router(2).unwrap().table().cores().learned().len(), 2);
}

#[test]
fn an_event_that_touches_no_tree_looks_at_none() {
    let mut plan = in_a_row(routers(2));
    plan.routers.push(Default::default());
    plan.routers[2].settings = plan.routers[0].settings.clone();
    let spare = plan.link(Shared, &[1, 2]);
    let mut story = Story::new(plan);
    (0..500).for_each(|n| story.apply(Action::Membership(1, TreeKey::Group(group(n)), true)));
    story.run_for(seconds(1));
    let searched = |story: &Story| story.router(1).unwrap().trees_searched();
    let (before, port) = (searched(&story), story.plan.port(1, spare));
    story.forge(spare, 2, 1, true, &Message::FlushAll);
    for action in [
        Action::Carrier(port, false),
        Action::Carrier(port, true),
        Action::AddAddress(port),
        Action::Stop(2),
    ] {
        story.act(action);
        story.act(Action::Converge(MOMENT / 2));
    }
    story.run_for(seconds(10));
    assert_eq!(searched(&story), before);
    story.act(Action::Carrier(1, false));
    assert!(searched(&story) >= before + 500);
}

#[test]
fn an_address_that_was_left_to_another_router_is_taken_back_once_that_has_gone() {
    let mut plan = routers(2);
    plan.link(Shared, &[0, 1]);
    plan.ports[1].address = plan.ports[0].address;
    plan.ports[1].addresses = plan.ports[0].addresses.clone();
    let (mut story, address) = (Story::cold(plan.clone()), plan.ports[0].address);
    let speaks_from = |story: &Story, router: RouterId| {
        story.router(router).unwrap().link(plan.ports[router].interface).unwrap().address
    };
    story.run_for(seconds(900));
    let yielded = usize::from(speaks_from(&story, 0) == address);
    assert_ne!(speaks_from(&story, yielded), address);
    story.act(Action::Crash(1 - yielded));
    story.run_for(seconds(300));
    assert_eq!(speaks_from(&story, yielded), address);
}
