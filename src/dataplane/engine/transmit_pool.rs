//! Transmit workers (`dataplane.helpers`): threads that send for a shard while it is behind.
//!
//! On a veth, the receiver's IP stack runs inside the send call, so sending is most of the work.
//!
//! Each shard has a *lane* to each port: a queue of batches that one thread at a time empties. That
//! keeps the port's order up to the kernel. The kernel has queues for each CPU, so a lane also
//! stays with its last thread for as long as any of its frames wait in one of those.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::sync::{Parker, Unparker};
use parking_lot::{Condvar, Mutex, MutexGuard};
use portable_atomic::AtomicU64;
use smallvec::SmallVec;

use super::batch::Batch;
use super::ports::{Port, Ports};
use super::stall::STALE_AFTER;
use crate::dataplane::packet::{Amount, Frame, recycle};
use crate::forward::DropReason;
use crate::sys::io::Stop;
use crate::types::IfId;

/// How long a worker spins for more work before it sleeps.
const SPIN: Duration = Duration::from_micros(100);

/// The most batches that a thread sends from a lane in one turn, so that other lanes wait little.
const BATCHES_PER_TURN: usize = 8;

/// How long a shard waits for a stalled worker before it checks again.
const STALL_WAIT: Duration = Duration::from_millis(10);

/// A thread that sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Sender {
    /// Whichever thread runs the lane's shard.
    #[default]
    Shard,
    Worker(usize),
}

/// A lane's shard and port.
type LaneId = (usize, IfId);

/// A batch that waits in a lane.
struct QueuedBatch {
    batch: Arc<Batch>,
    /// The port that the batch was built for, which may have been replaced since.
    port: Arc<Port>,
    queued_at: Instant,
}

#[derive(Default)]
struct Lane {
    batches: VecDeque<QueuedBatch>,
    /// Whether the lane waits for a thread, or is being sent by one.
    is_active: bool,
    last_sender: Sender,
}

#[derive(Default)]
struct ShardLanes {
    /// By interface id.
    lanes: Vec<Lane>,
    /// The lanes that any thread may take. The shard starts at the front and workers at the back,
    /// so most ports stay with one CPU and its cache.
    free: VecDeque<IfId>,
    /// The lanes that only the shard may take.
    own: Vec<IfId>,
    /// How many lanes are active, or were last sent by a worker.
    away: usize,
}

#[derive(Default)]
struct Worker {
    /// The lanes that only this worker may take.
    own: VecDeque<LaneId>,
    is_asleep: bool,
}

struct State {
    shards: Vec<ShardLanes>,
    workers: Vec<Worker>,
}

/// All transmit workers, and the lanes of all shards.
pub struct TransmitPool {
    state: Mutex<State>,
    /// Signals the end of a worker's turn.
    progress: Condvar,
    /// Goes up whenever there is new work. Idle workers spin on it.
    offers: AtomicU64,
    /// Changed and read under the lock.
    is_closed: AtomicBool,
    unparkers: Vec<Unparker>,
}

/// A sending thread's buffers. Empty between turns; kept for their allocations.
#[derive(Default)]
pub struct Scratch {
    batches: Vec<QueuedBatch>,
    views: Vec<Frame<'static>>,
}

impl Lane {
    fn is_away(&self) -> bool {
        self.is_active || self.last_sender != Sender::Shard
    }
}

