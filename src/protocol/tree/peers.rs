//! What the trees know of each neighbour on a link.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Forest, TreeEvent, Trees};
use crate::protocol::link::Link;
use crate::types::{Family, IfId, Time};

/// Trees that fall within this time fell for one reason.
const ONE_UPSET: Duration = Duration::from_millis(100);
/// After this many upsets in a row, a neighbour counts as unsteady.
const UNSTEADY: u8 = 4;

pub(super) type Peers<A> = BTreeMap<A, Peer>;

#[derive(Default)]
pub(super) struct Peer {
    /// When it stops counting as a child, unless it sends an echo.
    pub child_until: Option<Time>,
    /// When we last began to answer its ECHO_REPLYs with quits.
    pub requit_at: Option<Time>,
    /// How often in a row trees through it have fallen, and when they last did.
    upsets: (u8, Time),
}

/// Upsets that are less than this apart may have one cause.
fn upset_memory<A: Family>(link: &Link<A>) -> Duration {
    link.timers.group_expire_time.max(Duration::from_secs(5))
}

impl<A: Family> Forest<A> {
    /// Whether trees through a neighbour keep falling, and its timers may be the reason.
    pub fn is_unsteady(&self, now: Time, link: &Link<A>, neighbor: A) -> bool {
        let upsets = self.sides[link.id].peers.get(&neighbor).map(|peer| peer.upsets);
        upsets.is_some_and(|(count, at)| count >= UNSTEADY && now - at <= upset_memory(link))
    }
}

impl<A: Family> Trees<'_, A> {
    /// Only a neighbour is a peer, so `limits.neighbors` holds here too.
    pub(super) fn peer(&mut self, id: IfId, router: A) -> Option<&mut Peer> {
        self.cx.links[id].neighbors.get(router)?;
        Some(self.forest.sides[id].peers.entry(router).or_default())
    }

    /// A tree through a neighbour has fallen. If that goes on, their timers may differ.
    pub(super) fn upset(&mut self, id: IfId, router: A) {
        let (now, memory) = (self.cx.now, upset_memory(&self.cx.links[id]));
        let Some(peer) = self.peer(id, router) else { return };
        let (count, at) = peer.upsets;
        if count == 0 || now - at > memory {
            peer.upsets = (1, now);
        } else if now - at >= ONE_UPSET {
            peer.upsets = (count.saturating_add(1), now);
            if count == UNSTEADY - 2 {
                // Routes and cores that move fell trees too, so the neighbour is asked before it is blamed.
                self.events.push(TreeEvent::Doubt(id));
            }
        }
    }
}
