//! Small networks with a scripted opening, for states that random faults hardly ever reach.

use std::time::Duration;

use fastrand::Rng;

use super::numbers::{self, Families};
use super::plan::{HostId, Plan, RouterId, SegmentId, SegmentKind::Shared};
use super::settle::REPAIR;
use super::world::Action;
use crate::config::Profile;
use crate::types::{Family, Net, TreeKey};

const GROUP: u32 = 0xef01_0001;

fn tree<A: Family>() -> TreeKey<A> {
    TreeKey::Group(numbers::group(GROUP))
}

/// A step of an opening. The network settles before the first, and after the last.
pub(super) enum Step<A: Family> {
    Do(Action<A>),
    Wait(Duration),
    /// Every invariant must hold at once, before any data has shown the routers a fault.
    Check,
    /// A host's packet must reach a link, although a fault lasts.
    Deliver(HostId, SegmentId),
}

/// Router 0 is the core, and each router has a host of the same number behind it.
pub(super) fn draw<A: Family>(
    rng: &mut Rng,
    families: Families,
    profile: Profile,
) -> (Plan<A>, Vec<Step<A>>) {
    let openings = [two_holders::<A>, dead_parent, dr_behind_its_child, cycle, one_way];
    let count = openings.len() - usize::from(profile != Profile::Auto);
    let (mut plan, steps) = openings[rng.usize(..count)](profile);
    for router in 0..plan.routers.len() {
        let link = plan.link(Shared, &[router]);
        plan.host(link);
    }
    plan.groups = vec![numbers::group(GROUP)];
    plan.families = families;
    plan.set_cores(&[("239.0.0.0/8", 0)], None);
    (plan, steps)
}

fn join<A: Family>(host: HostId) -> Step<A> {
    Step::Do(Action::Membership(host, tree(), true))
}

fn linked<A: Family>(profile: Profile, routers: usize, links: &[&[RouterId]]) -> Plan<A> {
    let mut plan = Plan::new(profile, routers);
    links.iter().for_each(|link| _ = plan.link(Shared, link));
    plan
}

/// Each half of a split LAN gets a parent with a child of its own, and then the LAN heals.
fn two_holders<A: Family>(profile: Profile) -> (Plan<A>, Vec<Step<A>>) {
    let plan = linked(profile, 5, &[&[1, 2, 3, 4], &[0, 1], &[0, 2]]);
    let pause = || Step::Wait(plan.timers().hello_interval * 4);
    let split = |mask| Step::Do(Action::Split(0, mask));
    let steps = vec![split(0b1010), pause(), join(3), join(4), pause(), split(0)];
    (plan, steps)
}

/// The parent is the LAN's DR and not the next hop, so no route changes when it dies.
fn dead_parent<A: Family>(profile: Profile) -> (Plan<A>, Vec<Step<A>>) {
    let plan = linked(profile, 4, &[&[2, 1, 3], &[0, 1], &[0, 2]]);
    let (crash, converge) = (Action::Crash(2), Action::Converge(Duration::ZERO));
    let steps =
        vec![join(3), Step::Wait(plan.timers().holdtime), Step::Do(crash), Step::Do(converge)];
    (plan, steps)
}

/// The DR's route to the core leads over a second link to its child, and then across the LAN.
fn dr_behind_its_child<A: Family>(profile: Profile) -> (Plan<A>, Vec<Step<A>>) {
    let mut plan = linked(profile, 3, &[&[1, 0, 2], &[2, 1]]);
    plan.ports[0].cost = 9;
    (plan, vec![join(2)])
}

/// While the DR and its child wait for each other, a stale ack reaches the DR. No host sends.
fn cycle<A: Family>(profile: Profile) -> (Plan<A>, Vec<Step<A>>) {
    let (plan, mut steps) = dr_behind_its_child(profile);
    steps.extend([Step::Wait(Duration::from_millis(2)), Step::Do(Action::StaleAck(1, tree()))]);
    steps.extend([Step::Wait(plan.timers().echo_interval * 8), Step::Check]);
    (plan, steps)
}

/// A child hears its parent, but the parent does not hear it. Only its second route can help.
fn one_way<A: Family>(profile: Profile) -> (Plan<A>, Vec<Step<A>>) {
    let mut plan = linked(profile, 2, &[&[0, 1], &[0, 1]]);
    let route =
        |link| format!("{{prefix: '{}', interface: s{link}}}", Net::from(Plan::<A>::loopback(0)));
    plan.routers[1].settings += &format!("routes: [{}, {}]\n", route(0), route(1));
    let (mute, wait) = (|is_mute| Step::Do(Action::Mute(1, is_mute)), || Step::Wait(REPAIR));
    (plan, vec![join(1), wait(), mute(true), wait(), Step::Deliver(0, 3), mute(false)])
}
