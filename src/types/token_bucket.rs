//! A rate limiter.

use super::Time;

/// A token bucket that starts full.
#[derive(Default)]
pub struct TokenBucket {
    /// In millionths of a token.
    spent: u64,
    at: Time,
}

impl TokenBucket {
    pub fn take(&mut self, now: Time, rate: u64, burst: u64) -> bool {
        let earned = ((now - self.at).as_micros() as u64).saturating_mul(rate);
        (self.spent, self.at) = (self.spent.saturating_sub(earned), now);
        let has_token = self.spent + 1_000_000 <= burst * 1_000_000;
        self.spent += if has_token { 1_000_000 } else { 0 };
        has_token
    }
}
