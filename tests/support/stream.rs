//! A steady stream that runs while a test changes the network under it.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Receiver, Sender, wait_until};

const INTERVAL: Duration = Duration::from_millis(5);

/// Datagrams from one sender to one receiver, 200 a second, until it is dropped.
pub struct Stream {
    /// How often each datagram has arrived.
    copies: Arc<Mutex<Vec<u32>>>,
    name: String,
}

impl Stream {
    /// Starts at once, whether there is a path or not.
    pub fn start(sender: Sender, receiver: Receiver) -> Self {
        let (copies, name) = (Arc::new(Mutex::new(Vec::new())), receiver.name.clone());
        let weak = Arc::downgrade(&copies);
        thread::spawn(move || {
            while let Some(copies) = weak.upgrade() {
                let number = {
                    let mut copies = copies.lock();
                    copies.push(0);
                    copies.len() - 1
                };
                sender.socket.send(&number.to_be_bytes()).expect("sending a datagram");
                let next = Instant::now() + INTERVAL;
                while let Some(got) = receiver.recv(next.saturating_duration_since(Instant::now()))
                {
                    copies.lock()[usize::from_be_bytes(got.try_into().expect("a number"))] += 1;
                }
            }
        });
        Self { copies, name }
    }

    /// Waits until a datagram arrives that has yet to be sent.
    #[track_caller]
    pub fn wait_for_flow(&self) {
        self.run_for(Duration::ZERO);
    }

    /// Waits until a datagram arrives that is sent `span` from now, or later.
    #[track_caller]
    pub fn run_for(&self, span: Duration) {
        let first = self.mark() + span.div_duration_f64(INTERVAL) as usize;
        wait_until(&format!("the stream reaches {}", self.name), || {
            self.copies.lock().iter().skip(first).any(|copies| *copies > 0)
        });
    }

    /// Fails if a datagram has arrived twice.
    #[track_caller]
    pub fn assert_no_duplicates(&self) {
        let twice = self.copies.lock().iter().filter(|copies| **copies > 1).count();
        assert_eq!(twice, 0, "{} got duplicates", self.name);
    }

    /// Fails if duplicates have come for longer than `span` on end, or as many as a loop makes.
    #[track_caller]
    pub fn assert_duplicates_within(&self, span: Duration) {
        let copies = self.copies.lock();
        let longest = copies
            .split(|copies| *copies == 1)
            .map(|run| run.iter().filter(|copies| **copies > 1).count())
            .max();
        let longest = INTERVAL * longest.unwrap_or(0) as u32;
        assert!(longest <= span, "{} got duplicates for {longest:?}", self.name);
        assert!(copies.iter().all(|copies| *copies <= 2), "{} got a datagram thrice", self.name);
    }

    /// Fails unless every datagram since the first arrival has arrived, once.
    #[track_caller]
    pub fn assert_unbroken(&self) {
        self.assert_unbroken_since(0);
    }

    /// The number of the next datagram.
    pub fn mark(&self) -> usize {
        self.copies.lock().len()
    }

    /// [`assert_unbroken`](Self::assert_unbroken), forgiving any loss before a [`mark`](Self::mark).
    #[track_caller]
    pub fn assert_unbroken_since(&self, mark: usize) {
        self.wait_for_flow();
        self.assert_no_duplicates();
        let copies = self.copies.lock();
        let arrivals: Vec<_> = (mark..copies.len()).filter(|number| copies[*number] > 0).collect();
        let gaps: Vec<_> = arrivals.windows(2).filter(|pair| pair[1] > pair[0] + 1).collect();
        assert!(gaps.is_empty(), "{} lost the datagrams between {gaps:?}", self.name);
    }
}
