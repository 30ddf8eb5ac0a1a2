//! Numbers each flow's datagrams where they enter the mesh, and elsewhere hands them on once and in
//! order.
//!
//! While a flow moves, it comes by two paths, and the new one is usually ahead. What that brings
//! waits until the old path has filled the gap. A gap within one path is a loss, for which the flow
//! waits only while its link may still repair it.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use super::link::Holes;
use super::mesh::Spread;
use crate::types::{Channel, Family, IfId, Time};
use crate::wire::mesh::{Label, PeerId, Stage};

/// The longest that a datagram waits for the old path.
const MAX_WAIT: Duration = Duration::from_millis(500);
/// A flow that is new while a repair is under way may have lost this many datagrams before.
const MAX_LOST_AT_START: u32 = 1024;
/// Beyond this many waiting bytes, a flow stops waiting.
const MAX_WAITING_BYTES: usize = 32 << 20;
/// Flows beyond this many have no state, so they may double or reorder while they move.
const MAX_FLOWS: usize = 1 << 18;
/// In seconds, how long an idle flow is remembered. An origin then starts again at zero, so it must
/// remember for longer than any other router.
const MEMORY: u32 = 20;
const ORIGIN_MEMORY: u32 = 60;
/// In seconds, the time between sweeps, and between an origin's reports of a flow.
const PERIOD: u32 = 10;

type FlowKey<A> = (PeerId, Channel<A>);

/// How a copy has come: by the shared tree, or by the source tree over a link.
type Via = Option<IfId>;

/// One flow, at a router other than its origin. Without padding, it and an IPv4 key take 32 bytes.
#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
struct Position {
    next: u32,
    heard_at: u32,
    /// Which of the 64 numbers below `next` have been handed on. Bit 0 is the newest.
    seen: u64,
    via: Via,
}

impl Position {
    /// Notes that `count` datagrams from `number` on are handed on.
    #[inline]
    fn advance(&mut self, via: Via, number: u32, count: u32) {
        let end = number.wrapping_add(count);
        let run = u64::MAX.unbounded_shr(64_u32.saturating_sub(count));
        self.seen = self.seen.unbounded_shl(end.wrapping_sub(self.next)) | run;
        (self.next, self.via) = (end, via);
    }

    /// How far ahead of the next datagram a number is.
    #[inline]
    fn lead(&self, number: u32) -> i32 {
        number.wrapping_sub(self.next).cast_signed()
    }

    /// Whether the flow's last path may still bring what a copy from another has skipped.
    #[inline]
    fn expects_more(&self, via: Via, parent: Option<IfId>) -> bool {
        via != self.via && (self.via.is_none() || self.via == parent)
    }
}

/// A datagram that waits.
struct Held<T> {
    number: u32,
    via: Via,
    size: usize,
    /// The link and its holes, if it waits for nothing else.
    repair: Option<(IfId, Holes)>,
    content: T,
}

/// One flow, at its origin.
struct Numbering {
    next: u32,
    sent_at: u32,
    report_at: u32,
}

/// A labeled copy that has arrived, and the decision on it.
pub struct Arrived<'a, A: Family> {
    pub channel: Channel<A>,
    pub link: IfId,
    pub label: Label,
    pub holes: Holes,
    pub spread: &'a Spread<A>,
}

impl<A: Family> Arrived<'_, A> {
    #[inline]
    fn key(&self) -> FlowKey<A> {
        (self.label.origin(), self.channel)
    }

    #[inline]
    fn via(&self) -> Via {
        (self.label.stage() != Stage::Shared).then_some(self.link)
    }

    /// How long the copy may wait for the repair of an earlier datagram.
    #[inline]
    fn repair_time(&self) -> Duration {
        if self.holes.are_open() || self.label.is_early() {
            self.holes.wait()
        } else {
            Duration::ZERO
        }
    }

    /// Where a flow stands that is new here. The shared tree or a repair may yet bring its start.
    fn first_position(&self, heard_at: u32) -> Position {
        let lost = if self.repair_time().is_zero() { 0 } else { MAX_LOST_AT_START };
        let next = self.label.number.saturating_sub(lost);
        match self.label.stage() == Stage::Moving && self.spread.is_on_shared_tree {
            true => Position { next: 0, heard_at, seen: 0, via: None },
            false => Position { next, heard_at, seen: 0, via: self.via() },
        }
    }
}

/// The numbers of a shard's flows. `T` is a datagram that waits.
#[derive_where(Default)]
pub struct Sequencer<A: Family, T> {
    own: FxHashMap<Channel<A>, Numbering>,
    /// Numbers the flows that have no state.
    spare_number: u32,
    positions: FxHashMap<FlowKey<A>, Position>,
    /// What waits behind a gap, sorted by number.
    gaps: FxHashMap<FlowKey<A>, VecDeque<Held<T>>>,
    /// For each datagram that came right behind a gap, when its wait ends.
    deadlines: BinaryHeap<Reverse<(Time, FlowKey<A>, u32)>>,
    waiting_bytes: usize,
    sweep_at: u32,
}

