//! The control messages that two routers of a mesh exchange inside a session.

use std::net::{IpAddr, SocketAddr};

use super::{Name, PeerId, put_ip, put_socket, records};
use crate::types::Net;
use crate::wire::Malformed;
use crate::wire::reader::Reader;

const KEEPALIVE: u8 = 1;
const PROBE: u8 = 2;
const ECHO: u8 = 3;
const RECORD: u8 = 4;
const SUMMARY: u8 = 5;
const BYE: u8 = 6;
const DIAL_BACK_REQUEST: u8 = 7;
const DIAL_BACK: u8 = 8;
const ID_TAKEN: u8 = 9;

/// A router's link-state record, which is flooded to the whole mesh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MeshRecord {
    pub id: PeerId,
    /// Rises with each change. The first is random, so that two routers with one id differ.
    pub serial: u32,
    /// Whether other routers can start a handshake with this one.
    pub accepts_inbound: bool,
    pub name: Name,
    /// The UDP port that the router listens on.
    pub port: u16,
    /// The endpoints at which the router's peers see it.
    pub public: Vec<SocketAddr>,
    /// The addresses of the router's machine.
    pub addresses: Vec<IpAddr>,
    /// The prefixes of the senders that the router serves.
    pub prefixes: Vec<Net<IpAddr>>,
    /// The router's peers, sorted.
    pub links: Vec<PeerId>,
}

impl MeshRecord {
    /// The most entries in `public`.
    pub const PUBLIC: usize = 4;
    /// The most entries in `addresses`.
    pub const ADDRESSES: usize = 32;
    /// The most entries in `prefixes`.
    pub const PREFIXES: usize = 512;
    /// The most entries in `links`, and the most routers in any mesh.
    pub const LINKS: usize = 4096;
}

/// One message of the control lane.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MeshMessage {
    /// The sender is alive.
    Keepalive {
        /// Whether the sender wants a keepalive back at once.
        wants_reply: bool,
        /// A hash of the sender's link-state database.
        digest: u32,
        /// The endpoint that this message is sent to.
        to: SocketAddr,
    },
    /// Tests a path or an MTU. An MTU probe is padded to size. The reply is an echo of the token.
    Probe(u32),
    /// The reply to a probe.
    Echo(u32),
    /// A link-state update.
    Record(Box<MeshRecord>),
    /// The id and serial of each record that the sender has. The reply is the newer records.
    Summary(Vec<(PeerId, u32)>),
    /// The sender stops.
    Bye,
    /// Asks for a dial-back to this port of the sender's address.
    DialBackRequest(u16),
    /// Comes from a new port, and so passes no NAT or firewall that lets only replies in.
    DialBack,
    /// Another router has the receiver's id.
    IdTaken,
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

