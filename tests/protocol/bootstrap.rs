//! Core discovery.

use cbtd::types::Core;

use crate::story::*;

/// Four routers, all joined with each other, with nothing configured. Host `n` is behind router `n`.
fn mesh(profile: Profile) -> Plan {
    let mut plan =
        Plan { groups: (0..32).map(|n| group(n * 4)).collect(), ..Plan::new(profile, 4) };
    for link in [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]] {
        plan.link(Shared, &link);
    }
    (0..4).for_each(|router| _ = behind(&mut plan, router));
    plan
}

fn joined(plan: Plan) -> Story {
    let mut story = Story::cold(plan);
    for group in story.plan.groups.clone() {
        story.apply(Action::Membership(0, TreeKey::Group(group), true));
    }
    story
}

fn core_of(story: &Story, group: Group) -> Option<RouterId> {
    story.plan.owner(story.router(0)?.table().core_of(group)?.0)
}

fn delivers_all(story: &mut Story) -> bool {
    story.plan.groups.clone().into_iter().all(|group| story.copies_of(group, 1, 0) == 1)
}

#[test]
fn unconfigured_routers_deliver_within_seven_seconds_on_the_rfcs_timers() {
    let mut story = joined(mesh(Profile::Rfc));
    story.run_for(seconds(7));
    assert!(delivers_all(&mut story));
    assert_eq!(story.router(0).unwrap().table().cores().learned().len(), 4);
}

#[test]
fn when_the_bsr_dies_and_returns_the_groups_of_other_cores_lose_nothing() {
    let mut story = joined(mesh(Profile::Fast));
    story.settles();
    let stays = |group: &Group| core_of(&story, *group) != Some(3);
    let staying: Vec<_> = story.plan.groups.iter().copied().filter(stays).collect();
    assert!((1..32).contains(&staying.len()));
    for action in [Action::Crash(3), Action::Start(3)] {
        story.apply(action);
        story.apply(Action::Converge(MOMENT));
        for _ in 0..200 {
            story.run_for(MOMENT);
            assert!(staying.iter().all(|group| story.copies_of(*group, 1, 0) == 1));
        }
        assert!(delivers_all(&mut story));
    }
    assert_eq!(story.router(0).unwrap().bootstrap().bsr.unwrap().address, <Plan>::loopback(3));
}

#[test]
fn a_core_that_stops_hands_over_at_once_whether_or_not_it_is_the_bsr() {
    for core in [2, 3] {
        let mut story = joined(mesh(Profile::Rfc));
        story.settles();
        assert!(story.plan.groups.iter().any(|group| core_of(&story, *group) == Some(core)));
        story.act(Action::Stop(core));
        assert!(delivers_all(&mut story));
    }
}

#[test]
fn a_new_neighbour_has_the_set_at_once_with_or_without_a_database() {
    for is_plain in [false, true] {
        let mut plan = mesh(Profile::Rfc);
        plan.routers[0].is_plain = is_plain;
        let mut story = Story::new(plan);
        story.act(Action::Start(0));
        story.run_for(MOMENT * 15);
        assert_eq!(story.router(0).unwrap().table().cores().learned().len(), 4);
    }
}

#[test]
fn two_partitions_elect_two_bsrs_and_merge_again() {
    let mut story = joined(mesh(Profile::Fast));
    let bsrs = |story: &Story| {
        [0, 3].map(|router| {
            story.plan.owner(story.router(router).unwrap().bootstrap().bsr.unwrap().address)
        })
    };
    for (is_joined, expected) in [(false, [Some(1), Some(3)]), (true, [Some(3); 2])] {
        (2..10).for_each(|port| story.apply(Action::Carrier(port, is_joined)));
        story.apply(Action::Converge(MOMENT));
        story.settles();
        assert_eq!(bsrs(&story), expected);
    }
}

#[test]
fn a_message_that_came_before_the_route_to_the_bsr_counts_once_the_route_is_there() {
    let mut plan = Plan::new(Profile::Rfc, 2);
    plan.routers[0].settings = "bootstrap: {}".into();
    plan.routers[1].is_plain = true;
    let role = format!("{{address: {}}}", <Plan>::loopback(1));
    plan.routers[1].settings =
        format!("bootstrap: {{candidate_bsr: {role}, candidate_core: {role}}}");
    let mut story = Story::cold(in_a_row(plan));
    story.run_for(seconds(1));
    story.with_router(0, |router, now| router.set_routes(now, Default::default()));
    story.run_for(seconds(10));
    assert_eq!(core_of(&story, GROUP), None, "the RPF check fails");
    assert!(story.count(0, "no_route_to_bsr") > 0);
    story.act(Action::Converge(MOMENT / 2));
    assert_eq!(core_of(&story, GROUP), Some(1));
}

