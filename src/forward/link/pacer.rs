//! Finds out whether a link's line is full, and if so, at what rate to send.
//!
//! A link has no limit until data arrives more slowly than it leaves, by more than the path's random
//! loss explains. It then sends at the rate that did arrive, and raises that until the line is full
//! again or the limit no longer matters. Delay alone never sets a limit, since other traffic may
//! cause it.

use std::time::Duration;

use crate::types::Time;

/// A datagram that takes this much longer than the fastest has waited in a queue.
const QUEUE_DELAY: Duration = Duration::from_millis(25);
/// The fastest delay is that of the last one or two windows.
const WINDOW: Duration = Duration::from_secs(10);
/// An interval ends after this many datagrams and the first time, or else after the second. One
/// that is longer than the third holds a pause, and shows no rate.
const INTERVAL_DATAGRAMS: u32 = 8;
const MIN_INTERVAL: Duration = Duration::from_millis(35);
const LONG_INTERVAL: Duration = Duration::from_millis(500);
const MAX_INTERVAL: Duration = Duration::from_secs(2);
/// The share that may be missing beyond the random loss: with a queue, and without one.
const QUEUE_MARGIN: f64 = 0.04;
const POLICER_MARGIN: f64 = 0.2;
/// How many datagrams must be missing beyond that margin. Without a queue, an interval counts as
/// one at most, so that a single burst of loss sets no limit.
const EVIDENCE: f64 = 3.0;
/// A limit that was set without a queue is on trial for this many datagrams.
const TRIAL_DATAGRAMS: f64 = 60.0;
/// The weight of one interval in the estimate of the random loss.
const LOSS_WEIGHT: f64 = 0.1;
/// The share of the rate that is used while the line's queue drains, and for how long at most.
const DRAIN_GAIN: f64 = 0.6;
const MAX_DRAIN: Duration = Duration::from_secs(8);
/// Each round trip raises the rate by a step, which doubles from the first of these to the second.
const MIN_STEP: f64 = 0.01;
const MAX_STEP: f64 = 0.5;
/// In bytes a second.
const MIN_RATE: f64 = 8000.0;
/// A limit is lifted when nothing has had to wait for this long.
const LIFT_AFTER: Duration = Duration::from_secs(2);
/// How much sending time a late timer may catch up on.
const BURST: Duration = Duration::from_millis(10);

/// What both ends know of one datagram.
#[derive(Clone, Copy)]
pub struct Sample {
    pub number: u32,
    pub sent_at: Time,
    pub bytes_sent: u32,
    /// In microseconds of the receiver's clock.
    pub arrived_at: u32,
    pub bytes_arrived: u32,
}

impl Sample {
    /// The one-way delay in microseconds, plus the clocks' unknown offset.
    fn delay(&self) -> u32 {
        self.arrived_at.wrapping_sub(self.sent_at.as_micros() as u32)
    }
}

/// The time between two samples.
struct Interval {
    /// When its first datagram left.
    start: Time,
    datagrams: f64,
    /// In bytes a second.
    rate: f64,
    /// The share of the bytes that were lost.
    loss: f64,
    /// The time of arriving over that of sending. It exceeds one while a queue grows.
    stretch: f64,
    /// By how much the rate of arrival fell short of the rate of sending, as a share.
    shortfall: f64,
}

impl Interval {
    fn between(first: &Sample, last: &Sample) -> Self {
        let sending = (last.sent_at - first.sent_at).as_secs_f64();
        let arriving = f64::from(last.arrived_at.wrapping_sub(first.arrived_at).max(1)) / 1e6;
        let sent = f64::from(last.bytes_sent.wrapping_sub(first.bytes_sent).max(1));
        let arrived = f64::from(last.bytes_arrived.wrapping_sub(first.bytes_arrived)).min(sent);
        Self {
            start: first.sent_at,
            datagrams: last.number.wrapping_sub(first.number).into(),
            rate: arrived / arriving,
            loss: 1.0 - arrived / sent,
            stretch: arriving / sending,
            shortfall: 1.0 - arrived / sent * sending / arriving,
        }
    }
}

/// Tests whether a lower rate ends a loss, as it does a policer's.
struct Trial {
    /// The share that was lost before.
    before: f64,
    datagrams: f64,
    lost: f64,
}

