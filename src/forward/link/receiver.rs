//! A link's receiving end: it finds the *holes* among the numbers, asks for them, and notices when
//! a stream falls silent.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::{FIRST_NUMBER_STEP, OVERHEAD, SHEDDING_TIME};
use crate::types::Time;
use crate::wire::mesh::{ReplayWindow, Report, Sequence};

/// A new hole is reported after this time, in which a reordered datagram may fill it.
const REORDER_TIME: Duration = Duration::from_millis(2);
/// A hole that is not asked for counts as a loss after this time.
const MIN_HOLE_TIME: Duration = Duration::from_millis(25);
/// The time between reports: while holes are asked for, with [`FEW`] datagrams to report, and with
/// fewer. [`MANY`] are reported at once, which keeps the sender's history short.
const ASK_INTERVAL: Duration = Duration::from_millis(10);
const BUSY_INTERVAL: Duration = Duration::from_millis(40);
const SLOW_INTERVAL: Duration = Duration::from_millis(100);
const FEW: u32 = 8;
const MANY: u32 = 512;
/// The farthest that a hole may lie behind the newest number.
const WINDOW: u64 = 1 << 14;
/// A number that is farther ahead or behind is that of a new sender.
const MAX_AHEAD: i32 = 1 << 20;
const MAX_BEHIND: i32 = 1 << 13;
/// A new sender is taken to have lost its first datagrams, if it is no farther from its start.
const MAX_LOST_AT_START: u32 = 64;
/// A stream that was promised to go on is silent after this time.
const SILENCE: Duration = Duration::from_millis(250);
/// If this router's own timer is this late, the stall may have been here. The peer gets as long again.
const OWN_STALL: Duration = Duration::from_millis(50);
/// The loss is averaged over about this many datagrams.
const LOSS_MEMORY: f64 = 500.0;

/// How long a link's flows may wait, and how long a repair takes.
#[derive(Clone, Copy, Default)]
pub struct Patience {
    pub wait: Duration,
    pub round_trip: Duration,
}

/// What a link still missed when a packet came. The numbers are the link's, modulo 2¹⁶.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holes {
    /// The number of the packet's own datagram.
    own: u16,
    /// The oldest hole before it, or else its own number.
    oldest: u16,
    /// In milliseconds.
    wait: u16,
}

impl Holes {
    /// How long a flow may wait for a repair. It is zero where the link makes none.
    #[inline]
    pub fn wait(self) -> Duration {
        Duration::from_millis(self.wait.into())
    }

    /// Whether a packet that was sent earlier may still come.
    #[inline]
    pub fn are_open(self) -> bool {
        self.oldest != self.own && self.wait != 0
    }

    /// Whether none of these holes was left when a `later` packet came over the same link.
    pub fn were_closed_by(self, later: Self) -> bool {
        later.oldest.wrapping_sub(self.own).cast_signed() > 0
    }
}

/// What has become of the datagrams from a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LinkStats {
    /// Those that came at the first try.
    pub received: u64,
    pub repaired: u64,
    pub unrepaired: u64,
    /// The share of the recent ones that did not come at the first try.
    pub loss: f64,
}

impl LinkStats {
    #[inline]
    fn count_received(&mut self) {
        self.received += 1;
        self.loss -= self.loss * (1.0 / LOSS_MEMORY);
    }

    fn count_lost(&mut self, count: u64, is_repaired: bool) {
        *if is_repaired { &mut self.repaired } else { &mut self.unrepaired } += count;
        self.loss = 1.0 - (1.0 - self.loss) * (1.0 - 1.0 / LOSS_MEMORY).powf(count as f64);
    }
}

#[derive(Default)]
pub struct LinkReceiver {
    /// One more than the highest number, which here does not wrap. It is zero at first.
    next: u64,
    seen: ReplayWindow,
    /// Each hole's number, and when it was found. Sorted.
    holes: VecDeque<(u64, Time)>,
    /// As of the newest datagram. `wait` is zero if no repair can be had.
    patience: Patience,
    bytes: u32,
    /// When the newest datagram came, and `bytes` then.
    newest: (Time, u32),
    unreported: u32,
    reported_at: Time,
    report_at: Option<Time>,
    /// When the stream counts as silent, while the sender has promised more.
    silent_at: Option<Time>,
    is_silent: bool,
    shedding_until: Time,
    stats: LinkStats,
}

impl LinkReceiver {
    /// Notes any authentic datagram of the data lane.
    #[inline]
    pub fn hear(&mut self, now: Time) {
        (self.silent_at, self.is_silent) = (self.silent_at.map(|_| now + SILENCE), false);
    }

