//! The decision for data in a mesh.
//!
//! A flow starts on its group's shared tree, and moves to the *source tree* of its origin. That is
//! a channel whose source is the origin's mesh address. A copy on the shared tree is passed on
//! there at once. All other outputs get each datagram once and in order, from whichever tree brings
//! it first: see [`Sequencer`](super::Sequencer).

use smallvec::SmallVec;

use super::gate::Registration;
use super::header::Header;
use super::outputs::Outputs;
use super::reason::DropReason;
use super::table::{Entry, Table};
use crate::types::{Channel, Core, Family, Group, IfId, TreeKey, is_unicast};
use crate::wire::mesh::{Label, PeerId, Stage};

type Links = SmallVec<[IfId; 8]>;

/// Where a datagram goes that enters the mesh, or has come through it.
#[derive(Clone, Debug)]
pub struct Spread<A: Family> {
    pub origin: PeerId,
    /// The stage of the copies on `outputs`.
    pub stage: Stage,
    /// This router's own links, and its children on the source tree.
    pub outputs: Links,
    /// The peers that get the datagram on the shared tree.
    pub shared: Links,
    /// The link that the source tree now comes by.
    pub parent: Option<IfId>,
    /// Whether the shared tree brings the group to this router.
    pub is_on_shared_tree: bool,
    pub registration: Option<Registration<A>>,
    /// The setting that keeps the datagram from some link that wants it.
    pub cut: Option<DropReason>,
}

impl<A: Family> Table<A> {
    /// Whether this interface leads to a peer of the mesh.
    #[inline]
    pub fn is_peer(&self, id: IfId) -> bool {
        self.interface(id).is_some_and(|link| link.is_peer)
    }

    /// Whether the group's flows move to source trees. A group with a configured core stays on its
    /// shared tree, which may reach beyond the mesh.
    #[inline]
    pub fn has_source_trees(&self, group: Group<A>) -> bool {
        self.mesh().is_some()
            && !self.is_ssm(group)
            && !group.is_carrier()
            && !group.is_link_local()
            && self.cores().configured_for(group).is_none()
            && self.cores().zone_of(group).is_none()
    }

    /// The origin whose source tree this is, if it is one.
    pub fn origin_of(&self, key: TreeKey<A>) -> Option<PeerId> {
        let TreeKey::Channel(Channel { source, group }) = key else { return None };
        PeerId::of(source).filter(|_| self.mesh().is_some() && !self.is_ssm(group))
    }

    /// The peers that get a copy on the shared tree, of a datagram that came by `arrival`. Off the
    /// tree, that is the next hop to the core.
    pub fn shared_peers(&self, group: Group<A>, arrival: Option<IfId>) -> Links {
        let is_transit = self.mesh().is_some_and(|mesh| mesh.is_transit);
        if !is_transit && arrival.is_some_and(|id| self.is_peer(id)) {
            return Links::new();
        }
        let mut peers: Links = match self.shared_tree(group).map(|entry| &*entry.branches) {
            Some(branches @ [_, ..]) => branches.iter().map(|branch| branch.interface).collect(),
            _ => self
                .core_of(group)
                .and_then(|core| self.exits().get(&core))
                .copied()
                .into_iter()
                .collect(),
        };
        peers.retain(|id| {
            let link = self.interface(*id).filter(|_| Some(*id) != arrival);
            link.is_some_and(|link| link.is_peer && !link.is_boundary_for(group))
        });
        peers
    }
}

impl<A: Family> Spread<A> {
    pub(super) fn new(origin: PeerId, stage: Stage) -> Self {
        let (outputs, shared, parent, registration) = Default::default();
        let (is_on_shared_tree, cut) = (false, None);
        Self { origin, stage, outputs, shared, parent, is_on_shared_tree, registration, cut }
    }

    /// Adds a tree's outputs, and notes in `reason` why it has none.
    #[inline]
    fn add(
        &mut self,
        tree: Outputs<'_, A>,
        is_wanted: impl Fn(IfId) -> bool,
        reason: &mut DropReason,
    ) {
        self.cut = self.cut.or_else(|| tree.cut());
        self.registration = self.registration.or_else(|| tree.registration());
        let before = self.outputs.len();
        for id in tree.clone().filter(|id| is_wanted(*id)) {
            if !self.outputs[..before].contains(&id) {
                self.outputs.push(id);
            }
        }
        if self.outputs.is_empty() && *reason == DropReason::NoMembers {
            *reason = tree.drop_reason();
        }
    }

