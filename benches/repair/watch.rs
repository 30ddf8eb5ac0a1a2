//! A steady stream to each of many groups, whose outages are known while it still runs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::support::{Crowd, SILENCE, Sender};

/// The time between two datagrams to one group, and so the resolution of every figure.
pub const PERIOD: Duration = Duration::from_millis(50);

/// From a group's first lost datagram to the next that arrived, by the times of sending.
pub struct Outage {
    pub group: usize,
    pub start: Instant,
    pub length: Duration,
}

/// What has been sent and has arrived so far. The groups take turns by a datagram's number.
pub struct Tally {
    sent: Vec<Instant>,
    /// For each group, the number of its datagram after the newest that has arrived.
    awaited: Vec<usize>,
    arrivals: usize,
    pub outages: Vec<Outage>,
}

/// Streams to the crowd's groups while `work` runs, and until `deadline` at most.
pub fn watch<T>(
    sender: &Sender,
    crowd: &Crowd,
    deadline: Instant,
    work: impl FnOnce(&Mutex<Tally>) -> T,
) -> (Tally, T) {
    let (groups, round, stop) = (crowd.groups.len(), fastrand::u32(..), AtomicBool::new(false));
    let awaited = Vec::from_iter(0..groups);
    let tally = Mutex::new(Tally { sent: Vec::new(), awaited, arrivals: 0, outages: Vec::new() });
    let listen = |limit| {
        while let Some(number) = crowd.recv(round, limit) {
            tally.lock().arrive(number);
        }
    };
    let result = thread::scope(|scope| {
        scope.spawn(|| {
            let (mut due, mut number) = (Instant::now(), 0);
            while !stop.load(Ordering::Relaxed) && due < deadline {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                let now = Instant::now();
                tally.lock().sent.push(now);
                crowd.send(sender, round, number);
                listen(Duration::ZERO);
                // To make up for a long stall would take a burst that loses datagrams by itself.
                due = due.max(now - PERIOD) + PERIOD / groups as u32;
                number += 1;
            }
            listen(SILENCE);
        });
        let result = work(&tally);
        stop.store(true, Ordering::Relaxed);
        result
    });
    let mut tally = tally.into_inner();
    (0..groups).for_each(|group| tally.end_outage(group, tally.sent.len() - 1));
    (tally, result)
}

impl Tally {
    fn arrive(&mut self, number: usize) {
        let group = number % self.awaited.len();
        if number >= self.awaited[group] {
            self.end_outage(group, number);
            self.awaited[group] = number + self.awaited.len();
            self.arrivals += 1;
        }
    }

    fn end_outage(&mut self, group: usize, number: usize) {
        if number > self.awaited[group] {
            let start = self.sent[self.awaited[group]];
            self.outages.push(Outage { group, start, length: self.sent[number] - start });
        }
    }

    /// Whether every group has delivered a datagram that was sent after `time`.
    pub fn has_flowed_since(&self, time: Instant) -> bool {
        let newest = |awaited: &usize| awaited.checked_sub(self.awaited.len());
        self.awaited.iter().all(|awaited| newest(awaited).is_some_and(|n| self.sent[n] > time))
    }

    /// Whether an outage that is over now began after `time`.
    pub fn has_lost_since(&self, time: Instant) -> bool {
        self.outages.iter().any(|outage| outage.start > time)
    }

    /// The sum of the outages of the group that fared worst.
    pub fn darkness(&self) -> Duration {
        let mut sums = vec![Duration::ZERO; self.awaited.len()];
        self.outages.iter().for_each(|outage| sums[outage.group] += outage.length);
        sums.into_iter().max().unwrap_or_default()
    }

    pub fn percent_delivered(&self) -> f64 {
        100.0 * self.arrivals as f64 / self.sent.len() as f64
    }
}
