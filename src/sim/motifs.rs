//! Small networks with a scripted opening, for states that random faults hardly ever reach.

use std::time::Duration;

use fastrand::Rng;

use super::plan::{HostId, Plan, RouterId, SegmentKind::Shared};
use super::world::Action;
use crate::config::Profile;
use crate::types::{Group, TreeKey};

const GROUP: Group = Group::new(std::net::Ipv4Addr::new(239, 1, 0, 1)).unwrap();
const TREE: TreeKey = TreeKey::Group(GROUP);

/// A step of an opening. The network settles before the first, and after the last.
pub(super) enum Step {
    Do(Action),
    Wait(Duration),
    /// Every invariant must hold at once, before any data has shown the routers a fault.
    Check,
}

/// Router 0 is the core, and each router has a host of the same number behind it.
pub(super) fn draw(rng: &mut Rng) -> (Plan, Vec<Step>) {
    let profile = if rng.bool() { Profile::Rfc } else { Profile::Fast };
    let motifs = [two_holders, dead_parent, dr_behind_its_child, cycle];
    let (mut plan, steps) = motifs[rng.usize(..motifs.len())](profile);
    for router in 0..plan.routers.len() {
        let link = plan.link(Shared, &[router]);
        plan.host(link);
    }
    plan.groups = vec![GROUP];
    plan.configure_all(&format!("cores: {{groups: 239.0.0.0/8, address: {}}}", Plan::loopback(0)));
    (plan, steps)
}

fn join(host: HostId) -> Step {
    Step::Do(Action::Membership(host, TREE, true))
}

fn linked(profile: Profile, routers: usize, links: &[&[RouterId]]) -> Plan {
    let mut plan = Plan::new(profile, routers);
    links.iter().for_each(|link| _ = plan.link(Shared, link));
    plan
}

/// Each half of a split LAN gets a parent with a child of its own, and then the LAN heals.
fn two_holders(profile: Profile) -> (Plan, Vec<Step>) {
    let plan = linked(profile, 5, &[&[1, 2, 3, 4], &[0, 1], &[0, 2]]);
    let pause = || Step::Wait(plan.timers().hello_interval * 4);
    let split = |mask| Step::Do(Action::Split(0, mask));
    let steps = vec![split(0b1010), pause(), join(3), join(4), pause(), split(0)];
    (plan, steps)
}

/// The parent is the LAN's DR and not the next hop, so no route changes when it dies.
fn dead_parent(profile: Profile) -> (Plan, Vec<Step>) {
    let plan = linked(profile, 4, &[&[2, 1, 3], &[0, 1], &[0, 2]]);
    let (crash, converge) = (Action::Crash(2), Action::Converge(Duration::ZERO));
    let steps =
        vec![join(3), Step::Wait(plan.timers().holdtime), Step::Do(crash), Step::Do(converge)];
    (plan, steps)
}

/// The DR's way to the core leads over a second link to its child, and from there across the LAN.
fn dr_behind_its_child(profile: Profile) -> (Plan, Vec<Step>) {
    let mut plan = linked(profile, 3, &[&[1, 0, 2], &[2, 1]]);
    plan.ports[0].cost = 9;
    (plan, vec![join(2)])
}

/// While those two wait for each other, an ack from long ago reaches the DR. Nobody sends.
fn cycle(profile: Profile) -> (Plan, Vec<Step>) {
    let (plan, mut steps) = dr_behind_its_child(profile);
    steps.extend([Step::Wait(Duration::from_millis(2)), Step::Do(Action::StaleAck(1, TREE))]);
    steps.extend([Step::Wait(plan.timers().echo_interval * 8), Step::Check]);
    (plan, steps)
}
