//! Numbered datagrams at a steady rate, and what becomes of them.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

/// A feed has ended at a receiver when nothing has come for this long after the last datagram.
const END: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy)]
pub struct Feed {
    /// In bytes, at least 16.
    pub size: usize,
    pub per_second: f64,
    pub span: Duration,
}

/// What one receiver got of a feed.
pub struct Reception {
    pub sent: usize,
    /// Each datagram's number, when it came, and its delay.
    pub arrivals: Vec<(usize, Duration, Duration)>,
}

impl Feed {
    pub fn new(size: usize, per_second: f64, seconds: u64) -> Self {
        Self { size, per_second, span: Duration::from_secs(seconds) }
    }

    /// Sends over a connected socket. Receivers skip datagrams of other sizes.
    pub fn run<const N: usize>(self, from: &UdpSocket, to: [&UdpSocket; N]) -> [Reception; N] {
        let (start, is_sent) = (Instant::now(), &AtomicBool::new(false));
        let sent = (self.span.as_secs_f64() * self.per_second) as usize;
        let listen = move |socket: &UdpSocket| {
            socket.set_read_timeout(Some(END)).unwrap();
            let (mut buffer, mut arrivals) = (vec![0; self.size + 1], Vec::new());
            loop {
                let was_sent = is_sent.load(Ordering::Relaxed);
                match socket.recv(&mut buffer) {
                    Ok(length) if length == self.size => {
                        let [number, sent_at] =
                            [0, 1].map(|n| u64::from_be_bytes(buffer.as_chunks().0[n]));
                        let now = start.elapsed();
                        arrivals.push((number as usize, now, now - Duration::from_micros(sent_at)));
                    }
                    Err(_) if was_sent => return Reception { sent, arrivals },
                    _ => {}
                }
            }
        };
        thread::scope(|scope| {
            let listeners = to.map(|socket| scope.spawn(move || listen(socket)));
            let mut datagram = vec![0; self.size];
            for number in 0..sent {
                let due = Duration::from_secs_f64(number as f64 / self.per_second);
                thread::sleep(due.saturating_sub(start.elapsed()));
                datagram[..8].copy_from_slice(&(number as u64).to_be_bytes());
                datagram[8..16]
                    .copy_from_slice(&(start.elapsed().as_micros() as u64).to_be_bytes());
                // One that the kernel refuses counts as lost.
                let _ = from.send(&datagram);
            }
            is_sent.store(true, Ordering::Relaxed);
            listeners.map(|listener| listener.join().unwrap())
        })
    }
}

impl Reception {
    /// The share that has arrived.
    pub fn share(&self) -> f64 {
        self.arrivals.len() as f64 / self.sent as f64
    }

    /// Whether none came twice, or after a later one.
    pub fn is_in_order(&self) -> bool {
        self.arrivals.is_sorted_by(|a, b| a.0 < b.0)
    }

    /// The delay that this share of the arrivals stayed within.
    pub fn delay(&self, share: f64) -> Duration {
        let mut delays = Vec::from_iter(self.arrivals.iter().map(|(.., delay)| *delay));
        delays.sort_unstable();
        delays.get((delays.len() as f64 * share) as usize).copied().unwrap_or_default()
    }

    /// The longest time between two arrivals.
    pub fn longest_gap(&self) -> Duration {
        self.arrivals.windows(2).map(|pair| pair[1].1 - pair[0].1).max().unwrap_or_default()
    }
}
