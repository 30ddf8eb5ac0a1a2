//! Finds and repairs any disagreement between two neighbours about their trees.
//!
//! Each pulse carries a digest of all that the two must agree on: which is the other's child and
//! towards what root, and which trees the DR thinks that the other holds. If the digests keep
//! differing, each lists its trees, and the other answers wrong entries with the RFC's own quit or
//! flush. Nobody acts on what a list leaves out, so a lost list does no harm.

use derive_where::derive_where;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{Forest, State, Tree, Trees};
use crate::protocol::link::{Hop, Origin};
use crate::types::{Family, IfId, Time, TreeKey, mix};
use crate::wire::cbt::{self, Message, all_routers};
use crate::wire::extension::{Role, TreeList};

/// A set of trees that has a digest.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Set<A: Family> {
    /// The trees in which this router has that role towards a neighbour.
    With(Hop<A>, Role),
    /// The trees for which this router holds a link.
    Held(IfId),
}

/// The sums of the trees' hashes, kept up as they change: for wildcards, and for all others.
#[derive_where(Default)]
pub(super) struct Digests<A: Family> {
    sums: FxHashMap<Set<A>, [u32; 2]>,
    /// The links on which a sum may have changed.
    touched: FxHashSet<IfId>,
}

impl<A: Family> Tree<A> {
    /// This router's role towards each neighbour in the tree. A child is also its parent's
    /// bystander: it leaves the link to that router.
    fn roles(&self) -> SmallVec<[(Hop<A>, Role); 4]> {
        let (mut roles, hop) = (SmallVec::new(), |interface, address| Hop { interface, address });
        let parent = match self.state {
            State::OnTree(on_tree) => Some(hop(on_tree.hop.interface, on_tree.parent)),
            _ => None,
        };
        let parents = parent.into_iter().chain(self.former.as_ref().map(|former| former.parent));
        roles.extend(parents.clone().map(|parent| (parent, Role::Child)));
        for child in &self.children {
            let routers = child.routers.iter().map(|router| hop(child.interface, *router));
            roles.extend(routers.map(|router| (router, Role::Parent)));
        }
        let holders = self.rivals.iter().map(|rival| hop(rival.interface, rival.holder));
        let holders = holders
            .filter(|holder| parents.clone().all(|parent| parent != *holder))
            .chain(parents.clone());
        roles.extend(holders.map(|holder| (holder, Role::Bystander)));
        roles
    }
}

impl<A: Family> Digests<A> {
    /// Adds a tree, or with a `sign` of -1 takes it out.
    pub fn count(&mut self, key: TreeKey<A>, tree: &Tree<A>, sign: i32) {
        let hash = |seed: u32, address: Option<A>| {
            let bits = address.map_or(0, A::bits);
            [0, 32, 64, 96].iter().fold(seed, |hash, shift| mix(hash, (bits >> shift) as u32))
        };
        let of_key = hash(hash(0, key.group().map(|group| group.address())), key.fixed_target());
        let with_root = hash(of_key, tree.target);
        let roles = tree.roles().into_iter().map(|(hop, role)| {
            let hash = if role == Role::Bystander { of_key } else { with_root };
            (hop.interface, Set::With(hop, role), hash)
        });
        let held =
            tree.children.iter().map(|child| (child.interface, Set::Held(child.interface), of_key));
        for (id, set, hash) in roles.chain(held) {
            let sums = self.sums.entry(set).or_default();
            let sum = &mut sums[usize::from(key.group().is_some())];
            *sum = sum.wrapping_add(hash.wrapping_mul(sign as u32));
            if *sums == [0; 2] {
                self.sums.remove(&set);
            }
            self.touched.insert(id);
        }
    }
}

impl<A: Family> Forest<A> {
    /// The digest of the trees shared with a neighbour, which computes the same value if they
    /// agree. Only a DR remembers who holds a link for a group or channel.
    pub fn digest(&self, neighbor: Hop<A>, [is_lower, is_dr, is_neighbor_dr]: [bool; 3]) -> u32 {
        let sum = |set, has_groups: bool| {
            let [wildcards, groups] =
                self.index.digests.sums.get(&set).copied().unwrap_or_default();
            wildcards.wrapping_add(if has_groups { groups } else { 0 })
        };
        let with = |role| Set::With(neighbor, role);
        let ours = mix(sum(with(Role::Child), true), sum(with(Role::Bystander), is_dr));
        let theirs =
            mix(sum(with(Role::Parent), true), sum(Set::Held(neighbor.interface), is_neighbor_dr));
        if is_lower { mix(ours, theirs) } else { mix(theirs, ours) }
    }

