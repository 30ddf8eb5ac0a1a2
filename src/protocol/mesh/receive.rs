//! The mesh's receive path for handshakes and the control lane. The data plane takes the data lane.

use std::sync::Arc;

use super::dialer::listens_at;
use super::handshakes::{Handshake, Responded};
use super::path_mtu::MTUS;
use super::peer::{Peer, UNNEEDED, seal};
use super::{Mesh, MeshEvent, TICK};
use crate::protocol::database::is_later;
use crate::types::Time;
use crate::wire::mesh::{
    Content, Envelope, Initiation, Kind, Lane, LinkUse, MeshMessage, Path, PeerId, Rejection,
    Response,
};

impl Mesh {
    /// Handles a handshake initiation, a handshake response, or a datagram of the control lane.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        path: Path,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let Envelope { kind, index, .. } = Envelope::parse(datagram)?;
        match kind {
            Kind::Initiation => self.receive_initiation(now, path, datagram),
            Kind::Response => self.receive_response(now, index, datagram),
            Kind::Lane(Lane::Control) => self.receive_control(now, path, index, datagram),
            Kind::Lane(Lane::Data) => Err(Rejection::Unknown),
        }
    }

    fn receive_initiation(
        &mut self,
        now: Time,
        path: Path,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let (initiation, state) = Initiation::open(&self.settings.keys, datagram)?;
        if initiation.instance() == self.instance {
            let sent = self.handshakes.initiated(initiation.index);
            sent.filter(|sent| sent.initiation == initiation).ok_or(Rejection::Replayed)?;
            self.dialer.note_reflection(now, initiation.to, self.id);
            return Ok(());
        }
        let is_to_us = self.addresses.contains(&initiation.to.ip());
        // A replayed initiation that was meant for another router would pass our timestamp check.
        let is_for_another = match initiation.responder {
            Some(responder) => responder != self.id,
            None if is_to_us || self.database.own().public.contains(&initiation.to) => false,
            None => self.database.others().any(|record| listens_at(record, initiation.to)),
        };
        if is_for_another {
            return Err(Rejection::Unknown);
        }
        if !self.handshakes.admit(now, &initiation, path.remote) {
            return Err(Rejection::Replayed);
        }
        if self.handshakes.is_full() || !self.has_room_for(initiation.initiator) {
            return Err(self.refuse_for_limit(now));
        }
        let (peer, instance) = (initiation.initiator, initiation.instance());
        // An initiation proves no inbound reachability if our own dialling has opened a NAT or a
        // firewall for it. Behind NAT, neither does one from the same LAN.
        let proves_inbound = !(self.peers.contains_key(&peer)
            || self.dialer.has_dialed(peer)
            || is_to_us && self.is_behind_nat());
        let (index, name) = (self.free_index(), self.settings.name.clone());
        let response = Response { index, responder: self.id, name, instance: self.instance };
        let (session, datagram) =
            state.respond(&initiation, &response).ok_or(Rejection::Malformed)?;
        let session = session.into();
        let handshake = Handshake { session, peer, instance, name: initiation.name, path };
        let inbound_port = proves_inbound.then_some(initiation.to.port());
        self.handshakes.add_responded(now, index, Responded { handshake, inbound_port });
        self.outbox.push((path, datagram));
        self.is_table_stale = true;
        Ok(())
    }

    fn has_room_for(&self, id: PeerId) -> bool {
        let size = self.database.size().max(self.peers.len() + 1);
        size < self.settings.limit || self.peers.contains_key(&id) || self.database.reaches(id)
    }

    fn receive_response(
        &mut self,
        now: Time,
        index: u32,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let initiated = self.handshakes.initiated(index).ok_or(Rejection::Unknown)?;
        let response = initiated.state.read(datagram)?;
        let initiated = self.handshakes.take_initiated(index).ok_or(Rejection::Unknown)?;
        let session = initiated.state.finish(&response).ok_or(Rejection::Malformed)?.into();
        let Response { responder: peer, instance, name, .. } = response;
        if peer == self.id {
            self.renumber(now);
            return Ok(());
        }
        // The session leads to the endpoint that we dialled, wherever the response came from.
        let path = Path { remote: initiated.initiation.to, local: None };
        self.add_session(now, index, Handshake { session, peer, instance, name, path }, false)?;
        self.dialer.note_response(now, path.remote, peer);
        self.peers[&peer].send_keepalive(&mut self.outbox, true, self.database.digest());
        Ok(())
    }

    fn add_session(
        &mut self,
        now: Time,
        index: u32,
        handshake: Handshake,
        is_inbound: bool,
    ) -> Result<(), Rejection> {
        let Handshake { peer: id, instance, path, ref name, ref session } = handshake;
        if id == self.id || self.peers.get(&id).is_some_and(|peer| peer.instance != instance) {
            seal(&mut self.outbox, session, (path, MTUS[0]), &[MeshMessage::IdTaken.encode()]);
            return Err(Rejection::Unknown);
        }
        if !self.has_room_for(id) {
            return Err(self.refuse_for_limit(now));
        }
        // A new id with a peer's name and endpoint is that peer after a restart.
        let former = self.peers.iter().filter(|(other, peer)| {
            **other != id && peer.name == *name && peer.path().remote == path.remote
        });
        self.drop_peers(now, former.map(|(id, _)| (*id, "it has restarted")).collect());
        let peer = self.peers.entry(id).or_insert_with(|| Peer::new(&handshake, is_inbound));
        if !self.database.reaches(id) {
            peer.liveness.set_wish(LinkUse::Backbone);
        }
        peer.add_session(now, index, handshake.session, path);
        peer.retire_old_keys(now, &self.settings.keys);
        self.owners.insert(index, id);
        self.rejected_senders.forget(path.remote);
        self.is_table_stale = true;
        Ok(())
    }

    fn receive_control(
        &mut self,
        now: Time,
        path: Path,
        index: u32,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let owner = self.owners.get(&index);
        let known = owner.and_then(|id| Some((*id, self.peers.get(id)?.session(index)?.clone())));
        let responded = self.handshakes.responded(index).map(|responded| &responded.handshake);
        let responded = responded.map(|handshake| (handshake.peer, Arc::clone(&handshake.session)));
        let (id, session) = known.or(responded).ok_or(Rejection::Unknown)?;
        let mut scratch = Vec::new();
        let plaintext = session.open(datagram, &mut scratch).inspect_err(|_| {
            self.peers.entry(id).and_modify(|peer| peer.note_duplicate(path, datagram));
        })?;
        let responded = self.handshakes.take_responded(index);
        let is_first = responded.is_some();
        if let Some(Responded { handshake, inbound_port }) = responded {
            self.add_session(now, index, handshake, true)?;
            inbound_port.into_iter().for_each(|port| self.inbound.note_handshake(port));
        }
        let peer = self.peers.get_mut(&id).ok_or(Rejection::Unknown)?;
        let (before, mut records) = (peer.route(), Vec::new());
        let outcome =
            peer.assembler.read(plaintext, |content, body| records.push((content, body.to_vec())));
        // No path validation after a handshake, which has just proved the path, or for a dial-back,
        // whose source port accepts nothing.
        let is_dial_back = records == [(Content::Control, MeshMessage::DialBack.encode())];
        if peer.is_up && !is_first && !is_dial_back {
            peer.note_path(now, (path, datagram), self.id < id, self.rng.u32(..));
            self.validation_at = self.validation_at.min(peer.validation_deadline());
        }
        if !std::mem::replace(&mut peer.is_up, true) {
            self.events.push_back(MeshEvent::Up(id, peer.name.clone()));
            peer.probe(now, &mut self.outbox);
            self.note_link_change(id);
        }
        let results = records.into_iter().map(|(content, body)| match content {
            Content::Packet => {
                if self.peers.contains_key(&id) {
                    self.events.push_back(MeshEvent::Packet(id, body));
                }
                Ok(())
            }
            Content::Control => self.receive_message(now, id, MeshMessage::parse(&body)?),
            Content::Labeled(_) => Err(Rejection::Malformed),
        });
        let outcome = results.fold(outcome, Result::and);
        self.is_table_stale |= before != self.peers.get(&id).and_then(Peer::route);
        outcome
    }

    fn receive_message(
        &mut self,
        now: Time,
        id: PeerId,
        message: MeshMessage,
    ) -> Result<(), Rejection> {
        let (out, own_digest) = (&mut self.outbox, self.database.digest());
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        match message {
            MeshMessage::Keepalive { wants_reply, digest, to, wish, echo } => {
                let (before, was_backbone) =
                    (peer.sees_us_at.replace(to), peer.liveness.is_backbone());
                peer.liveness.hear(wish, echo);
                let is_backbone = peer.liveness.is_backbone();
                if before != Some(to) || was_backbone != is_backbone {
                    self.database.touch();
                }
                if wants_reply {
                    peer.send_keepalive(out, false, own_digest);
                }
                if is_backbone
                    && (peer.agreement.compare(now, [own_digest, digest], TICK)
                        || !was_backbone && digest != own_digest)
                {
                    peer.send(out, [MeshMessage::Summary(self.database.summary()).encode()]);
                }
                if before.is_some_and(|before| before != to) {
                    self.inbound.note_move();
                    // The NAT has forgotten the links on standby too, whose peers would learn it late.
                    for peer in self.peers.values_mut().filter(|_| is_backbone) {
                        peer.test_path(out, own_digest);
                    }
                }
            }
            MeshMessage::Probe(token) => peer.send(out, [MeshMessage::Echo(token).encode()]),
            MeshMessage::Echo(token) => peer.handle_echo(now, token),
            MeshMessage::Summary(serials) => {
                let newer = self.database.newer(&serials, ..).into_iter().cloned();
                peer.send(out, newer.map(|record| MeshMessage::Record(record.into()).encode()));
            }
            // Another router with our id wrote this record, and all routers will prefer it to ours.
            MeshMessage::Record(record)
                if record.id == self.id && record.serial > self.database.own().serial =>
            {
                self.renumber(now)
            }
            MeshMessage::IdTaken => self.renumber(now),
            MeshMessage::DialBackRequest(port) => peer.dial_back(&mut self.dial_backs, port),
            MeshMessage::DialBack => self.inbound.note_dial_back(),
            MeshMessage::Record(record) => {
                // What a router sends from a new address does not pass this one's NAT.
                let has_moved = self.database.get(record.id).is_some_and(|old| {
                    is_later(record.serial, old.record.serial)
                        && record.addresses != old.record.addresses
                });
                if let Some(moved) = self.peers.get_mut(&record.id).filter(|_| has_moved) {
                    moved.test_path(out, own_digest);
                }
                if !self.database.insert(now, *record, id, self.settings.limit) {
                    return Err(self.refuse_for_limit(now));
                }
            }
            MeshMessage::Bye => {
                let is_unneeded = peer.liveness.level() == LinkUse::Unneeded;
                self.drop_peers(
                    now,
                    vec![(id, if is_unneeded { UNNEEDED } else { "it has stopped" })],
                );
            }
            MeshMessage::Measure(target) => {
                self.measurements.take_question(now, id, target);
                self.answer_questions(now);
                match self.peers.get_mut(&target) {
                    Some(peer) => peer.sample_again(),
                    None => self.dial(now),
                }
            }
            MeshMessage::Measured(target, round_trip) => {
                self.measurements.take_answer(now, (id, target), round_trip);
                if self.links.detours.contains_key(&target) {
                    self.choose_relays(now);
                }
            }
            MeshMessage::Routed { from, to, hops_left, message } if to != self.id => {
                self.route((from, to), hops_left, message)
            }
            MeshMessage::Routed { from, message, .. } => {
                self.receive_end_to_end(now, from, *message)
            }
            MeshMessage::Punch | MeshMessage::Flow(_) => self.receive_end_to_end(now, id, message),
        }
        Ok(())
    }

    /// Takes a message that may have crossed other routers.
    fn receive_end_to_end(&mut self, now: Time, from: PeerId, message: MeshMessage) {
        match message {
            MeshMessage::Flow(message) => self.events.push_back(MeshEvent::Flow(from, message)),
            MeshMessage::Punch if self.knows(from) => {
                // It would not ask if it still had the link.
                if let Some(peer) = self.peers.get_mut(&from) {
                    peer.test_path(&mut self.outbox, self.database.digest());
                }
                self.dialer.note_punch(now, from);
                self.dial(now);
            }
            _ => {}
        }
    }
}
