//! Tells from the times of a shard's work whether it needs help.

use std::time::Duration;

use crate::types::Time;

/// A shorter burst is over before a helper would be of use.
const WINDOW: Duration = Duration::from_millis(2);
/// A shard that works for this share of a window is behind.
const BEHIND: f64 = 0.8;
/// It stays so down to this share, since helpers then do about half of its work.
const AT_EASE: f64 = 0.4;

#[derive(Default)]
pub struct Pace {
    window_start: Time,
    worked: Duration,
    working_since: Time,
    is_behind: bool,
}

impl Pace {
    #[inline]
    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// The shard starts on some packets.
    #[inline]
    pub fn start(&mut self, now: Time) {
        self.working_since = now;
        self.judge(now);
    }

    /// It has sent a batch, and may go on with another.
    #[inline]
    pub fn end(&mut self, now: Time) {
        self.worked += now - std::mem::replace(&mut self.working_since, now);
        self.judge(now);
    }

    #[inline]
    fn judge(&mut self, now: Time) {
        let window = now - self.window_start;
        if window >= WINDOW {
            let share = std::mem::take(&mut self.worked).div_duration_f64(window);
            self.is_behind = share > if self.is_behind { AT_EASE } else { BEHIND };
            self.window_start = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn help_starts_near_full_load_and_ends_near_half_of_it_or_after_a_pause() {
        let (mut pace, mut now) = (Pace::default(), Time::ZERO);
        let mut run_at = |percent: u64| {
            for _ in 0..50 {
                pace.start(now);
                pace.end(now + Duration::from_micros(percent));
                now = now + Duration::from_micros(100);
            }
            pace.is_behind()
        };
        assert_eq!(
            [70, 90, 50, 30, 70, 100].map(&mut run_at),
            [false, true, true, false, false, true]
        );
        pace.start(now + Duration::from_secs(1));
        assert!(!pace.is_behind());
    }
}
