//! Links with several routers, where RFC 2189 leaves most open.

use crate::story::*;

/// The core r0 reaches the LAN through r1 and through r2. r3 is on the LAN alone, with a host behind
/// it. Returns the LAN, and the hosts: behind r0, on the LAN and behind r3.
fn diamond(order: [RouterId; 3]) -> (Plan, SegmentId, [HostId; 3]) {
    let mut plan = routers(4);
    plan.link(Shared, &[0, 1]);
    plan.link(Shared, &[0, 2]);
    let lan = plan.link(Shared, &order);
    let hosts = [behind(&mut plan, 0), plan.host(lan), behind(&mut plan, 3)];
    (plan, lan, hosts)
}

#[test]
fn only_the_dr_acts_on_a_multicast_join() {
    let (mut plan, _, [sender, _, member]) = diamond([2, 1, 3]);
    let other = behind(&mut plan, 1);
    let mut story = Story::new(plan);
    story.join(other);
    story.join(member);
    assert_eq!((story.parent(3), story.copies(sender, member)), (Some(2), 1));
}

#[test]
fn the_dr_redirects_a_join_whose_next_hop_is_on_the_lan_and_keeps_no_transient_state() {
    let mut plan = routers(3);
    plan.link(Shared, &[1, 0, 2]);
    let member = behind(&mut plan, 2);
    let mut story = Story::new(plan);
    story.join(member);
    assert_eq!(story.talk(), ["r2 join all", "r1 join r0", "r0 ack all"]);
    assert_eq!(story.router(1).unwrap().tree_peers(TREE).waiting, []);
    assert_eq!(story.router(0).unwrap().tree_peers(TREE).children[0].address, story.address(2, 0));
}

#[test]
fn of_two_holders_the_lower_address_keeps_the_link() {
    let (plan, lan, [sender, _, member]) = diamond([1, 2, 3]);
    let mut story = Story::new(plan);
    story.join(member);
    story.talk();
    let join = story.join_from(3);
    story.forge(lan, 3, 2, false, &join);
    story.run_for(MOMENT);
    assert_eq!(story.talk()[2..5], ["r2 ack all", "r1 ack all", "r2 quit all"]);
    assert_eq!((story.progress(2), story.copies(sender, member)), (None, 1));
}

#[test]
fn a_new_dr_learns_the_links_holder_before_it_serves_the_members() {
    let (mut plan, lan, [sender, on_lan, member]) = diamond([1, 2, 3]);
    for (router, preference) in [(3, 1), (2, 2)] {
        let port = plan.port(router, lan);
        plan.ports[port].preference = Some(preference);
    }
    let mut story = Story::new(plan);
    story.join(member);
    story.join(on_lan);
    assert_eq!(story.parent(3), Some(1));
    // r3 hands the role to r2, while r1 still holds the link.
    story.forge(lan, 3, 2, true, &Message::Hello { preference: 255 });
    story.lose(|frame| {
        frame.sender == Some(3) && matches!(frame.cbt(), Some(Message::Hello { .. }))
    });
    for _ in 0..100 {
        story.run_for(seconds(1) / 10);
        assert_eq!(story.copies(sender, on_lan), 1);
    }
    assert_eq!(story.dr(2, lan), Some(2));
}

#[test]
fn an_off_tree_dr_encapsulates_only_while_the_lan_is_off_the_tree() {
    let mut plan = routers(3);
    let lan = plan.link(Shared, &[1, 0, 2]);
    let (sender, near, far) = (plan.host(lan), behind(&mut plan, 0), behind(&mut plan, 2));
    let mut story = Story::new(plan);
    story.join(near);
    assert_eq!(story.copies(sender, near), 1);
    story.join(far);
    assert_eq!([story.copies(sender, near), story.copies(sender, far)], [1, 1]);
    story.leave(far);
    for _ in 0..100 {
        assert_eq!(story.copies(sender, near), 1);
        story.run_for(seconds(1) / 7);
    }
}

#[test]
fn members_on_the_parent_link_keep_the_branch_alive() {
    let mut plan = routers(2);
    let lan = plan.link(Shared, &[1, 0]);
    let (sender, member) = (behind(&mut plan, 0), plan.host(lan));
    let mut story = Story::new(plan);
    story.join(member);
    story.run_for(seconds(600));
    assert_eq!((story.parent(1), story.copies(sender, member)), (Some(0), 1));
}

/// The DR r1's own way to the core leads over a second link to r2, and from there across the LAN.
fn dr_behind_its_neighbour() -> (Story, [HostId; 3]) {
    let mut plan = routers(3);
    let lan = plan.link(Shared, &[1, 0, 2]);
    plan.link(Shared, &[2, 1]);
    plan.ports[0].cost = 9;
    let hosts = [behind(&mut plan, 0), plan.host(lan), behind(&mut plan, 2)];
    (Story::new(plan), hosts)
}

#[test]
fn a_join_gets_past_a_dr_whose_own_route_leads_back_through_the_child() {
    let (mut story, [sender, _, member]) = dr_behind_its_neighbour();
    story.join(member);
    story.run_for(seconds(1) / 3);
    assert_eq!((story.parent(2), story.copies(sender, member)), (Some(0), 1));
}

#[test]
fn a_dr_whose_join_comes_round_over_its_own_lan_stays_on_the_tree() {
    let (mut story, [sender, on_lan, _]) = dr_behind_its_neighbour();
    story.join(on_lan);
    story.settles();
    assert_eq!((story.parent(1), story.copies(sender, on_lan)), (Some(2), 1));
}

#[test]
fn a_join_and_its_quit_do_not_chase_each_other_round_a_loop() {
    let (mut story, _) = dr_behind_its_neighbour();
    let (join, child) = (story.join_from(1), <Plan>::loopback(1));
    story.forge(1, 1, 2, false, &join);
    story.forge(1, 1, 2, false, &Message::Quit { tree: TREE, child });
    story.run_for(seconds(1));
    let joins = story.talk().iter().filter(|line| line.contains("join")).count();
    assert_eq!((joins, story.progress(1), story.progress(2)), (2, None, None));
}

#[test]
fn a_cycle_of_parents_is_found_and_broken() {
    let (mut story, [sender, _, member]) = dr_behind_its_neighbour();
    // r1 and r2 wait for each other, and a stale ack reaches r1.
    story.join(member);
    let ack = Message::Ack { tree: TREE, originator: <Plan>::loopback(2) };
    story.forge(1, 2, 1, true, &ack);
    story.run_for(MOMENT);
    assert_eq!((story.parent(1), story.parent(2)), (Some(2), Some(1)));
    story.run_for(seconds(4 * 60 + 1));
    assert_eq!((story.parent(2), story.copies(sender, member)), (Some(0), 1));
}

#[test]
fn no_packet_circulates_when_a_split_lan_heals_with_two_drs() {
    let (plan, lan, [sender, on_lan, member]) = diamond([1, 2, 3]);
    let mut story = Story::new(plan);
    story.join(on_lan);
    story.act(Action::Split(lan, 0b110));
    story.join(member);
    story.run_for(seconds(200));
    assert_eq!(story.parent(3), Some(2));
    story.act(Action::Split(lan, 0));
    assert!(story.probe(sender, GROUP).unwrap().was_guarded);
    story.settles();
}
