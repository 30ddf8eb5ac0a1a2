//! Rates over the time in which data flowed, so that waiting before and after does not lower them.

use std::fmt;
use std::time::{Duration, Instant};

use serde::Serialize;

/// Counts datagrams. The first only starts the clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Meter {
    pub datagrams: u64,
    /// Their UDP payload.
    pub bytes: u64,
    last: Option<Instant>,
    /// The time between datagrams, and the datagrams and bytes that ended those gaps.
    timed: (Duration, u64, u64),
}

/// Both are `None` until two datagrams have come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Rates {
    pub packets_per_second: Option<f64>,
    /// Of UDP payload.
    pub bits_per_second: Option<f64>,
}

impl Meter {
    pub fn add(&mut self, now: Instant, bytes: usize) {
        (self.datagrams, self.bytes) = (self.datagrams + 1, self.bytes + bytes as u64);
        if let Some(last) = self.last.replace(now) {
            let (span, datagrams, total) = self.timed;
            self.timed = (span + (now - last), datagrams + 1, total + bytes as u64);
        }
    }

    /// Leaves out the time until the next datagram.
    pub fn pause(&mut self) {
        self.last = None;
    }

    /// What has been added since an `earlier` copy was made.
    pub fn since(&self, earlier: &Self) -> Self {
        let (now, then) = (self.timed, earlier.timed);
        Self {
            datagrams: self.datagrams - earlier.datagrams,
            bytes: self.bytes - earlier.bytes,
            last: self.last,
            timed: (now.0 - then.0, now.1 - then.1, now.2 - then.2),
        }
    }

    pub fn rates(&self) -> Rates {
        let (span, datagrams, bytes) = self.timed;
        let per_second = |count: u64| (!span.is_zero()).then(|| count as f64 / span.as_secs_f64());
        Rates { packets_per_second: per_second(datagrams), bits_per_second: per_second(8 * bytes) }
    }
}

/// The end of a sentence that has given the count. It is empty without rates.
impl fmt::Display for Rates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((packets, bits)) = self.packets_per_second.zip(self.bits_per_second) else {
            return Ok(());
        };
        let (bits, unit) = if bits < 1e6 { (bits / 1e3, "kbit/s") } else { (bits / 1e6, "Mbit/s") };
        write!(f, ", at {packets:.1} a second and {bits:.2} {unit}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_time_between_datagrams_counts_and_a_pause_does_not() {
        let (mut meter, start) = (Meter::default(), Instant::now());
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        meter.add(at(5000), 100);
        assert_eq!(meter.rates().to_string(), "");
        (1..=10).for_each(|n| meter.add(at(5000 + 100 * n), 100));
        assert_eq!(meter.rates().to_string(), ", at 10.0 a second and 8.00 kbit/s");
        let earlier = meter;
        meter.pause();
        (0..=1000).for_each(|n| meter.add(at(9000 + n), 1000));
        assert_eq!(
            meter.since(&earlier).rates().to_string(),
            ", at 1000.0 a second and 8.00 Mbit/s"
        );
        assert_eq!((meter.datagrams, meter.rates().packets_per_second), (1012, Some(505.0)));
    }
}
