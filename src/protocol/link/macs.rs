//! Learns neighbours' MAC addresses from their multicast CBT. Then a burst of unicast joins needs
//! no ARP and no kernel route, and a neighbour needs no address that the kernel can resolve.

use std::net::Ipv4Addr;
use std::time::Duration;

use derive_where::derive_where;
use rustc_hash::FxHashMap;

use super::outbox::Transmit;
use crate::types::{Family, Group, IfId, Time};
use crate::wire::cbt::{Message, all_routers};
use crate::wire::ip::{CBT, Packet};

const MAX_MACS: usize = 65_536;
/// A MAC that has been silent for this long since we sent to it may have changed.
const STALE_AFTER: Duration = Duration::from_millis(200);

/// Each neighbour's MAC, and when we first sent to it without hearing from it since.
#[derive_where(Default)]
pub struct Macs<A: Family = Ipv4Addr>(FxHashMap<(IfId, A), ([u8; 6], Time)>);

impl<A: Family> Macs<A> {
    /// Takes a control packet that came in a frame from `mac`.
    pub fn hear(&mut self, id: IfId, packet: &[u8], mac: [u8; 6]) {
        let Ok(Packet { protocol: CBT, destination, source, .. }) = Packet::parse(packet) else {
            return;
        };
        // Unicast only confirms: a redirected join keeps its first sender's address.
        if destination == all_routers() || self.0.get(&(id, source)).is_some_and(|old| old.0 == mac)
        {
            if self.0.len() >= MAX_MACS {
                self.0.clear();
            }
            self.0.insert((id, source), (mac, Time::NEVER));
        }
    }

    /// Whether a router has sent CBT from this MAC on the link.
    pub fn is_routers(&self, id: IfId, mac: [u8; 6]) -> bool {
        self.0.iter().any(|((link, _), (known, _))| (*link, *known) == (id, mac))
    }

    /// The MAC to send a packet to, unless that is left to the kernel. In place of a stale MAC it
    /// is the multicast MAC of all CBT routers. The others see that the packet is not for them.
    pub fn resolve(&mut self, now: Time, transmit: &Transmit<A>) -> Option<[u8; 6]> {
        let packet = || Packet::parse(&transmit.packet).ok().filter(|packet| packet.ttl == 1);
        let all_routers = Group::new(all_routers::<A>()).map(Group::mac);
        let Some((mac, since)) = self.0.get_mut(&(transmit.interface?, transmit.next_hop)) else {
            // Waiting for ARP would put an inquiry behind the data that it asks about.
            let is_forwarded = |packet: Packet<A>| {
                matches!(Message::<A>::parse(packet.payload), Ok(Message::Forwarded(_)))
            };
            return all_routers.filter(|_| {
                !transmit.next_hop.is_multicast() && packet().is_some_and(is_forwarded)
            });
        };
        *since = now.min(*since);
        if now - *since < STALE_AFTER { Some(*mac) } else { packet().and(all_routers) }
    }
}