    /// Adds the outputs of an origin's source tree and wildcard tree, and this router's own links
    /// on the shared tree.
    #[inline]
    fn add_trees(&mut self, table: &Table<A>, arrival: IfId, header: Header<A>) -> DropReason {
        let (root, group, mut reason) =
            (self.origin.address(), header.group, DropReason::NoMembers);
        let source_tree = table.tree(TreeKey::Channel(Channel { source: root, group }));
        let shared_tree = table.shared_tree(group);
        let outputs =
            |entry: Option<_>, others| Outputs::new(table, entry, others, Some(arrival), header);
        let passes = !table.is_peer(arrival) || table.mesh().is_some_and(|mesh| mesh.is_transit);
        let is_own = |id| !table.is_peer(id);
        self.add(outputs(shared_tree, table.static_branches()), is_own, &mut reason);
        for entry in [source_tree, table.tree(TreeKey::Wildcard(Core(root)))].into_iter().flatten()
        {
            self.add(outputs(Some(entry), &[]), |id| passes || is_own(id), &mut reason);
        }
        self.parent = source_tree.and_then(|entry| entry.upstream);
        self.is_on_shared_tree = shared_tree.is_some_and(|entry| !entry.branches.is_empty());
        reason
    }

    /// A peer on both trees needs only the shared tree's copy, which serves both there.
    #[inline]
    fn or_drop(mut self, reason: DropReason, is_entering: bool) -> Result<Self, DropReason> {
        if is_entering && !self.shared.is_empty() {
            self.outputs.retain(|id| !self.shared.contains(id));
        }
        match self.outputs.is_empty() && self.shared.is_empty() && self.registration.is_none() {
            true => Err(reason),
            false => Ok(self),
        }
    }
}

/// The decision for a datagram that this router has accepted from a sender of its own.
pub(super) fn enter<A: Family>(
    table: &Table<A>,
    (own, arrival): (PeerId, IfId),
    header: Header<A>,
) -> Result<Spread<A>, DropReason> {
    let has_moved = table.has_moved(header.group);
    let mut spread = Spread::new(own, if has_moved { Stage::Moved } else { Stage::Moving });
    let reason = spread.add_trees(table, arrival, header);
    if !has_moved {
        spread.shared = table.shared_peers(header.group, Some(arrival));
    }
    spread.or_drop(reason, true)
}

/// The decision for a channel's datagram that this router would send to these outputs.
pub(super) fn enter_channel<A: Family>(
    own: PeerId,
    outputs: Outputs<'_, A>,
) -> Result<Spread<A>, DropReason> {
    let (mut spread, mut reason) = (Spread::new(own, Stage::Moved), DropReason::NoMembers);
    spread.add(outputs, |_| true, &mut reason);
    spread.or_drop(reason, true)
}

/// The decision for a datagram that a peer has sent with a label. Its number keeps it from
/// looping, so it is taken from any peer.
#[inline]
pub(super) fn pass<A: Family>(
    table: &Table<A>,
    (arrival, label): (IfId, Label),
    header: &Header<A>,
) -> Result<Spread<A>, DropReason> {
    let (Some(link), Some(mesh)) = (table.interface(arrival), table.mesh()) else {
        return Err(DropReason::InterfaceDown);
    };
    let (group, is_shared) = (header.group, label.stage() == Stage::Shared);
    let refusal = match () {
        _ if group.is_link_local() => Some(DropReason::LinkLocal),
        _ if !is_unicast(header.source) => Some(DropReason::BadSource),
        _ if header.source.is_scoped() => Some(DropReason::LinkLocalSource),
        _ if header.ttl <= 1 => Some(DropReason::TtlExpired),
        _ if link.is_boundary_for(group) || group.is_carrier() => Some(DropReason::Boundary),
        _ => (mesh.id == Some(label.origin())).then_some(DropReason::Duplicate),
    };
    if let Some(reason) = refusal {
        return Err(reason);
    }
    let mut spread =
        Spread::new(label.origin(), if is_shared { Stage::Moving } else { label.stage() });
    let mut reason = DropReason::NoMembers;
    if table.is_ssm(group) {
        let (entry, others) = table.channel_entries(header.channel());
        let from_peer = |entry: &&Entry<A>| entry.upstream.is_some_and(|id| table.is_peer(id));
        let Some(entry) = entry.filter(from_peer) else {
            return Err(DropReason::OffTree);
        };
        let outputs = Outputs::new(table, Some(entry), others, Some(arrival), *header);
        spread.add(outputs, |id| mesh.is_transit || !table.is_peer(id), &mut reason);
        spread.parent = entry.upstream;
    } else {
        reason = spread.add_trees(table, arrival, *header);
        if is_shared && label.passed_on(false).is_some() {
            spread.shared = table.shared_peers(group, Some(arrival));
        }
    }
    spread.or_drop(reason, false)
}
