//! The call and its answer: a Noise handshake (`NNpsk0`), or the same two payloads in plaintext.

use std::net::SocketAddr;
use std::sync::LazyLock;

use snow::params::NoiseParams;
use snow::{Builder, HandshakeState};

use super::key::{Key, Keys};
use super::session::Session;
use super::{ENVELOPE, Envelope, Kind, Name, PeerId, Rejection, put_socket};
use crate::wire::Malformed;
use crate::wire::reader::Reader;

static NOISE: LazyLock<NoiseParams> =
    LazyLock::new(|| "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s".parse().expect("it is a protocol"));
const PROLOGUE: &[u8] = b"cbtd mesh 2";
/// A call has this in place of an index, where a router of any version can read it.
const VERSION: u32 = 2;
/// Room for either message.
const ROOM: usize = 256;
const NOBODY: u32 = u32::MAX;

fn builder(key: &Key) -> Result<Builder<'_>, snow::Error> {
    Builder::new(NOISE.clone()).prologue(PROLOGUE)?.psk(0, &key.0)
}

/// One side's state between the two messages. Plaintext has none.
type Secret = Option<(Key, Box<HandshakeState>)>;

fn write(secret: &mut Secret, kind: Kind, index: u32, payload: &[u8]) -> Option<Vec<u8>> {
    let envelope = Envelope { kind, is_sealed: secret.is_some(), index }.bytes();
    let Some((_, noise)) = secret else { return Some([&envelope, payload].concat()) };
    let mut message = [0; ROOM];
    let length = noise.write_message(payload, &mut message).ok()?;
    Some([&envelope, &message[..length]].concat())
}

fn read(secret: &mut Secret, datagram: &[u8]) -> Option<Vec<u8>> {
    let is_alike = Envelope::parse(datagram).ok()?.is_sealed == secret.is_some();
    let message = datagram.get(ENVELOPE..).filter(|rest| is_alike && rest.len() <= ROOM)?;
    let Some((_, noise)) = secret else { return Some(message.to_vec()) };
    let mut payload = [0; ROOM];
    let length = noise.read_message(message, &mut payload).ok()?;
    Some(payload[..length].to_vec())
}

fn finish(secret: Secret, index: u32) -> Option<Session> {
    let Some((key, noise)) = secret else { return Some(Session::new(index, None)) };
    Some(Session::new(index, Some((key, noise.into_stateless_transport_mode().ok()?))))
}

/// The first message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Initiation {
    /// The number under which the caller will know the session.
    pub index: u32,
    /// Who calls.
    pub caller: PeerId,
    /// Who is meant, if the caller knows.
    pub callee: Option<PeerId>,
    /// It grows with each of the caller's calls, so that an old one is known. Its high half is the
    /// caller's [instance](Self::instance).
    pub stamp: u64,
    /// Where it was sent.
    pub to: SocketAddr,
    /// The caller's name.
    pub name: Name,
}

/// The second message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    /// The number under which the callee will know the session.
    pub index: u32,
    /// Who answers.
    pub callee: PeerId,
    /// Its name.
    pub name: Name,
    /// Its [instance](Call::instance).
    pub instance: u32,
}

/// A call that waits for its answer.
pub struct Initiator(Secret);

/// A call that may be answered.
pub struct Responder(Secret);

impl Initiation {
    /// A random number that tells the caller from another router with the same id.
    pub fn instance(&self) -> u32 {
        (self.stamp >> 32) as u32
    }

    /// The datagram. It fails only if the system has no random numbers.
    pub fn place(&self, key: Option<Key>) -> Option<(Initiator, Vec<u8>)> {
        let start = |key| Ok((key, Box::new(builder(&key)?.build_initiator()?)));
        let mut secret = key.map(start).transpose().map_err(|_: snow::Error| ()).ok()?;
        let words = [self.index, self.caller.0, self.callee.map_or(NOBODY, |id| id.0)];
        let mut payload = words.map(u32::to_be_bytes).concat();
        payload.extend(self.stamp.to_be_bytes());
        put_socket(&mut payload, self.to);
        self.name.put(&mut payload);
        let datagram = write(&mut secret, Kind::Initiation, VERSION, &payload)?;
        Some((Initiator(secret), datagram))
    }

    /// Reads a call. Telling a stranger's takes a few hashes, and no public-key arithmetic.
    pub fn open(keys: &Keys, datagram: &[u8]) -> Result<(Self, Responder), Rejection> {
        match Envelope::parse(datagram)?.index {
            VERSION => {}
            0..=255 => return Err(Rejection::OtherVersion),
            _ => return Err(Rejection::Unknown),
        }
        let start = |key: &Key| Some((*key, Box::new(builder(key).ok()?.build_responder().ok()?)));
        let secrets = keys.all().iter().filter_map(start).map(Some);
        let mut secrets = secrets.chain(keys.all().is_empty().then_some(None));
        let opened = secrets.find_map(|mut secret| Some((read(&mut secret, datagram)?, secret)));
        let (payload, secret) = opened.ok_or(Rejection::WrongKey)?;
        Ok((Self::parse(Reader(&payload))?, Responder(secret)))
    }

    fn parse(mut body: Reader) -> Result<Self, Malformed> {
        let (index, caller, callee) = (body.u32()?, body.peer()?, body.u32()?);
        let callee = (callee != NOBODY).then_some(PeerId(callee));
        Ok(Self {
            index,
            caller,
            callee,
            stamp: body.u64()?,
            to: body.socket()?,
            name: body.name()?,
        })
    }
}

impl Responder {
    /// The session, and the datagram that grants it. That is shorter than the call.
    pub fn answer(mut self, call: &Initiation, answer: &Response) -> Option<(Session, Vec<u8>)> {
        let mut payload = [answer.index, answer.callee.0].map(u32::to_be_bytes).concat();
        answer.name.put(&mut payload);
        payload.extend(answer.instance.to_be_bytes());
        let datagram = write(&mut self.0, Kind::Response, call.index, &payload)?;
        Some((finish(self.0, call.index)?, datagram))
    }
}

impl Initiator {
    /// Reads the answer. A forged one leaves the call open for the true one.
    pub fn read(&mut self, datagram: &[u8]) -> Result<Response, Rejection> {
        let payload = read(&mut self.0, datagram).ok_or(Rejection::Forged)?;
        let mut body = Reader(&payload);
        let (index, callee, name) = (body.u32()?, body.peer()?, body.name()?);
        Ok(Response { index, callee, name, instance: body.u32()? })
    }

    /// The session that `answer` has granted.
    pub fn finish(self, answer: &Response) -> Option<Session> {
        finish(self.0, answer.index)
    }
}
