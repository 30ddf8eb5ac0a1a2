//! A link with a delay, a loss and a rate. Its ends are TAP devices, and a thread carries the frames
//! between them, so it needs no netem in the kernel.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::sys::io::{Stop, TapDevice, wait_readable};
use crate::sys::offload;

/// A link with a rate drops a frame that would wait for longer than this.
const MAX_QUEUE: Duration = Duration::from_millis(100);
/// The most bytes on their way in one direction.
const MAX_BYTES: usize = 64 << 20;
/// How many frames are read before those that are due are sent.
const BATCH: usize = 64;

/// What a link does to the frames of one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Impairment {
    pub delay: Duration,
    /// In percent.
    pub loss: f64,
    /// In kbit/s.
    pub rate: Option<u64>,
}

/// The frames on their way in one direction.
struct Direction {
    frames: VecDeque<(Instant, Vec<u8>)>,
    bytes: usize,
    busy_until: Instant,
}

impl Direction {
    fn add(&mut self, now: Instant, frame: &[u8], Impairment { delay, loss, rate }: Impairment) {
        let start = self.busy_until.max(now);
        if fastrand::f64() * 100.0 < loss || start - now > MAX_QUEUE || self.bytes > MAX_BYTES {
            return;
        }
        let nanos = rate.map_or(0, |rate| frame.len() as u64 * 8_000_000 / rate.max(1));
        self.busy_until = start + Duration::from_nanos(nanos);
        self.bytes += frame.len();
        self.frames.push_back((self.busy_until + delay, frame.to_vec()));
    }
}

/// A running link. It ends when this is dropped.
pub struct Line {
    impairments: Arc<Mutex<[Impairment; 2]>>,
    stop: Arc<Stop>,
}

impl Line {
    /// Creates one end in the current network namespace.
    pub fn open_end(name: &str) -> io::Result<TapDevice> {
        let device = TapDevice::open(name)?;
        // A burst that is still one frame would be lost as a whole.
        offload::disable(name).map(|()| device)
    }

    /// Starts to carry frames, with the same impairment in both directions.
    pub fn start(ends: [TapDevice; 2], impairment: Impairment) -> io::Result<Self> {
        let line =
            Self { impairments: Arc::new([impairment; 2].into()), stop: Stop::new()?.into() };
        let (impairments, stop) = (Arc::clone(&line.impairments), Arc::clone(&line.stop));
        thread::Builder::new()
            .name("line".into())
            .spawn(move || carry(&ends, &impairments, &stop))?;
        Ok(line)
    }

    /// Sets what becomes of the frames from the first end, and from the second.
    pub fn set(&self, impairments: [Impairment; 2]) {
        *self.impairments.lock() = impairments;
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.stop.raise();
    }
}

fn carry(
    ends: &[TapDevice; 2],
    impairments: &Mutex<[Impairment; 2]>,
    stop: &Stop,
) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 17];
    let mut directions = [(); 2].map(|()| Direction {
        frames: VecDeque::new(),
        bytes: 0,
        busy_until: Instant::now(),
    });
    while !stop.is_raised() {
        for (side, direction) in directions.iter_mut().enumerate() {
            let impairment = impairments.lock()[side];
            for _ in 0..BATCH {
                match ends[side].receive(&mut buffer) {
                    Ok(length) => direction.add(Instant::now(), &buffer[..length], impairment),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    // The device was deleted, which ends a veth's peer too.
                    Err(error) => return Err(error),
                }
            }
            let now = Instant::now();
            while let Some((_, frame)) = direction.frames.pop_front_if(|(at, _)| *at <= now) {
                direction.bytes -= frame.len();
                // This fails while the far end is down.
                let _ = ends[1 - side].send([&frame, &[], &[]]);
            }
        }
        let next =
            directions.iter().filter_map(|direction| Some(direction.frames.front()?.0)).min();
        let pause = next.map(|at| at.saturating_duration_since(Instant::now()));
        wait_readable(&ends.each_ref().map(AsFd::as_fd), stop, pause)?;
    }
    Ok(())
}