#[test]
fn a_router_does_not_stand_with_the_address_of_a_tunnels_end() {
    let mut plan =
        Plan { hides_loopbacks: true, groups: vec![GROUP], ..Plan::new(Profile::Fast, 2) };
    plan.link(Tunnel, &[0, 1]);
    let link = plan.link(HostsOnly, &[0]);
    let story = Story::new(plan);
    let learned = story.router(1).unwrap().table().cores().learned();
    assert_eq!(
        learned.iter().map(|one| one.core).collect::<Vec<_>>(),
        [Core(story.address(0, link))]
    );
}

#[test]
fn a_hosts_only_link_neither_carries_nor_accepts_bootstrap() {
    let mut plan = Plan::new(Profile::Rfc, 2);
    plan.link(HostsOnly, &[0, 1]);
    let mut story = Story::cold(plan);
    story.run_for(seconds(200));
    assert!(story.frames().iter().all(|frame| frame.cbt().is_none()));
    let bsr = story.address(1, 0);
    let message = cbtd::wire::bootstrap::Bootstrap {
        tag: 1,
        hash_mask_length: 0,
        priority: 255,
        bsr,
        ranges: vec![],
    };
    story.forge(0, 1, 0, true, &Message::Bootstrap(message.into()));
    assert_eq!(story.count(0, "hosts_only"), 1);
    assert_eq!(story.router(0).unwrap().bootstrap().bsr.unwrap().address, <Plan>::loopback(0));
}

#[test]
fn a_bsr_that_resigns_and_stays_a_core_keeps_its_groups() {
    let mut story = joined(mesh(Profile::Rfc));
    story.settles();
    let cores = |story: &Story| story.router(0).unwrap().table().cores().clone();
    let before = cores(&story);
    story.plan.routers[3].settings = "bootstrap: {candidate_core: {priority: 255}}".into();
    let config = story.plan.config(3);
    story.with_router(3, |router, now| router.set_config(now, config));
    for _ in 0..60 {
        story.run_for(seconds(1));
        assert_eq!(cores(&story), before);
    }
    assert_eq!(story.router(0).unwrap().bootstrap().bsr.unwrap().address, <Plan>::loopback(2));
}

#[test]
fn a_change_of_core_does_not_stop_an_msnip_sender() {
    use cbtd::wire::{igmp, msnip};
    let mut plan = mesh(Profile::Fast);
    plan.configure_all("msnip: {ranges: 239.0.0.0/8}");
    plan.hosts[1].uses_msnip = true;
    let mut story = joined(plan);
    story.settles();
    for action in [Action::Stop(2), Action::Start(2)] {
        story.apply(action);
        story.run_for(seconds(3));
        let holds = story.frames().into_iter().filter(|frame| match frame.igmp() {
            Some(igmp::Message::Msnip(msnip::Message::Report(records))) => {
                records.iter().any(|(order, _)| *order == msnip::Order::Hold)
            }
            _ => false,
        });
        assert_eq!(holds.count(), 0, "{action:?}");
    }
}

#[test]
fn a_plain_router_is_a_core_like_the_others_whoever_is_the_bsr() {
    for plain in [0, 1, 3] {
        let mut plan =
            in_a_row(Plan { groups: mesh(Profile::Auto).groups, ..Plan::new(Profile::Auto, 4) });
        (plan.routers[plain].timers, plan.routers[plain].is_plain) =
            (Some("{profile: rfc}".into()), true);
        let mut story = joined(plan);
        story.run_for(seconds(15));
        for router in (0..4).filter_map(|id| story.router(id)) {
            assert_eq!(
                router.bootstrap().bsr.unwrap().address,
                <Plan>::loopback(3),
                "r{plain} is plain"
            );
            assert_eq!(router.table().cores().learned().len(), 4, "r{plain} is plain");
        }
        assert!(delivers_all(&mut story));
        story.settles();
    }
}
