//! Carries packets, tables and events between the protocol core and the data plane.

use super::{Daemon, log};
use crate::dataplane::Outgoing;

/// How many packets are read before timers and sending get their turn.
const BATCH: usize = 1024;

impl Daemon {
    /// Returns whether more packets may be waiting.
    pub(super) fn receive(&mut self) -> bool {
        let now = self.now();
        while let Some(notice) = self.dataplane.poll_notice() {
            self.note_drop(now, notice);
            self.router.handle_notice(now, notice);
        }
        while let Some(sighting) = self.dataplane.poll_sighting() {
            self.router.handle_sighting(now, sighting);
        }
        for _ in 0..BATCH {
            let Some(control) = self.dataplane.poll_control() else { return false };
            if self.interfaces.own.is_passing(control.interface, &control.packet) {
                continue;
            }
            if let Some(mac) = control.sender_mac {
                self.macs.hear(control.interface, &control.packet, mac);
            }
            self.router.handle_packet(now, control.interface, &control.packet);
        }
        true
    }

    /// The table goes first, so that an ack never promises what is not yet forwarded.
    pub(super) fn flush(&mut self) {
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
            log::event(&event, event.interface.and_then(|id| self.interfaces.name(id)).as_deref());
        }
        log::lose(self.router.poll_events_lost());
    }
}
