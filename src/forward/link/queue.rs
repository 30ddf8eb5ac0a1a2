//! What waits for a full line. Flows take turns by deficit round robin, and a flow that sends more
//! than its share loses whole packets.

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::MAX_AGE;
use super::history::Class;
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

    /// Whether a flow may add a packet to a queue of at most `limit` bytes. The second half of
    /// those is kept for the flows that hold less than the others.
    pub fn admits(&self, flow: u32, limit: usize) -> bool {
        let own = self.flows.get(&flow).map_or(0, |flow| flow.memory);
        self.memory < limit / 2 || self.memory < limit && own * self.flows.len() < self.memory
    }

    /// A repeat goes before its flow's packets.
    pub fn push(&mut self, now: Time, class: Class, item: Item) {
        let flow = self.flows.entry(class.flow).or_insert_with(|| {
            self.round.push_back(class.flow);
            Flow { waiting: VecDeque::new(), memory: 0, deficit: QUANTUM, since: now }
        });
        let waiting = Waiting { item, class, since: now };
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
            let is_burst = now - flow.since < MAX_AGE;
            let is_stale = |first: &Waiting| {
                now - first.since > SHORT_WAIT
                    && !(is_burst && matches!(first.item, Item::Packet(..)))
            };
            let first = flow.waiting.pop_front_if(|first| is_stale(first) || is_wanted(first))?;
            let is_stale = is_stale(&first);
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
            self.dropped += u64::from(matches!(first.item, Item::Packet(..)));
        }
    }
}