impl State {
    fn edit<T>(&mut self, (shard, id): LaneId, edit: impl FnOnce(&mut Lane) -> T) -> T {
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

    /// Queues a lane for this thread, or for any thread.
    fn schedule(&mut self, (shard, id): LaneId, sender: Option<Sender>) {
        match sender {
            None => self.shards[shard].free.push_back(id),
            Some(Sender::Shard) => self.shards[shard].own.push(id),
            Some(Sender::Worker(index)) => self.workers[index].own.push_back((shard, id)),
        }
    }

    fn next_for(&mut self, worker: usize) -> Option<LaneId> {
        self.workers[worker].own.pop_front().or_else(|| {
            let shards = self.shards.iter_mut().enumerate();
            let (shard, lanes) = shards.max_by_key(|(_, lanes)| lanes.free.len())?;
            Some((shard, lanes.free.pop_back()?))
        })
    }
}

impl TransmitPool {
    /// Makes a worker for each parker, which its thread will sleep on.
    pub fn new(shards: usize, parkers: &[Parker]) -> Self {
        let state = State {
            shards: (0..shards).map(|_| ShardLanes::default()).collect(),
            workers: parkers.iter().map(|_| Worker::default()).collect(),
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

    /// Returns the drained lanes of `shard` to the shard, and tells whether it now has every lane.
    /// Only then may the shard send directly without reordering.
    pub fn recall(&self, shard: usize, ports: &Ports) -> bool {
        let mut state = self.state.lock();
        for id in (0..state.shards[shard].lanes.len()).map(|index| IfId(index as u16)) {
            let is_clear = || !ports.get(id).is_some_and(|port| port.writer.has_backlog());
            state.edit((shard, id), |lane| {
                if !lane.is_active && lane.last_sender != Sender::Shard && is_clear() {
                    lane.last_sender = Sender::Shard;
                }
            });
        }
        state.shards[shard].away == 0
    }

    /// Sends `batch` together with up to `wanted` workers. It may return before they are done.
    pub fn share(
        &self,
        (shard, wanted): (usize, usize),
        batch: &Arc<Batch>,
        ports: &Ports,
        scratch: &mut Scratch,
    ) {
        let outputs = || batch.outputs().filter_map(|id| Some((id, ports.shared(id)?)));
        let queued_at = Instant::now();
        let mut state = self.state.lock();
        if self.is_closed.load(Relaxed) {
            return;
        }
        for (id, port) in outputs() {
            let waits_for = state.edit((shard, id), |lane| {
                let (batch, shared_port) = (Arc::clone(batch), Arc::clone(port));
                lane.batches.push_back(QueuedBatch { batch, port: shared_port, queued_at });
                let was_active = std::mem::replace(&mut lane.is_active, true);
                (!was_active).then(|| port.writer.has_backlog().then_some(lane.last_sender))
            });
            waits_for.inspect(|sender| state.schedule((shard, id), *sender));
        }
        let ShardLanes { free, own, .. } = &state.shards[shard];
        let spare = free.len().saturating_sub(own.is_empty().into()).min(wanted);
        let mut woken = SmallVec::<[usize; 8]>::new();
        for (index, worker) in state.workers.iter_mut().enumerate() {
            if worker.is_asleep && (index < spare || !worker.own.is_empty()) {
                worker.is_asleep = false;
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
            Self::take_turn(&mut state, (shard, id), Sender::Shard, scratch);
        }
    }

    /// Waits until the lanes are done with `batch`, or for a short while.
    pub fn wait_for(&self, batch: &Arc<Batch>) {
        let mut state = self.state.lock();
        if Arc::strong_count(batch) > 1 {
            self.progress.wait_for(&mut state, STALL_WAIT);
        }
    }

    fn take_turn(
        state: &mut MutexGuard<'_, State>,
        key: LaneId,
        sender: Sender,
        scratch: &mut Scratch,
    ) {
        state.edit(key, |lane| {
            lane.last_sender = sender;
            scratch.batches.extend(lane.batches.drain(..lane.batches.len().min(BATCHES_PER_TURN)));
        });
        MutexGuard::unlocked(state, || {
            let mut views = recycle(std::mem::take(&mut scratch.views));
            for same_port in scratch.batches.chunk_by(|a, b| Arc::ptr_eq(&a.port, &b.port)) {
                views.clear();
                views.extend(same_port.iter().flat_map(|queued| queued.batch.frames_for(key.1)));
                let QueuedBatch { port, queued_at, .. } = &same_port[0];
                if queued_at.elapsed() > STALE_AFTER {
                    let amounts = views.iter().map(|frame| Amount::of(frame.packet, frame.offload));
                    let packets = amounts.map(|amount| amount.packets).sum();
                    port.counters.count_refused(DropReason::Stale, packets);
                } else {
                    port.transmit(&views);
                }
            }
            scratch.views = recycle(views);
            scratch.batches.clear();
        });
        let waits_for = state.edit(key, |lane| {
            lane.is_active = !lane.batches.is_empty();
            lane.batches.front().map(|queued| queued.port.writer.has_backlog().then_some(sender))
        });
        waits_for.inspect(|sender| state.schedule(key, *sender));
    }

    /// A worker's main loop. The thread must be [woken](Self::wake_all) after it is stopped.
    pub fn serve(&self, index: usize, parker: &Parker, stop: &Stop) {
        let (mut scratch, mut state) = (Scratch::default(), self.state.lock());
        let mut idle_since = None;
        loop {
            if let Some(key) = state.next_for(index) {
                Self::take_turn(&mut state, key, Sender::Worker(index), &mut scratch);
                self.progress.notify_all();
                idle_since = None;
                continue;
            }
            if stop.is_raised() {
                return;
            }
            let since = *idle_since.get_or_insert_with(Instant::now);
            let seen = self.offers.load(Relaxed);
            let should_sleep = since.elapsed() >= SPIN;
            state.workers[index].is_asleep = should_sleep;
            MutexGuard::unlocked(&mut state, || {
                if should_sleep {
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

    /// Refuses further batches. Call it before stopping the workers, or a batch may wait for ever.
    pub fn close(&self) {
        let _state = self.state.lock();
        self.is_closed.store(true, Relaxed);
    }

    pub fn wake_all(&self) {
        self.unparkers.iter().for_each(Unparker::unpark);
    }
}
