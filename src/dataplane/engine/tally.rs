//! Counters by interface and by group. Shards add to them once a batch.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use super::notices::{REASONS, Sampler};
use crate::dataplane::packet::Amount;
use crate::forward::{Arrival, DropReason, Table};
use crate::types::{Family, Group, IfId, PerFamily, TreeKey};

/// How many flows a shard watches. A new one takes the place of the one least lately asked for.
const WATCHED: usize = 16;

/// One counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CounterRow {
    /// `None` for IP-in-IP, and for control packets that the kernel routes.
    pub interface: Option<IfId>,
    /// What is counted.
    pub name: &'static str,
    /// Why, in rows named `dropped`, `unsent` and `control_dropped`.
    pub reason: Option<&'static str>,
    /// The count so far.
    pub value: u64,
}

/// The traffic that arrived for one group or channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupCounts {
    /// Packets forwarded, however many copies each made.
    pub packets: u64,
    /// Their bytes, from the IP header on.
    pub bytes: u64,
    /// Packets dropped.
    pub dropped: u64,
}

impl GroupCounts {
    #[inline]
    pub(super) fn add(&mut self, more: Self) {
        self.packets += more.packets;
        self.bytes += more.bytes;
        self.dropped += more.dropped;
    }
}

/// Packets of one sender, and the tree that they belong to, whether the router is on it or not.
pub struct Arrived<A: Family> {
    pub tree: TreeKey<A>,
    pub source: A,
    pub counts: GroupCounts,
}

/// A group's packets from one sender, or from all.
pub type Flow<A> = (Option<A>, Group<A>);

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, count: u64) {
        if count != 0 {
            self.0.fetch_add(count, Relaxed);
        }
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Traffic {
    packets: Counter,
    bytes: Counter,
}

impl Traffic {
    #[inline]
    pub fn add(&self, amount: Amount) {
        self.packets.add(amount.packets);
        self.bytes.add(amount.bytes);
    }
}

/// The counters of one interface, or of IP-in-IP.
pub struct Tally {
    pub arrival: Arrival,
    pub sampler: Sampler,
    /// Packets that arrived here and were given to at least one output.
    pub forwarded: Traffic,
    /// Packets that arrived here and went nowhere.
    pub dropped: [Traffic; REASONS],
    /// Copies that left here.
    pub sent: Traffic,
    /// The frames that carried them: fewer, when runs were merged.
    pub sent_frames: Counter,
    /// Copies that should have left here.
    pub unsent: [Counter; REASONS],
    pub control_received: Counter,
    pub control_overruns: Counter,
    pub control_sent: Counter,
    pub control_unsent: Counter,
}

impl Tally {
    pub fn new(arrival: Arrival) -> Self {
        Self {
            arrival,
            sampler: Sampler::default(),
            forwarded: Traffic::default(),
            dropped: Default::default(),
            sent: Traffic::default(),
            sent_frames: Counter::default(),
            unsent: Default::default(),
            control_received: Counter::default(),
            control_overruns: Counter::default(),
            control_sent: Counter::default(),
            control_unsent: Counter::default(),
        }
    }

    /// Every total, and every reason that has occurred.
    pub fn rows(&self) -> impl Iterator<Item = CounterRow> {
        let interface = self.arrival.interface();
        let (forwarded, bytes) = (self.forwarded.packets.get(), self.forwarded.bytes.get());
        let dropped = self.dropped.each_ref().map(|traffic| traffic.packets.get());
        let dropped_bytes: u64 = self.dropped.iter().map(|traffic| traffic.bytes.get()).sum();
        let totals = [
            ("received", forwarded + dropped.iter().sum::<u64>()),
            ("received_bytes", bytes + dropped_bytes),
            ("forwarded", forwarded),
            ("forwarded_bytes", bytes),
            ("sent", self.sent.packets.get()),
            ("sent_bytes", self.sent.bytes.get()),
            ("sent_frames", self.sent_frames.get()),
            ("control_received", self.control_received.get()),
            ("control_sent", self.control_sent.get()),
        ];
        let by_reason = |name, counts: [u64; REASONS]| {
            DropReason::ALL.iter().zip(counts).map(move |(reason, value)| (name, *reason, value))
        };
        let losses = by_reason("dropped", dropped)
            .chain(by_reason("unsent", self.unsent.each_ref().map(Counter::get)))
            .chain([
                ("control_dropped", DropReason::Overrun, self.control_overruns.get()),
                ("control_dropped", DropReason::SendFailed, self.control_unsent.get()),
            ])
            .filter(|(_, _, value)| *value != 0)
            .map(|(name, reason, value)| (name, Some(reason.name()), value));
        let totals = totals.into_iter().map(|(name, value)| (name, None, value));
        totals.chain(losses).map(move |(name, reason, value)| CounterRow {
            interface,
            name,
            reason,
            value,
        })
    }
}

/// A shard's counts for those of its groups and channels that have had traffic.
#[derive_where(Default)]
pub struct GroupTally<A: Family> {
    counts: FxHashMap<TreeKey<A>, GroupCounts>,
    /// The size at which groups that have left the table are next swept out.
    sweep_at: usize,
    /// Flows that are counted on and off a tree, since somebody first asked.
    watched: VecDeque<(Flow<A>, GroupCounts)>,
}

impl<A: Family> GroupTally<A> {
    pub fn get(&self, tree: TreeKey<A>) -> GroupCounts {
        self.counts.get(&tree).copied().unwrap_or_default()
    }

    pub fn watch(&mut self, flow: Flow<A>) -> GroupCounts {
        let at = self.watched.iter().position(|(watched, _)| *watched == flow);
        let counts =
            at.and_then(|at| self.watched.remove(at)).unwrap_or((flow, Default::default()));
        self.watched.truncate(WATCHED - 1);
        self.watched.push_front(counts);
        counts.1
    }

    pub fn add(&mut self, table: &Table<A>, batch: impl Iterator<Item = Arrived<A>>) {
        for Arrived { tree, source, counts: more } in batch {
            for ((sender, group), counts) in &mut self.watched {
                if tree.group() == Some(*group) && sender.is_none_or(|one| one == source) {
                    counts.add(more);
                }
            }
            match self.counts.get_mut(&tree) {
                Some(counts) => counts.add(more),
                None if table.tree(tree).is_some() => _ = self.counts.insert(tree, more),
                None => {}
            }
        }
        if self.counts.len() > self.sweep_at {
            self.counts.retain(|tree, _| table.tree(*tree).is_some());
            self.sweep_at = self.counts.len() * 2 + 64;
        }
    }
}

/// Each family has its own.
pub struct GroupTallies;

impl PerFamily for GroupTallies {
    type Of<A: Family> = GroupTally<A>;
}
