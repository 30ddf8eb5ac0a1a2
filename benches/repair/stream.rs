//! A numbered stream to many groups in turn, and what of it arrives.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Crowd, PATIENCE, SILENCE, Sender};

/// Between two datagrams of the stream.
const INTERVAL: Duration = Duration::from_micros(100);
/// The number of a stream's last datagram.
const END: usize = u32::MAX as usize;

/// Calls `send` every [`INTERVAL`] while `work` runs, and returns when each call was made.
pub fn streaming<T>(send: impl Fn(usize) + Sync, work: impl FnOnce() -> T) -> (Vec<Instant>, T) {
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let stream = scope.spawn(|| {
            let (start, mut times) = (Instant::now(), Vec::new());
            while !stop.load(Ordering::Relaxed) && start.elapsed() < PATIENCE * 2 {
                let due = start + INTERVAL * times.len() as u32;
                thread::sleep(due.saturating_duration_since(Instant::now()));
                times.push(Instant::now());
                send(times.len() - 1);
            }
            times
        });
        let result = work();
        stop.store(true, Ordering::Relaxed);
        (stream.join().unwrap(), result)
    })
}

/// When each datagram was sent, and how often it arrived.
pub struct Record {
    sent: Vec<Instant>,
    copies: Vec<u32>,
    groups: usize,
}

/// Streams to the crowd's groups from a little before `event` until its end.
pub fn record<T>(
    sender: &Sender,
    crowd: &Crowd,
    round: u32,
    event: impl FnOnce() -> T,
) -> (Record, T) {
    let (arrived, (sent, result)) = thread::scope(|scope| {
        let arrivals = std::iter::from_fn(|| crowd.recv(round, PATIENCE));
        let listener = scope.spawn(|| arrivals.take_while(|n| *n != END).collect::<Vec<_>>());
        let streamed = streaming(
            |number| crowd.send(sender, round, number),
            || {
                thread::sleep(SILENCE + Duration::from_millis(fastrand::u64(..750)));
                event()
            },
        );
        thread::sleep(SILENCE);
        crowd.send(sender, round, END);
        (listener.join().unwrap(), streamed)
    });
    let mut copies = vec![0; sent.len()];
    arrived.into_iter().for_each(|number| copies[number] += 1);
    let record = Record { sent, copies, groups: crowd.groups.len() };
    let last_round = record.sent.len() - record.groups;
    assert!(record.lost().all(|number| number < last_round), "not every group came back in time");
    (record, result)
}

impl Record {
    pub fn lost(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.sent.len()).filter(|number| self.copies[*number] == 0)
    }

    pub fn duplicates(&self) -> usize {
        self.copies.iter().filter(|copies| **copies > 1).count()
    }

    /// When the first lost datagram was sent, and when the one after the last loss was.
    pub fn outage(&self) -> Option<(Instant, Instant)> {
        let (first, last) = self.lost().next().zip(self.lost().next_back())?;
        Some((self.sent[first], self.sent[last + 1]))
    }

    /// How long the group that lost most was dark. Each loss counts until its group's next datagram.
    pub fn darkness(&self) -> Duration {
        let mut losses = vec![0; self.groups];
        self.lost().for_each(|number| losses[number % self.groups] += 1);
        INTERVAL * self.groups as u32 * losses.into_iter().max().unwrap_or(0)
    }
}
