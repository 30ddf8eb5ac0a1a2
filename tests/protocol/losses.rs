//! No single lost message keeps a network from repair: each is dropped in turn.

use std::cell::Cell;
use std::rc::Rc;

use crate::story::*;

/// Unconfigured routers with these links. A sender and member stands behind each of the first three.
fn network(routers: usize, links: &[&[RouterId]]) -> Plan {
    let groups = (0..6).map(|n| group(n * 4)).collect();
    let mut plan = Plan { groups, ..Plan::new(Profile::Auto, routers) };
    links.iter().for_each(|link| _ = plan.link(Shared, link));
    (0..3).for_each(|router| _ = behind(&mut plan, router));
    plan
}

/// Runs one event with the message of this number lost, and returns how many there were.
fn run(plan: &Plan, event: Option<&[Action]>, lost: usize) -> usize {
    let (mut story, count) = (Story::cold(plan.clone()), Rc::new(Cell::new(0)));
    let counter = count.clone();
    let lose = move |_: &Frame| counter.replace(counter.get() + 1) == lost;
    if event.is_none() {
        story.lose(lose.clone());
    }
    // Each group lacks one member, so that every router also sends from off the tree.
    for (number, &group) in plan.groups.iter().enumerate() {
        for host in (0..plan.hosts.len()).filter(|host| *host != number % 3) {
            story.apply(Action::Membership(host, TreeKey::Group(group), true));
        }
    }
    if let Some(actions) = event {
        story.repairs(0).unwrap();
        story.lose(lose);
        actions.iter().for_each(|action| story.apply(*action));
        story.apply(Action::Converge(MOMENT));
    } else {
        (0..plan.routers.len()).for_each(|router| story.apply(Action::Start(router)));
    }
    story
        .repairs(2)
        .unwrap_or_else(|violation| panic!("{event:?} without message {lost}: {violation}"));
    count.get()
}

fn drop_each(plan: &Plan, event: Option<&[Action]>) {
    let count = run(plan, event, usize::MAX);
    assert!(count > 20, "only {count} messages follow {event:?}");
    (0..count).for_each(|lost| _ = run(plan, event, lost));
}

/// Every router is a core. The last is the BSR, and router 1 lies between others.
fn survives_all(plan: &Plan) {
    let last = plan.routers.len() - 1;
    let carrier = |is_up| [0, 1].map(|end| Action::Carrier(plan.segments[0].ports[end], is_up));
    drop_each(plan, None);
    for event in [
        &[Action::Stop(1), Action::Start(1)][..],
        &[Action::Start(last)],
        &carrier(false),
        &[carrier(false), carrier(true)].concat(),
        &[Action::Split(0, 1)],
        &[Action::Crash(1)],
        &[Action::Crash(last)],
    ] {
        drop_each(plan, Some(event));
    }
}

#[test]
fn a_chain_survives_the_loss_of_any_message() {
    survives_all(&network(4, &[&[0, 1], &[1, 3], &[3, 2]]));
}

#[test]
fn a_ring_survives_the_loss_of_any_message() {
    survives_all(&network(4, &[&[0, 1], &[1, 2], &[2, 3], &[3, 0]]));
}

#[test]
fn a_shared_lan_survives_the_loss_of_any_message() {
    let mut plan = network(4, &[&[0, 3], &[1, 0, 2, 3]]);
    plan.host(1);
    survives_all(&plan);
}

#[test]
fn a_mesh_survives_the_loss_of_any_datagram() {
    use cbtd::sim::{MeshFault::*, mesh_without_datagram};
    for event in [Start, Restart, LinkLoss, CoreDeath] {
        let count = mesh_without_datagram(event, u64::MAX).unwrap();
        assert!(count > 20, "only {count} datagrams follow {event:?}");
        for lost in 0..count {
            mesh_without_datagram(event, lost).unwrap_or_else(|violation| {
                panic!("{event:?} without datagram {lost}: {violation}")
            });
        }
    }
}
