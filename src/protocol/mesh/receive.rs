//! What the mesh does with each datagram that is not data.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::calls::Granted;
use super::dialer::listens_at;
use super::peer::Peer;
use super::{Mesh, News};
use crate::types::{Time, is_routable};
use crate::wire::mesh::{
    Answer, Call, Content, Envelope, Kind, Lane, Name, Note, Path, PeerId, Rejection, Session,
};

/// After this many beats with another digest than ours, the peer is asked for its cards.
const DISAGREEMENTS: u8 = 2;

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
            Kind::Call => self.receive_call(now, path, datagram),
            Kind::Answer => self.receive_answer(now, index, datagram),
            Kind::Lane(Lane::Control) => self.receive_control(now, path, index, datagram),
            Kind::Lane(Lane::Data) => Err(Rejection::Unknown),
        }
    }

    fn receive_call(&mut self, now: Time, path: Path, datagram: &[u8]) -> Result<(), Rejection> {
        let (call, called) = Call::open(&self.settings.keys, datagram)?;
        if call.caller == self.id {
            self.dialer.note_answer(call.to, self.id);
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
        if !self.calls.is_fresh(now, &call) {
            return Err(Rejection::Replayed);
        }
        if self.calls.is_full() || !self.has_room_for(call.caller) {
            return Err(self.refuse_for_limit(now));
        }
        // Behind NAT, a call from the same LAN proves nothing, nor one that our own has let in.
        let mut seen = self.peers.values().filter_map(|peer| peer.sees_us_at).map(|at| at.ip());
        let is_behind_nat = seen.any(|at| is_routable(at) && !self.addresses.contains(&at));
        let opens = !self.peers.contains_key(&call.caller)
            && !(is_behind_nat && (is_at_home || self.dialer.has_called(call.caller)));
        let answer =
            Answer { index: self.free_index(), callee: self.id, name: self.settings.name.clone() };
        let (session, datagram) = called.answer(&call, &answer).ok_or(Rejection::Malformed)?;
        let granted =
            Granted { session: session.into(), caller: call.caller, name: call.name, opens };
        self.calls.grant(now, answer.index, granted);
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
        let session = placed.calling.finish(&answer).filter(|_| answer.callee != self.id);
        let (id, to, session) =
            (answer.callee, placed.call.to, session.ok_or(Rejection::Malformed)?);
        if !self.has_room_for(id) {
            return Err(self.refuse_for_limit(now));
        }
        self.dialer.note_answer(to, id);
        // The session leads where we called, wherever this copy of the answer came from.
        let path = Path { remote: to, local: None };
        self.adopt(now, (id, answer.name), (index, session.into()), path, false);
        self.peers[&id].beat(&mut self.outbox, true, self.directory.digest());
        Ok(())
    }

    fn adopt(
        &mut self,
        now: Time,
        (id, name): (PeerId, Name),
        (index, session): (u32, Arc<Session>),
        path: Path,
        has_called: bool,
    ) {
        // Another router where a peer was is that peer after a restart.
        let former = self.peers.iter().filter(|(other, peer)| {
            **other != id && peer.name == name && peer.path().remote == path.remote
        });
        let former: Vec<_> = former.map(|(id, _)| *id).collect();
        self.drop_peers(now, &former, "it has restarted");
        let peer = self.peers.entry(id).or_insert_with(|| Peer::new(name, path, has_called));
        peer.adopt(now, index, session, path);
        peer.follow_keys(now, &self.settings.keys);
        self.owners.insert(index, id);
        self.is_rewired = true;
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
        let granted = || self.calls.granted(index).map(|one| (one.caller, one.session.clone()));
        let (id, session) = known.or_else(granted).ok_or(Rejection::Unknown)?;
        let mut scratch = Vec::new();
        let plain = session.open(datagram, &mut scratch)?;
        if let Some(Granted { session, name, opens, .. }) = self.calls.take_granted(index) {
            if !self.has_room_for(id) {
                return Err(self.refuse_for_limit(now));
            }
            self.is_open |= opens;
            self.adopt(now, (id, name), (index, session), path, true);
        }
        let peer = self.peers.get_mut(&id).ok_or(Rejection::Unknown)?;
        let (before, mut records) = (peer.way(), Vec::new());
        let outcome =
            peer.assembler.read(plain, |content, body| records.push((content, body.to_vec())));
        if !std::mem::replace(&mut peer.is_up, true) {
            self.news.push_back(News::Up(id, peer.name.clone()));
            peer.send(&mut self.outbox, [Note::Summary(self.directory.summary()).encode()]);
            peer.probe(now, &mut self.outbox);
            self.is_stale = true;
        }
        peer.hear(&mut self.outbox, path, self.id < id, self.rng.u32(..));
        let taken = records.into_iter().map(|(content, body)| match content {
            Content::Packet => {
                self.news.extend(self.peers.contains_key(&id).then_some(News::Packet(id, body)));
                Ok(())
            }
            Content::Note => {
                Note::parse(&body)?.map_or(Ok(()), |note| self.receive_note(now, id, path, note))
            }
        });
        let outcome = taken.fold(outcome, Result::and);
        self.is_rewired |= before != self.peers.get(&id).and_then(Peer::way);
        outcome
    }

    fn receive_note(
        &mut self,
        now: Time,
        id: PeerId,
        path: Path,
        note: Note,
    ) -> Result<(), Rejection> {
        let (out, own_digest) = (&mut self.outbox, self.directory.digest());
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        match note {
            Note::Beat { asks, digest, to } => {
                self.is_stale |= peer.sees_us_at.replace(to) != Some(to);
                if asks {
                    peer.beat(out, false, own_digest);
                }
                peer.disagreements = if digest == own_digest { 0 } else { peer.disagreements + 1 };
                if peer.disagreements >= DISAGREEMENTS {
                    peer.disagreements = 0;
                    peer.send(out, [Note::Summary(self.directory.summary()).encode()]);
                }
            }
            Note::Probe(token) => peer.answer(out, path, Note::Echo(token)),
            Note::Echo(token) => peer.take_echo(now, token),
            Note::Summary(serials) => {
                let theirs = BTreeMap::from_iter(serials);
                let all = self.directory.others().chain([self.directory.own()]);
                let newer = all
                    .filter(|card| theirs.get(&card.id).is_none_or(|serial| *serial < card.serial));
                peer.send(out, newer.map(|card| Note::Card(card.clone().into()).encode()));
            }
            Note::Card(card) => {
                let subject = card.id;
                let is_news = self.directory.insert(now, *card, self.settings.limit);
                if is_news.ok_or_else(|| self.refuse_for_limit(now))? {
                    self.fresh.insert(subject, id);
                    self.is_stale = true;
                }
            }
            Note::Bye => self.drop_peers(now, &[id], "it has stopped"),
        }
        Ok(())
    }
}