impl MeshMessage {
    pub fn encode(&self) -> Vec<u8> {
        let word = |kind, value: u32| [&[kind][..], &value.to_be_bytes()].concat();
        let mut bytes;
        match self {
            Self::Keepalive { wants_reply, digest, to } => {
                bytes = word(KEEPALIVE, *digest);
                bytes.push((*wants_reply).into());
                put_socket(&mut bytes, *to);
            }
            Self::Probe(token) => bytes = word(PROBE, *token),
            Self::Echo(token) => bytes = word(ECHO, *token),
            Self::Record(record) => {
                bytes = word(RECORD, record.id.0);
                bytes.extend(record.serial.to_be_bytes());
                bytes.push(record.accepts_inbound.into());
                record.name.put(&mut bytes);
                bytes.extend(record.port.to_be_bytes());
                put_list(&mut bytes, &record.public, |bytes, at| put_socket(bytes, *at));
                put_list(&mut bytes, &record.addresses, |bytes, ip| put_ip(bytes, *ip));
                put_list(&mut bytes, &record.prefixes, |bytes, prefix| {
                    put_ip(bytes, prefix.addr());
                    bytes.push(prefix.prefix_len());
                });
                put_list(&mut bytes, &record.links, |bytes, id| bytes.extend(id.0.to_be_bytes()));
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

    /// Encodes the message, padded so that its record takes `room` bytes.
    pub fn encode_to_fill(&self, room: usize) -> Vec<u8> {
        let mut bytes = self.encode();
        bytes.resize(room - records::HEADER, 0);
        bytes
    }

    /// Bytes after the end of the message are ignored.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let body = &mut Reader(bytes);
        Ok(match body.u8()? {
            KEEPALIVE => Self::Keepalive {
                digest: body.u32()?,
                wants_reply: body.u8()? & 1 != 0,
                to: body.socket()?,
            },
            PROBE => Self::Probe(body.u32()?),
            ECHO => Self::Echo(body.u32()?),
            RECORD => Self::Record(Box::new(parse_record(body)?)),
            SUMMARY => {
                let entry = |body: &mut Reader| Ok((body.peer()?, body.u32()?));
                Self::Summary(parse_list(body, MeshRecord::LINKS, entry)?)
            }
            BYE => Self::Bye,
            DIAL_BACK_REQUEST => Self::DialBackRequest(body.u16()?),
            DIAL_BACK => Self::DialBack,
            ID_TAKEN => Self::IdTaken,
            _ => return Err(Malformed::UnknownType),
        })
    }
}

fn parse_record(body: &mut Reader) -> Result<MeshRecord, Malformed> {
    let prefix = |body: &mut Reader| {
        let prefix = Net::new(body.ip()?, body.u8()?).filter(|prefix| *prefix == prefix.trunc());
        prefix.ok_or(Malformed::BadAddress)
    };
    let record = MeshRecord {
        id: body.peer()?,
        serial: body.u32()?,
        accepts_inbound: body.u8()? & 1 != 0,
        name: body.name()?,
        port: body.u16()?,
        public: parse_list(body, MeshRecord::PUBLIC, Reader::socket)?,
        addresses: parse_list(body, MeshRecord::ADDRESSES, Reader::ip)?,
        prefixes: parse_list(body, MeshRecord::PREFIXES, prefix)?,
        links: parse_list(body, MeshRecord::LINKS, Reader::peer)?,
    };
    record.links.is_sorted().then_some(record).ok_or(Malformed::BadField)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    #[test]
    fn each_message_has_the_bytes_that_the_manual_gives() {
        let (to, mapped) = ("192.0.2.1:2189".parse().unwrap(), "0000".repeat(5) + "ffff");
        let record = MeshRecord {
            id: PeerId(7),
            serial: 2,
            accepts_inbound: true,
            name: Name::new("a\u{1b}b"),
            port: 2189,
            public: vec![to],
            addresses: vec![],
            prefixes: vec!["10.1.0.0/16".parse().unwrap()],
            links: vec![PeerId(1), PeerId(9)],
        };
        let name = format!("6162{}", "00".repeat(30));
        let lists = format!("0001 {mapped}c0000201 088d  0000  0001 {mapped}0a010000 10");
        for (message, text) in [
            (
                MeshMessage::Keepalive { wants_reply: true, digest: 5, to },
                format!("01 00000005 01 {mapped}c0000201 088d"),
            ),
            (MeshMessage::Probe(1500), "02 000005dc".into()),
            (MeshMessage::Echo(1500), "03 000005dc".into()),
            (
                MeshMessage::Record(record.into()),
                format!("04 00000007 00000002 01 {name} 088d {lists} 0002 00000001 00000009"),
            ),
            (MeshMessage::Summary(vec![(PeerId(7), 2)]), "05 0001 00000007 00000002".into()),
            (MeshMessage::Bye, "06".into()),
            (MeshMessage::DialBackRequest(2189), "07 088d".into()),
            (MeshMessage::DialBack, "08".into()),
            (MeshMessage::IdTaken, "09".into()),
        ] {
            assert_eq!(message.encode(), hex(&text));
            assert_eq!(MeshMessage::parse(&hex(&text)), Ok(message));
        }
    }
}
