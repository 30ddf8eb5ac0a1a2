//! The mesh's handshake: an initiation and a response, in Noise (`NNpsk0`) or in plaintext.

use std::net::SocketAddr;
use std::sync::LazyLock;

use snow::params::NoiseParams;
use snow::{Builder, HandshakeState};

use super::cipher::{Algorithm, Cipher};
use super::key::{Key, Keys};
use super::session::Session;
use super::{ENVELOPE_LEN, Envelope, Kind, Name, PeerId, Rejection, put_socket};
use crate::wire::Malformed;
use crate::wire::reader::Reader;

static NOISE: LazyLock<NoiseParams> =
    LazyLock::new(|| "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s".parse().expect("it is a protocol"));
const PROLOGUE: &[u8] = b"cbtd mesh 3";
/// An initiation has this in place of a session index, where a router of any version can read it.
const VERSION: u32 = 3;
/// Either handshake message fits in this many bytes.
const MAX_MESSAGE: usize = 256;
/// Stands for the responder's id where the initiator does not know it.
const ANY_RESPONDER: u32 = u32::MAX;

fn builder(key: &Key) -> Result<Builder<'_>, snow::Error> {
    Builder::new(NOISE.clone()).prologue(PROLOGUE)?.psk(0, &key.0)
}

/// One side's state between the two messages. Plaintext has none.
type NoiseState = Option<(Key, Box<HandshakeState>)>;

fn write(state: &mut NoiseState, kind: Kind, index: u32, payload: &[u8]) -> Option<Vec<u8>> {
    let envelope = Envelope { kind, is_sealed: state.is_some(), index }.bytes();
    let Some((_, noise)) = state else { return Some([&envelope, payload].concat()) };
    let mut message = [0; MAX_MESSAGE];
    let length = noise.write_message(payload, &mut message).ok()?;
    Some([&envelope, &message[..length]].concat())
}

fn read(state: &mut NoiseState, datagram: &[u8]) -> Option<Vec<u8>> {
    let is_same_mode = Envelope::parse(datagram).ok()?.is_sealed == state.is_some();
    let message =
        datagram.get(ENVELOPE_LEN..).filter(|rest| is_same_mode && rest.len() <= MAX_MESSAGE)?;
    let Some((_, noise)) = state else { return Some(message.to_vec()) };
    let mut payload = [0; MAX_MESSAGE];
    let length = noise.read_message(message, &mut payload).ok()?;
    Some(payload[..length].to_vec())
}

fn finish(state: NoiseState, algorithm: Algorithm, index: u32) -> Option<Session> {
    let Some((key, mut noise)) = state else { return Some(Session::new(index, None)) };
    // snow would tie the keys to the handshake's own algorithm.
    let (first, second) =
        noise.is_handshake_finished().then(|| noise.dangerously_get_raw_split())?;
    let keys = if noise.is_initiator() { [first, second] } else { [second, first] };
    Some(Session::new(index, Some(Cipher::new(key, algorithm, keys))))
}

/// The first handshake message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Initiation {
    /// The number under which the initiator will know the session.
    pub index: u32,
    pub initiator: PeerId,
    /// The router that is to respond, if the initiator knows its id.
    pub responder: Option<PeerId>,
    /// Grows with each initiation, so that a replay is recognised. The high half is the initiator's
    /// [instance](Self::instance), and the low half a count.
    pub timestamp: u64,
    /// The endpoint that the initiation was sent to.
    pub to: SocketAddr,
    pub name: Name,
}

/// The second handshake message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    /// The number under which the responder will know the session.
    pub index: u32,
    pub responder: PeerId,
    pub name: Name,
    /// The responder's [instance](Initiation::instance).
    pub instance: u32,
}

/// The initiator's state while it waits for the response.
pub struct Initiator(NoiseState, Algorithm);

/// The responder's state after it has read an initiation.
pub struct Responder(NoiseState, Algorithm);

impl Initiation {
    /// A random number that distinguishes the initiator from another router with the same id.
    pub fn instance(&self) -> u32 {
        (self.timestamp >> 32) as u32
    }

    /// Starts a handshake, and returns its first datagram. Fails only without system randomness.
    pub fn initiate(&self, key: Option<Key>) -> Option<(Initiator, Vec<u8>)> {
        self.offer(key, Algorithm::fastest())
    }

    fn offer(&self, key: Option<Key>, algorithm: Algorithm) -> Option<(Initiator, Vec<u8>)> {
        let start = |key| Ok((key, Box::new(builder(&key)?.build_initiator()?)));
        let mut state = key.map(start).transpose().map_err(|_: snow::Error| ()).ok()?;
        let words = [self.index, self.initiator.0, self.responder.map_or(ANY_RESPONDER, |id| id.0)];
        let mut payload = words.map(u32::to_be_bytes).concat();
        payload.extend(self.timestamp.to_be_bytes());
        put_socket(&mut payload, self.to);
        self.name.put(&mut payload);
        payload.push(algorithm as u8);
        let datagram = write(&mut state, Kind::Initiation, VERSION, &payload)?;
        Some((Initiator(state, algorithm), datagram))
    }

