//! Carries packets, tables and events between the protocol core and the data plane.

use std::sync::Arc;
use std::time::Instant;

use super::log;
use crate::config::Config;
use crate::dataplane::{ControlPacket, Dataplane, Outgoing};
use crate::protocol::{Macs, Router};
use crate::types::{IfId, Time};

/// The two, and their clock.
pub(super) struct Wiring {
    pub router: Router,
    pub dataplane: Dataplane,
    started: Instant,
    macs: Macs,
}

impl Wiring {
    pub fn new(config: Config, dataplane: Dataplane) -> Self {
        let router = Router::new(Time::ZERO, config, fastrand::u64(..));
        Self { router, dataplane, started: Instant::now(), macs: Macs::default() }
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    pub fn macs(&self) -> &Macs {
        &self.macs
    }

    pub fn deliver(&mut self, now: Time, control: &ControlPacket) {
        if let Some(mac) = control.sender_mac {
            self.macs.hear(control.interface, &control.packet, mac);
        }
        self.router.handle_packet(now, control.interface, &control.packet);
    }

    /// The table goes first, so that an ack never promises what is not yet forwarded.
    pub fn flush(&mut self, name: impl Fn(IfId) -> Option<Arc<str>>) {
        if let Some(table) = self.router.poll_table() {
            self.dataplane.publish(table);
        }
        let now = self.now();
        let packets = std::iter::from_fn(|| self.router.poll_transmit()).map(|one| {
            let mac = self.macs.resolve(now, &one);
            Outgoing { interface: one.interface, mac, packet: one.packet }
        });
        self.dataplane.send_control(&packets.collect::<Vec<_>>());
        while let Some(event) = self.router.poll_event() {
            log::event(&event, event.interface.and_then(&name).as_deref());
        }
        log::lose(self.router.poll_events_lost());
    }
}
