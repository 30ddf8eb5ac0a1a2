//! What may cross a border that speaks PIM or DVMRP: the forwarding cache of RFC 2715.
//!
//! The outside is a branch of the trees like any other. Its gate decides for each sender and group.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use super::table::{BUCKETS, bucket_of};
use super::{DropReason, RpMap};
use crate::types::{Channel, Core, Family, IfId, Net};

/// A set of addresses that is quick to search, however many prefixes it has.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct Prefixes<A: Family = Ipv4Addr>(Arc<[Net<A>]>);

impl<A: Family> Prefixes<A> {
    /// The addresses in any of these.
    pub fn new(prefixes: impl IntoIterator<Item = Net<A>>) -> Self {
        Self(Net::aggregate(prefixes).into())
    }

    /// The same addresses, in prefixes of at least this length. It must be a short one.
    pub fn split(&self, length: u8) -> Self {
        let parts = |whole: &Net<A>| {
            let (first, more) = (whole.addr(), length.saturating_sub(whole.prefix_len()));
            let length = whole.prefix_len() + more;
            (0..1_u128 << more).filter_map(move |index| {
                let offset = index.unbounded_shl((first.width() - length).into());
                Net::new(first.with_bits(first.bits() | offset), length)
            })
        };
        Self(self.0.iter().flat_map(parts).collect())
    }

    /// The prefix that holds an address.
    pub fn find(&self, address: A) -> Option<Net<A>> {
        let after = self.0.partition_point(|prefix| prefix.addr() <= address);
        self.0[..after].last().copied().filter(|prefix| prefix.contains(&address))
    }

    /// Whether it holds an address.
    pub fn contains(&self, address: A) -> bool {
        self.find(address).is_some()
    }

    /// The prefixes that make it up, in ascending order.
    pub fn all(&self) -> &[Net<A>] {
        &self.0
    }
}

/// What holds for all flows at one upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct Gate<A: Family = Ipv4Addr> {
    /// The domain's own senders. Only they go out, and they never come in.
    pub inside: Prefixes<A>,
    /// Whether the shared trees' traffic comes in here.
    pub is_designated: bool,
    /// DVMRP's reverse path check: only these senders come in.
    pub routed: Option<Prefixes<A>>,
    /// The senders whose flows go out until they have a [`Crossing`].
    pub flooded: Prefixes<A>,
    /// Where flows are registered.
    pub registrar: Option<Registrar<A>>,
}

/// PIM's way of telling the outside of a sender (RFC 7761 §4.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registrar<A: Family = Ipv4Addr> {
    /// The source of Registers.
    pub own: A,
    /// Each group's RP.
    pub rps: RpMap<A>,
    /// The RPs that lie outside.
    pub reached: Vec<Core<A>>,
    /// The senders whose flows are not registered until they have a [`Crossing`].
    pub refused: Prefixes<A>,
}

/// A packet goes to an RP in a Register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registration<A = Ipv4Addr> {
    /// The upstream.
    pub interface: IfId,
    /// The Register's source.
    pub own: A,
    /// Its destination.
    pub rp: A,
}

/// What is done with one sender's packets to one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crossing {
    /// Whether they go out as they are.
    pub is_sent: bool,
    /// Whether they go to the RP in Registers.
    pub is_registered: bool,
    /// Whether the control thread wants to hear of the next.
    pub is_watched: bool,
}

type Bucket<A> = Option<Arc<FxHashMap<Channel<A>, Crossing>>>;

/// One upstream's gate and crossings.
#[derive(Clone, Debug)]
pub(super) struct Post<A: Family> {
    pub gate: Arc<Gate<A>>,
    buckets: Box<[Bucket<A>; BUCKETS]>,
}

/// All upstreams' gates.
#[derive(Clone, Debug)]
#[derive_where(Default)]
pub(super) struct Gates<A: Family>(Arc<BTreeMap<IfId, Post<A>>>);

impl<A: Family> Gates<A> {
    pub fn set(&mut self, id: IfId, gate: Option<Gate<A>>) {
        let all = Arc::make_mut(&mut self.0);
        let old = all.remove(&id).map(|post| post.buckets);
        all.extend(gate.map(|gate| {
            let buckets = old.unwrap_or_else(|| Box::new([const { None }; BUCKETS]));
            (id, Post { gate: Arc::new(gate), buckets })
        }));
    }

    pub fn set_crossing(&mut self, id: IfId, channel: Channel<A>, crossing: Option<Crossing>) {
        let Some(post) = Arc::make_mut(&mut self.0).get_mut(&id) else { return };
        let slot = &mut post.buckets[bucket_of(channel)];
        let bucket = Arc::make_mut(slot.get_or_insert_default());
        match crossing {
            Some(crossing) => bucket.insert(channel, crossing),
            None => bucket.remove(&channel),
        };
        if bucket.is_empty() {
            *slot = None;
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, id: IfId) -> Option<&Post<A>> {
        self.0.get(&id)
    }

    pub fn ids(&self) -> impl Iterator<Item = IfId> {
        self.0.keys().copied()
    }

    /// Why a packet may not come in here.
    #[cold]
    pub fn refuses_entry(&self, id: IfId, source: A, is_ssm: bool) -> Option<DropReason> {
        let Some(Post { gate, .. }) = self.get(id) else { return Some(DropReason::InterfaceDown) };
        if gate.inside.contains(source) {
            Some(DropReason::Returned)
        } else if !is_ssm && !gate.is_designated {
            Some(DropReason::NotDesignated)
        } else {
            let routed = gate.routed.as_ref();
            routed.is_some_and(|all| !all.contains(source)).then_some(DropReason::NoReversePath)
        }
    }

    /// Whether a packet goes out here as it is.
    #[cold]
    pub fn sends(&self, id: IfId, channel: Channel<A>) -> bool {
        self.get(id).is_some_and(|post| {
            post.crossing(channel).is_sent && post.gate.inside.contains(channel.source)
        })
    }

    /// Where a packet of a shared tree is registered.
    pub fn registration(&self, id: IfId, channel: Channel<A>) -> Option<Registration<A>> {
        let post = self.get(id)?;
        let Registrar { own, rps, reached, .. } = post.gate.registrar.as_ref()?;
        if !post.crossing(channel).is_registered || !post.gate.inside.contains(channel.source) {
            return None;
        }
        let rp = rps.rp_of(channel.group).filter(|rp| reached.contains(rp))?;
        Some(Registration { interface: id, own: *own, rp: rp.0 })
    }
}

impl<A: Family> Post<A> {
    pub fn crossing(&self, channel: Channel<A>) -> Crossing {
        let known = self.buckets[bucket_of(channel)].as_ref().and_then(|all| all.get(&channel));
        known.copied().unwrap_or_else(|| Crossing {
            is_sent: self.gate.flooded.contains(channel.source),
            is_registered: self
                .gate
                .registrar
                .as_ref()
                .is_some_and(|registrar| !registrar.refused.contains(channel.source)),
            is_watched: true,
        })
    }
}
