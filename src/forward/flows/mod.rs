//! A shard's bounded table of flows, with their rates and the losses that their own numbers show.

mod media;
mod mpegts;
mod rtp;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

pub use media::{Kind, Losses, Part};

use self::media::Media;
use super::reason::DropReason;
use crate::types::{IfId, Time};

/// A flow is forgotten after this much silence, and has no rate after the second time.
const LIFETIME: Duration = Duration::from_secs(60);
const IDLE: Duration = Duration::from_secs(5);
/// A rate is the mean over one to two of these.
const RATE_STEP: Duration = Duration::from_secs(2);
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FlowKey {
    pub group: IpAddr,
    /// The UDP destination port.
    pub port: Option<u16>,
    pub source: IpAddr,
}

/// What the router does with a flow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Forwarded,
    /// It goes to the core in IP-in-IP.
    Wrapped,
    Dropped(DropReason),
}

/// How a run of a flow's packets has come, and where it goes.
#[derive(Clone, Copy)]
pub struct Passage {
    /// `None` for IP-in-IP.
    pub arrival: Option<IfId>,
    pub fate: Fate,
    /// The table's count of new trees for this group. After a change, a gap is no loss.
    pub joins: u8,
}

/// A flow's counts at one time.
#[derive(Clone, Copy)]
struct Mark {
    at: Time,
    packets: u64,
    bytes: u64,
}

pub struct Flow {
    passage: Passage,
    start: Time,
    /// The last two marks that rates are taken from, and the current one.
    marks: [Mark; 3],
    media: Option<Box<Media>>,
}

impl Flow {
    /// Counts packets with their bytes from the IP header on.
    #[inline]
    pub fn add(&mut self, packets: u64, bytes: u64) {
        self.marks[2].packets += packets;
        self.marks[2].bytes += bytes;
    }

    /// Looks into a UDP payload from this source port, or into a fragment of one, before it is counted.
    #[inline]
    pub fn inspect(&mut self, port: u16, payload: &[u8], part: Part) {
        let Mark { at, packets, .. } = self.marks[2];
        let is_known = self.media.as_deref().is_some_and(Media::is_following);
        if is_known || Media::may_be(payload, packets < 16 || packets % 256 < 2) {
            self.media.get_or_insert_default().receive(at, port, payload, part);
        }
    }

    /// Packets and bits a second.
    fn rates(&self, now: Time) -> [f64; 2] {
        let [base, _, last] = self.marks;
        let seconds = if now - last.at > IDLE {
            f64::INFINITY
        } else {
            (now - base.at).as_secs_f64().max(0.5)
        };
        [last.packets - base.packets, (last.bytes - base.bytes) * 8]
            .map(|count| count as f64 / seconds)
    }

    fn view(&self, now: Time, key: FlowKey) -> FlowView {
        let ([packets_per_second, bits_per_second], media) =
            (self.rates(now), self.media.as_deref());
        let plain = if key.port.is_some() { Kind::Udp } else { Kind::Other };
        FlowView {
            key,
            kind: media.and_then(|media| media.kind).unwrap_or(plain),
            arrival: self.passage.arrival.map(|id| id.0),
            is_wrapped: self.passage.fate == Fate::Wrapped,
            dropped: if let Fate::Dropped(reason) = self.passage.fate {
                Some(reason.name().into())
            } else {
                None
            },
            age: (now - self.start).as_secs(),
            packets: self.marks[2].packets,
            bytes: self.marks[2].bytes,
            packets_per_second: (packets_per_second * 10.0).round() / 10.0,
            bits_per_second: bits_per_second.round() as u64,
            losses: media.and_then(|media| media.losses(now)),
            jitter_ms: media.and_then(Media::jitter).map(|seconds| (seconds * 1e5).round() / 100.0),
        }
    }
}

/// One flow as one router sees it. It travels to other routers as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowView {
    pub key: FlowKey,
    pub kind: Kind,
    /// The id of the interface by which it comes, unless it comes in IP-in-IP.
    pub arrival: Option<u16>,
    /// Whether it leaves for the core in IP-in-IP.
    pub is_wrapped: bool,
    /// The reason, if it goes nowhere.
    pub dropped: Option<std::borrow::Cow<'static, str>>,
    /// For how many seconds it has been watched.
    pub age: u64,
    pub packets: u64,
    pub bytes: u64,
    pub packets_per_second: f64,
    pub bits_per_second: u64,
    pub losses: Option<Losses>,
    pub jitter_ms: Option<f64>,
}

