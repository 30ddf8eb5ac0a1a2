//! Helpers: threads that send on some of a shard's ports while the shard is behind.
//!
//! On a veth, the receiver's whole IP stack runs inside the send call, so sending is most of the work.
//!
//! Each shard has a lane to each port: a queue of batches that one thread at a time empties. That
//! keeps the port's order up to the kernel. The kernel has queues for each CPU, so a lane also stays
//! with its last thread for as long as any of its frames wait in one of those.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::sync::{Parker, Unparker};
use parking_lot::{Condvar, Mutex, MutexGuard};
use smallvec::SmallVec;

use super::batch::Batch;
use super::ports::{Port, Ports};
use super::stall::STALE_AFTER;
use crate::dataplane::packet::{Amount, Frame, recycle};
use crate::forward::DropReason;
use crate::sys::io::Stop;
use crate::types::IfId;

/// How long a helper looks for more work before it sleeps.
const SPIN: Duration = Duration::from_micros(100);

/// The most batches in one turn, so that a thread's other lanes do not wait for long.
const TURN: usize = 8;

/// A shard waits for a stalled helper at most this long before it looks again.
const PATIENCE: Duration = Duration::from_millis(10);

/// A thread that sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Hand {
    /// Whichever runs the lane's shard.
    #[default]
    Shard,
    Helper(usize),
}

/// A lane's shard and port.
type Key = (usize, IfId);

/// A batch that waits in a lane.
struct Load {
    batch: Arc<Batch>,
    /// The port that it was built for, which may have been replaced since.
    port: Arc<Port>,
    queued_at: Instant,
}

#[derive(Default)]
struct Lane {
    loads: VecDeque<Load>,
    /// Whether it waits for a thread, or has one.
    is_active: bool,
    last: Hand,
}

#[derive(Default)]
struct ShardLanes {
    /// By interface id.
    lanes: Vec<Lane>,
    /// The lanes that any thread may take. The shard starts at the front and helpers at the back,
    /// so most ports stay with one CPU and its cache.
    free: VecDeque<IfId>,
    /// Those that only the shard may.
    own: Vec<IfId>,
    /// How many are active, or were last with a helper.
    away: usize,
}

#[derive(Default)]
struct Helper {
    /// The lanes that only it may take.
    own: VecDeque<Key>,
    is_asleep: bool,
}

struct State {
    shards: Vec<ShardLanes>,
    helpers: Vec<Helper>,
}

/// All helpers, and the lanes of all shards.
pub struct Crew {
    state: Mutex<State>,
    /// Signals the end of a helper's turn.
    progress: Condvar,
    /// Goes up whenever there is new work. Helpers spin on it.
    offers: AtomicU64,
    /// Changed and read under the lock.
    is_closed: AtomicBool,
    unparkers: Vec<Unparker>,
}

/// What a thread needs for its turns. Empty between them; kept for the allocations.
#[derive(Default)]
pub struct Tools {
    loads: Vec<Load>,
    views: Vec<Frame<'static>>,
}

impl Lane {
    fn is_away(&self) -> bool {
        self.is_active || self.last != Hand::Shard
    }
}

impl State {
    fn edit<T>(&mut self, (shard, id): Key, edit: impl FnOnce(&mut Lane) -> T) -> T {
        let ShardLanes { lanes, away, .. } = &mut self.shards[shard];
        if lanes.len() <= id.index() {
            lanes.resize_with(id.index() + 1, Lane::default);
        }
        let lane = &mut lanes[id.index()];
        *away -= usize::from(lane.is_away());
        let result = edit(lane);
        *away += usize::from(lane.is_away());
        result
    }

    /// Has a lane wait for this thread, or for any.
    fn line_up(&mut self, (shard, id): Key, hand: Option<Hand>) {
        match hand {
            None => self.shards[shard].free.push_back(id),
            Some(Hand::Shard) => self.shards[shard].own.push(id),
            Some(Hand::Helper(index)) => self.helpers[index].own.push_back((shard, id)),
        }
    }

    fn next_for(&mut self, helper: usize) -> Option<Key> {
        self.helpers[helper].own.pop_front().or_else(|| {
            let (shard, lanes) =
                self.shards.iter_mut().enumerate().max_by_key(|(_, one)| one.free.len())?;
            Some((shard, lanes.free.pop_back()?))
        })
    }
}

