//! Decides which links a router keeps, and what for.
//!
//! The *backbone* carries the link-state records: the cores have links with each other, and every
//! other router with its *home*, the nearest core. Its links with the other cores are on standby.
//! Any further link lasts only while a tree or a measurement needs it, and is in no record.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Mesh;
use super::delays::Delay;
use super::peer::Peer;
use crate::forward::LinkCondition;
use crate::types::Time;
use crate::wire::mesh::{LinkUse, Name, PeerId};

/// How long a direct link is tried before the best relay is sought, and by when one is chosen even
/// if some core has not answered.
const SEEK_RELAY_AFTER: Duration = Duration::from_millis(100);
const CHOOSE_RELAY_BY: Duration = Duration::from_secs(1);

/// What one family's trees need of the mesh.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// The trees' roots.
    pub roots: BTreeSet<PeerId>,
    /// The routers that trees are to move to.
    pub candidates: BTreeSet<PeerId>,
    /// The trees' parents.
    pub parents: BTreeSet<PeerId>,
}

/// The way to a root with which this router has no link.
pub struct Detour {
    since: Time,
    /// The core that relays best, and the round trip from there to the root.
    pub relay: Option<(PeerId, Duration)>,
}

#[derive(Default)]
pub struct Links {
    /// IPv4's and IPv6's.
    needs: [Needs; 2],
    home: Option<PeerId>,
    pub detours: BTreeMap<PeerId, Detour>,
}

/// Whether a round trip is so much shorter than the one in use that a change is worth it.
pub fn is_much_shorter(new: Duration, old: Duration) -> bool {
    new + Duration::from_millis(2) < old * 7 / 8
}

impl Mesh {
    /// Sets what a family's trees need.
    pub fn set_needs(&mut self, now: Time, is_v6: bool, needs: Needs) {
        if self.links.needs[usize::from(is_v6)] != needs {
            self.links.needs[usize::from(is_v6)] = needs;
            self.review_links(now);
            self.dial(now);
        }
    }

    /// Takes what the data plane has found of a link. Returns the peer's name if it has fallen
    /// silent, or is heard again.
    pub fn set_condition(
        &mut self,
        now: Time,
        id: PeerId,
        condition: LinkCondition,
    ) -> Option<Name> {
        let peer = self.peers.get_mut(&id)?;
        let old = std::mem::replace(&mut peer.condition, condition);
        let name = (old.is_silent != condition.is_silent).then(|| peer.name.clone())?;
        self.is_map_stale = true;
        self.choose_relays(now);
        self.refresh_database(now);
        Some(name)
    }

    /// Whether a peer's data has broken off, or its keepalives are long overdue. Trees then go round
    /// it, although its link lasts a little longer.
    pub fn is_silent(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(Peer::is_silent)
    }

    pub(super) fn silent_peers(&self) -> impl Iterator<Item = PeerId> {
        self.peers.iter().filter(|(_, peer)| peer.is_silent()).map(|(id, _)| *id)
    }

    /// The routers that should have a link with this one.
    pub(super) fn wanted_links(&self) -> BTreeSet<PeerId> {
        let needed =
            self.links.needs.iter().flat_map(|needs| needs.roots.iter().chain(&needs.candidates));
        let wanted = needed.chain(&self.map.cores).copied().chain(self.measurements.targets());
        wanted.filter(|id| *id != self.id).collect()
    }

    fn is_core(&self, id: PeerId) -> bool {
        self.map.cores.contains(&id)
    }

    /// Keeps the home while it answers, unless another core is much nearer.
    fn choose_home(&self) -> Option<PeerId> {
        let distance = |id: PeerId| {
            let peer = self.peers.get(&id).filter(|peer| peer.is_up && self.is_core(id))?;
            let round_trip = peer.round_trip.get().unwrap_or(Duration::from_secs(60));
            Some((peer.liveness.is_suspect(), round_trip, id))
        };
        let best = self.map.cores.iter().filter_map(|id| distance(*id)).min();
        let (is_suspect, nearest, best) = best.filter(|_| !self.is_core(self.id))?;
        let current = self.links.home.and_then(distance);
        let kept =
            current.filter(|old| old.0 == is_suspect && !is_much_shorter(nearest * 2, old.1));
        Some(kept.map_or(best, |(_, _, id)| id))
    }