impl FlowView {
    /// How many packets this router lacks that the router before it surely had. The two readings
    /// must be less than 2 s apart.
    pub fn lost_since(&self, before: &Self) -> u64 {
        let has_watched =
            before.age.saturating_add(1) >= self.age.min(16) && before.kind == self.kind;
        let losses = self.losses.zip(before.losses).filter(|_| has_watched);
        losses.map_or(0, |(own, theirs)| own.settled.saturating_sub(theirs.recent))
    }
}

#[derive(Default)]
pub struct Flows {
    /// Boxed, so that the sweep of a full table copies little.
    flows: FxHashMap<FlowKey, Box<Flow>>,
    limit: usize,
    sweep_at: Time,
    /// When a flow last found no room.
    refused_at: Option<Time>,
}

impl Flows {
    /// Zero turns the table off.
    pub fn set_limit(&mut self, limit: usize) {
        if limit < self.flows.len() {
            self.flows = FxHashMap::default();
        }
        self.limit = limit;
    }

    /// The entry in which to count a run, unless there is no room or the run is a stray copy.
    #[inline]
    pub fn enter(&mut self, now: Time, key: FlowKey, passage: Passage) -> Option<&mut Flow> {
        if self.limit == 0 || self.flows.len() >= self.limit && !self.has_room_for(now, &key) {
            return None;
        }
        let marks = [Mark { at: now, packets: 0, bytes: 0 }; 3];
        let new = || Flow { passage, start: now, marks, media: None };
        let flow = &mut **self.flows.entry(key).or_insert_with(|| new().into());
        let [_, middle, last] = flow.marks;
        if matches!(passage.fate, Fate::Dropped(_))
            && passage.arrival != flow.passage.arrival
            && now - last.at < SECOND
        {
            return None;
        }
        if now - last.at > LIFETIME {
            *flow = new();
        } else if now - middle.at >= RATE_STEP {
            let current = Mark { at: now, ..last };
            flow.marks = [if now - last.at > IDLE { current } else { middle }, current, current];
        }
        if passage.joins != flow.passage.joins
            && let Some(media) = &mut flow.media
        {
            media.forgive();
        }
        (flow.passage, flow.marks[2].at) = (passage, now.max(last.at));
        Some(flow)
    }

    /// Once a second, a full table drops its quietest eighth. A flow's chance to get one of those
    /// places grows with its rate, and a busy one then keeps it.
    fn has_room_for(&mut self, now: Time, key: &FlowKey) -> bool {
        if self.flows.contains_key(key) {
            return true;
        }
        self.make_room(now);
        if self.flows.len() >= self.limit {
            self.refused_at = Some(now);
        }
        self.flows.len() < self.limit
    }

    fn make_room(&mut self, now: Time) {
        if now < self.sweep_at {
            return;
        }
        self.sweep_at = now + SECOND;
        self.flows.retain(|_, flow| now - flow.marks[2].at <= LIFETIME);
        let excess = (self.flows.len() + self.limit.div_ceil(8)).saturating_sub(self.limit);
        let mut rates = Vec::from_iter(self.flows.values().map(|flow| flow.rates(now)[1]));
        let Some(last) = excess.checked_sub(1) else { return };
        let (quieter, &mut threshold, _) = rates.select_nth_unstable_by(last, f64::total_cmp);
        let mut ties = 1 + quieter.iter().filter(|rate| **rate == threshold).count();
        let kept = self.flows.drain().filter(|(_, flow)| match flow.rates(now)[1] {
            rate if rate == threshold && ties > 0 => {
                ties -= 1;
                false
            }
            rate => rate >= threshold,
        });
        // Removing them one by one would leave marks in the hash table, which would then double.
        let kept = Vec::from_iter(kept);
        self.flows.extend(kept);
        self.refused_at = Some(now);
    }

    /// Whether a flow was left out in the last minute.
    pub fn is_full(&self, now: Time) -> bool {
        self.refused_at.is_some_and(|at| now - at < LIFETIME)
    }

    /// The flows of one group or of all.
    pub fn read(&self, now: Time, group: Option<IpAddr>) -> impl Iterator<Item = FlowView> {
        let wanted = self.flows.iter().filter(move |(key, flow)| {
            group.is_none_or(|group| key.group == group) && now - flow.marks[2].at <= LIFETIME
        });
        wanted.map(move |(key, flow)| flow.view(now, *key))
    }
}
