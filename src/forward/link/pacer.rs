//! Finds out whether a link's line is full, and if so, at what rate to send.
//!
//! A link has no limit until data arrives more slowly than it leaves, by more than the path's random
//! loss explains. It then tries the rate that did arrive. If the loss goes on, this link is not its
//! cause, and the limit is lifted. If not, the rate is raised until the line is full again or the
//! limit no longer matters. Delay alone never sets a limit, since other traffic may cause it.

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
/// The share that may be missing beyond the random loss: where a queue or a limit shows that the
/// line may be full, and elsewhere.
const MARGIN: f64 = 0.04;
const WIDE_MARGIN: f64 = 0.1;
/// How many datagrams must be missing beyond that margin. Without a queue, an interval counts as
/// one at most, so that a single burst of loss sets no limit.
const EVIDENCE: f64 = 3.0;
/// A new limit is on trial for this many datagrams, or half as many without a loss, or for this long.
const TRIAL_DATAGRAMS: f64 = 60.0;
const TRIAL_TIME: Duration = Duration::from_secs(1);
/// The estimate of the random loss fades within about this time, so that it is tried again.
const LOSS_MEMORY: Duration = Duration::from_secs(20);
/// The share of the rate that is used while the line's queue drains, and for how long at most.
const DRAIN_GAIN: f64 = 0.6;
const MAX_DRAIN: Duration = Duration::from_secs(8);
/// Each round trip raises the rate by a step, which grows from the first of these to the second.
const MIN_STEP: f64 = 0.015;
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

/// Tests whether a lower rate ends the loss.
struct Trial {
    /// The share of lost datagrams above which it does not.
    bound: f64,
    datagrams: f64,
    lost: f64,
}

struct Limit {
    /// In bytes a second: what the line was found to carry, and what is sent now.
    capacity: f64,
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

    /// After a stall on the way, the data comes much faster than the stall made the line seem.
    fn catch_up(&mut self, now: Time, interval: &Interval) {
        if interval.rate > self.rate * (1.0 + MAX_STEP) {
            (self.rate, self.drain_until) = (interval.rate, now);
        }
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
    /// The highest rate of arrival since there has been any evidence.
    best_rate: f64,
}

impl Pacer {
    /// While there is a limit, the line's rate in bytes a second.
    #[inline]
    pub fn capacity(&self) -> Option<f64> {
        self.limit.as_ref().map(|limit| limit.capacity)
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
        self.random_loss *= 1.0 - span.div_duration_f64(LOSS_MEMORY);
        let is_probing = |limit: &Limit| limit.is_probing && limit.waited_at >= interval.start;
        let is_probing = self.limit.as_ref().is_some_and(is_probing);
        // With a queue at both of its ends, an interval's rate of arrival is the line's.
        let is_busy = is_queued && (was_queued || is_probing);
        match &mut self.limit {
            // These datagrams left before the limit, and show how long the queue had grown.
            Some(limit) if limit.trial.is_some() && interval.start < limit.since => {
                if is_queued {
                    limit.drain(limit.since, queue.max(limit.peak));
                }
                limit.catch_up(now, &interval);
            }
            // A queue that still grows shows that the limit is too high.
            Some(_) if is_busy && interval.stretch > 1.0 + MARGIN * 2.0 && !is_probing => {
                self.set_limit(now, &interval, Some(queue))
            }
            Some(Limit { trial: Some(_), .. }) => self.continue_trial(now, &interval),
            _ => match self.is_overloaded(&interval, is_busy, is_probing) {
                true => self.set_limit(now, &interval, is_busy.then_some(queue)),
                false => self.raise(now, &interval, &sample, queue),
            },
        }
    }

    fn is_overloaded(&mut self, interval: &Interval, is_busy: bool, is_probing: bool) -> bool {
        let missing = if is_busy { interval.shortfall } else { interval.loss };
        let margin = if is_busy || is_probing { MARGIN } else { WIDE_MARGIN };
        let excess = (missing - self.random_loss * 1.25 - margin) * interval.datagrams;
        let excess = if is_busy { excess } else { excess.min(1.0) };
        self.best_rate = interval.rate.max(if self.evidence > 0.0 { self.best_rate } else { 0.0 });
        self.evidence = (self.evidence + excess).max(0.0);
        self.evidence >= EVIDENCE || is_busy && is_probing && interval.stretch > 1.0 + MIN_STEP
    }

    /// `queue` is that of a line that was busy throughout the interval.
    fn set_limit(&mut self, now: Time, interval: &Interval, queue: Option<Duration>) {
        let rate = queue.map_or(self.best_rate, |_| interval.rate / (1.0 - self.random_loss));
        let bound = match queue.is_some() || self.limit.is_some() {
            true => self.random_loss + WIDE_MARGIN.max((interval.loss - self.random_loss) / 3.0),
            false => interval.loss / 3.0,
        };
        self.evidence = 0.0;
        let limit = self.limit.insert(Limit {
            capacity: rate.max(MIN_RATE),
            rate: rate.max(MIN_RATE),
            step: MIN_STEP,
            since: now,
            is_probing: false,
            trial: Some(Trial { bound, datagrams: 0.0, lost: 0.0 }),
            peak: Duration::ZERO,
            drain_until: now,
            free_at: self.free_at(),
            waited_at: now,
        });
        queue.into_iter().for_each(|queue| limit.drain(now, queue));
    }

    /// What a trial loses counts as random loss.
    fn continue_trial(&mut self, now: Time, interval: &Interval) {
        let Some(limit) = &mut self.limit else { return };
        limit.catch_up(now, interval);
        let ended = limit.trial.take_if(|trial| {
            trial.datagrams += interval.datagrams;
            trial.lost += interval.datagrams * interval.loss;
            let enough = if trial.lost < 0.5 { TRIAL_DATAGRAMS / 2.0 } else { TRIAL_DATAGRAMS };
            trial.datagrams >= enough || interval.start - limit.since >= TRIAL_TIME
        });
        if let Some(Trial { bound, datagrams, lost }) = ended {
            let loss = lost / datagrams.max(1.0);
            self.random_loss = loss.min(0.9);
            self.limit.take_if(|_| loss > bound);
        }
    }

    fn raise(&mut self, now: Time, interval: &Interval, sample: &Sample, queue: Duration) {
        let Some(limit) = &mut self.limit else { return };
        limit.catch_up(now, interval);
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
            let is_clear = queue < QUEUE_DELAY / 8 && interval.loss == 0.0 && limit.step > MIN_STEP;
            let growth = if is_clear { 4.0 } else { 2.0 };
            limit.step = if is_filling { limit.step } else { MAX_STEP.min(limit.step * growth) };
        }
    }
}
