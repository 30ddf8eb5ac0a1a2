//! What may cross a border that speaks PIM or DVMRP: the forwarding cache of RFC 2715.
//!
//! The outside is an ordinary branch of the trees. A [`Gate`] holds the rules of one upstream
//! interface, and a [`Crossing`] is the cache entry of one source and group there.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use derive_where::derive_where;

use super::channel_map::ChannelMap;
use super::reason::DropReason;
use super::rps::RpMap;
use crate::types::{Channel, Core, Family, IfId, Net};

/// A set of addresses that is quick to search, however many prefixes it has.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct Prefixes<A: Family = Ipv4Addr>(Arc<[Net<A>]>);

impl<A: Family> Prefixes<A> {
    pub fn new(prefixes: impl IntoIterator<Item = Net<A>>) -> Self {
        Self(Net::aggregate(prefixes).into())
    }

    /// The same addresses, in prefixes of at least `length`, which must be small.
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

    /// The prefix that contains `address`.
    pub fn find(&self, address: A) -> Option<Net<A>> {
        let after = self.0.partition_point(|prefix| prefix.addr() <= address);
        self.0[..after].last().copied().filter(|prefix| prefix.contains(&address))
    }

    pub fn contains(&self, address: A) -> bool {
        self.find(address).is_some()
    }

    /// The prefixes, in ascending order.
    pub fn as_slice(&self) -> &[Net<A>] {
        &self.0
    }
}

/// The rules for all flows at one upstream.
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
    /// PIM's settings for Registers.
    pub registrar: Option<Registrar<A>>,
}

/// What a border needs to announce senders to an RP in PIM Registers (RFC 7761 §4.4).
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

/// The addresses and interface of a PIM Register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registration<A = Ipv4Addr> {
    pub interface: IfId,
    /// The source of the Register.
    pub own: A,
    pub rp: A,
}

/// What is done with one sender's packets to one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crossing {
    /// Whether the packets go out natively.
    pub is_sent: bool,
    /// Whether they go to the RP in Registers.
    pub is_registered: bool,
    /// Whether the next packet causes an upcall.
    pub is_watched: bool,
}

/// One upstream's gate and crossings.
#[derive(Clone, Debug)]
pub(super) struct GateState<A: Family> {
    pub gate: Arc<Gate<A>>,
    crossings: ChannelMap<A, Crossing>,
}

/// All upstreams' gates.
#[derive(Clone, Debug)]
#[derive_where(Default)]
pub(super) struct Gates<A: Family>(Arc<BTreeMap<IfId, GateState<A>>>);

impl<A: Family> Gates<A> {
    pub fn set(&mut self, id: IfId, gate: Option<Gate<A>>) {
        let gates = Arc::make_mut(&mut self.0);
        let crossings = gates.remove(&id).map(|state| state.crossings).unwrap_or_default();
        gates.extend(gate.map(|gate| (id, GateState { gate: Arc::new(gate), crossings })));
    }

    pub fn set_crossing(&mut self, id: IfId, channel: Channel<A>, crossing: Option<Crossing>) {
        if let Some(state) = Arc::make_mut(&mut self.0).get_mut(&id) {
            state.crossings.set(channel, crossing);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, id: IfId) -> Option<&GateState<A>> {
        self.0.get(&id)
    }

    pub fn ids(&self) -> impl Iterator<Item = IfId> {
        self.0.keys().copied()
    }

    /// Why a packet may not come in here.
    #[cold]
    pub fn refuses_entry(&self, id: IfId, source: A, is_ssm: bool) -> Option<DropReason> {
        let Some(gate) = self.get(id).map(|state| &state.gate) else {
            return Some(DropReason::InterfaceDown);
        };
        if gate.inside.contains(source) {
            Some(DropReason::Returned)
        } else if !is_ssm && !gate.is_designated {
            Some(DropReason::NotDesignated)
        } else {
            let is_unrouted = gate.routed.as_ref().is_some_and(|routed| !routed.contains(source));
            is_unrouted.then_some(DropReason::NoReversePath)
        }
    }

    /// Whether a packet goes out here natively.
    #[cold]
    pub fn sends(&self, id: IfId, channel: Channel<A>) -> bool {
        self.get(id).is_some_and(|state| {
            state.crossing(channel).is_sent && state.gate.inside.contains(channel.source)
        })
    }

    /// Where a packet of a shared tree is registered.
    pub fn registration(&self, id: IfId, channel: Channel<A>) -> Option<Registration<A>> {
        let state = self.get(id)?;
        let Registrar { own, rps, reached, .. } = state.gate.registrar.as_ref()?;
        if !state.crossing(channel).is_registered || !state.gate.inside.contains(channel.source) {
            return None;
        }
        let rp = rps.rp_of(channel.group).filter(|rp| reached.contains(rp))?;
        Some(Registration { interface: id, own: *own, rp: rp.0 })
    }
}

impl<A: Family> GateState<A> {
    /// The flow's cache entry, or else the gate's default for a new flow.
    pub fn crossing(&self, channel: Channel<A>) -> Crossing {
        let is_accepted = |registrar: &Registrar<A>| !registrar.refused.contains(channel.source);
        self.crossings.get(channel).copied().unwrap_or_else(|| Crossing {
            is_sent: self.gate.flooded.contains(channel.source),
            is_registered: self.gate.registrar.as_ref().is_some_and(is_accepted),
            is_watched: true,
        })
    }
}
