//! What the trees keep for each neighbour: its expiry as a child, and how often its trees break.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Forest, TreeEvent, Trees};
use crate::protocol::link::Link;
use crate::types::{Family, IfId, Time};

/// Trees that break within this time count as one failure.
const SAME_FAILURE: Duration = Duration::from_millis(100);
/// After this many failures in a row, a neighbour counts as unsteady.
const UNSTEADY_AFTER: u8 = 4;

pub(super) type Peers<A> = BTreeMap<A, Peer>;

#[derive(Default)]
pub(super) struct Peer {
    /// When it stops counting as a child, unless it sends an echo.
    pub child_until: Option<Time>,
    /// When we last began to answer its ECHO_REPLYs with quits.
    pub requit_at: Option<Time>,
    /// How many times in a row trees through it have broken, and when they last did.
    failures: (u8, Time),
}

/// Failures that are less than this apart count as in a row.
fn failure_window<A: Family>(link: &Link<A>) -> Duration {
    link.timers.group_expire_time.max(Duration::from_secs(5))
}

impl<A: Family> Forest<A> {
    /// Whether trees through a neighbour keep breaking, and its timers may be the reason.
    pub fn is_unsteady(&self, now: Time, link: &Link<A>, neighbor: A) -> bool {
        let failures = self.links[link.id].peers.get(&neighbor).map(|peer| peer.failures);
        failures
            .is_some_and(|(count, at)| count >= UNSTEADY_AFTER && now - at <= failure_window(link))
    }
}

impl<A: Family> Trees<'_, A> {
    /// Only a neighbour is a peer, so `limits.neighbors` holds here too.
    pub(super) fn peer(&mut self, id: IfId, router: A) -> Option<&mut Peer> {
        self.cx.links[id].neighbors.get(router)?;
        Some(self.forest.links[id].peers.entry(router).or_default())
    }

    /// Notes that a tree through a neighbour broke. If that goes on, its timers may differ.
    pub(super) fn count_failure(&mut self, id: IfId, router: A) {
        let (now, window) = (self.cx.now, failure_window(&self.cx.links[id]));
        let Some(peer) = self.peer(id, router) else { return };
        let (count, at) = peer.failures;
        if count == 0 || now - at > window {
            peer.failures = (1, now);
        } else if now - at >= SAME_FAILURE {
            peer.failures = (count.saturating_add(1), now);
            if count == UNSTEADY_AFTER - 2 {
                // Route and core changes break trees too, so first ask the neighbour's timers.
                self.events.push(TreeEvent::NeedsIntroductions(id));
            }
        }
    }
}
