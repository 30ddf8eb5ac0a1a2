//! The rate limiter of the control plane and the data plane.

use super::Time;

/// A token bucket that starts full. Callers give its `rate` in tokens a second, and its `burst`.
#[derive(Default)]
pub struct TokenBucket {
    /// In millionths of a token.
    spent: u64,
    refilled_at: Time,
}

impl TokenBucket {
    pub fn take(&mut self, now: Time, rate: u64, burst: u64) -> bool {
        self.take_many(now, 1, rate, burst)
    }

    /// Takes `count` tokens, or none if there are too few.
    pub fn take_many(&mut self, now: Time, count: u64, rate: u64, burst: u64) -> bool {
        // Threads that share a bucket may bring their times out of order.
        (self.spent, self.refilled_at) = (self.spent_at(now, rate), now.max(self.refilled_at));
        let has_enough = self.spent + count * 1_000_000 <= burst * 1_000_000;
        self.spent += if has_enough { count * 1_000_000 } else { 0 };
        has_enough
    }

    pub fn is_full(&self, now: Time, rate: u64) -> bool {
        self.spent_at(now, rate) == 0
    }

    fn spent_at(&self, now: Time, rate: u64) -> u64 {
        let earned = ((now - self.refilled_at).as_micros() as u64).saturating_mul(rate);
        self.spent.saturating_sub(earned)
    }
}
