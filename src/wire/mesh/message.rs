//! What two routers of a mesh tell each other.

use std::net::{IpAddr, SocketAddr};

use super::{Name, PeerId, put_ip, put_socket, records};
use crate::types::Net;
use crate::wire::Malformed;
use crate::wire::reader::Reader;

const BEAT: u8 = 1;
const PROBE: u8 = 2;
const ECHO: u8 = 3;
const CARD: u8 = 4;
const SUMMARY: u8 = 5;
const BYE: u8 = 6;
const DIAL_BACK_REQUEST: u8 = 7;
const DIAL_BACK: u8 = 8;
const ID_TAKEN: u8 = 9;

/// What a router says of itself to the whole mesh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MeshRecord {
    /// The router.
    pub id: PeerId,
    /// A later card has a higher one. The first is random, so that two routers with one id differ.
    pub serial: u32,
    /// Whether others can call it.
    pub is_open: bool,
    /// Its name.
    pub name: Name,
    /// The UDP port that it listens on.
    pub port: u16,
    /// Where to call it, as its peers see it.
    pub public: Vec<SocketAddr>,
    /// Its own addresses.
    pub addresses: Vec<IpAddr>,
    /// The senders that it serves.
    pub prefixes: Vec<Net<IpAddr>>,
    /// The routers that it has a link with, sorted.
    pub links: Vec<PeerId>,
}

impl MeshRecord {
    /// The most of `public`.
    pub const PUBLIC: usize = 4;
    /// The most of `addresses`.
    pub const ADDRESSES: usize = 32;
    /// The most of `prefixes`.
    pub const PREFIXES: usize = 512;
    /// The most of `links`, and of routers in any mesh.
    pub const LINKS: usize = 4096;
}

/// One message of the control lane.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MeshMessage {
    /// The sender is alive.
    Beat {
        /// Whether it wants a beat back at once.
        asks: bool,
        /// A hash of the cards that it goes by.
        digest: u32,
        /// Where it sends this to.
        to: SocketAddr,
    },
    /// Tries a path, or a size. It is padded to that size, and gets an echo with its token.
    Probe(u32),
    /// A probe has come.
    Echo(u32),
    /// News of a router.
    Record(Box<MeshRecord>),
    /// The serials of the cards that the sender has, by id. It wants those that are newer.
    Summary(Vec<(PeerId, u32)>),
    /// The sender stops.
    Bye,
    /// Asks for a dial-back to this port of the sender's address.
    DialBackRequest(u16),
    /// It is sent from a new port, and so passes no NAT or firewall that lets only replies in.
    DialBack,
    /// Another router has the receiver's id.
    IdTaken,
}

fn put_list<T>(bytes: &mut Vec<u8>, items: &[T], put: impl Fn(&mut Vec<u8>, &T)) {
    bytes.extend((items.len() as u16).to_be_bytes());
    items.iter().for_each(|item| put(bytes, item));
}

fn list<'a, T>(
    body: &mut Reader<'a>,
    most: usize,
    item: impl FnMut(&mut Reader<'a>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    let count = Some(usize::from(body.u16()?)).filter(|count| *count <= most);
    body.repeat(count.ok_or(Malformed::BadField)?, item)
}

