//! What waits for a full line. Flows take turns by deficit round robin, and a flow that sends more
//! than its share loses whole datagrams: a fragment shares the fate of its first.

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::history::Class;
use super::{MAX_AGE, Outgoing};
use crate::types::Time;
use crate::wire::mesh::Content;

/// The bytes that a flow gets in each round.
const QUANTUM: isize = 1500;
/// The longest wait of a repeat, and of a packet whose flow has had a backlog for [`MAX_AGE`]. A
/// shorter backlog is a burst, which passes whole.
const SHORT_WAIT: Duration = Duration::from_millis(100);

pub enum Item {
    Packet(Content, Box<[u8]>),
    /// The number and the length of a datagram to send again.
    Repeat(u32, usize),
}

pub struct Waiting {
    pub item: Item,
    pub class: Class,
    since: Time,
    continues: bool,
}

impl Waiting {
    fn length(&self) -> usize {
        match &self.item {
            Item::Packet(_, bytes) => bytes.len(),
            Item::Repeat(_, length) => *length,
        }
    }

    fn memory(&self) -> usize {
        self.length() + size_of::<Self>()
    }
}

struct Flow {
    waiting: VecDeque<Waiting>,
    memory: usize,
    deficit: isize,
    since: Time,
    /// Whether the last packet was dropped: as it came, and as its turn came.
    has_refused: bool,
    has_dropped: bool,
}

impl Flow {
    fn is_stale(&self, now: Time, first: &Waiting) -> bool {
        let is_late = now - first.since > SHORT_WAIT;
        match first.item {
            Item::Repeat(..) => is_late,
            Item::Packet(..) if first.continues => self.has_dropped,
            Item::Packet(..) => is_late && now - self.since >= MAX_AGE,
        }
    }
}

#[derive(Default)]
pub struct FairQueue {
    flows: FxHashMap<u32, Flow>,
    round: VecDeque<u32>,
    memory: usize,
    /// The packets that were dropped, and that the sender has yet to count.
    pub dropped: u64,
}

impl FairQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.round.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Adds a packet to a queue of at most `limit` bytes, or drops it. The second half of those is
    /// kept for the flows that hold less than the others.
    pub fn offer(&mut self, now: Time, packet: Outgoing, limit: usize) {
        let (Outgoing { content, bytes, flow, tos, continues }, count) = (packet, self.flows.len());
        let has_room = self.memory < limit
            && self.flows.get_mut(&flow).is_none_or(|own| {
                if !continues {
                    own.has_refused = self.memory >= limit / 2 && own.memory * count >= self.memory;
                }
                !own.has_refused
            });
        match has_room {
            true => {
                self.push(now, Class { flow, tos }, Item::Packet(content, bytes.into()), continues)
            }
            false => self.dropped += 1,
        }
    }

    /// A repeat goes before its flow's packets.
    pub fn push(&mut self, now: Time, class: Class, item: Item, continues: bool) {
        let flow = self.flows.entry(class.flow).or_insert_with(|| {
            self.round.push_back(class.flow);
            let (waiting, memory, has_refused, has_dropped) = Default::default();
            Flow { waiting, memory, deficit: QUANTUM, since: now, has_refused, has_dropped }
        });
        let waiting = Waiting { item, class, since: now, continues };
        flow.memory += waiting.memory();
        self.memory += waiting.memory();
        match waiting.item {
            Item::Packet(..) => flow.waiting.push_back(waiting),
            Item::Repeat(..) => flow.waiting.push_front(waiting),
        }
    }

    /// Takes the item whose turn it is, if that `is_wanted`. What has waited too long is dropped.
    pub fn pop_if(&mut self, now: Time, is_wanted: impl Fn(&Waiting) -> bool) -> Option<Waiting> {
        loop {
            let key = *self.round.front()?;
            let flow = self.flows.get_mut(&key)?;
            if flow.deficit <= 0 {
                flow.deficit += QUANTUM;
                self.round.rotate_left(1);
                continue;
            }
            let is_stale = flow.is_stale(now, flow.waiting.front()?);
            let first = flow.waiting.pop_front_if(|first| is_stale || is_wanted(first))?;
            if matches!(first.item, Item::Packet(..)) {
                flow.has_dropped = is_stale;
                self.dropped += u64::from(is_stale);
            }
            flow.memory -= first.memory();
            self.memory -= first.memory();
            flow.deficit -= if is_stale { 0 } else { first.length().cast_signed() };
            if flow.waiting.is_empty() {
                self.flows.remove(&key);
                self.round.pop_front();
            }
            if !is_stale {
                return Some(first);
            }
        }
    }
}
