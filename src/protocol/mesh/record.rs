//! Writes this router's link-state record, floods the new records, and reports the map.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::{FORGET_AFTER, Mesh, MeshEvent};
use crate::types::{Time, is_routable};
use crate::wire::mesh::{MeshMessage, MeshRecord};

impl Mesh {
    /// The endpoints at which others can dial this router: those that most peers report for it.
    fn public_addresses(&self) -> Vec<SocketAddr> {
        let (is_open, known) = (self.inbound.accepts_inbound(), &self.database.own().public);
        let mut votes = BTreeMap::<_, usize>::new();
        for peer in self.peers.values() {
            let Some(seen) = peer.sees_us_at.filter(|seen| is_routable(seen.ip())) else {
                continue;
            };
            // NAT may have rewritten our port. That port is the one to punch, but an open router
            // listens there only if the peer initiated the handshake.
            let port = if peer.is_inbound || !is_open { seen.port() } else { self.settings.port };
            // Links that come and go must not change the record.
            let weight = usize::from(peer.liveness.is_backbone() || self.is_across_nat(peer));
            *votes.entry(SocketAddr::new(seen.ip(), port)).or_default() += weight;
        }
        let mut endpoints =
            Vec::from_iter(votes.keys().copied().filter(|at| votes[at] > 0 || known.contains(at)));
        if !is_open {
            // Some NATs show each peer another port. Then none can be punched, and any one will do.
            endpoints.sort_by_key(|at| {
                (at.ip(), std::cmp::Reverse(votes[at].min(2)), !known.contains(at))
            });
            endpoints.dedup_by_key(|at| at.ip());
        }
        endpoints.sort_by_key(|endpoint| std::cmp::Reverse(votes[endpoint]));
        endpoints.truncate(MeshRecord::PUBLIC);
        endpoints.sort_unstable();
        if endpoints.is_empty() { known.clone() } else { endpoints }
    }

    pub(super) fn refresh_database(&mut self, now: Time) {
        let backbone =
            self.peers.iter().filter(|(_, peer)| peer.is_up && peer.liveness.is_backbone());
        let record = MeshRecord {
            id: self.id,
            serial: 0,
            accepts_inbound: self.inbound.accepts_inbound(),
            is_transit: self.settings.is_transit,
            name: self.settings.name.clone(),
            port: self.settings.port,
            public: self.public_addresses(),
            addresses: self.addresses.iter().copied().take(MeshRecord::ADDRESSES).collect(),
            prefixes: self.prefixes.iter().copied().take(MeshRecord::PREFIXES).collect(),
            groups: self.groups.concat(),
            links: backbone.clone().map(|(id, _)| *id).collect(),
        };
        let fresh = self.database.refresh(now, record, FORGET_AFTER);
        let mut encoded = BTreeMap::new();
        for (id, peer) in backbone {
            let to_flood = |update: &_| self.database.record_to_flood(*id, *update);
            let new = Vec::from_iter(fresh.iter().filter_map(to_flood));
            for record in &new {
                let encode = || MeshMessage::Record((*record).clone().into()).encode();
                encoded.entry(record.id).or_insert_with(encode);
            }
            peer.send(&mut self.outbox, new.iter().map(|record| &encoded[&record.id]));
        }
        if std::mem::take(&mut self.is_map_stale) || !fresh.is_empty() {
            let relay = |root| Some(self.links.detours.get(&root)?.relay?.0);
            let silent = self.silent_peers().collect();
            let map = self.database.map(|id| self.is_linked(id), relay, silent);
            if map != self.map {
                self.map = map.clone();
                self.events.push_back(MeshEvent::Map(map));
            }
        }
        self.review_links(now);
    }
}
