//! Loss, duplicates, order and latency for each sender, in bounded memory.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::probe::{Payload, Probe};
use super::{Meter, Rates};

/// How many of a sender's latest sequence numbers are remembered.
const WINDOW: u64 = 1 << 16;
/// Further senders are only counted.
const MAX_SENDERS: usize = 1024;
const MAX_LATENCY_US: u64 = 60_000_000;

/// A sender, and its group.
type Ends = (SocketAddr, SocketAddr);

/// Everything that a receiver has seen.
#[derive(Default)]
pub struct Tally {
    /// Foreign datagrams have no session.
    streams: BTreeMap<(Ends, Option<u32>), Stream>,
    received: Meter,
    untracked: u64,
}

/// What arrived from one run of one sender, in one group.
#[derive(Clone, Debug, Serialize)]
pub struct SenderReport {
    /// The sender's address.
    pub source: IpAddr,
    /// The sender's port.
    pub port: u16,
    /// The group that it sent to.
    pub group: IpAddr,
    /// Distinct, intact datagrams.
    pub received: u64,
    /// Their UDP payload.
    pub bytes: u64,
    #[serde(flatten)]
    pub rates: Rates,
    /// The lowest sequence number seen; `None` for another program's datagrams.
    pub first_sequence: Option<u64>,
    /// Numbers missing between the lowest and the highest seen; `None` as above.
    pub lost: Option<u64>,
    /// Further copies of a datagram.
    pub duplicates: u64,
    /// Datagrams that came after one with a higher number.
    pub reordered: u64,
    /// Datagrams with the wrong content.
    pub corrupt: u64,
    /// Datagrams too far behind to tell from duplicates.
    pub too_late: u64,
    /// The longest wait between two datagrams.
    pub longest_gap_us: u64,
    /// One-way delay; `None` if the sender's clock is visibly ahead of ours.
    pub latency_us: Option<Latency>,
}

/// Quantiles of a delay, to 1%.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Latency {
    pub min: u64,
    pub p50: u64,
    pub p99: u64,
    pub max: u64,
}

impl Tally {
    /// Counts a datagram of `length` bytes that arrived at `now`.
    pub(super) fn record(&mut self, from: Ends, payload: Payload, length: usize, now: u64) {
        let session = match payload {
            Payload::Intact(probe) | Payload::Corrupt(probe) => Some(probe.session),
            Payload::Foreign => None,
        };
        if self.streams.len() >= MAX_SENDERS && !self.streams.contains_key(&(from, session)) {
            self.untracked += 1;
            return;
        }
        let stream = self.streams.entry((from, session)).or_insert_with(|| Stream::new(from, now));
        let is_new = match payload {
            Payload::Intact(probe) => stream.admit(probe, now),
            Payload::Corrupt(_) => {
                stream.counts.corrupt += 1;
                false
            }
            Payload::Foreign => true,
        };
        if is_new {
            let arrival = Instant::now();
            self.received.add(arrival, length);
            stream.meter.add(arrival, length);
            let (counts, gap) = (&mut stream.counts, now.saturating_sub(stream.last_arrival));
            counts.longest_gap_us = counts.longest_gap_us.max(gap / 1000);
            stream.last_arrival = now;
        }
    }

    /// Distinct, intact datagrams from all tracked senders.
    pub fn received(&self) -> u64 {
        self.received.datagrams
    }

    /// Those datagrams, with their rates.
    pub fn meter(&self) -> &Meter {
        &self.received
    }

    /// Datagrams from senders beyond the limit.
    pub fn untracked(&self) -> u64 {
        self.untracked
    }

    /// One report for each sender, by address.
    pub fn senders(&self) -> Vec<SenderReport> {
        self.streams.values().map(Stream::report).collect()
    }
}

struct Stream {
    counts: SenderReport,
    meter: Meter,
    /// The lowest and highest sequence numbers seen.
    range: Option<(u64, u64)>,
    /// A ring of one bit for each of the last [`WINDOW`] numbers.
    seen: Box<[u64]>,
    last_arrival: u64,
    latency: Histogram<u64>,
    clock_is_ahead: bool,
}

fn bit(sequence: u64) -> (usize, u64) {
    ((sequence % WINDOW / 64) as usize, 1 << (sequence % 64))
}

impl Stream {
    fn new((from, group): Ends, now: u64) -> Self {
        let meter = Meter::default();
        Self {
            counts: SenderReport {
                source: from.ip(),
                port: from.port(),
                group: group.ip(),
                received: 0,
                bytes: 0,
                rates: meter.rates(),
                first_sequence: None,
                lost: None,
                duplicates: 0,
                reordered: 0,
                corrupt: 0,
                too_late: 0,
                longest_gap_us: 0,
                latency_us: None,
            },
            meter,
            range: None,
            seen: vec![0; WINDOW as usize / 64].into(),
            last_arrival: now,
            latency: Histogram::new_with_max(MAX_LATENCY_US, 2).expect("constant bounds"),
            clock_is_ahead: false,
        }
    }

