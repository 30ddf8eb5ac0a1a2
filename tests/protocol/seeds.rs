//! Random scenarios, the `cbtd sim` command, and RFC 2201's claim about state.

use std::process::Command;

use cbtd::sim::Scenario;

use crate::story::*;

fn sim(arguments: &str) -> (Option<i32>, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cbtd"));
    let output = command.arg("sim").args(arguments.split(' ')).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
fn holds(arguments: &str, expected: &str) {
    let (status, output) = sim(arguments);
    assert!(status == Some(0) && output.contains(expected), "{output}");
}

#[test]
fn five_hundred_random_scenarios_hold() {
    holds("--seeds 500", "500 of 500 scenarios hold");
}

#[test]
fn scenarios_with_a_pim_or_dvmrp_outside_hold() {
    holds("--seeds 40 --border pim", "40 of 40 scenarios hold");
    holds("--seeds 40 --border dvmrp", "40 of 40 scenarios hold");
}

#[test]
#[ignore = "takes a minute"]
fn a_thousand_routers_with_a_thousand_groups_hold() {
    holds("--auto false --seed 1 --routers 1000 --groups 1000", "1000 routers and 1000 groups");
}

#[test]
fn the_shape_of_every_lab_holds_under_faults() {
    let labs = glob::glob(concat!(env!("CARGO_MANIFEST_DIR"), "/labs/*/*.clab.yml")).unwrap();
    // That one has no router until its user starts one.
    let labs: Vec<_> =
        labs.map(Result::unwrap).filter(|lab| !lab.ends_with("home.clab.yml")).collect();
    assert!(labs.len() >= 5);
    for lab in labs {
        let topology =
            cbtd::lab::topology::Topology::parse(&std::fs::read_to_string(&lab).unwrap());
        let shape = Some(cbtd::sim::from_lab(&topology.unwrap()).unwrap());
        let scenario = Scenario { shape, ..Scenario::default() };
        (0..10).for_each(|seed| assert_eq!(scenario.run(seed).err(), None, "{lab:?}, seed {seed}"));
    }
    holds("--seeds 3 --lab labs/demo/demo.clab.yml", "at most 4 routers");
}

#[test]
fn a_seed_replays_exactly_with_or_without_a_trace() {
    let scenario = Scenario::default();
    let (trace, outcome) = scenario.replay(7, true);
    assert_eq!((&trace, &outcome), (&scenario.replay(7, true).0, &scenario.run(7)));
    assert!(sim("--seed 7 --trace").1.starts_with(&trace.join("\n")), "in another process");
    assert_ne!(trace, scenario.replay(8, true).0);
}

#[test]
fn the_checks_fail_on_a_network_that_cannot_work() {
    let mut story = Story::new(in_a_row(routers(2)));
    story.lose(|frame| matches!(frame.cbt(), Some(Message::Ack { .. })));
    story.join(1);
    assert!(story.settle().is_err());
    let mut story = Story::new(in_a_row(routers(2)));
    story.lose(|frame| matches!(frame.cbt(), Some(Message::Hello { .. })));
    story.run_for(seconds(70));
    assert_eq!(story.settle().unwrap_err().what, "s0 has 2 DRs");
}

/// RFC 2201's Figure 1: groups of 20, 40 and 60 members, of which 10%, 50% and 100% send.
#[test]
fn a_router_has_one_entry_for_each_group_whatever_the_number_of_senders() {
    for (groups, members) in [(10, 20), (100, 40), (1000, 60)] {
        let mut plan = routers(4);
        (1..4).for_each(|router| _ = plan.link(Shared, &[0, router]));
        (0..members).for_each(|host| _ = behind(&mut plan, 1 + host % 3));
        let mut story = Story::new(plan);
        for (host, number) in
            (0..members).flat_map(|host| (0..groups).map(move |number| (host, number)))
        {
            story.apply(Action::Membership(host, TreeKey::Group(group(number)), true));
            story.run_for(MOMENT / 1000);
        }
        story.run_for(seconds(1));
        for percent in [10, 50, 100] {
            for (sender, number) in (0..members * percent / 100)
                .flat_map(|host| (0..groups).map(move |number| (host, number)))
            {
                assert_eq!(story.copies_of(group(number), sender, (sender + 1) % members), 1);
            }
            let entries =
                [0, 1, 2, 3].map(|router| story.router(router).unwrap().table().entries().count());
            assert_eq!(entries, [groups as usize; 4], "{percent}% of {members} members send");
        }
    }
}

#[test]
fn meshes_hold_through_nat_partitions_and_deaths() {
    holds("--mesh --seeds 5", "5 of 5 scenarios hold");
}

/// The only member that all can link with is deep in the tree, and so is the nearest; a machine has moved, and a NAT hides
/// that from a peer, also when a handshake with the new address comes first; two redirects contradict each other; a relay
/// becomes a member.
#[test]
fn meshes_hold_whose_members_have_no_link_with_the_origin() {
    for seed in [920_500, 1_798_886_253, 920_542, 1_798_890_252, 921_180, 1_798_888_630] {
        holds(&format!("--mesh --seed {seed}"), "1 of 1 scenarios hold");
    }
}

#[test]
#[ignore = "takes a minute"]
fn thirty_more_meshes_hold() {
    holds("--mesh --seed 5 --seeds 30", "30 of 30 scenarios hold");
}

#[test]
#[ignore = "takes a minute"]
fn a_mesh_of_300_holds_through_a_partition() {
    let size = cbtd::sim::Size { routers: Some(300), groups: None };
    assert_eq!(
        Scenario { is_mesh: true, size, ..Scenario::default() }.run(1).unwrap().routers,
        300
    );
}

#[test]
fn relayed_groups_reach_each_listed_link_once_and_no_other() {
    let scenario = Scenario { has_relays: true, has_auto: Some(false), ..Scenario::default() };
    for seed in 0..100 {
        scenario.run(seed).unwrap_or_else(|violation| panic!("seed {seed} breaks {violation}"));
    }
}
