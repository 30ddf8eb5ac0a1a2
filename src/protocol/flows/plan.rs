//! Decides which of a router's children should take a flow from one of their siblings.
//!
//! Each router plans only for its own children, and those that get children plan in turn. So a far
//! site gets one copy, and a wide fan-out becomes a deeper tree.

use std::time::Duration;

use crate::protocol::mesh::{Delay, is_much_shorter};
use crate::types::mix;
use crate::wire::mesh::{Motive, PeerId, Placement};

/// The most copies of a flow that a router sends to peers, while others could send some.
pub const MAX_COPIES: usize = 16;
/// The most far children that others are compared with. The other copies are left for near ones.
const MAX_SITES: usize = 12;
/// A child with a shorter round trip is in the router's own site.
const FAR: Duration = Duration::from_millis(4);

#[derive(Clone, Copy, Debug)]
pub struct Child {
    pub id: PeerId,
    pub round_trip: Duration,
    /// Whether it is a member, and passes data on.
    pub can_relay: bool,
    /// Whether any router can make a link with it.
    pub is_open: bool,
}

impl Child {
    /// How much longer the child's round trip may become, for the sake of a shared copy.
    fn allowance(&self) -> Duration {
        self.round_trip / 8 + Duration::from_millis(1)
    }

    fn is_far(&self) -> bool {
        self.round_trip >= FAR
    }
}

#[derive(Debug, Default)]
pub struct Plan {
    /// Each child that should move, its new parent, and why.
    pub moves: Vec<(PeerId, Child, Motive)>,
    /// Whether the plan waits for a measurement.
    pub is_pending: bool,
}

/// `children` come in the order in which they joined, so that a newcomer displaces nobody.
/// `between` gives the round trip from a child to another.
pub fn plan(mut children: Vec<Child>, mut between: impl FnMut(PeerId, PeerId) -> Delay) -> Plan {
    children.sort_by_key(|child| (!child.can_relay, !child.is_open));
    let (mut plan, mut sites, mut others) = (Plan::default(), Vec::<Child>::new(), Vec::new());
    for child in children {
        match find_site(&child, &sites, &mut between) {
            Choice::Take(leader) => plan.moves.push((child.id, leader, Motive::Site)),
            Choice::Wait => plan.is_pending = true,
            Choice::None if child.is_far() && child.can_relay && sites.len() < MAX_SITES => {
                sites.push(child)
            }
            Choice::None => others.push(child),
        }
    }
    if plan.is_pending || sites.len() + others.len() <= MAX_COPIES {
        return plan;
    }
    // Round trips count only by their order of magnitude, so that a wobble changes nothing.
    others.sort_by_key(|child| {
        (
            !child.can_relay,
            child.round_trip.div_duration_f32(FAR) as u32 / 2 + u32::from(child.is_far()),
        )
    });
    let surplus = others.split_off(MAX_COPIES - sites.len());
    let helpers = Vec::from_iter(others.into_iter().chain(sites).filter(|child| child.can_relay));
    for child in surplus {
        match find_helper(&child, &helpers, &mut between) {
            Choice::Take(helper) => plan.moves.push((child.id, helper, Motive::FanOut)),
            Choice::Wait => plan.is_pending = true,
            Choice::None => {}
        }
    }
    plan
}

enum Choice {
    Take(Child),
    Wait,
    None,
}

/// The first leader that is near `child`, and not much farther than it from this router.
fn find_site(
    child: &Child,
    leaders: &[Child],
    between: &mut impl FnMut(PeerId, PeerId) -> Delay,
) -> Choice {
    let (near, limit) = (child.round_trip / 4, child.round_trip + child.allowance());
    // By the triangle inequality, the others need no measurement.
    let may_fit = |leader: &&Child| {
        child.is_far() && (child.round_trip - near..=limit).contains(&leader.round_trip)
    };
    let mut choice = Choice::None;
    for leader in leaders.iter().filter(may_fit) {
        match between(child.id, leader.id) {
            Delay::RoundTrip(hop) if hop <= near && leader.round_trip + hop <= limit => {
                return Choice::Take(*leader);
            }
            Delay::Unknown => choice = Choice::Wait,
            Delay::RoundTrip(_) | Delay::NoLink => {}
        }
    }
    choice
}

