//! A link's sending end: it numbers datagrams, sends again what the peer asks for, and queues what
//! a full line cannot take.

use std::collections::VecDeque;
use std::time::Duration;

use super::history::{Class, History};
use super::pacer::{Pacer, Sample};
use super::queue::{FairQueue, Item, Waiting};
use super::{FIRST_NUMBER_STEP, MAX_AGE, OVERHEAD, SHEDDING_TIME};
use crate::types::Time;
use crate::wire::mesh::{Content, Packer, Report, Sequence};

/// A *mark* is a numbered datagram without data. It follows this long after the last datagram, so
/// that a loss at the tail shows. After a repeat it comes sooner, since a flow waits.
const MARK_INTERVAL: Duration = Duration::from_millis(60);
const MARK_AFTER_REPEAT: Duration = Duration::from_millis(5);
/// Data with shorter pauses is a stream, and the link promises more of it for as long.
const STREAM_PAUSE: Duration = Duration::from_millis(300);
/// Repeats may take half as many bytes as the first copies have, and this many more.
const FIRST_CREDIT: usize = 64 << 10;
const MAX_CREDIT: usize = 2 << 20;

/// A packet for the peer.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub content: Content,
    pub bytes: &'a [u8],
    /// A hash of its sender and group.
    pub flow: u32,
    /// The TOS of the datagrams that carry it.
    pub tos: u8,
    /// Whether it is an IP fragment other than the first, and so is of no use without those before.
    pub continues: bool,
}

/// What a link may use.
#[derive(Clone, Copy)]
pub struct Budget {
    /// The bytes of records in one datagram.
    pub room: usize,
    /// The bytes in the history, and as many in the queue.
    pub memory: usize,
    /// Whether datagrams are kept for repairs.
    pub repairs: bool,
}

/// The part that each datagram passes as it leaves.
struct Transmitter {
    history: History,
    pacer: Pacer,
    /// The bytes of all datagrams, modulo 2³².
    total: u32,
    /// The bytes that may be sent again.
    credit: usize,
    promised_until: Time,
    shedding_until: Time,
    /// Marks go on until the peer has reported this many datagrams, or until `give_up_at`.
    awaited: Option<u32>,
    give_up_at: Time,
    mark_at: Time,
}

impl Transmitter {
    /// Sends a datagram whose first bytes are left for its number. `repeat` is that of a repeat.
    #[inline]
    fn transmit(
        &mut self,
        (now, budget): (Time, Budget),
        (class, repeat): (Class, Option<u32>),
        datagram: &mut [u8],
        emit: &mut impl FnMut(u8, &[u8]),
    ) {
        let (next, cost) = (self.history.next(), datagram.len() + OVERHEAD);
        let sequence = Sequence {
            number: repeat.unwrap_or(next),
            is_repeat: repeat.is_some(),
            is_kept: budget.repairs,
            promises_more: now < self.promised_until,
            is_shedding: now < self.shedding_until,
        };
        let (header, records) = datagram.split_at_mut(Sequence::LENGTH);
        header.copy_from_slice(&sequence.encode());
        self.total = self.total.wrapping_add(cost as u32);
        self.pacer.charge(now, cost);
        if repeat.is_none() {
            self.history.push((now, self.total), class, if budget.repairs { records } else { &[] });
            self.history.limit(budget.memory);
            self.credit = MAX_CREDIT.min(self.credit + cost / 2);
        }
        // Only a later datagram shows that a repeat was lost, or takes back a promise.
        let needs_another = sequence.is_repeat || sequence.promises_more;
        if needs_another || !records.is_empty() {
            self.awaited = Some(self.history.next().wrapping_add(needs_another.into()));
            self.give_up_at = now + MAX_AGE;
        }
        self.mark_at = now + if sequence.is_repeat { MARK_AFTER_REPEAT } else { MARK_INTERVAL };
        emit(class.tos, datagram);
    }
}