impl Crew {
    /// A helper for each parker, which its thread will sleep on.
    pub fn new(shards: usize, parkers: &[Parker]) -> Self {
        let state = State {
            shards: (0..shards).map(|_| ShardLanes::default()).collect(),
            helpers: parkers.iter().map(|_| Helper::default()).collect(),
        };
        Self {
            state: Mutex::new(state),
            progress: Condvar::new(),
            offers: AtomicU64::new(0),
            is_closed: false.into(),
            unparkers: parkers.iter().map(|parker| parker.unparker().clone()).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.unparkers.is_empty()
    }

    /// Takes back the lanes of `shard` that have nothing left, and returns whether that is all of
    /// them. Only then may it send past its lanes.
    pub fn recall(&self, shard: usize, ports: &Ports) -> bool {
        let mut state = self.state.lock();
        for id in (0..state.shards[shard].lanes.len()).map(|index| IfId(index as u16)) {
            let is_clear = || !ports.get(id).is_some_and(|port| port.writer.has_backlog());
            state.edit((shard, id), |lane| {
                if !lane.is_active && lane.last != Hand::Shard && is_clear() {
                    lane.last = Hand::Shard;
                }
            });
        }
        state.shards[shard].away == 0
    }

    /// Sends `batch` together with up to `wanted` helpers. It may return before they are done.
    pub fn share(
        &self,
        (shard, wanted): (usize, usize),
        batch: &Arc<Batch>,
        ports: &Ports,
        tools: &mut Tools,
    ) {
        let outputs = || batch.outputs().filter_map(|id| Some((id, ports.shared(id)?)));
        let queued_at = Instant::now();
        let mut state = self.state.lock();
        if self.is_closed.load(Relaxed) {
            return;
        }
        for (id, port) in outputs() {
            let waits_for = state.edit((shard, id), |lane| {
                lane.loads.push_back(Load {
                    batch: Arc::clone(batch),
                    port: Arc::clone(port),
                    queued_at,
                });
                let was_active = std::mem::replace(&mut lane.is_active, true);
                (!was_active).then(|| port.writer.has_backlog().then_some(lane.last))
            });
            waits_for.inspect(|hand| state.line_up((shard, id), *hand));
        }
        let ShardLanes { free, own, .. } = &state.shards[shard];
        let spare = free.len().saturating_sub(own.is_empty().into()).min(wanted);
        let mut woken = SmallVec::<[usize; 8]>::new();
        for (index, helper) in state.helpers.iter_mut().enumerate() {
            if helper.is_asleep && (index < spare || !helper.own.is_empty()) {
                helper.is_asleep = false;
                woken.push(index);
            }
        }
        self.offers.fetch_add(1, Relaxed);
        MutexGuard::unlocked(&mut state, || {
            woken.iter().for_each(|index| self.unparkers[*index].unpark());
        });
        loop {
            let lanes = &mut state.shards[shard];
            let Some(id) = lanes.own.pop().or_else(|| lanes.free.pop_front()) else { return };
            Self::take_turn(&mut state, (shard, id), Hand::Shard, tools);
        }
    }

    /// Waits until the lanes are done with `batch`, or for a short while.
    pub fn wait_for(&self, batch: &Arc<Batch>) {
        let mut state = self.state.lock();
        if Arc::strong_count(batch) > 1 {
            self.progress.wait_for(&mut state, PATIENCE);
        }
    }

    fn take_turn(state: &mut MutexGuard<'_, State>, key: Key, hand: Hand, tools: &mut Tools) {
        state.edit(key, |lane| {
            lane.last = hand;
            tools.loads.extend(lane.loads.drain(..lane.loads.len().min(TURN)));
        });
        MutexGuard::unlocked(state, || {
            let mut views = recycle(std::mem::take(&mut tools.views));
            for alike in tools.loads.chunk_by(|load, next| Arc::ptr_eq(&load.port, &next.port)) {
                views.clear();
                views.extend(alike.iter().flat_map(|load| load.batch.frames_for(key.1)));
                let Load { port, queued_at, .. } = &alike[0];
                if queued_at.elapsed() > STALE_AFTER {
                    let amounts = views.iter().map(|frame| Amount::of(frame.packet, frame.offload));
                    port.tally
                        .refuse(DropReason::Stale, amounts.map(|amount| amount.packets).sum());
                } else {
                    port.transmit(&views);
                }
            }
            tools.views = recycle(views);
            tools.loads.clear();
        });
        let waits_for = state.edit(key, |lane| {
            lane.is_active = !lane.loads.is_empty();
            lane.loads.front().map(|load| load.port.writer.has_backlog().then_some(hand))
        });
        waits_for.inspect(|hand| state.line_up(key, *hand));
    }

    /// The life of a helper's thread. It must be [woken](Self::wake_all) after it is stopped.
    pub fn serve(&self, index: usize, parker: &Parker, stop: &Stop) {
        let (mut tools, mut state) = (Tools::default(), self.state.lock());
        let mut idle_since = None;
        loop {
            if let Some(key) = state.next_for(index) {
                Self::take_turn(&mut state, key, Hand::Helper(index), &mut tools);
                self.progress.notify_all();
                idle_since = None;
                continue;
            }
            if stop.is_raised() {
                return;
            }
            let (since, seen) =
                (*idle_since.get_or_insert_with(Instant::now), self.offers.load(Relaxed));
            let is_tired = since.elapsed() >= SPIN;
            state.helpers[index].is_asleep = is_tired;
            MutexGuard::unlocked(&mut state, || {
                if is_tired {
                    parker.park();
                    idle_since = None;
                    return;
                }
                while self.offers.load(Relaxed) == seen && since.elapsed() < SPIN {
                    thread::yield_now();
                }
            });
        }
    }

    /// Takes no more batches. Call it before the helpers are stopped, or one may be left for a helper that is gone.
    pub fn close(&self) {
        let _state = self.state.lock();
        self.is_closed.store(true, Relaxed);
    }

    pub fn wake_all(&self) {
        self.unparkers.iter().for_each(Unparker::unpark);
    }
}