struct Limit {
    /// In bytes a second.
    rate: f64,
    step: f64,
    /// When the rate was set. Only datagrams that left after that show its effect.
    since: Time,
    /// Whether the rate has been raised beyond what is known to arrive.
    is_probing: bool,
    trial: Option<Trial>,
    /// The longest wait in the line's queue that is known, and when that should have drained.
    peak: Duration,
    drain_until: Time,
    /// When the next datagram may leave, and when the last had to wait.
    free_at: Time,
    waited_at: Time,
}

impl Limit {
    /// Slows down from `start`, for a little longer than a queue of this length takes to drain.
    fn drain(&mut self, start: Time, queue: Duration) {
        self.peak = queue;
        self.drain_until =
            start + (queue + QUEUE_DELAY / 2).div_f64(1.0 - DRAIN_GAIN).min(MAX_DRAIN);
    }
}

#[derive(Default)]
pub struct Pacer {
    limit: Option<Limit>,
    last: Option<Sample>,
    was_queued: bool,
    /// The least delay in this window and in the one before.
    least: Option<[u32; 2]>,
    window_end: Time,
    /// The share that the path loses whatever the rate.
    random_loss: f64,
    evidence: f64,
}

impl Pacer {
    /// The limit in bytes a second, if there is one.
    #[inline]
    pub fn rate(&self) -> Option<f64> {
        self.limit.as_ref().map(|limit| limit.rate)
    }

    /// When the next datagram may leave.
    pub fn free_at(&self) -> Time {
        self.limit.as_ref().map_or(Time::ZERO, |limit| limit.free_at)
    }

    #[inline]
    pub fn charge(&mut self, now: Time, bytes: usize) {
        if let Some(limit) = &mut self.limit {
            let rate = limit.rate * if now < limit.drain_until { DRAIN_GAIN } else { 1.0 };
            let earliest = Time::ZERO + (now - Time::ZERO).saturating_sub(BURST);
            limit.free_at =
                limit.free_at.max(earliest) + Duration::from_secs_f64(bytes as f64 / rate);
        }
    }

    /// Notes whether any datagram waits for the limit.
    pub fn note_backlog(&mut self, now: Time, has_backlog: bool) {
        if let Some(limit) = self.limit.as_mut().filter(|_| has_backlog) {
            limit.waited_at = now;
        }
        self.limit.take_if(|limit| now - limit.waited_at > LIFT_AFTER);
    }

    /// How long a datagram has waited in the line's queues.
    fn queue_delay(&mut self, now: Time, delay: u32) -> Duration {
        let beyond = |least: u32| delay.wrapping_sub(least).cast_signed();
        let least = self.least.get_or_insert([delay; 2]);
        if self.window_end <= now {
            let is_recent = now - self.window_end < WINDOW;
            (*least, self.window_end) =
                ([delay, if is_recent { least[0] } else { delay }], now + WINDOW);
        }
        least[0] = if beyond(least[0]) < 0 { delay } else { least[0] };
        Duration::from_micros(beyond(least[0]).max(beyond(least[1])).unsigned_abs().into())
    }

    pub fn add_sample(&mut self, now: Time, sample: Sample) {
        let queue = self.queue_delay(now, sample.delay());
        let first = *self.last.get_or_insert(sample);
        let span = Duration::from_micros(sample.arrived_at.wrapping_sub(first.arrived_at).into());
        let has_enough = sample.number.wrapping_sub(first.number) >= INTERVAL_DATAGRAMS;
        if span < if has_enough { MIN_INTERVAL } else { LONG_INTERVAL } {
            return;
        }
        let is_queued = queue > QUEUE_DELAY;
        let was_queued = std::mem::replace(&mut self.was_queued, is_queued);
        self.last = Some(sample);
        if span > MAX_INTERVAL {
            return;
        }
        let interval = Interval::between(&first, &sample);
        let is_probing = |limit: &Limit| limit.is_probing && limit.waited_at >= interval.start;
        let is_probing = self.limit.as_ref().is_some_and(is_probing);
        // The rate of arrival is the line's only if the line has had no pause.
        if let Some(limit) = self
            .limit
            .as_mut()
            .filter(|limit| !limit.is_probing && interval.start < limit.since && is_queued)
        {
            // These datagrams left before the limit, and show how long the queue had grown.
            limit.drain(limit.since, queue.max(limit.peak));
        } else if is_queued
            && (was_queued || is_probing)
            && self.is_overloaded(&interval, is_probing)
        {
            self.set_limit(now, interval.rate / (1.0 - self.random_loss), None).drain(now, queue);
        } else if self.limit.as_ref().is_some_and(|limit| limit.trial.is_some()) {
            self.continue_trial(&interval);
        } else if !is_queued && has_enough && self.is_policed(&interval) {
            let trial = Trial { before: interval.loss, datagrams: 0.0, lost: 0.0 };
            self.set_limit(now, interval.rate, Some(trial));
        } else {
            self.raise(now, &interval, &sample, queue);
        }
    }

