//! The control messages that two routers of a mesh exchange inside a session.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{
    FlowMessage, Name, PeerId, parse_list, put_duration, put_ip, put_list, put_socket, records,
};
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
const PUNCH: u8 = 10;
const MEASURE: u8 = 11;
const MEASURED: u8 = 12;
const FLOW: u8 = 13;
const ROUTED: u8 = 14;

/// What a router needs a link for. The link is kept as the more demanding of its ends wishes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum LinkUse {
    /// The link may be closed.
    #[default]
    Unneeded,
    /// The link may be needed at any time, and is only kept open through NAT.
    Standby,
    /// A tree depends on the link, so its failure must be found within seconds.
    Watched,
    /// The link is also listed in both ends' records, and records are flooded over it.
    Backbone,
}

impl LinkUse {
    pub const ALL: [Self; 4] = [Self::Unneeded, Self::Standby, Self::Watched, Self::Backbone];
}

/// A router's link-state record, which is flooded to the whole mesh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MeshRecord {
    pub id: PeerId,
    /// Rises with each change. The first is random, so that two routers with one id differ.
    pub serial: u32,
    /// Whether other routers can start a handshake with this one.
    pub accepts_inbound: bool,
    /// Whether the router passes data between other routers.
    pub is_transit: bool,
    pub name: Name,
    /// The UDP port that the router listens on.
    pub port: u16,
    /// The endpoints at which the router's peers see it.
    pub public: Vec<SocketAddr>,
    /// The addresses of the router's machine.
    pub addresses: Vec<IpAddr>,
    /// The prefixes of the senders that the router serves.
    pub prefixes: Vec<Net<IpAddr>>,
    /// The groups that the router's senders have lately sent to.
    pub groups: Vec<Net<IpAddr>>,
    /// The peers at the far end of its backbone links, sorted.
    pub links: Vec<PeerId>,
}

impl MeshRecord {
    /// The most entries in `public`.
    pub const PUBLIC: usize = 4;
    /// The most entries in `addresses`.
    pub const ADDRESSES: usize = 32;
    /// The most entries in `prefixes`.
    pub const PREFIXES: usize = 512;
    /// The most entries in `groups`.
    pub const GROUPS: usize = 256;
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
        /// What the sender needs the link for.
        wish: LinkUse,
        /// The receiver's wish, as the sender knows it.
        echo: LinkUse,
    },
    /// Tests a path or an MTU. An MTU probe is padded to size. The reply is an echo of the token.
    Probe(u32),
    /// The reply to a probe.
    Echo(u32),
    /// A link-state update.
    Record(Box<MeshRecord>),
    /// The id and serial of each record that the sender has. The reply is the newer records.
    Summary(Vec<(PeerId, u32)>),
    /// The sender stops, or closes a link that neither end needs.
    Bye,
    /// Asks for a dial-back to this port of the sender's address.
    DialBackRequest(u16),
    /// Comes from a new port, and so passes no NAT or firewall that lets only replies in.
    DialBack,
    /// Another router has the receiver's id.
    IdTaken,
    /// The sender has opened its NAT for the receiver, and asks to be dialled.
    Punch,
    /// Asks for the receiver's round trip to this router.
    Measure(PeerId),
    /// The reply: the round trip, or `None` if no link could be made.
    Measured(PeerId, Option<Duration>),
    Flow(FlowMessage),
    /// A punch or flow message between two routers that have no link.
    Routed {
        from: PeerId,
        to: PeerId,
        hops_left: u8,
        message: Box<MeshMessage>,
    },
}

impl MeshMessage {
    pub fn encode(&self) -> Vec<u8> {
        let word = |kind, value: u32| [&[kind][..], &value.to_be_bytes()].concat();
        let mut bytes;
        match self {
            Self::Keepalive { wants_reply, digest, to, wish, echo } => {
                bytes = word(KEEPALIVE, *digest);
                bytes.extend([(*wants_reply).into(), *wish as u8, *echo as u8]);
                put_socket(&mut bytes, *to);
            }
            Self::Probe(token) => bytes = word(PROBE, *token),
            Self::Echo(token) => bytes = word(ECHO, *token),
            Self::Record(record) => {
                bytes = word(RECORD, record.id.0);
                bytes.extend(record.serial.to_be_bytes());
                bytes.push(u8::from(record.accepts_inbound) | u8::from(record.is_transit) << 1);
                record.name.put(&mut bytes);
                bytes.extend(record.port.to_be_bytes());
                put_list(&mut bytes, &record.public, |bytes, at| put_socket(bytes, *at));
                put_list(&mut bytes, &record.addresses, |bytes, ip| put_ip(bytes, *ip));
                for prefixes in [&record.prefixes, &record.groups] {
                    put_list(&mut bytes, prefixes, |bytes, prefix| {
                        put_ip(bytes, prefix.addr());
                        bytes.push(prefix.prefix_len());
                    });
                }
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
            Self::Punch => bytes = vec![PUNCH],
            Self::Measure(to) => bytes = word(MEASURE, to.0),
            Self::Measured(to, round_trip) => {
                bytes = word(MEASURED, to.0);
                put_duration(&mut bytes, *round_trip);
            }
            Self::Flow(message) => {
                bytes = vec![FLOW];
                message.put(&mut bytes);
            }
            Self::Routed { from, to, hops_left, message } => {
                bytes = word(ROUTED, from.0);
                bytes.extend(to.0.to_be_bytes());
                bytes.push(*hops_left);
                bytes.extend(message.encode());
            }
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
                wish: body.listed(&LinkUse::ALL)?,
                echo: body.listed(&LinkUse::ALL)?,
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
            PUNCH => Self::Punch,
            MEASURE => Self::Measure(body.peer()?),
            MEASURED => Self::Measured(body.peer()?, body.duration()?),
            FLOW => Self::Flow(FlowMessage::parse(body)?),
            ROUTED => Self::Routed {
                from: body.peer()?,
                to: body.peer()?,
                hops_left: body.u8()?,
                message: match body.0 {
                    [PUNCH | FLOW, ..] => Self::parse(body.0)?.into(),
                    _ => return Err(Malformed::UnknownType),
                },
            },
            _ => return Err(Malformed::UnknownType),
        })
    }
}

