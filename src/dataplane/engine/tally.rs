//! Counters by interface and by group. Shards add to them once a batch.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use derive_where::derive_where;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::drop_samples::{REASONS, Sampler};
use crate::dataplane::packet::Amount;
use crate::forward::{Arrival, DropReason, Table};
use crate::types::{Family, Group, IfId, PerFamily, TreeKey};

/// How many flows a shard watches. A new one takes the place of the one least lately asked for.
const WATCHED: usize = 1024;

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
    /// When the kernel last refused one of them.
    refused_at: Mutex<Option<Instant>>,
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
            refused_at: Mutex::default(),
            control_received: Counter::default(),
            control_overruns: Counter::default(),
            control_sent: Counter::default(),
            control_unsent: Counter::default(),
        }
    }

    /// Counts copies that the kernel would not send.
    #[cold]
    pub fn refuse(&self, reason: DropReason, packets: u64) {
        self.unsent[reason as usize].add(packets);
        *self.refused_at.lock() = Some(Instant::now());
    }

    /// How long ago that last happened.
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
    /// Flows that are counted on and off a tree, since somebody first asked. Each has the number of the
    /// last question about it.
    watched: FxHashMap<Flow<A>, (GroupCounts, u64)>,
    questions: u64,
}

impl<A: Family> GroupTally<A> {
    pub fn get(&self, tree: TreeKey<A>) -> GroupCounts {
        self.counts.get(&tree).copied().unwrap_or_default()
    }

    pub fn watch(&mut self, flow: Flow<A>) -> GroupCounts {
        if self.watched.len() >= WATCHED && !self.watched.contains_key(&flow) {
            let oldest = self.watched.values().map(|(_, question)| *question).min();
            self.watched.retain(|_, (_, question)| Some(*question) != oldest);
        }
        self.questions += 1;
        let (counts, question) = self.watched.entry(flow).or_default();
        *question = self.questions;
        *counts
    }

    pub fn add(&mut self, table: &Table<A>, batch: impl Iterator<Item = Arrived<A>>) {
        for Arrived { tree, source, counts: more } in batch {
            if let Some(group) = tree.group().filter(|_| !self.watched.is_empty()) {
                for sender in [None, Some(source)] {
                    if let Some((counts, _)) = self.watched.get_mut(&(sender, group)) {
                        counts.add(more);
                    }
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

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_flow_keeps_its_count_while_many_others_are_watched_and_memory_is_bounded() {
        let (mut tally, source) = (GroupTally::default(), Ipv4Addr::new(10, 0, 0, 1));
        let group = |n: u32| Group::new(Ipv4Addr::from_bits(0xef00_0000 + n)).unwrap();
        tally.watch((Some(source), group(0)));
        let counts = GroupCounts { packets: 3, bytes: 180, dropped: 1 };
        let arrived = Arrived { tree: TreeKey::Group(group(0)), source, counts };
        tally.add(&Table::default(), [arrived].into_iter());
        for n in 1..3000 {
            tally.watch((None, group(n)));
            if n % 500 == 0 {
                assert_eq!(tally.watch((Some(source), group(0))), counts);
            }
        }
        assert_eq!(tally.watched.len(), WATCHED);
    }
}