    /// Reads an initiation. Rejecting a wrong key takes a few hashes, and no public-key arithmetic.
    pub fn open(keys: &Keys, datagram: &[u8]) -> Result<(Self, Responder), Rejection> {
        match Envelope::parse(datagram)?.index {
            VERSION => {}
            0..=255 => return Err(Rejection::OtherVersion),
            _ => return Err(Rejection::Unknown),
        }
        let start = |key: &Key| Some((*key, Box::new(builder(key).ok()?.build_responder().ok()?)));
        let states = keys.all().iter().filter_map(start).map(Some);
        let mut states = states.chain(keys.all().is_empty().then_some(None));
        let opened = states.find_map(|mut state| Some((read(&mut state, datagram)?, state)));
        let (payload, state) = opened.ok_or(Rejection::WrongKey)?;
        let mut body = Reader(&payload);
        Ok((Self::parse(&mut body)?, Responder(state, Algorithm::fastest().agree(body.u8()?))))
    }

    fn parse(body: &mut Reader) -> Result<Self, Malformed> {
        let (index, initiator, responder) = (body.u32()?, body.peer()?, body.u32()?);
        let responder = (responder != ANY_RESPONDER).then_some(PeerId(responder));
        let (timestamp, to, name) = (body.u64()?, body.socket()?, body.name()?);
        Ok(Self { index, initiator, responder, timestamp, to, name })
    }
}

impl Responder {
    /// Returns the session and the response's datagram, which is shorter than the initiation's.
    pub fn respond(
        mut self,
        initiation: &Initiation,
        response: &Response,
    ) -> Option<(Session, Vec<u8>)> {
        let mut payload = [response.index, response.responder.0].map(u32::to_be_bytes).concat();
        response.name.put(&mut payload);
        payload.extend(response.instance.to_be_bytes());
        payload.push(self.1 as u8);
        let datagram = write(&mut self.0, Kind::Response, initiation.index, &payload)?;
        Some((finish(self.0, self.1, initiation.index)?, datagram))
    }
}

impl Initiator {
    /// Reads the response. After a forged one, the true one can still be read.
    pub fn read(&mut self, datagram: &[u8]) -> Result<Response, Rejection> {
        let payload = read(&mut self.0, datagram).ok_or(Rejection::Forged)?;
        let mut body = Reader(&payload);
        let (index, responder, name) = (body.u32()?, body.peer()?, body.name()?);
        let response = Response { index, responder, name, instance: body.u32()? };
        self.1 = self.1.agree(body.u8()?);
        Ok(response)
    }

    pub fn finish(self, response: &Response) -> Option<Session> {
        finish(self.0, self.1, response.index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::mesh::Lane;

    #[test]
    fn routers_with_and_without_fast_aes_agree_and_each_direction_has_its_own_key() {
        let (keys, name) = (Keys::parse(&"a".repeat(64)).unwrap(), Name::default);
        let [initiator, responder] = [1, 2].map(PeerId::new);
        let to = "10.0.0.1:2189".parse().unwrap();
        let sent =
            Initiation { index: 1, initiator, responder: None, timestamp: 1, to, name: name() };
        let response = Response { index: 2, responder, name: name(), instance: 0 };
        let both = [Algorithm::ChaChaPoly, Algorithm::AesGcm];
        for (near, far) in both.into_iter().flat_map(|near| both.map(|far| (near, far))) {
            let (mut initiator, datagram) = sent.offer(keys.for_attempt(0), near).unwrap();
            let (initiation, mut responder) = Initiation::open(&keys, &datagram).unwrap();
            responder.1 = responder.1.min(far);
            let (second, datagram) = responder.respond(&initiation, &response).unwrap();
            assert_eq!(initiator.read(&datagram).as_ref(), Ok(&response));
            assert_eq!(initiator.1, near.min(far).min(Algorithm::fastest()));
            let first = initiator.finish(&response).unwrap();
            for (from, to) in [(&first, &second), (&second, &first)] {
                let (mut sealed, mut scratch) = (Vec::new(), Vec::new());
                from.seal(Lane::Data, b"records", &mut sealed);
                assert_eq!(from.open(&sealed, &mut scratch), Err(Rejection::Forged));
                assert_eq!(to.open(&sealed, &mut scratch), Ok(&b"records"[..]));
            }
        }
    }
}