/// Each method gives `emit` the TOS and the records of each datagram that leaves.
pub struct LinkSender {
    out: Transmitter,
    packer: Packer,
    queue: FairQueue,
    /// What has had its turn and waits for the pacer, such as the pieces of a large packet.
    ready: VecDeque<(Class, Option<u32>, Vec<u8>)>,
    data_at: Option<Time>,
    /// The clock of the newest report.
    reported_at: Option<u32>,
    /// Whether the link holds memory that it should give back once it is idle.
    is_busy: bool,
}

impl LinkSender {
    /// `seed` must be random, since the peer may remember an earlier link's numbers.
    pub fn new(seed: u32) -> Self {
        let out = Transmitter {
            history: History::new(seed - seed % FIRST_NUMBER_STEP),
            pacer: Pacer::default(),
            total: 0,
            credit: FIRST_CREDIT,
            promised_until: Time::ZERO,
            shedding_until: Time::ZERO,
            awaited: None,
            give_up_at: Time::ZERO,
            mark_at: Time::NEVER,
        };
        let (queue, ready, data_at, reported_at, is_busy) = Default::default();
        let packer = Packer::new(Sequence::LENGTH, seed);
        Self { out, packer, queue, ready, data_at, reported_at, is_busy }
    }

    #[inline]
    fn has_backlog(&self) -> bool {
        !self.queue.is_empty() || !self.ready.is_empty()
    }

