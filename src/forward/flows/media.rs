//! Recognises RTP and MPEG-TS in a flow's datagrams, and keeps the count of what is missing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{mpegts, rtp};
use crate::types::Time;

/// How many senders' sockets or RTP sources are followed in one flow.
const MAX_SOURCES: usize = 4;
/// After such a pause a transport stream may have restarted, and its counters say nothing.
const MAX_PAUSE: Duration = Duration::from_millis(500);
/// The seconds that are remembered, and the ages of those that every router's window covers.
const SECONDS: u64 = 16;
const SETTLED: std::ops::RangeInclusive<u64> = 3..=12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Rtp,
    Mpegts,
    Udp,
    Other,
}

/// What a stream's own numbers show to be missing, in packets of RTP or of MPEG-TS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Losses {
    pub total: u64,
    /// In the last 16 s.
    pub recent: u64,
    /// In the ten seconds in the middle of those. Routers' clocks and readings differ, and what one
    /// counts here, another that lacks the same packets has in `recent`.
    pub settled: u64,
    /// How many of the ten had a loss, and how many packets came in them.
    pub lossy_seconds: u8,
    pub received: u64,
}

impl Losses {
    /// Whether this is more than one outage.
    pub fn is_lasting(&self) -> bool {
        self.lossy_seconds >= 2
    }

    /// The share of the ten seconds' packets that these `missing` ones are.
    pub fn percent(&self, missing: u64) -> f64 {
        let all = self.received.saturating_add(self.settled).max(1);
        (missing as f64 * 1e4 / all as f64).round() / 100.0
    }
}

/// The place of some bytes in a datagram's UDP payload.
#[derive(Clone, Copy)]
pub struct Part {
    pub offset: usize,
    pub is_last: bool,
}

impl Part {
    pub const WHOLE: Self = Self { offset: 0, is_last: true };
}

/// An RTP packet whose first fragment has come. It counts as received once all of its bytes have.
struct Incomplete {
    port: u16,
    header: rtp::Header,
    bytes: usize,
    /// Known once the last fragment has come.
    length: Option<usize>,
}

enum Counter {
    Rtp(u32, rtp::Source),
    Mpegts(mpegts::Stream),
}

/// A sender that restarts has another port or SSRC, and so becomes another source.
struct Source {
    port: u16,
    seen_at: Time,
    counter: Counter,
}

impl Source {
    fn kind(&self) -> Option<Kind> {
        match &self.counter {
            Counter::Rtp(_, source) => source.is_confirmed().then_some(Kind::Rtp),
            Counter::Mpegts(stream) => stream.is_confirmed().then_some(Kind::Mpegts),
        }
    }
}

#[derive(Default)]
pub struct Media {
    sources: Vec<Source>,
    incomplete: Option<Incomplete>,
    /// That of the source which was confirmed last.
    pub kind: Option<Kind>,
    total: u64,
    /// The packets that came and that were missing in each second, up to `second`.
    history: [(u32, u32); SECONDS as usize],
    second: u64,
}

impl Media {
    /// Whether a flow with this datagram needs a `Media`. The search for a packet that starts in
    /// the middle is slow, and made only `thoroughly`.
    #[inline]
    pub fn may_be(payload: &[u8], thoroughly: bool) -> bool {
        rtp::Header::parse(payload).is_some()
            || mpegts::is_aligned(payload)
            || thoroughly && mpegts::find_start(payload).is_some()
    }

    /// Whether every datagram is needed, whatever it looks like.
    #[inline]
    pub fn is_following(&self) -> bool {
        let is_likely = |source: &Source| matches!(&source.counter, Counter::Mpegts(stream) if stream.is_likely());
        self.kind.is_some() || self.incomplete.is_some() || self.sources.iter().any(is_likely)
    }

    /// Takes the next numbers as they come, since this router has not asked for those before.
    pub fn forgive(&mut self) {
        self.sources.clear();
    }