    /// Takes a numbered datagram of `length` bytes, unless it is a duplicate or a repeat that comes
    /// too late.
    #[inline]
    pub fn accept(
        &mut self,
        (now, patience): (Time, Patience),
        sequence: Sequence,
        length: usize,
    ) -> Option<Holes> {
        let has_time = sequence.is_kept && patience.round_trip + ASK_INTERVAL < patience.wait;
        self.patience = if has_time { patience } else { Patience::default() };
        self.bytes = self.bytes.wrapping_add((length + OVERHEAD) as u32);
        let mut lead = sequence.number.wrapping_sub(self.next as u32).cast_signed();
        if !sequence.is_repeat && (self.next == 0 || !(-MAX_BEHIND..MAX_AHEAD).contains(&lead)) {
            lead = self.restart(sequence.number);
        }
        let number = self.next.saturating_add_signed(lead.into());
        self.expire(now);
        let oldest =
            |holes: &VecDeque<(u64, Time)>| holes.front().map_or(number, |hole| hole.0.min(number));
        if lead >= 0 && !sequence.is_repeat {
            self.advance(now, number, sequence);
        } else if let Ok(index) = self.holes.binary_search_by_key(&number, |hole| hole.0) {
            self.holes.remove(index);
            self.seen.admit(number);
            match sequence.is_repeat {
                true => self.stats.count_lost(1, true),
                false => self.stats.count_received(),
            }
        } else if sequence.is_repeat || !self.seen.admit(number) {
            return None;
        }
        let wait = self.patience.wait.as_millis() as u16;
        Some(Holes { own: number as u16, oldest: oldest(&self.holes) as u16, wait })
    }

    /// Starts again for a new sender. Returns how far `number` is from its first.
    #[cold]
    fn restart(&mut self, number: u32) -> i32 {
        let lost = Some(number % FIRST_NUMBER_STEP).filter(|lost| *lost <= MAX_LOST_AT_START);
        let lost = lost.unwrap_or(0);
        (self.next, self.seen) = (1 << 32 | u64::from(number - lost), ReplayWindow::default());
        self.holes.clear();
        lost.cast_signed()
    }

    /// Takes the newest datagram.
    #[inline]
    fn advance(&mut self, now: Time, number: u64, sequence: Sequence) {
        let first_hole = self.next.max(number - WINDOW);
        let has_new_holes = first_hole < number;
        if has_new_holes {
            self.stats.count_lost(first_hole - self.next, false);
            self.holes.extend((first_hole..number).map(|hole| (hole, now)));
        }
        (self.next, self.newest) = (number + 1, (now, self.bytes));
        self.expire(now);
        self.seen.admit(number);
        self.stats.count_received();
        self.silent_at = sequence.promises_more.then(|| now + SILENCE);
        self.shedding_until = if sequence.is_shedding { now + SHEDDING_TIME } else { now };
        self.unreported += 1;
        let at = match self.unreported {
            MANY.. => now,
            _ if has_new_holes && !self.patience.wait.is_zero() => now + REORDER_TIME,
            FEW.. => self.reported_at + BUSY_INTERVAL,
            _ => self.reported_at + SLOW_INTERVAL,
        };
        self.report_at = Some(self.report_at.map_or(at, |old| old.min(at)));
    }

    fn hole_time(&self) -> Duration {
        self.patience.wait.max(MIN_HOLE_TIME)
    }

    /// Gives up the holes that are too old.
    #[inline]
    fn expire(&mut self, now: Time) {
        let (lifetime, next) = (self.hole_time(), self.next);
        let is_over = |hole: &mut (u64, Time)| hole.1 + lifetime <= now || hole.0 + WINDOW < next;
        while self.holes.pop_front_if(is_over).is_some() {
            self.stats.count_lost(1, false);
        }
    }

    /// The holes whose repair would still come in time, as distances below `next`.
    fn missing(&self, now: Time) -> Vec<Range<u16>> {
        let Patience { wait, round_trip } = self.patience;
        let mut ranges = Vec::<Range<u16>>::new();
        for (number, _) in self.holes.iter().filter(|hole| now + round_trip < hole.1 + wait) {
            let (distance, is_full) = ((self.next - number) as u16, ranges.len() == Report::RANGES);
            match ranges.last_mut() {
                Some(range) if range.start == distance + 1 => range.start = distance,
                _ if is_full => break,
                _ => ranges.push(distance..distance + 1),
            }
        }
        ranges
    }

    /// Acts on the timers, and returns a report if one is due.
    pub fn poll(&mut self, now: Time) -> Option<Report> {
        self.expire(now);
        if let Some(at) = self.silent_at.take_if(|at| *at <= now) {
            self.is_silent = now - at < OWN_STALL;
            self.silent_at = (!self.is_silent).then(|| now + OWN_STALL * 2);
        }
        self.report_at.take_if(|at| *at <= now)?;
        let (missing, (arrived_at, bytes)) = (self.missing(now), self.newest);
        (self.reported_at, self.unreported) = (now, 0);
        self.report_at = (!missing.is_empty()).then(|| now + ASK_INTERVAL);
        Some(Report {
            next: self.next as u32,
            clock: arrived_at.as_micros() as u32,
            bytes,
            missing,
        })
    }

    /// When to call [`poll`](Self::poll).
    #[inline]
    pub fn deadline(&self) -> Time {
        let give_up_at = self.holes.front().map(|hole| hole.1 + self.hole_time());
        [self.report_at, self.silent_at, give_up_at]
            .into_iter()
            .flatten()
            .fold(Time::NEVER, Time::min)
    }

    /// How many datagrams are missing.
    pub fn holes(&self) -> usize {
        self.holes.len()
    }

    /// Whether a stream has broken off, and nothing has come since.
    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// Whether the peer drops data for this router, because the line is full.
    pub fn is_starved(&self, now: Time) -> bool {
        now < self.shedding_until
    }

    pub fn stats(&self) -> LinkStats {
        self.stats
    }
}