    /// Sends packets, or queues them if the line is full.
    #[inline]
    pub fn send<'a>(
        &mut self,
        (now, budget): (Time, Budget),
        packets: impl Iterator<Item = Outgoing<'a>>,
        mut emit: impl FnMut(u8, &[u8]),
    ) {
        if self.data_at.replace(now).is_some_and(|last| now - last < STREAM_PAUSE) {
            self.out.promised_until = now + STREAM_PAUSE;
        }
        self.is_busy = true;
        if self.out.pacer.capacity().is_some() || self.has_backlog() {
            packets.for_each(|packet| self.queue.offer(now, packet, budget.memory));
            return self.poll((now, budget), emit);
        }
        let Self { out, packer, .. } = self;
        let mut transmit = |class, datagram: &mut [u8]| {
            out.transmit((now, budget), (class, None), datagram, &mut emit)
        };
        let mut class = Class::default();
        for Outgoing { content, bytes, flow, tos, .. } in packets {
            if tos != class.tos || !packer.fits(budget.room, content, bytes) {
                packer.flush(|datagram| transmit(class, datagram));
            }
            class = Class { flow, tos };
            packer.push(budget.room, content, bytes, |datagram| transmit(class, datagram));
        }
        packer.finish(|datagram| transmit(class, datagram));
    }

    /// Takes the peer's report. [`poll`](Self::poll) then sends what it asks for.
    pub fn handle_report(&mut self, now: Time, report: &Report) {
        let Transmitter { history, pacer, credit, awaited, .. } = &mut self.out;
        let has_reached = |number: u32| report.next.wrapping_sub(number).cast_signed() >= 0;
        let number = report.next.wrapping_sub(1);
        let Some(newest) = history.get(number) else { return };
        if self.reported_at.replace(report.clock) != Some(report.clock) {
            let (sent_at, bytes_sent) = (newest.at, newest.total);
            let (arrived_at, bytes_arrived) = (report.clock, report.bytes);
            pacer
                .add_sample(now, Sample { number, sent_at, bytes_sent, arrived_at, bytes_arrived });
        }
        awaited.take_if(|awaited| has_reached(*awaited));
        let oldest = report.missing.first().map_or(1, |range| range.end - 1);
        history.forget_before(report.next.wrapping_sub(oldest.into()));
        // Each repeat goes to the front of its flow, so the oldest is queued last.
        for distance in report.missing.iter().rev().flat_map(Clone::clone) {
            let number = report.next.wrapping_sub(distance.into());
            let Some(sent) = history.get(number) else { break };
            let is_lost = sent.repeated_before.is_none_or(|next| has_reached(next.wrapping_add(1)));
            let cost = Sequence::LENGTH + sent.length + OVERHEAD;
            if is_lost && !sent.is_queued && cost <= *credit {
                (sent.is_queued, *credit) = (true, *credit - cost);
                self.queue.push(now, sent.class, Item::Repeat(number, sent.length), false);
            }
        }
    }

    /// Fills `ready` from the queue: with a repeat, a large packet, or a datagram of small ones.
    fn prepare(&mut self, now: Time, room: usize) {
        let Some(Waiting { item, class, .. }) = self.queue.pop_if(now, |_| true) else { return };
        let Self { out, packer, queue, ready, .. } = self;
        let (content, bytes) = match item {
            Item::Packet(content, bytes) => (content, bytes),
            Item::Repeat(number, _) => {
                let mut datagram = vec![0; Sequence::LENGTH];
                out.history.copy(number, &mut datagram);
                return ready.push_back((class, Some(number), datagram));
            }
        };
        let mut keep = |datagram: &mut [u8]| ready.push_back((class, None, datagram.to_vec()));
        packer.push(room, content, &bytes, &mut keep);
        while let Some(Waiting { item: Item::Packet(content, bytes), .. }) =
            queue.pop_if(now, |next| {
                matches!(&next.item, Item::Packet(content, bytes)
                    if !packer.is_empty() && next.class.tos == class.tos && packer.fits(room, *content, bytes))
            })
        {
            packer.push(room, content, &bytes, &mut keep);
        }
        packer.finish(keep);
    }

    /// Sends what is due.
    pub fn poll(&mut self, (now, budget): (Time, Budget), mut emit: impl FnMut(u8, &[u8])) {
        self.out.history.forget_older_than(|sent_at| now - sent_at > MAX_AGE);
        while self.has_backlog() && self.out.pacer.free_at() <= now {
            let Some((class, repeat, mut datagram)) = self.ready.pop_front() else {
                self.prepare(now, budget.room);
                continue;
            };
            if let Some(number) = repeat {
                let next = self.out.history.next();
                let Some(sent) = self.out.history.get(number) else { continue };
                (sent.repeated_before, sent.is_queued) = (Some(next), false);
            }
            self.out.transmit((now, budget), (class, repeat), &mut datagram, &mut emit);
        }
        self.out.pacer.note_backlog(now, self.has_backlog());
        if self.queue.dropped != 0 {
            self.out.shedding_until = now + SHEDDING_TIME;
        }
        let out = &mut self.out;
        out.awaited.take_if(|_| out.give_up_at <= now);
        if out.awaited.is_some() && out.mark_at <= now {
            let mark = &mut [0; Sequence::LENGTH];
            out.transmit((now, budget), (Class::default(), None), mark, &mut emit);
        }
        if self.is_busy && self.idle_at() <= now && !self.has_backlog() {
            (self.is_busy, self.queue) = (false, FairQueue::default());
            self.out.history.forget_older_than(|_| true);
        }
        self.out.history.shrink(if self.is_busy { budget.memory * 2 } else { 0 });
    }

    /// When nothing is left to do after the last data.
    fn idle_at(&self) -> Time {
        self.out.give_up_at.max(self.out.shedding_until) + SHEDDING_TIME
    }

    /// When to call [`poll`](Self::poll).
    #[inline]
    pub fn deadline(&self) -> Time {
        let mark_at = self.out.awaited.map_or(Time::NEVER, |_| self.out.mark_at);
        match () {
            _ if self.has_backlog() => mark_at.min(self.out.pacer.free_at()),
            _ if self.is_busy => mark_at.min(self.idle_at()),
            _ => mark_at,
        }
    }

    /// Whether the link has lately had data to send.
    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    /// While packets are dropped for a full line, its rate in bytes a second.
    pub fn full_rate(&self, now: Time) -> Option<f64> {
        self.out.pacer.capacity().filter(|_| now < self.out.shedding_until)
    }

    /// How many packets were dropped for a full line since the last call.
    pub fn take_dropped(&mut self) -> u64 {
        std::mem::take(&mut self.queue.dropped)
    }

    /// The bytes in the history and in the queue.
    pub fn memory(&self) -> usize {
        self.out.history.bytes() + self.queue.memory()
    }
}