impl<A: Family, T> Sequencer<A, T> {
    /// Returns the time in seconds, and now and then forgets idle flows.
    #[inline]
    fn clock(&mut self, now: Time) -> u32 {
        let now = (now.as_micros() / 1_000_000) as u32;
        if now >= self.sweep_at {
            self.sweep_at = now + PERIOD;
            self.own.retain(|_, flow| now - flow.sent_at.min(now) < ORIGIN_MEMORY);
            self.positions.retain(|_, flow| now - flow.heard_at.min(now) < MEMORY);
        }
        now
    }

    /// Takes `count` numbers of a flow that enters here, and returns the first. Also returns
    /// whether the control thread is due to hear that the flow goes on.
    #[inline]
    pub fn number(&mut self, now: Time, channel: Channel<A>, count: u32) -> (u32, bool) {
        let now = self.clock(now);
        let take = |next: &mut u32| std::mem::replace(next, next.wrapping_add(count));
        if self.own.len() >= MAX_FLOWS && !self.own.contains_key(&channel) {
            return (take(&mut self.spare_number), false);
        }
        let flow =
            self.own.entry(channel).or_insert(Numbering { next: 0, sent_at: 0, report_at: 0 });
        let is_due = flow.report_at <= now;
        (flow.sent_at, flow.report_at) = (now, if is_due { now + PERIOD } else { flow.report_at });
        (take(&mut flow.next), is_due)
    }

    /// Takes a run of `count` datagrams if it can go on at once, and returns whether it can. If
    /// not, [`offer`](Self::offer) each of them.
    #[inline]
    pub fn admit(&mut self, now: Time, copy: &Arrived<A>, count: u32) -> bool {
        let (now, key, via) = (self.clock(now), copy.key(), copy.via());
        if self.positions.len() >= MAX_FLOWS && !self.positions.contains_key(&key) {
            return true;
        }
        let position = self.positions.entry(key).or_insert_with(|| copy.first_position(now));
        let is_next = match position.lead(copy.label.number) {
            ..0 => false,
            _ if !self.gaps.is_empty() && self.gaps.contains_key(&key) => false,
            0 => true,
            _ => !position.expects_more(via, copy.spread.parent) && copy.repair_time().is_zero(),
        };
        if is_next {
            position.heard_at = now;
            position.advance(via, copy.label.number, count);
        }
        is_next
    }

    /// Takes one datagram of `size` bytes, and appends to `ready` all that can now go on. Returns
    /// false if it is a duplicate.
    pub fn offer(
        &mut self,
        now: Time,
        copy: &Arrived<A>,
        (size, content): (usize, impl FnOnce() -> T),
        ready: &mut Vec<T>,
    ) -> bool {
        let (seconds, key, via, number) =
            (self.clock(now), copy.key(), copy.via(), copy.label.number);
        let position = self.positions.entry(key).or_insert_with(|| copy.first_position(seconds));
        let lead = position.lead(number);
        if lead < 0 {
            // The network has reordered it, or its first copy was lost. Late is better than never.
            let bit = 1_u64.unbounded_shl(lead.unsigned_abs() - 1) & !position.seen;
            position.seen |= bit;
            ready.extend((bit != 0).then(content));
            return bit != 0;
        }
        position.heard_at = seconds;
        let is_moving = position.expects_more(via, copy.spread.parent);
        let wait = copy.repair_time().max(if is_moving { MAX_WAIT } else { Duration::ZERO });
        let (must_wait, gap) = (lead > 0 && !wait.is_zero(), self.gaps.entry(key).or_default());
        let place = gap.binary_search_by_key(&lead, |held| position.lead(held.number));
        if let Err(index) = place {
            let follows = index > 0 && gap[index - 1].number == number.wrapping_sub(1);
            self.deadlines
                .extend((must_wait && !follows).then(|| Reverse((now + wait, key, number))));
            let repair = (!is_moving && !copy.label.is_early()).then_some((copy.link, copy.holes));
            gap.insert(index, Held { number, via, size, repair, content: content() });
            self.waiting_bytes += size;
        }
        let (first, is_full) = (position.next, self.waiting_bytes > MAX_WAITING_BYTES);
        let is_due = |held: &Held<T>| {
            let is_closed = |(link, holes): (IfId, Holes)| {
                link == copy.link && holes.were_closed_by(copy.holes)
            };
            is_full
                || !must_wait && held.number.wrapping_sub(first) <= lead.unsigned_abs()
                || held.repair.is_some_and(is_closed)
        };
        self.release(key, is_due, ready);
        place.is_err()
    }

