//! Counters by interface and by group. Shards add to them once a batch.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use derive_where::derive_where;
use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use rustc_hash::FxHashMap;

use super::sampler::DropSampler;
use crate::dataplane::packet::Amount;
use crate::forward::{Arrival, DropReason, Table};
use crate::types::{Family, Group, IfId, PerFamily, TreeKey};

const REASONS: usize = DropReason::ALL.len();
/// How many flows a shard watches. A new one replaces the one that was queried longest ago.
const MAX_WATCHED: usize = 1024;

/// One row of `show counters`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CounterRow {
    /// `None` for IP-in-IP, and for control packets that the kernel routes.
    pub interface: Option<IfId>,
    pub name: &'static str,
    /// The drop reason, in rows named `dropped`, `unsent` and `control_dropped`.
    pub reason: Option<&'static str>,
    pub value: u64,
}

/// The traffic that arrived for one group or channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupCounts {
    /// Packets forwarded, however many copies each made.
    pub packets: u64,
    /// Their bytes, from the IP header on.
    pub bytes: u64,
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

/// A run's counts, with its sender and its tree, whether or not the router is on that tree.
pub struct FlowCounts<A: Family> {
    pub tree: TreeKey<A>,
    pub source: A,
    /// In a mesh, the address of the router where the run entered. It can be watched as a sender.
    pub origin: Option<A>,
    pub counts: GroupCounts,
}

/// A group's packets from one sender, or from every sender.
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
pub struct Counters {
    pub arrival: Arrival,
    pub samplers: [DropSampler; REASONS],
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
    /// When the kernel last refused one of them.
    refused_at: Mutex<Option<Instant>>,
    pub control_received: Counter,
    pub control_overruns: Counter,
    pub control_sent: Counter,
    pub control_unsent: Counter,
}

impl Counters {
    pub fn new(arrival: Arrival) -> Self {
        Self {
            arrival,
            samplers: std::array::from_fn(|_| Default::default()),
            forwarded: Traffic::default(),
            dropped: std::array::from_fn(|_| Default::default()),
            sent: Traffic::default(),
            sent_frames: Counter::default(),
            unsent: std::array::from_fn(|_| Default::default()),
            refused_at: Mutex::default(),
            control_received: Counter::default(),
            control_overruns: Counter::default(),
            control_sent: Counter::default(),
            control_unsent: Counter::default(),
        }
    }

    /// Counts copies that the kernel would not send.
    #[cold]
    pub fn count_refused(&self, reason: DropReason, packets: u64) {
        self.unsent[reason as usize].add(packets);
        *self.refused_at.lock() = Some(Instant::now());
    }

    /// How long ago the kernel last refused a copy.
    pub fn since_refusal(&self) -> Option<Duration> {
        self.refused_at.lock().map(|at| at.elapsed())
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
        let row = move |(name, reason, value)| CounterRow { interface, name, reason, value };
        totals.chain(losses).map(row)
    }
}

/// A shard's counts for those of its groups and channels that have had traffic.
#[derive_where(Default)]
pub struct GroupCounters<A: Family> {
    counts: FxHashMap<TreeKey<A>, GroupCounts>,
    /// The size at which groups that have left the table are next swept out.
    sweep_at: usize,
    /// Flows that are counted on and off a tree, from the first query on. Each has the sequence
    /// number of its last query.
    watched: FxHashMap<Flow<A>, (GroupCounts, u64)>,
    queries: u64,
}

impl<A: Family> GroupCounters<A> {
    pub fn get(&self, tree: TreeKey<A>) -> GroupCounts {
        self.counts.get(&tree).copied().unwrap_or_default()
    }

    /// The flow's counts since the first call that named it.
    pub fn watch(&mut self, flow: Flow<A>) -> GroupCounts {
        if self.watched.len() >= MAX_WATCHED && !self.watched.contains_key(&flow) {
            let oldest = self.watched.values().map(|(_, query)| *query).min();
            self.watched.retain(|_, (_, query)| Some(*query) != oldest);
        }
        self.queries += 1;
        let (counts, query) = self.watched.entry(flow).or_default();
        *query = self.queries;
        *counts
    }

    pub fn add(&mut self, table: &Table<A>, batch: impl Iterator<Item = FlowCounts<A>>) {
        // A mesh's sender need not be on its group's shared tree.
        let is_counted = |tree: TreeKey<A>| {
            table.tree(tree).is_some() || tree.group().is_some_and(|group| table.has_moved(group))
        };
        for FlowCounts { tree, source, origin, counts: more } in batch {
            if let Some(group) = tree.group().filter(|_| !self.watched.is_empty()) {
                for sender in [None, Some(source)].into_iter().chain(origin.map(Some)) {
                    if let Some((counts, _)) = self.watched.get_mut(&(sender, group)) {
                        counts.add(more);
                    }
                }
            }
            match self.counts.get_mut(&tree) {
                Some(counts) => counts.add(more),
                None if is_counted(tree) => _ = self.counts.insert(tree, more),
                None => {}
            }
        }
        if self.counts.len() > self.sweep_at {
            self.counts.retain(|tree, _| is_counted(*tree));
            self.sweep_at = self.counts.len() * 2 + 64;
        }
    }
}

/// Each family has its own [`GroupCounters`].
pub struct FamilyCounters;

impl PerFamily for FamilyCounters {
    type Of<A: Family> = GroupCounters<A>;
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_flow_keeps_its_count_while_many_others_are_watched_and_memory_is_bounded() {
        let (mut counters, source) = (GroupCounters::default(), Ipv4Addr::new(10, 0, 0, 1));
        let group = |index: u32| Group::new(Ipv4Addr::from_bits(0xef00_0000 + index)).unwrap();
        counters.watch((Some(source), group(0)));
        let counts = GroupCounts { packets: 3, bytes: 180, dropped: 1 };
        let arrived = FlowCounts { tree: TreeKey::Group(group(0)), source, origin: None, counts };
        counters.add(&Table::default(), [arrived].into_iter());
        for index in 1..3000 {
            counters.watch((None, group(index)));
            if index % 500 == 0 {
                assert_eq!(counters.watch((Some(source), group(0))), counts);
            }
        }
        assert_eq!(counters.watched.len(), MAX_WATCHED);
    }
}