    /// Whether this is the probe's first arrival.
    fn admit(&mut self, Probe { sequence, sent, .. }: Probe, now: u64) -> bool {
        let (lowest, highest) = self.range.unwrap_or((sequence, sequence));
        let (word, mask) = bit(sequence);
        if sequence.saturating_sub(highest) >= WINDOW {
            self.seen.fill(0);
        } else if sequence > highest {
            for (word, mask) in (highest + 1..=sequence).map(bit) {
                self.seen[word] &= !mask;
            }
        } else if highest - sequence >= WINDOW {
            self.counts.too_late += 1;
            return false;
        } else if self.seen[word] & mask != 0 {
            self.counts.duplicates += 1;
            return false;
        } else if sequence < highest {
            self.counts.reordered += 1;
        }
        self.seen[word] |= mask;
        self.range = Some((lowest.min(sequence), highest.max(sequence)));
        match now.checked_sub(sent) {
            Some(delay) => self.latency.saturating_record(delay / 1000),
            None => self.clock_is_ahead = true,
        }
        true
    }

    fn report(&self) -> SenderReport {
        let latency = &self.latency;
        SenderReport {
            received: self.meter.datagrams,
            bytes: self.meter.bytes,
            rates: self.meter.rates(),
            first_sequence: self.range.map(|(lowest, _)| lowest),
            lost: self.range.map(|(lowest, highest)| highest - lowest - (self.meter.datagrams - 1)),
            latency_us: (!latency.is_empty() && !self.clock_is_ahead).then(|| Latency {
                min: latency.min(),
                p50: latency.value_at_quantile(0.5),
                p99: latency.value_at_quantile(0.99),
                max: latency.max(),
            }),
            ..self.counts.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const FROM: Ends = (
        SocketAddr::new(IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1)), 7),
        SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1)), 7),
    );

    fn probe(session: u32, sequence: u64, sent: u64) -> Payload {
        Payload::Intact(Probe { session, sequence, sent })
    }

    /// Received, lost, duplicates, reordered and too late.
    fn counts(sequences: impl IntoIterator<Item = u64>) -> [u64; 5] {
        let mut tally = Tally::default();
        for sequence in sequences {
            tally.record(FROM, probe(1, sequence, 0), 24, 0);
        }
        let report = &tally.senders()[0];
        let lost = report.lost.unwrap();
        [report.received, lost, report.duplicates, report.reordered, report.too_late]
    }

    #[test]
    fn loss_duplicates_and_reordering_are_told_apart() {
        assert_eq!(counts([5, 6, 7]), [3, 0, 0, 0, 0], "joining late is no loss");
        assert_eq!(counts([0, 3, 4]), [3, 2, 0, 0, 0]);
        assert_eq!(counts([0, 1, 1, 0]), [2, 0, 2, 0, 0]);
        assert_eq!(counts([1, 3, 2, 0, 2]), [4, 0, 1, 2, 0]);
    }

    #[test]
    fn the_window_wraps_without_inventing_duplicates() {
        assert_eq!(counts(0..3 * WINDOW), [3 * WINDOW, 0, 0, 0, 0]);
        assert_eq!(counts([0, 9, WINDOW + 1, WINDOW, 1]), [4, WINDOW - 2, 0, 1, 1]);
        assert_eq!(counts([0, u64::MAX, u64::MAX]), [2, u64::MAX - 1, 1, 0, 0]);
    }

    #[test]
    fn latency_is_withheld_when_the_clocks_disagree() {
        let mut tally = Tally::default();
        for delay in 1..=100 {
            tally.record(FROM, probe(1, delay, 0), 24, delay * 1000);
        }
        let latency = Latency { min: 1, p50: 50, p99: 99, max: 100 };
        assert_eq!(tally.senders()[0].latency_us, Some(latency));
        tally.record(FROM, probe(1, 101, u64::MAX), 24, 400_000);
        assert_eq!(tally.senders()[0].latency_us, None);
        assert_eq!(tally.senders()[0].longest_gap_us, 300);
    }

    #[test]
    fn senders_beyond_the_limit_are_only_counted() {
        let mut tally = Tally::default();
        for session in 0..MAX_SENDERS as u32 + 3 {
            tally.record(FROM, probe(session, 0, 0), 24, 0);
        }
        assert_eq!((tally.senders().len(), tally.untracked()), (MAX_SENDERS, 3));
    }
}