    /// The other cores that this router reaches by the backbone's regular links.
    fn near_cores(&self) -> Vec<PeerId> {
        let home = self.links.home.filter(|home| self.database.are_linked(self.id, *home));
        let Some(anchor) = self.is_core(self.id).then_some(self.id).or(home) else {
            return Vec::new();
        };
        let cores = self.map.cores.iter().copied().filter(|id| *id != self.id);
        cores.filter(|id| *id == anchor || self.database.are_linked(anchor, *id)).collect()
    }

    /// Works out what each link is needed for, and tells the peers what has changed.
    pub(super) fn review_links(&mut self, now: Time) {
        self.links.home = self.choose_home();
        let (wanted, near, digest) =
            (self.wanted_links(), self.near_cores(), self.database.digest());
        let is_core = self.is_core(self.id);
        // While a parent is silent, the links that its trees would fall back on are tested too.
        let mut parents = self.links.needs.iter().flat_map(|needs| &needs.parents);
        let is_alarmed =
            parents.any(|id| self.peers.get(id).is_none_or(|peer| peer.liveness.is_silent()));
        for (&id, peer) in &mut self.peers {
            // A link that has healed the backbone stays in it until the regular links do that.
            let is_covered =
                || near.iter().any(|core| *core == id || self.database.are_linked(id, *core));
            let is_backbone = self.links.home == Some(id)
                || is_core && self.map.cores.contains(&id)
                || !self.database.reaches(id)
                || peer.liveness.wish() == LinkUse::Backbone && !is_covered();
            peer.is_parent = self.links.needs.iter().any(|needs| needs.parents.contains(&id));
            let wish = match () {
                _ if is_backbone => LinkUse::Backbone,
                _ if peer.is_parent || peer.condition.is_silent => LinkUse::Watched,
                _ if wanted.contains(&id) && is_alarmed => LinkUse::Watched,
                _ if wanted.contains(&id) => LinkUse::Standby,
                _ => LinkUse::Unneeded,
            };
            let was_listed = peer.liveness.is_backbone();
            if peer.liveness.set_wish(wish) {
                peer.send_keepalive(&mut self.outbox, true, digest);
            }
            if was_listed != peer.liveness.is_backbone() {
                self.database.touch();
            }
        }
        let roots = self.links.needs.iter().flat_map(|needs| &needs.roots);
        let unlinked = roots.copied().filter(|id| *id != self.id && !self.is_linked(*id));
        let unlinked = BTreeSet::from_iter(unlinked);
        self.links.detours.retain(|id, _| unlinked.contains(id));
        for id in unlinked {
            self.links.detours.entry(id).or_insert(Detour { since: now, relay: None });
        }
    }

    /// Finds the core with the shortest way to each root that no link leads to.
    pub(super) fn choose_relays(&mut self, now: Time) {
        let is_sought = |detour: &Detour| now - detour.since >= SEEK_RELAY_AFTER;
        let sought = self.links.detours.iter().filter(|(_, detour)| is_sought(detour));
        for root in Vec::from_iter(sought.map(|(root, _)| *root)) {
            let (mut ways, mut is_complete) = (Vec::new(), true);
            for core in self.map.cores.clone().into_iter().filter(|core| *core != root) {
                let Some(near) = self
                    .round_trip(core)
                    .filter(|_| self.is_transit(core) && !self.is_silent(core))
                else {
                    continue;
                };
                match self.delay(now, core, root) {
                    Delay::RoundTrip(far) => ways.push((near + far, (core, far))),
                    Delay::Unknown => is_complete = false,
                    Delay::NoLink => {}
                }
            }
            let Some(detour) = self.links.detours.get_mut(&root) else { continue };
            let (best, core) = (ways.iter().min(), detour.relay.map(|(core, _)| core));
            let current = ways.iter().find(|(_, (other, _))| Some(*other) == core);
            let kept =
                current.filter(|(old, _)| best.is_none_or(|(new, _)| !is_much_shorter(*new, *old)));
            let relay = kept.or(best).map(|(_, relay)| *relay);
            if is_complete || now - detour.since >= CHOOSE_RELAY_BY {
                detour.relay = relay;
                if relay.map(|(core, _)| core) != core {
                    self.is_map_stale = true;
                    self.database.touch();
                }
            }
        }
    }

    /// The round trip from the peer `relay` to a root, if that peer was chosen to relay from there.
    pub fn beyond_relay(&self, relay: PeerId, root: PeerId) -> Option<Duration> {
        let (chosen, round_trip) = self.links.detours.get(&root)?.relay?;
        (chosen == relay).then_some(round_trip)
    }
}