    /// A link whose digests may have changed since it was last returned.
    pub fn poll_touched(&mut self) -> Option<IfId> {
        self.index.digests.touched.extract_if(|_| true).next()
    }
}

impl<A: Family> Trees<'_, A> {
    /// Lists the trees for a neighbour whose digest differs. The lists queue behind all joins and
    /// quits, so they are true when they arrive.
    pub fn send_lists(&mut self, to: Hop<A>) {
        let link = &self.cx.links[to.interface];
        if self.cx.outbox.is_congested(link.id) {
            return;
        }
        let mut lists = [Vec::new(), Vec::new(), Vec::new()];
        for (key, tree) in &self.forest.trees {
            // A child's entry says all that its entry as a bystander would.
            if let Some((_, role)) = tree.roles().into_iter().find(|(hop, _)| *hop == to) {
                lists[role as usize].push((*key, tree.target.unwrap_or(A::UNSPECIFIED)));
            }
        }
        for (&role, list) in Role::ALL.iter().zip(lists) {
            for part in list.chunks(TreeList::<A>::capacity(link.spec.mtu)) {
                let list = TreeList { role, trees: part.to_vec() };
                self.cx.queue(link.id, to.address, Message::TreeList(list.into()));
            }
        }
        // This tells the DR and any second holder what we hold for others.
        if link.neighbors.len() > 1 {
            self.send_reply(link.id, all_routers());
        }
    }

    pub fn receive_list(&mut self, from: Origin<A>, list: &TreeList<A>) {
        let (id, cause, mut wrong) = (from.link, "a neighbour listed its trees", Vec::new());
        for &(key, target) in &list.trees {
            let tree = self.forest.trees.get(&key);
            let is_ours = tree.is_some_and(|tree| tree.target == Some(target));
            let has_role =
                |role| tree.is_some_and(|tree| tree.roles().contains(&(from.hop(), role)));
            let is_held = tree.is_some_and(|tree| tree.child(id).is_some());
            match (list.role, has_role(Role::Parent)) {
                (Role::Child, true) if is_ours => {}
                // The sender has taken a sibling's ack for its own.
                (Role::Child, false) if is_ours && is_held => self.edit(key, cause, |_, tree| {
                    if let Some(child) = tree.child_mut(id) {
                        child.routers.push(from.router);
                        child.prune_at = Time::NEVER;
                    }
                }),
                (Role::Child, is_known) => {
                    if is_known {
                        self.receive_quit(from, key, from.router);
                    }
                    wrong.push(key);
                }
                (Role::Parent, _) if has_role(Role::Child) => {}
                (Role::Parent, _)
                    if is_ours && tree.is_some_and(|tree| tree.state.is_joining_via(id)) =>
                {
                    self.receive_ack(from, key)
                }
                (Role::Parent, _) => self.quit_to(id, key, from.router),
                (Role::Bystander, _) => wrong.extend((!is_held).then_some(key)),
            }
        }
        for trees in self.lists_of(id, wrong) {
            self.cx.queue(id, from.router, Message::Flush(trees));
        }
    }

    /// Spreads trees over lists that fit a link. Channels have lists of their own.
    pub(super) fn lists_of(&self, id: IfId, keys: Vec<TreeKey<A>>) -> Vec<Vec<TreeKey<A>>> {
        let (channels, others): (Vec<_>, _) =
            keys.into_iter().partition(|key| matches!(key, TreeKey::Channel(_)));
        let (mtu, kinds) = (self.cx.links[id].spec.mtu, [others, channels]);
        let kinds = kinds.iter().filter(|keys| !keys.is_empty());
        let lists = kinds.flat_map(|keys| keys.chunks(cbt::list_capacity(keys[0], mtu)));
        lists.map(<[_]>::to_vec).collect()
    }
}
