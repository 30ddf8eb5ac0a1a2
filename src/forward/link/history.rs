//! The datagrams that a link has sent, and that its peer may still ask for.

use std::collections::VecDeque;

use crate::types::Time;

/// A flow's hash and its outer TOS.
#[derive(Clone, Copy, Default)]
pub struct Class {
    pub flow: u32,
    pub tos: u8,
}

pub struct Sent {
    pub at: Time,
    /// The link's count of bytes sent, with this datagram's.
    pub total: u32,
    pub class: Class,
    /// The number of the first datagram that left after this one's last repeat. Once that has
    /// arrived, the repeat is known to be lost.
    pub repeated_before: Option<u32>,
    pub is_queued: bool,
    /// Where its records begin among all that were ever kept.
    start: u64,
    pub length: usize,
}

pub struct History {
    first: u32,
    entries: VecDeque<Sent>,
    records: VecDeque<u8>,
    /// How many bytes have left the front of `records`.
    removed: u64,
}

impl History {
    pub fn new(first: u32) -> Self {
        Self { first, entries: VecDeque::new(), records: VecDeque::new(), removed: 0 }
    }

    /// The number of the next datagram.
    #[inline]
    pub fn next(&self) -> u32 {
        self.first.wrapping_add(self.entries.len() as u32)
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.records.len() + self.entries.len() * size_of::<Sent>()
    }

    #[inline]
    pub fn push(&mut self, (at, total): (Time, u32), class: Class, records: &[u8]) {
        let (start, length) = (self.removed + self.records.len() as u64, records.len());
        let (repeated_before, is_queued) = (None, false);
        self.entries.push_back(Sent {
            at,
            total,
            class,
            repeated_before,
            is_queued,
            start,
            length,
        });
        self.records.extend(records);
    }

    pub fn get(&mut self, number: u32) -> Option<&mut Sent> {
        self.entries.get_mut(number.wrapping_sub(self.first) as usize)
    }

    /// Appends a datagram's records to `out`.
    pub fn copy(&self, number: u32, out: &mut Vec<u8>) {
        if let Some(sent) = self.entries.get(number.wrapping_sub(self.first) as usize) {
            let start = (sent.start - self.removed) as usize;
            out.extend(self.records.range(start..start + sent.length));
        }
    }

    /// Forgets the datagrams before `number`.
    pub fn forget_before(&mut self, number: u32) {
        let count = number.wrapping_sub(self.first) as usize;
        if count <= self.entries.len() {
            self.forget(count);
        }
    }

    /// Forgets the oldest datagrams, until at most `limit` bytes are left.
    #[inline]
    pub fn limit(&mut self, limit: usize) {
        while self.bytes() > limit {
            self.forget(1);
        }
    }

    pub fn forget_older_than(&mut self, is_old: impl Fn(Time) -> bool) {
        self.forget(self.entries.partition_point(|sent| is_old(sent.at)));
    }

    fn forget(&mut self, count: usize) {
        let end = self.entries.get(count).map(|sent| (sent.start - self.removed) as usize);
        let end = end.unwrap_or(self.records.len());
        self.entries.drain(..count);
        self.records.drain(..end);
        (self.first, self.removed) =
            (self.first.wrapping_add(count as u32), self.removed + end as u64);
    }

    /// Gives back the memory beyond what `limit` bytes may need.
    pub fn shrink(&mut self, limit: usize) {
        self.records.shrink_to(limit);
        self.entries.shrink_to(limit / size_of::<Sent>());
    }
}