    /// Takes a datagram from this source port, or one of its fragments. To a transport stream, those
    /// are only more places where it is cut.
    pub fn receive(&mut self, now: Time, port: u16, payload: &[u8], part: Part) {
        let header = self.completed_header(port, payload, part);
        // A first fragment that looks like RTP is taken for nothing else.
        let may_be_new = header.is_some() || part.offset == 0 && self.incomplete.is_none();
        let known = self.sources.iter_mut().find(|source| {
            source.port == port
                && match source.counter {
                    Counter::Rtp(ssrc, _) => header.is_some_and(|header| header.ssrc == ssrc),
                    Counter::Mpegts(_) => true,
                }
        });
        let source = match known {
            Some(source) => source,
            None if may_be_new => return self.add(now, port, header, payload),
            None => return,
        };
        let pause = now - std::mem::replace(&mut source.seen_at, now);
        let counts = match (&mut source.counter, header) {
            (Counter::Rtp(_, rtp), Some(header)) => (1, rtp.receive(now, header)),
            (Counter::Rtp(..), None) => return,
            (Counter::Mpegts(stream), _) => {
                if pause > MAX_PAUSE {
                    stream.forget();
                }
                stream.receive(payload)
            }
        };
        if let Some(kind) = source.kind() {
            self.kind = Some(kind);
            self.count(now, counts);
        }
    }

    /// The header of the RTP packet that these bytes complete.
    #[inline]
    fn completed_header(&mut self, port: u16, payload: &[u8], part: Part) -> Option<rtp::Header> {
        if part.offset == 0 {
            let begin = |header| Incomplete { port, header, bytes: 0, length: None };
            self.incomplete = rtp::Header::parse(payload).map(begin);
        }
        let packet = self.incomplete.as_mut().filter(|packet| packet.port == port)?;
        packet.bytes += payload.len();
        packet.length = packet.length.or(part.is_last.then_some(part.offset + payload.len()));
        self.incomplete
            .take_if(|packet| packet.length == Some(packet.bytes))
            .map(|packet| packet.header)
    }

    fn add(&mut self, now: Time, port: u16, header: Option<rtp::Header>, payload: &[u8]) {
        // RTP that carries MPEG-TS has its first packet after the header.
        let is_mpegts = mpegts::is_aligned(payload)
            || header.is_none() && mpegts::find_start(payload).is_some();
        let counter = match (is_mpegts, header) {
            (true, _) => {
                let mut stream = mpegts::Stream::default();
                stream.receive(payload);
                Counter::Mpegts(stream)
            }
            (false, Some(header)) => Counter::Rtp(header.ssrc, rtp::Source::new(now, header)),
            (false, None) => return,
        };
        let source = Source { port, seen_at: now, counter };
        if self.sources.len() < MAX_SOURCES {
            self.sources.reserve_exact(1);
            self.sources.push(source);
        } else if let Some(weakest) = self.sources.iter_mut().min_by_key(|source| source.seen_at)
            // Sources that took turns in one place would never be confirmed.
            && now - weakest.seen_at > MAX_PAUSE
        {
            *weakest = source;
        }
    }

    fn count(&mut self, now: Time, (received, missing): (u64, i64)) {
        let second = (now - Time::ZERO).as_secs().max(self.second);
        let index = |second: u64| (second % SECONDS) as usize;
        (self.second + 1..=second)
            .take(SECONDS as usize)
            .for_each(|past| self.history[index(past)] = (0, 0));
        self.second = second;
        let (came, lost) = &mut self.history[index(second)];
        (*came, *lost) =
            (came.saturating_add(received as u32), lost.saturating_add(missing.max(0) as u32));
        self.total = self.total.saturating_add_signed(missing);
        if missing < 0 {
            let mut latest = (0..SECONDS).map(|age| index(second + SECONDS - age));
            if let Some(at) = latest.find(|at| self.history[*at].1 > 0) {
                self.history[at].1 -= 1;
            }
        }
    }

    pub fn losses(&self, now: Time) -> Option<Losses> {
        let mut losses = Losses { total: self.total, ..Losses::default() };
        let now = (now - Time::ZERO).as_secs().max(self.second);
        for second in now.saturating_sub(SECONDS - 1)..=self.second {
            let (came, lost) = self.history[(second % SECONDS) as usize];
            losses.recent += u64::from(lost);
            if SETTLED.contains(&(now - second)) {
                losses.settled += u64::from(lost);
                losses.received += u64::from(came);
                losses.lossy_seconds += u8::from(lost > 0);
            }
        }
        self.kind.map(|_| losses)
    }

    /// That of the RTP source which was heard last, in seconds.
    pub fn jitter(&self) -> Option<f64> {
        let jitters = self.sources.iter().filter_map(|source| match &source.counter {
            Counter::Rtp(_, rtp) => Some((source.seen_at, rtp.jitter()?)),
            Counter::Mpegts(_) => None,
        });
        jitters.max_by_key(|(seen_at, _)| *seen_at).map(|(_, jitter)| jitter)
    }
}
