//! Carries packets, tables and events between the protocol core and the data plane.

use std::net::Ipv4Addr;

use rustc_hash::FxHashMap;

use super::{Daemon, log};
use crate::dataplane::Outgoing;
use crate::types::IfId;
use crate::wire::cbt::ALL_CBT_ROUTERS;
use crate::wire::ipv4::{CBT, Packet};

/// How many packets are read before timers and sending get their turn.
const BATCH: usize = 1024;
const MAX_MACS: usize = 65_536;

/// Neighbours' MACs, from their multicast CBT. With them, a burst of unicast joins needs no ARP and
/// no kernel route. Unicast teaches nothing: a redirected join keeps its first sender's address.
#[derive(Default)]
pub(super) struct Macs(FxHashMap<(IfId, Ipv4Addr), [u8; 6]>);

impl Macs {
    fn learn(&mut self, id: IfId, packet: &[u8], mac: [u8; 6]) {
        if let Ok(Packet { protocol: CBT, destination: ALL_CBT_ROUTERS, source, .. }) =
            Packet::parse(packet)
        {
            if self.0.len() >= MAX_MACS {
                self.0.clear();
            }
            self.0.insert((id, source), mac);
        }
    }
}

impl Daemon {
    /// Returns whether more packets may be waiting.
    pub(super) fn receive(&mut self) -> bool {
        let now = self.now();
        while let Some(notice) = self.dataplane.poll_notice() {
            self.note_drop(now, notice);
            self.router.handle_notice(now, notice);
        }
        for _ in 0..BATCH {
            let Some(control) = self.dataplane.poll_control() else { return false };
            if self.interfaces.own.is_passing(control.interface, &control.packet) {
                continue;
            }
            if let Some(mac) = control.sender_mac {
                self.macs.learn(control.interface, &control.packet, mac);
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
        let packets = std::iter::from_fn(|| self.router.poll_transmit()).map(|one| {
            let mac = one.interface.and_then(|id| self.macs.0.get(&(id, one.next_hop)).copied());
            Outgoing { interface: one.interface, mac, packet: one.packet }
        });
        self.dataplane.send_control(&packets.collect::<Vec<_>>());
        while let Some(event) = self.router.poll_event() {
            log::event(&event, event.interface.and_then(|id| self.interfaces.name(id)).as_deref());
        }
        log::lose(self.router.poll_events_lost());
    }
}