impl MeshMessage {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        let word = |kind, value: u32| [&[kind][..], &value.to_be_bytes()].concat();
        let mut bytes;
        match self {
            Self::Beat { asks, digest, to } => {
                bytes = word(BEAT, *digest);
                bytes.push((*asks).into());
                put_socket(&mut bytes, *to);
            }
            Self::Probe(token) => bytes = word(PROBE, *token),
            Self::Echo(token) => bytes = word(ECHO, *token),
            Self::Record(card) => {
                bytes = word(CARD, card.id.0);
                bytes.extend(card.serial.to_be_bytes());
                bytes.push(card.is_open.into());
                card.name.put(&mut bytes);
                bytes.extend(card.port.to_be_bytes());
                put_list(&mut bytes, &card.public, |bytes, one| put_socket(bytes, *one));
                put_list(&mut bytes, &card.addresses, |bytes, one| put_ip(bytes, *one));
                put_list(&mut bytes, &card.prefixes, |bytes, one| {
                    put_ip(bytes, one.addr());
                    bytes.push(one.prefix_len());
                });
                put_list(&mut bytes, &card.links, |bytes, id| bytes.extend(id.0.to_be_bytes()));
            }
            Self::Summary(serials) => {
                bytes = vec![SUMMARY];
                put_list(&mut bytes, serials, |bytes, (id, serial)| {
                    bytes.extend([id.0, *serial].map(u32::to_be_bytes).as_flattened());
                });
            }
            Self::Bye => bytes = vec![BYE],
            Self::DialBackRequest(port) => {
                bytes = [&[DIAL_BACK_REQUEST][..], &port.to_be_bytes()].concat()
            }
            Self::DialBack => bytes = vec![DIAL_BACK],
            Self::IdTaken => bytes = vec![ID_TAKEN],
        }
        bytes
    }

    /// Its bytes, padded so that its record fills `room`.
    pub fn encode_to_fill(&self, room: usize) -> Vec<u8> {
        let mut bytes = self.encode();
        bytes.resize(room - records::HEADER, 0);
        bytes
    }

    /// Reads one. Bytes after its end are ignored.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let body = &mut Reader(bytes);
        Ok(match body.u8()? {
            BEAT => {
                Self::Beat { digest: body.u32()?, asks: body.u8()? & 1 != 0, to: body.socket()? }
            }
            PROBE => Self::Probe(body.u32()?),
            ECHO => Self::Echo(body.u32()?),
            CARD => Self::Record(Box::new(card(body)?)),
            SUMMARY => {
                Self::Summary(list(body, MeshRecord::LINKS, |one| Ok((one.peer()?, one.u32()?)))?)
            }
            BYE => Self::Bye,
            DIAL_BACK_REQUEST => Self::DialBackRequest(body.u16()?),
            DIAL_BACK => Self::DialBack,
            ID_TAKEN => Self::IdTaken,
            _ => return Err(Malformed::UnknownType),
        })
    }
}

fn card(body: &mut Reader) -> Result<MeshRecord, Malformed> {
    let prefix = |one: &mut Reader| {
        let prefix = Net::new(one.ip()?, one.u8()?).filter(|prefix| *prefix == prefix.trunc());
        prefix.ok_or(Malformed::BadAddress)
    };
    let card = MeshRecord {
        id: body.peer()?,
        serial: body.u32()?,
        is_open: body.u8()? & 1 != 0,
        name: body.name()?,
        port: body.u16()?,
        public: list(body, MeshRecord::PUBLIC, Reader::socket)?,
        addresses: list(body, MeshRecord::ADDRESSES, Reader::ip)?,
        prefixes: list(body, MeshRecord::PREFIXES, prefix)?,
        links: list(body, MeshRecord::LINKS, Reader::peer)?,
    };
    card.links.is_sorted().then_some(card).ok_or(Malformed::BadField)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    #[test]
    fn each_note_has_the_bytes_that_the_manual_gives() {
        let (to, mapped) = ("192.0.2.1:2189".parse().unwrap(), "0000".repeat(5) + "ffff");
        let card = MeshRecord {
            id: PeerId(7),
            serial: 2,
            is_open: true,
            name: Name::new("a\u{1b}b"),
            port: 2189,
            public: vec![to],
            addresses: vec![],
            prefixes: vec!["10.1.0.0/16".parse().unwrap()],
            links: vec![PeerId(1), PeerId(9)],
        };
        let name = format!("6162{}", "00".repeat(30));
        let lists = format!("0001 {mapped}c0000201 088d  0000  0001 {mapped}0a010000 10");
        for (note, text) in [
            (
                MeshMessage::Beat { asks: true, digest: 5, to },
                format!("01 00000005 01 {mapped}c0000201 088d"),
            ),
            (MeshMessage::Probe(1500), "02 000005dc".into()),
            (MeshMessage::Echo(1500), "03 000005dc".into()),
            (
                MeshMessage::Record(card.into()),
                format!("04 00000007 00000002 01 {name} 088d {lists} 0002 00000001 00000009"),
            ),
            (MeshMessage::Summary(vec![(PeerId(7), 2)]), "05 0001 00000007 00000002".into()),
            (MeshMessage::Bye, "06".into()),
            (MeshMessage::DialBackRequest(2189), "07 088d".into()),
            (MeshMessage::DialBack, "08".into()),
            (MeshMessage::IdTaken, "09".into()),
        ] {
            assert_eq!(note.encode(), hex(&text));
            assert_eq!(MeshMessage::parse(&hex(&text)), Ok(note));
        }
    }
}