    /// For an interval in which the line had a queue.
    fn is_overloaded(&mut self, interval: &Interval, is_probing: bool) -> bool {
        let shortfall = interval.shortfall - self.random_loss;
        let excess = (shortfall - QUEUE_MARGIN) * interval.datagrams;
        self.evidence = (self.evidence + excess).clamp(0.0, EVIDENCE);
        excess > 0.0 && self.evidence >= EVIDENCE || is_probing && interval.stretch > 1.0 + MIN_STEP
    }

    /// For an interval without a queue.
    fn is_policed(&mut self, interval: &Interval) -> bool {
        let is_heavy = interval.loss > self.random_loss + POLICER_MARGIN;
        let weight = if is_heavy { 0.0 } else { LOSS_WEIGHT };
        self.random_loss += (interval.loss.min(0.5) - self.random_loss) * weight;
        self.evidence = if is_heavy { self.evidence + 1.0 } else { 0.0 };
        self.evidence >= EVIDENCE
    }

    /// A limit that fails its trial is lifted, and the loss counts as random.
    fn continue_trial(&mut self, interval: &Interval) {
        let limit = self.limit.as_mut().filter(|limit| interval.start >= limit.since);
        let Some(Limit { trial: slot, .. }) = limit else { return };
        let ended = slot.take_if(|trial| {
            trial.datagrams += interval.datagrams;
            trial.lost += interval.datagrams * interval.loss;
            trial.datagrams >= TRIAL_DATAGRAMS
        });
        if let Some(Trial { before, datagrams, lost }) = ended {
            self.random_loss = (lost / datagrams).min(0.5);
            self.limit.take_if(|_| lost / datagrams > before / 3.0);
        }
    }

    fn set_limit(&mut self, now: Time, rate: f64, trial: Option<Trial>) -> &mut Limit {
        self.evidence = 0.0;
        self.limit.insert(Limit {
            rate: rate.max(MIN_RATE),
            step: MIN_STEP,
            since: now,
            is_probing: false,
            trial,
            peak: Duration::ZERO,
            drain_until: now,
            free_at: self.free_at(),
            waited_at: now,
        })
    }

    fn raise(&mut self, now: Time, interval: &Interval, sample: &Sample, queue: Duration) {
        let Some(limit) = &mut self.limit else { return };
        // After a stall on the way, the data catches up faster than the stall made it seem to go.
        if interval.rate > limit.rate * (1.0 + MAX_STEP) {
            (limit.rate, limit.drain_until) = (interval.rate, now);
        }
        if interval.start < limit.since.max(limit.drain_until) {
            return;
        }
        if queue > QUEUE_DELAY && !limit.is_probing {
            if queue < limit.peak * 3 / 4 {
                return limit.drain(now, queue);
            }
            // The queue has not drained, so it is not this link's.
            self.least = Some([sample.delay(); 2]);
        }
        (limit.since, limit.is_probing) = (now, true);
        if limit.waited_at >= interval.start {
            let is_filling = queue > QUEUE_DELAY / 4 && interval.stretch > 1.0 + MIN_STEP;
            limit.rate *= 1.0 + if is_filling { MIN_STEP } else { limit.step };
            limit.step = if is_filling { limit.step } else { MAX_STEP.min(limit.step * 2.0) };
        }
    }
}