fn parse_record(body: &mut Reader) -> Result<MeshRecord, Malformed> {
    let prefix = |body: &mut Reader| {
        let prefix = Net::new(body.ip()?, body.u8()?).filter(|prefix| *prefix == prefix.trunc());
        prefix.ok_or(Malformed::BadAddress)
    };
    let (id, serial, flags) = (body.peer()?, body.u32()?, body.u8()?);
    let record = MeshRecord {
        id,
        serial,
        accepts_inbound: flags & 1 != 0,
        is_transit: flags & 2 != 0,
        name: body.name()?,
        port: body.u16()?,
        public: parse_list(body, MeshRecord::PUBLIC, Reader::socket)?,
        addresses: parse_list(body, MeshRecord::ADDRESSES, Reader::ip)?,
        prefixes: parse_list(body, MeshRecord::PREFIXES, prefix)?,
        groups: parse_list(body, MeshRecord::GROUPS, prefix)?,
        links: parse_list(body, MeshRecord::LINKS, Reader::peer)?,
    };
    record.links.is_sorted().then_some(record).ok_or(Malformed::BadField)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Channel;
    use crate::wire::hex;
    use crate::wire::mesh::{FlowRequest, Motive, Placement};

    #[test]
    fn each_message_has_the_bytes_that_the_manual_gives() {
        let (to, mapped) = ("192.0.2.1:2189".parse().unwrap(), "0000".repeat(5) + "ffff");
        let record = MeshRecord {
            id: PeerId(7),
            serial: 2,
            accepts_inbound: true,
            is_transit: true,
            name: Name::new("a\u{1b}b"),
            port: 2189,
            public: vec![to],
            addresses: vec![],
            prefixes: vec!["10.1.0.0/16".parse().unwrap()],
            groups: vec!["239.1.0.0/24".parse().unwrap()],
            links: vec![PeerId(1), PeerId(9)],
        };
        let name = format!("6162{}", "00".repeat(30));
        let lists = format!("0001 {mapped}c0000201 088d  0000  0001 {mapped}0a010000 10");
        let lists = format!("{lists}  0001 {mapped}ef010000 18");
        let (wish, echo) = (LinkUse::Backbone, LinkUse::Standby);
        let tree =
            Channel { source: PeerId(7).addresses()[0], group: "239.1.1.1".parse().unwrap() };
        let flow = |request| MeshMessage::Flow(FlowMessage { tree, request });
        let of_tree = format!("0d {mapped}f0000007 {mapped}ef010101");
        let upstream = Duration::from_millis(1);
        let placement =
            Placement { parent: PeerId(9), motive: Motive::FanOut, upstream, hop: upstream * 2 };
        let (from, message) = (PeerId(1), MeshMessage::Punch.into());
        for (message, text) in [
            (
                MeshMessage::Keepalive { wants_reply: true, digest: 5, to, wish, echo },
                format!("01 00000005 01 03 01 {mapped}c0000201 088d"),
            ),
            (MeshMessage::Probe(1500), "02 000005dc".into()),
            (MeshMessage::Echo(1500), "03 000005dc".into()),
            (
                MeshMessage::Record(record.into()),
                format!("04 00000007 00000002 03 {name} 088d {lists} 0002 00000001 00000009"),
            ),
            (MeshMessage::Summary(vec![(PeerId(7), 2)]), "05 0001 00000007 00000002".into()),
            (MeshMessage::Bye, "06".into()),
            (MeshMessage::DialBackRequest(2189), "07 088d".into()),
            (MeshMessage::DialBack, "08".into()),
            (MeshMessage::IdTaken, "09".into()),
            (MeshMessage::Measure(PeerId(7)), "0b 00000007".into()),
            (MeshMessage::Measured(PeerId(7), Some(upstream)), "0c 00000007 000003e8".into()),
            (MeshMessage::Measured(PeerId(7), None), "0c 00000007 ffffffff".into()),
            (flow(FlowRequest::Prune), format!("{of_tree} 00")),
            (
                flow(FlowRequest::Redirect(placement)),
                format!("{of_tree} 01 01 00000009 000003e8 000007d0"),
            ),
            (flow(FlowRequest::Reminder), format!("{of_tree} 04")),
            (flow(FlowRequest::Release), format!("{of_tree} 02")),
            (flow(FlowRequest::Relaying), format!("{of_tree} 03")),
            (flow(FlowRequest::Listening), format!("{of_tree} 06")),
            (flow(FlowRequest::Detoured(PeerId::new(7))), format!("{of_tree} 05 00000007")),
            (
                MeshMessage::Routed { from, to: PeerId(7), hops_left: 8, message },
                "0e 00000001 00000007 08 0a".into(),
            ),
        ] {
            assert_eq!(message.encode(), hex(&text));
            assert_eq!(MeshMessage::parse(&hex(&text)), Ok(message));
        }
    }
}
