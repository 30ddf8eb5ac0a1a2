//! What the mesh does with each datagram that is not data.

use std::sync::Arc;

use super::calls::{Granted, Handshake};
use super::dialer::listens_at;
use super::gauge::MTUS;
use super::peer::{Peer, seal};
use super::{Mesh, MeshEvent, TICK};
use crate::types::Time;
use crate::wire::mesh::{
    Content, Envelope, Initiation, Kind, Lane, MeshMessage, Path, PeerId, Rejection, Response,
};

impl Mesh {
    /// Takes a call, an answer, or a datagram of the control lane.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        path: Path,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let Envelope { kind, index, .. } = Envelope::parse(datagram)?;
        match kind {
            Kind::Initiation => self.receive_call(now, path, datagram),
            Kind::Response => self.receive_answer(now, index, datagram),
            Kind::Lane(Lane::Control) => self.receive_control(now, path, index, datagram),
            Kind::Lane(Lane::Data) => Err(Rejection::Unknown),
        }
    }

    fn receive_call(&mut self, now: Time, path: Path, datagram: &[u8]) -> Result<(), Rejection> {
        let (call, called) = Initiation::open(&self.settings.keys, datagram)?;
        if call.instance() == self.instance {
            self.calls
                .placed(call.index)
                .filter(|own| own.call == call)
                .ok_or(Rejection::Replayed)?;
            self.dialer.note_return(now, call.to, self.id);
            return Ok(());
        }
        let is_at_home = self.addresses.contains(&call.to.ip());
        // A recording of a call to another router is as new to us as any.
        let is_anothers = match call.callee {
            Some(callee) => callee != self.id,
            None if is_at_home || self.directory.own().public.contains(&call.to) => false,
            None => self.directory.others().any(|card| listens_at(card, call.to)),
        };
        if is_anothers {
            return Err(Rejection::Unknown);
        }
        if !self.calls.admit(now, &call, path.remote) {
            return Err(Rejection::Replayed);
        }
        if self.calls.is_full() || !self.has_room_for(call.caller) {
            return Err(self.refuse_for_limit(now));
        }
        // Behind NAT, a call from the same LAN proves nothing, nor one that our own has let in.
        let opens = !self.peers.contains_key(&call.caller)
            && !(self.is_behind_nat() && (is_at_home || self.dialer.has_called(call.caller)));
        let (index, name) = (self.free_index(), self.settings.name.clone());
        let answer = Response { index, callee: self.id, name, instance: self.instance };
        let (session, datagram) = called.answer(&call, &answer).ok_or(Rejection::Malformed)?;
        let (session, peer, instance) = (session.into(), call.caller, call.instance());
        let handshake = Handshake { session, peer, instance, name: call.name, path };
        self.calls.grant(now, index, Granted { handshake, opens: opens.then_some(call.to.port()) });
        self.outbox.push((path, datagram));
        self.is_rewired = true;
        Ok(())
    }

    fn has_room_for(&self, id: PeerId) -> bool {
        let size = self.directory.size().max(self.peers.len() + 1);
        size < self.settings.limit || self.peers.contains_key(&id) || self.directory.reaches(id)
    }

    fn receive_answer(&mut self, now: Time, index: u32, datagram: &[u8]) -> Result<(), Rejection> {
        let answer = self.calls.placed(index).ok_or(Rejection::Unknown)?.calling.read(datagram)?;
        let placed = self.calls.take_placed(index).ok_or(Rejection::Unknown)?;
        let session = placed.calling.finish(&answer).ok_or(Rejection::Malformed)?.into();
        let Response { callee: peer, instance, name, .. } = answer;
        if peer == self.id {
            self.renumber(now);
            return Ok(());
        }
        // The session leads where we called, wherever this copy of the answer came from.
        let path = Path { remote: placed.call.to, local: None };
        self.adopt(now, index, Handshake { session, peer, instance, name, path }, false)?;
        self.dialer.note_answer(now, path.remote, peer);
        self.peers[&peer].beat(&mut self.outbox, true, self.directory.digest());
        Ok(())
    }

    fn adopt(
        &mut self,
        now: Time,
        index: u32,
        handshake: Handshake,
        has_called: bool,
    ) -> Result<(), Rejection> {
        let Handshake { peer: id, instance, path, ref name, ref session } = handshake;
        if id == self.id || self.peers.get(&id).is_some_and(|peer| peer.instance != instance) {
            seal(&mut self.outbox, session, (path, MTUS[0]), &[MeshMessage::IdTaken.encode()]);
            return Err(Rejection::Unknown);
        }
        if !self.has_room_for(id) {
            return Err(self.refuse_for_limit(now));
        }
        // Another router where a peer was is that peer after a restart.
        let former = self.peers.iter().filter(|(other, peer)| {
            **other != id && peer.name == *name && peer.path().remote == path.remote
        });
        let former: Vec<_> = former.map(|(id, _)| *id).collect();
        self.drop_peers(now, &former, "it has restarted");
        let peer = self.peers.entry(id).or_insert_with(|| Peer::new(&handshake, has_called));
        peer.adopt(now, index, handshake.session, path);
        peer.follow_keys(now, &self.settings.keys);
        self.owners.insert(index, id);
        self.strangers.forget(path.remote);
        self.is_rewired = true;
        Ok(())
    }

    fn receive_control(
        &mut self,
        now: Time,
        path: Path,
        index: u32,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let known = self.owners.get(&index).and_then(|id| {
            let keyed = self.peers.get(id)?.sessions().iter().find(|one| one.index == index)?;
            Some((*id, Arc::clone(&keyed.session)))
        });
        let granted = self.calls.granted(index).map(|granted| &granted.handshake);
        let granted = granted.map(|handshake| (handshake.peer, Arc::clone(&handshake.session)));
        let (id, session) = known.or(granted).ok_or(Rejection::Unknown)?;
        let mut scratch = Vec::new();
        let plain = session.open(datagram, &mut scratch).inspect_err(|_| {
            self.peers.entry(id).and_modify(|peer| peer.hear_again(path, datagram));
        })?;
        let granted = self.calls.take_granted(index);
        let is_first = granted.is_some();
        if let Some(Granted { handshake, opens }) = granted {
            self.adopt(now, index, handshake, true)?;
            opens.into_iter().for_each(|port| self.openness.note_call(port));
        }
        let peer = self.peers.get_mut(&id).ok_or(Rejection::Unknown)?;
        let (before, mut records) = (peer.route(), Vec::new());
        let outcome =
            peer.assembler.read(plain, |content, body| records.push((content, body.to_vec())));
        // The handshake has only just shown where the peer is, and a dial-back's port leads nowhere.
        let is_dial_back = records == [(Content::Control, MeshMessage::DialBack.encode())];
        if peer.is_up && !is_first && !is_dial_back {
            peer.hear(now, (path, datagram), self.id < id, self.rng.u32(..));
            self.trial_at = self.trial_at.min(peer.trial_deadline());
        }
        if !std::mem::replace(&mut peer.is_up, true) {
            self.events.push_back(MeshEvent::Up(id, peer.name.clone()));
            peer.send(&mut self.outbox, [MeshMessage::Summary(self.directory.summary()).encode()]);
            peer.probe(now, &mut self.outbox);
            self.directory.touch();
        }
        let taken = records.into_iter().map(|(content, body)| match content {
            Content::Packet => {
                self.events
                    .extend(self.peers.contains_key(&id).then_some(MeshEvent::Packet(id, body)));
                Ok(())
            }
            Content::Control => self.receive_note(now, id, MeshMessage::parse(&body)?),
        });
        let outcome = taken.fold(outcome, Result::and);
        self.is_rewired |= before != self.peers.get(&id).and_then(Peer::route);
        outcome
    }

    fn receive_note(&mut self, now: Time, id: PeerId, note: MeshMessage) -> Result<(), Rejection> {
        let (out, own_digest) = (&mut self.outbox, self.directory.digest());
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        match note {
            MeshMessage::Beat { asks, digest, to } => {
                let before = peer.sees_us_at.replace(to);
                if before != Some(to) {
                    self.directory.touch();
                }
                if before.is_some_and(|before| before != to) {
                    self.openness.note_move();
                }
                if asks {
                    peer.beat(out, false, own_digest);
                }
                if peer.database.compare(now, [own_digest, digest], TICK) {
                    peer.send(out, [MeshMessage::Summary(self.directory.summary()).encode()]);
                }
            }
            MeshMessage::Probe(token) => peer.send(out, [MeshMessage::Echo(token).encode()]),
            MeshMessage::Echo(token) => peer.take_echo(now, token),
            MeshMessage::Summary(serials) => {
                let newer = self.directory.newer(&serials, ..).into_iter();
                peer.send(out, newer.map(|card| MeshMessage::Record(card.clone().into()).encode()));
            }
            // This router has not written it, and all others will prefer it.
            MeshMessage::Record(card)
                if card.id == self.id && card.serial > self.directory.own().serial =>
            {
                self.renumber(now)
            }
            MeshMessage::IdTaken => self.renumber(now),
            MeshMessage::DialBackRequest(port) => peer.dial_back(&mut self.dial_backs, port),
            MeshMessage::DialBack => self.openness.note_dial_back(),
            MeshMessage::Record(card) => {
                if !self.directory.insert(now, *card, id, self.settings.limit) {
                    return Err(self.refuse_for_limit(now));
                }
            }
            MeshMessage::Bye => self.drop_peers(now, &[id], "it has stopped"),
        }
        Ok(())
    }
}
