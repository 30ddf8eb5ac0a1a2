//! Multicast router discovery (RFC 4286), so that snooping switches send all groups to our port.

use std::time::Duration;

use super::querier::Querier;
use crate::protocol::context::Context;
use crate::protocol::link::Link;
use crate::types::{Family, IfId, Time};
use crate::wire::igmp::{ALL_SNOOPERS, Message};

const INTERVAL_SECONDS: u8 = 20;
/// MaxInitialAdvertisementInterval, and MAX_RESPONSE_DELAY.
const MAX_DELAY: Duration = Duration::from_secs(2);
const INITIAL_ADVERTISEMENTS: u8 = 3;

/// When a link's next advertisement is due.
pub(super) struct Discovery {
    at: Time,
    initial_left: u8,
}

impl Default for Discovery {
    fn default() -> Self {
        Self { at: Time::NEVER, initial_left: INITIAL_ADVERTISEMENTS }
    }
}

impl Discovery {
    pub fn deadline(&self) -> Time {
        self.at
    }

    pub fn start<A: Family>(&mut self, now: Time, link: &Link<A>) {
        if link.has_hosts() {
            *self = Self { at: now, ..Self::default() };
        }
    }

    /// Schedules an advertisement in answer to a solicitation.
    pub fn answer<A: Family>(&mut self, cx: &mut Context<A>) {
        if self.at > cx.now + MAX_DELAY {
            self.at = cx.within(MAX_DELAY);
        }
    }

    pub fn timeout<A: Family>(&mut self, cx: &mut Context<A>, id: IfId, querier: &Querier<A>) {
        if self.at > cx.now {
            return;
        }
        self.initial_left = self.initial_left.saturating_sub(1);
        self.at = match self.initial_left {
            0 => cx.jittered(Duration::from_secs(INTERVAL_SECONDS.into())),
            _ => cx.within(MAX_DELAY),
        };
        let advertisement = Message::RouterAdvertisement {
            interval: INTERVAL_SECONDS,
            query_interval: querier.interval.as_secs().try_into().unwrap_or(u16::MAX),
            robustness: querier.robustness.into(),
        };
        cx.send_igmp(id, ALL_SNOOPERS.get::<A>(), &advertisement);
    }
}

pub(super) fn stop<A: Family>(cx: &mut Context<A>, id: IfId) {
    if cx.links[id].has_hosts() {
        cx.send_igmp(id, ALL_SNOOPERS.get::<A>(), &Message::RouterTermination);
    }
}
