//! Round trips: those of this router's links, and those that it asks its peers to measure.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Mesh;
use crate::types::Time;
use crate::wire::mesh::{MeshMessage, MeshRecord, PeerId};

/// A round trip is the least of the samples in the last few windows that have any, so that neither
/// queues nor a wobble show in it.
const WINDOW: Duration = Duration::from_secs(4);
const WINDOWS: usize = 8;
/// A link's first samples may all have waited behind its handshake, so decisions wait this long.
const SETTLING: Duration = Duration::from_millis(100);
/// A sample has waited in a queue if it exceeds twice the round trip by this much. A line is full
/// when this many in a row have.
const QUEUE_DELAY: Duration = Duration::from_millis(50);
const QUEUED_SAMPLES: u8 = 6;
/// How long a peer on a full line is not taken as a site's leader.
const AVOID_TIME: Duration = Duration::from_secs(600);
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
    /// How many of the last samples have waited in a queue.
    queued: u8,
    is_echo_due: bool,
}

impl RoundTrip {
    pub fn add(&mut self, now: Time, sample: Duration) {
        if self.get().is_none() {
            self.first_at = now;
        }
        self.is_echo_due = false;
        let has_waited = self.get().is_some_and(|least| sample > least * 2 + QUEUE_DELAY);
        self.queued = if has_waited { self.queued.saturating_add(1) } else { 0 };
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

    pub fn note_probe(&mut self) {
        self.is_echo_due = true;
    }

    /// Whether more samples must show if the line is full, which would also drop many probes.
    pub fn is_in_doubt(&self) -> bool {
        self.is_echo_due || (1..QUEUED_SAMPLES).contains(&self.queued)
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
    /// The peers on full lines, and until when they are avoided.
    avoided: BTreeMap<PeerId, Time>,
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
            question.answer = round_trip.map_or(Delay::NoLink, Delay::RoundTrip);
            question.ask_at = now + question.recheck;
            question.recheck = LAST_RECHECK.min(question.recheck * 2);
        }
    }

    /// Forgets the answers that nobody has wanted for long.
    pub fn expire(&mut self, now: Time) {
        self.asked.retain(|_, question| now < question.ask_at + LAST_RECHECK);
        self.avoided.retain(|_, until| now < *until);
    }
}

impl Mesh {
    /// The round trip of the link with a peer, once it is fit for decisions.
    pub fn round_trip(&self, peer: PeerId) -> Option<Duration> {
        self.peers.get(&peer)?.round_trip.settled()
    }

    /// Whether the line between this router and a peer is full.
    pub fn is_queued(&self, peer: PeerId) -> bool {
        self.peers.get(&peer).is_some_and(|peer| peer.round_trip.queued >= QUEUED_SAMPLES)
    }

    /// Keeps a peer from leading this router's site for a while. Its queue empties once it does not.
    pub fn avoid(&mut self, now: Time, peer: PeerId) {
        self.measurements.avoided.insert(peer, now + AVOID_TIME);
    }

    pub fn avoids(&self, peer: PeerId) -> bool {
        self.measurements.avoided.contains_key(&peer)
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
