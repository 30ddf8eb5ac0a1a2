//! The datagrams of the mesh. `docs/mesh-protocol.md` has their layouts.
//!
//! A handshake initiation and its response make a [`Session`]. All else travels inside a session,
//! as records that each hold an IP packet or a [`MeshMessage`].

mod cipher;
mod flow;
mod handshake;
mod key;
mod label;
mod message;
mod records;
mod repair;
mod route;
mod session;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

pub use flow::{FlowMessage, FlowRequest, Motive, Placement};
pub use handshake::{Initiation, Initiator, Responder, Response};
pub use key::{Key, Keys};
pub use label::{Label, Stage};
pub use message::{LinkUse, MeshMessage, MeshRecord};
pub use records::{Assembler, Content, Packer};
pub use repair::{Report, Sequence};
pub use route::{Path, PeerRoute, SendError, SessionTable};
pub use session::{Lane, ReplayWindow, Session};

use super::Malformed;
use super::reader::Reader;
use crate::types::{Family, MESH_BASE, MESH_IDS, is_mesh, named_counters};

/// The high bits of a datagram's first byte. No IP packet starts with them.
const MARK: u8 = 0xb0;
const PLAINTEXT: u8 = 0x08;
/// The length of the first byte and the session index.
const ENVELOPE_LEN: usize = 5;
const NAME_LEN: usize = 32;

named_counters! {
    /// Why a datagram was not taken.
    Rejection {
        /// It is none of the mesh's, or belongs to no session.
        Unknown = "unknown",
        /// It is a call with another key, or with none where one is needed, or the other way round.
        WrongKey = "wrong_key",
        /// It is a call in another version of the mesh's protocol.
        OtherVersion = "other_version",
        /// It was changed on its way.
        Forged = "forged",
        /// It has come before.
        Replayed = "replayed",
        /// Its sender has the key, and wrote something impossible.
        Malformed = "malformed",
        /// The mesh has as many routers as `limits.peers` allows.
        Full = "full",
    }
}

impl From<Malformed> for Rejection {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// The id of a router in the mesh. Each router draws its own at random when it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(u32);

impl PeerId {
    /// Reduces any number to a valid id.
    pub fn new(number: u32) -> Self {
        Self(number % MESH_IDS)
    }

    /// The address that stands for the router inside the mesh.
    pub fn address<A: Family>(self) -> A {
        let base: A = MESH_BASE.get();
        base.with_bits(base.bits() + u128::from(self.0))
    }

    /// The router that a mesh address stands for.
    pub fn of<A: Family>(address: A) -> Option<Self> {
        let base: A = MESH_BASE.get();
        is_mesh(address).then(|| Self((address.bits() - base.bits()) as u32))
    }

    /// The router's mesh address in each family.
    pub fn addresses(self) -> [IpAddr; 2] {
        [self.address::<Ipv4Addr>().into(), self.address::<Ipv6Addr>().into()]
    }
}

impl From<PeerId> for u32 {
    fn from(id: PeerId) -> Self {
        id.0
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address::<Ipv4Addr>().fmt(f)
    }
}

/// A router's name: at most 32 letters, digits, dots, hyphens and underscores.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(String);

impl Name {
    /// Drops the characters that a name may not hold, and cuts the rest to length.
    pub fn new(text: &str) -> Self {
        let is_plain = |c: &char| c.is_ascii_alphanumeric() || ".-_".contains(*c);
        Self(text.chars().filter(is_plain).take(NAME_LEN).collect())
    }

    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.0.bytes().chain(std::iter::repeat(0)).take(NAME_LEN));
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The first handshake message.
    Initiation,
    /// The second handshake message.
    Response,
    /// A datagram of a session.
    Lane(Lane),
}

/// The header of a datagram, which can be read without a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    pub kind: Kind,
    /// Whether the rest is encrypted.
    pub is_sealed: bool,
    /// The number under which the receiver knows the session. An initiation has its version here.
    pub index: u32,
}

impl Envelope {
    const KINDS: [Kind; 4] =
        [Kind::Initiation, Kind::Response, Kind::Lane(Lane::Control), Kind::Lane(Lane::Data)];

    #[inline]
    pub fn parse(datagram: &[u8]) -> Result<Self, Rejection> {
        match *datagram {
            [first, a, b, c, d, ..] if first & !(PLAINTEXT | 3) == MARK => Ok(Self {
                kind: Self::KINDS[usize::from(first & 3)],
                is_sealed: first & PLAINTEXT == 0,
                index: u32::from_be_bytes([a, b, c, d]),
            }),
            _ => Err(Rejection::Unknown),
        }
    }

    #[inline]
    fn bytes(self) -> [u8; ENVELOPE_LEN] {
        let kind = Self::KINDS.iter().position(|kind| *kind == self.kind).unwrap_or(0) as u8;
        let [a, b, c, d] = self.index.to_be_bytes();
        [MARK | kind | if self.is_sealed { 0 } else { PLAINTEXT }, a, b, c, d]
    }
}

/// An address of either family takes 16 bytes, an IPv4 one as ::ffff:a.b.c.d.
fn put_ip(bytes: &mut Vec<u8>, address: IpAddr) {
    bytes.extend(match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    });
}

fn put_socket(bytes: &mut Vec<u8>, address: SocketAddr) {
    put_ip(bytes, address.ip());
    bytes.extend(address.port().to_be_bytes());
}

/// A time in microseconds. All ones stand for none.
fn put_duration(bytes: &mut Vec<u8>, span: Option<Duration>) {
    let micros = span.map_or(u32::MAX, |span| span.as_micros().min((u32::MAX - 1).into()) as u32);
    bytes.extend(micros.to_be_bytes());
}

fn put_list<T>(bytes: &mut Vec<u8>, items: &[T], put: impl Fn(&mut Vec<u8>, &T)) {
    bytes.extend((items.len() as u16).to_be_bytes());
    items.iter().for_each(|item| put(bytes, item));
}

fn parse_list<'a, T>(
    body: &mut Reader<'a>,
    limit: usize,
    item: impl FnMut(&mut Reader<'a>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    let count = Some(usize::from(body.u16()?)).filter(|count| *count <= limit);
    body.repeat(count.ok_or(Malformed::BadField)?, item)
}

impl Reader<'_> {
    fn duration(&mut self) -> Result<Option<Duration>, Malformed> {
        let micros = Some(self.u32()?).filter(|micros| *micros != u32::MAX);
        Ok(micros.map(|micros| Duration::from_micros(micros.into())))
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        self.take().map(u64::from_be_bytes)
    }

    fn peer(&mut self) -> Result<PeerId, Malformed> {
        Some(self.u32()?).filter(|id| *id < MESH_IDS).map(PeerId).ok_or(Malformed::BadField)
    }

    fn name(&mut self) -> Result<Name, Malformed> {
        Ok(Name::new(&String::from_utf8_lossy(&self.take::<NAME_LEN>()?)))
    }

    fn ip(&mut self) -> Result<IpAddr, Malformed> {
        Ok(self.address::<Ipv6Addr>()?.to_canonical())
    }

    fn socket(&mut self) -> Result<SocketAddr, Malformed> {
        Ok(SocketAddr::new(self.ip()?, self.u16()?))
    }
}
