//! When a link's next pulse leaves, and when its neighbours are next looked at.

use std::time::Duration;

use crate::types::Time;

pub struct Pulsing {
    pub send_at: Time,
    pub quiet_until: Time,
    /// Whether the next asks for the others'.
    pub asks: bool,
    /// How many have gone out since a router was last new here, with none that answers in kind.
    pub tries: u32,
    /// Whether a neighbour has ever sent pulses here. Then the link may heal without a word.
    pub has_had_partner: bool,
    pub check_at: Time,
    /// The end of this router's own last stall. Nobody's silence counts from before that.
    pub alert_since: Time,
}

impl Default for Pulsing {
    fn default() -> Self {
        Self {
            send_at: Time::NEVER,
            quiet_until: Time::ZERO,
            asks: false,
            tries: 0,
            has_had_partner: false,
            check_at: Time::NEVER,
            alert_since: Time::ZERO,
        }
    }
}

impl Pulsing {
    /// The least time between two pulses.
    pub const PAUSE: Duration = Duration::from_millis(10);

    pub fn deadline(&self) -> Time {
        self.send_at.min(self.check_at)
    }

    pub fn soon(&mut self, now: Time) {
        self.send_at = self.send_at.min(now.max(self.quiet_until));
    }
}
