//! Multicast router discovery (RFC 4286), so that snooping switches send all groups to our port.

use std::time::Duration;

use crate::protocol::Router;
use crate::types::{IfId, Time};
use crate::wire::igmp::{ALL_SNOOPERS, Message};

const INTERVAL_SECONDS: u8 = 20;
/// MaxInitialAdvertisementInterval, and MAX_RESPONSE_DELAY.
const SOON: Duration = Duration::from_secs(2);
const INITIAL_ADVERTISEMENTS: u8 = 3;

/// When a link's next advertisement is due.
pub(in crate::protocol) struct Discovery {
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
}

impl Router {
    pub(in crate::protocol) fn start_discovery(&mut self, id: IfId) {
        if self.links[id].has_hosts() {
            self.links[id].discovery = Discovery { at: self.now, ..Discovery::default() };
        }
    }

    pub(in crate::protocol) fn stop_discovery(&mut self, id: IfId) {
        if self.links[id].has_hosts() {
            self.send_igmp(id, ALL_SNOOPERS, &Message::RouterTermination);
        }
    }

    pub(super) fn receive_router_solicitation(&mut self, id: IfId) {
        if self.links[id].discovery.at > self.now + SOON {
            self.links[id].discovery.at = self.within(SOON);
        }
    }

    pub(in crate::protocol) fn discovery_timeout(&mut self, id: IfId) {
        if self.links[id].discovery.at > self.now {
            return;
        }
        let initial_left = self.links[id].discovery.initial_left.saturating_sub(1);
        let at = match initial_left {
            0 => self.jittered(Duration::from_secs(INTERVAL_SECONDS.into())),
            _ => self.within(SOON),
        };
        let link = &mut self.links[id];
        link.discovery = Discovery { at, initial_left };
        let advertisement = Message::RouterAdvertisement {
            interval: INTERVAL_SECONDS,
            query_interval: link.querier.interval.as_secs().try_into().unwrap_or(u16::MAX),
            robustness: link.querier.robustness.into(),
        };
        self.send_igmp(id, ALL_SNOOPERS, &advertisement);
    }
}
