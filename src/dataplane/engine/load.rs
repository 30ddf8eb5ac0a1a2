//! Measures the share of time that a shard works, to tell whether it needs transmit workers.

use std::time::Duration;

use crate::types::Time;

/// The measuring window. A shorter burst is over before a worker would be of use.
const WINDOW: Duration = Duration::from_millis(2);
/// A shard that works for this share of a window is behind.
const BEHIND: f64 = 0.8;
/// A shard stays behind down to this share, since workers then do about half of its work.
const CAUGHT_UP: f64 = 0.4;

#[derive(Default)]
pub struct LoadMeter {
    window_start: Time,
    worked: Duration,
    working_since: Time,
    is_behind: bool,
}

impl LoadMeter {
    #[inline]
    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// The shard starts on some packets.
    #[inline]
    pub fn start(&mut self, now: Time) {
        self.working_since = now;
        self.update(now);
    }

    /// The shard has sent a batch, and may go on with another.
    #[inline]
    pub fn end(&mut self, now: Time) {
        self.worked += now - std::mem::replace(&mut self.working_since, now);
        self.update(now);
    }

    #[inline]
    fn update(&mut self, now: Time) {
        let window = now - self.window_start;
        if window >= WINDOW {
            let share = std::mem::take(&mut self.worked).div_duration_f64(window);
            self.is_behind = share > if self.is_behind { CAUGHT_UP } else { BEHIND };
            self.window_start = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn help_starts_near_full_load_and_ends_near_half_of_it_or_after_a_pause() {
        let (mut load, mut now) = (LoadMeter::default(), Time::ZERO);
        let mut run_at = |percent: u64| {
            for _ in 0..50 {
                load.start(now);
                load.end(now + Duration::from_micros(percent));
                now = now + Duration::from_micros(100);
            }
            load.is_behind()
        };
        assert_eq!(
            [70, 90, 50, 30, 70, 100].map(&mut run_at),
            [false, true, true, false, false, true]
        );
        load.start(now + Duration::from_secs(1));
        assert!(!load.is_behind());
    }
}