    /// Hands on a flow's first waiting datagrams, for as long as they are due or have no gap.
    fn release(&mut self, key: FlowKey<A>, is_due: impl Fn(&Held<T>) -> bool, ready: &mut Vec<T>) {
        let (Some(gap), Some(position)) = (self.gaps.get_mut(&key), self.positions.get_mut(&key))
        else {
            return;
        };
        while let Some(held) = gap.pop_front_if(|held| held.number == position.next || is_due(held))
        {
            position.advance(held.via, held.number, 1);
            self.waiting_bytes -= held.size;
            ready.push(held.content);
        }
        if gap.is_empty() {
            self.gaps.remove(&key);
        }
    }

    /// When to call [`expire`](Self::expire).
    #[inline]
    pub fn deadline(&self) -> Time {
        self.deadlines.peek().map_or(Time::NEVER, |Reverse((at, ..))| *at)
    }

    /// Appends to `ready` what has waited for too long.
    pub fn expire(&mut self, now: Time, ready: &mut Vec<T>) {
        while self.deadline() <= now
            && let Some(Reverse((_, key, last))) = self.deadlines.pop()
        {
            self.release(key, |held| last.wrapping_sub(held.number).cast_signed() >= 0, ready);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const SHARED: (Stage, u16) = (Stage::Shared, 1);
    const NEW: (Stage, u16) = (Stage::Moving, 2);

    /// Plays copies, each with its time in ms, to a router whose source tree comes by `parent`.
    /// Returns each number that goes on, with its time.
    fn play(parent: u16, copies: &[(u64, (Stage, u16), u32)]) -> Vec<(u64, u32)> {
        let (origin, mut out) = (PeerId::new(7), Vec::new());
        let mut sequencer = Sequencer::<Ipv4Addr, u32>::default();
        let mut spread = Spread::new(origin, Stage::Moving);
        (spread.parent, spread.is_on_shared_tree) = (Some(IfId(parent)), true);
        for ms in 0..2000 {
            let (now, mut ready) = (Time::ZERO + Duration::from_millis(ms), Vec::new());
            for &(_, (stage, link), number) in copies.iter().filter(|copy| copy.0 == ms) {
                let label = Label::new(origin, stage, number);
                let copy = Arrived {
                    channel: Channel::FIRST,
                    link: IfId(link),
                    label,
                    holes: Holes::default(),
                    spread: &spread,
                };
                match sequencer.admit(now, &copy, 1) {
                    true => ready.push(number),
                    false => _ = sequencer.offer(now, &copy, (1, || number), &mut ready),
                }
            }
            sequencer.expire(now, &mut ready);
            out.extend(ready.into_iter().map(|number| (ms, number)));
        }
        assert!(sequencer.waiting_bytes == 0 && sequencer.gaps.is_empty());
        out
    }

    #[test]
    fn any_move_between_two_paths_hands_on_each_datagram_once_and_in_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let [old_delay, new_delay] = [(); 2].map(|()| rng.u64(..400));
            let (start, end) = (rng.u32(..100), rng.u32(100..200));
            let (old, first) =
                if rng.bool() { (SHARED, 0) } else { ((Stage::Moved, 1), u32::MAX - 50) };
            let new = if old == SHARED { NEW } else { (Stage::Moved, 2) };
            // A flow that was running has come by the old path before the move.
            let lead = if old == SHARED { 0 } else { 400 };
            let copy =
                |at, via, index: u32| (at + u64::from(index) * 3, via, first.wrapping_add(index));
            let by_old = (0..end)
                .map(|index| copy(old_delay + if index == 0 { 0 } else { lead }, old, index));
            let by_new = (start..200).map(|index| copy(new_delay + lead + 1, new, index));
            let numbers = play(1, &Vec::from_iter(by_old.chain(by_new)))
                .into_iter()
                .map(|(_, number)| number);
            assert!(numbers.eq((0..200).map(|index| first.wrapping_add(index))));
        }
    }

    #[test]
    fn a_loss_within_one_path_delays_nothing_and_a_late_datagram_still_arrives_once() {
        let copies = [(1, NEW, 0), (2, NEW, 2), (3, NEW, 1), (4, NEW, 1), (5, SHARED, 2)];
        assert_eq!(play(2, &copies), [(1, 0), (2, 2), (3, 1)]);
    }

    #[test]
    fn a_silent_old_path_is_given_half_a_second_and_a_failed_one_no_time() {
        assert_eq!(
            play(2, &[(1, SHARED, 0), (10, NEW, 5), (20, NEW, 6)]),
            [(1, 0), (510, 5), (510, 6)]
        );
        assert_eq!(
            play(2, &[(1, (Stage::Moved, 1), 0), (10, (Stage::Moved, 2), 5)]),
            [(1, 0), (10, 5)]
        );
    }
}