/// The helper through which `child` has about the shortest way. A hash spreads equals evenly.
fn find_helper(
    child: &Child,
    helpers: &[Child],
    between: &mut impl FnMut(PeerId, PeerId) -> Delay,
) -> Choice {
    let mut helpers = helpers.to_vec();
    helpers.sort_by_key(|helper| (helper.is_far(), mix(child.id.into(), helper.id.into())));
    let (mut ways, mut is_complete) = (Vec::new(), true);
    for helper in helpers {
        match (between(child.id, helper.id), helper.is_far()) {
            // A helper in this router's own site is never much of a detour.
            (Delay::RoundTrip(_), false) => return Choice::Take(helper),
            (Delay::Unknown, false) => return Choice::Wait,
            (Delay::RoundTrip(hop), true) => ways.push((helper.round_trip + hop, helper)),
            (Delay::Unknown, true) => is_complete = false,
            (Delay::NoLink, _) => {}
        }
    }
    let shortest = ways.iter().map(|(way, _)| *way).min().unwrap_or_default();
    match ways.into_iter().find(|(way, _)| *way <= shortest + shortest / 16) {
        _ if !is_complete => Choice::Wait,
        Some((_, helper)) => Choice::Take(helper),
        None => Choice::None,
    }
}

/// What one router has found among its children, for a member that has no link with the root.
pub struct Search {
    /// The best child, and its round trip to that member.
    pub found: Option<(Child, Duration)>,
    /// The children below which a better one may be.
    pub further: Vec<PeerId>,
}

/// Seeks the child that should serve a member in a bystander's place: the one nearest to it, so that
/// a site still shares one copy. `between` gives the round trip from a child to that member. Returns
/// `None` while a measurement is missing.
pub fn find_substitute(
    mut children: Vec<Child>,
    is_root: bool,
    mut between: impl FnMut(PeerId) -> Delay,
) -> Option<Search> {
    children.retain(|child| child.can_relay);
    children.sort_by_key(|child| (!child.is_open, !child.is_far()));
    let (mut ways, mut further, mut is_complete) = (Vec::new(), Vec::new(), true);
    for (index, child) in children.into_iter().enumerate() {
        // Below the root, only a child that is sure to make a link is worth a measurement.
        match (index < MAX_SITES && (is_root || child.is_open)).then(|| between(child.id)) {
            Some(Delay::RoundTrip(hop)) => ways.push((child, hop)),
            Some(Delay::Unknown) => is_complete = false,
            None if child.is_open => {}
            // It may lead the member's own site, and have a follower that is open.
            Some(Delay::NoLink) | None => further.push(child.id),
        }
    }
    let found = ways.into_iter().min_by_key(|(child, hop)| cost(child.round_trip, *hop));
    further.retain(|_| found.is_none_or(|(_, hop)| hop >= FAR));
    is_complete.then_some(Search { found, further })
}

/// How bad a substitute is. The last hop counts twice, because it is a copy of its own.
fn cost(upstream: Duration, hop: Duration) -> Duration {
    upstream + hop * 2
}

/// Whether a member should leave one substitute for another.
pub fn is_better(new: &Placement, old: &Placement) -> bool {
    is_far_substitute(old)
        && is_much_shorter(cost(new.upstream, new.hop), cost(old.upstream, old.hop))
}

/// Whether a member has a substitute outside its own site, and so goes on asking for a nearer one.
pub fn is_far_substitute(placement: &Placement) -> bool {
    placement.motive == Motive::NoLink && placement.hop >= FAR
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plans for children that stand on a line, each this many ms of round trip from the router.
    fn moves(places: &[i64]) -> Vec<(u32, u32, Motive)> {
        let span = |ms: i64| Duration::from_micros(ms.unsigned_abs() * 1000 + 200);
        let child = |(id, place): (u32, &i64)| Child {
            id: PeerId::new(id),
            round_trip: span(*place),
            can_relay: true,
            is_open: true,
        };
        let place = |id: PeerId| places[u32::from(id) as usize];
        let plan = plan((0..).zip(places).map(child).collect(), |a, b| {
            Delay::RoundTrip(span(place(a) - place(b)))
        });
        plan.moves
            .iter()
            .map(|(child, to, motive)| ((*child).into(), to.id.into(), *motive))
            .collect()
    }

    #[test]
    fn members_of_a_far_site_follow_its_first_and_those_as_far_in_another_direction_do_not() {
        assert_eq!(
            moves(&[160, 0, -160, 161, 1, -159]),
            [(3, 0, Motive::Site), (5, 2, Motive::Site)]
        );
    }

    #[test]
    fn a_neighbour_that_would_lengthen_the_way_too_much_is_not_followed() {
        assert_eq!(moves(&[112, 100]), []);
    }

    #[test]
    fn beyond_sixteen_the_newest_near_children_go_to_near_siblings_and_far_sites_stay() {
        let moves = moves(&[vec![0; 40], vec![160, -160]].concat());
        assert!(moves.iter().map(|(child, ..)| *child).eq(14..40));
        assert!(moves.iter().all(|(_, to, motive)| *to < 14 && *motive == Motive::FanOut));
    }
}
