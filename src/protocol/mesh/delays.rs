//! Round trips: those of this router's links, and those that it asks its peers to measure.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Mesh;
use crate::types::Time;
use crate::wire::mesh::{LinkUse, MeshMessage, MeshRecord, PeerId};

/// A round trip is the least of the samples in the last few windows that have any, so that neither
/// queues nor a wobble show in it.
const WINDOW: Duration = Duration::from_secs(4);
const WINDOWS: usize = 8;
/// A link's first samples may all have waited behind its handshake, so decisions wait this long.
const SETTLING: Duration = Duration::from_millis(100);
/// A sample that exceeds the round trip by this much has waited in a queue. It adds to the link's
/// score, from which any other sample takes one: a paced line's queue comes and goes.
const QUEUE_DELAY: Duration = Duration::from_millis(15);
const QUEUED_SCORE: u8 = 4;
const FULL_SCORE: u8 = 12;
/// How long a router passes no flows on by choice, once its line was full. It is not while it does not.
const FULL_TIME: Duration = Duration::from_secs(600);
/// How long a peer tries to make the link that it is asked to measure.
const PATIENCE: Duration = Duration::from_millis(2500);
const RETRY: Duration = Duration::from_secs(1);
/// An answer is checked again after the first time, which doubles up to the second.
const FIRST_RECHECK: Duration = Duration::from_secs(5);
const LAST_RECHECK: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct RoundTrip {
    /// Each window's least sample, the newest first.
    least: [Option<Duration>; WINDOWS],
    window_end: Time,
    first_at: Time,
    is_settled: bool,
    latest: Option<Duration>,
    queue_score: u8,
}

impl RoundTrip {
    pub fn add(&mut self, now: Time, sample: Duration) {
        if self.get().is_none() {
            self.first_at = now;
        }
        self.latest = Some(sample);
        self.queue_score = match self.get().is_some_and(|least| sample > least + QUEUE_DELAY) {
            true => (self.queue_score + QUEUED_SCORE).min(FULL_SCORE + QUEUED_SCORE),
            false => self.queue_score.saturating_sub(1),
        };
        if self.window_end <= now {
            self.least.rotate_right(1);
            (self.least[0], self.window_end) = (None, now + WINDOW);
        }
        self.least[0] = Some(self.least[0].map_or(sample, |least| least.min(sample)));
        self.is_settled |= now - self.first_at >= SETTLING;
    }

    pub fn get(&self) -> Option<Duration> {
        self.least.into_iter().flatten().min()
    }

    /// The last sample, with whatever queue it met.
    pub fn latest(&self) -> Option<Duration> {
        self.latest
    }

    /// The round trip, once it is fit for decisions.
    pub fn settled(&self) -> Option<Duration> {
        self.get().filter(|_| self.is_settled)
    }
}

/// What is known of the path between two other routers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    /// The answer has yet to come.
    Unknown,
    NoLink,
    RoundTrip(Duration),
}

struct Question {
    answer: Delay,
    ask_at: Time,
    recheck: Duration,
}

#[derive(Default)]
pub struct Measurements {
    /// By the peer that was asked, and the router that it was asked about.
    asked: BTreeMap<(PeerId, PeerId), Question>,
    /// The same for the questions to this router, each with its deadline.
    open: BTreeMap<(PeerId, PeerId), Time>,
    /// Until when this router's own line counts as full.
    full_until: Option<Time>,
}

impl Measurements {
    /// The routers with which open questions need a link.
    pub fn targets(&self) -> impl Iterator<Item = PeerId> {
        self.open.keys().map(|(_, target)| *target)
    }

    pub fn take_question(&mut self, now: Time, asker: PeerId, target: PeerId) {
        if self.open.len() < MeshRecord::LINKS {
            self.open.entry((asker, target)).or_insert(now + PATIENCE);
        }
    }

    pub fn take_answer(&mut self, now: Time, pair: (PeerId, PeerId), round_trip: Option<Duration>) {
        if let Some(question) = self.asked.get_mut(&pair) {
            // A link that has come or gone, as in a split of the network, may soon change again.
            if round_trip.is_none() != (question.answer == Delay::NoLink) {
                question.recheck = FIRST_RECHECK;
            }
            question.answer = round_trip.map_or(Delay::NoLink, Delay::RoundTrip);
            question.ask_at = now + question.recheck;
            question.recheck = LAST_RECHECK.min(question.recheck * 2);
        }
    }

    /// Forgets the answers that nobody has wanted for long.
    pub fn expire(&mut self, now: Time) {
        self.asked.retain(|_, question| now < question.ask_at + LAST_RECHECK);
        self.full_until.take_if(|until| *until <= now);
    }
}

impl Mesh {
    /// The round trip of the link with a peer, once it is fit for decisions.
    pub fn round_trip(&self, peer: PeerId) -> Option<Duration> {
        self.peers.get(&peer)?.round_trip.settled()
    }

    /// Whether this router's own line is full, or has lately been.
    pub fn is_line_full(&self) -> bool {
        self.measurements.full_until.is_some()
    }

    /// While data is dropped on some link, a queue on the way to two peers is taken to be this
    /// router's own line's.
    pub(super) fn check_line(&mut self, now: Time) {
        if !self.peers.values().any(|peer| peer.condition.is_strained) {
            return;
        }
        let mut queued = 0;
        for peer in self.peers.values_mut().filter(|peer| peer.liveness.level() >= LinkUse::Watched)
        {
            peer.sample_again();
            queued += usize::from(peer.round_trip.queue_score >= FULL_SCORE);
        }
        if queued >= 2 {
            self.measurements.full_until = Some(now + FULL_TIME);
        }
    }

    /// The round trip from a peer to another router. The peer is asked for it, if that is due.
    pub fn delay(&mut self, now: Time, peer: PeerId, to: PeerId) -> Delay {
        let new = Question { answer: Delay::Unknown, ask_at: now, recheck: FIRST_RECHECK };
        let question = self.measurements.asked.entry((peer, to)).or_insert(new);
        let answer = question.answer;
        if question.ask_at <= now {
            question.ask_at = now + RETRY;
            self.send(peer, MeshMessage::Measure(to));
        }
        answer
    }

    pub(super) fn answer_questions(&mut self, now: Time) {
        let (peers, out) = (&self.peers, &mut self.outbox);
        self.measurements.open.retain(|(asker, target), deadline| {
            let round_trip = peers.get(target).and_then(|peer| peer.round_trip.settled());
            let is_done = round_trip.is_some() || *deadline <= now;
            if let Some(asker) = peers.get(asker).filter(|_| is_done) {
                asker.send(out, [MeshMessage::Measured(*target, round_trip).encode()]);
            }
            !is_done
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_that_has_changed_is_soon_checked_again() {
        let (mut measurements, pair) = (Measurements::default(), (PeerId::new(1), PeerId::new(2)));
        let question =
            Question { answer: Delay::Unknown, ask_at: Time::ZERO, recheck: FIRST_RECHECK };
        measurements.asked.insert(pair, question);
        let mut pause_after = |answer| {
            measurements.take_answer(Time::ZERO, pair, answer);
            measurements.asked[&pair].ask_at - Time::ZERO
        };
        assert_eq!((0..20).map(|_| pause_after(Some(RETRY))).max(), Some(LAST_RECHECK));
        assert_eq!([None, None].map(pause_after), [FIRST_RECHECK, FIRST_RECHECK * 2]);
    }
}
