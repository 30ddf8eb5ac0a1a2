//! DVMRP version 3 (draft-ietf-idmr-dvmrp-v3-11), which travels in IGMP. It is for IPv4 only.

use std::net::Ipv4Addr;

use super::reader::{Reader, put};
use super::{Malformed, checksum};
use crate::types::{Both, Channel, Family, Net};

/// DVMRP's IGMP type.
pub const TYPE: u8 = 0x13;
/// Where probes and reports go.
pub const ALL_DVMRP_ROUTERS: Both = Both::on_link(4, 4);
/// The metric of an unreachable network. Above it is poison reverse: the sender depends on us.
pub const INFINITY: u8 = 32;
/// The shortest prefix that a report can hold, apart from the default route.
pub const SHORTEST: u8 = 8;
/// The length of the header, and the most bytes that a route adds to a report.
pub const SIZES: (usize, usize) = (8, 8);

/// The capability flags (prune, generation ID and traceroute), and then version 3.255.
const CAPABILITIES: [u8; 4] = [0, 0x0e, 0xff, 3];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<A: Family = Ipv4Addr> {
    /// Code 1.
    Probe {
        /// Grows when the router restarts.
        generation: u32,
        /// The routers that the sender hears on the link.
        neighbors: Vec<A>,
    },
    /// Code 2: networks that sources may be in, each with its metric.
    Report(Vec<(Net<A>, u8)>),
    /// Code 5, which `mrinfo` sends.
    AskNeighbors,
    /// Code 6, the answer to code 5.
    Neighbors(Vec<Interface<A>>),
    /// Code 7, with its lifetime in seconds.
    Prune(Subject<A>, u32),
    /// Code 8.
    Graft(Subject<A>),
    /// Code 9.
    GraftAck(Subject<A>),
}

/// What is pruned or grafted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subject<A: Family = Ipv4Addr> {
    /// The group, and a source that stands for its whole network.
    pub channel: Channel<A>,
    /// The length of that network's prefix, if the sender gives it.
    pub length: Option<u8>,
}

/// One interface, as `mrinfo` prints it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface<A: Family = Ipv4Addr> {
    /// The router's address on the interface.
    pub address: A,
    pub metric: u8,
    pub threshold: u8,
    /// Such as [`TUNNEL`](Self::TUNNEL).
    pub flags: u8,
    /// At most 255.
    pub neighbors: Vec<A>,
}

impl<A: Family> Interface<A> {
    pub const TUNNEL: u8 = 0x01;
    /// The tunnel's far end does not answer.
    pub const DOWN: u8 = 0x10;
    /// No router is heard on the interface.
    pub const LEAF: u8 = 0x80;
}

fn length_of(mask: u32) -> Result<u8, Malformed> {
    let length = mask.leading_ones();
    (length + mask.trailing_zeros() == 32).then_some(length as u8).ok_or(Malformed::BadField)
}

fn mask_of(length: u8) -> [u8; 4] {
    (!u32::MAX.unbounded_shr(length.into())).to_be_bytes()
}

/// How many bytes a report gives to a network with this prefix length.
fn octets(length: u8) -> usize {
    length.max(SHORTEST).div_ceil(8).into()
}

fn routes<A: Family>(body: &mut Reader) -> Result<Vec<(Net<A>, u8)>, Malformed> {
    let mut routes = Vec::new();
    while !body.0.is_empty() {
        let [b, c, d] = body.take()?;
        let (length, mut is_last) = (length_of(u32::from_be_bytes([0xff, b, c, d]))?, false);
        // Some routers do not set the end bit on the very last route.
        while !is_last {
            let mut bytes = [0; 4];
            for byte in &mut bytes[..octets(length)] {
                *byte = body.u8()?;
            }
            let (bits, metric) = (u32::from_be_bytes(bytes), body.u8()?);
            let length = if (bits, length) == (0, SHORTEST) { 0 } else { length };
            let net = Net::new(A::UNSPECIFIED.with_bits(bits.into()), length);
            routes.push((net.ok_or(Malformed::BadField)?.trunc(), metric & 0x7f));
            is_last = metric & 0x80 != 0 || body.0.is_empty();
        }
    }
    Ok(routes)
}

fn put_routes<A: Family>(bytes: &mut Vec<u8>, routes: &[(Net<A>, u8)]) {
    for same_length in routes.chunk_by(|(a, _), (b, _)| a.prefix_len() == b.prefix_len()) {
        let length = same_length[0].0.prefix_len();
        bytes.extend(&mask_of(length)[1..]);
        for (index, (net, metric)) in same_length.iter().enumerate() {
            bytes.extend(net.addr().bytes().take(octets(length)));
            bytes.push(metric | u8::from(index + 1 == same_length.len()) << 7);
        }
    }
}

impl<A: Family> Subject<A> {
    /// `middle` reads the fields between the group and the mask.
    fn parse<T>(
        body: &mut Reader,
        middle: impl FnOnce(&mut Reader) -> Result<T, Malformed>,
    ) -> Result<(Self, T), Malformed> {
        let channel = Channel { source: body.address()?, group: body.group()? };
        let middle = middle(body)?;
        Ok((Self { channel, length: body.u32().ok().map(length_of).transpose()? }, middle))
    }

    fn encode(&self, bytes: &mut Vec<u8>, middle: &[u8]) {
        put(bytes, [self.channel.source, self.channel.group.address()]);
        bytes.extend(middle);
        bytes.extend(self.length.into_iter().flat_map(mask_of));
    }
}

impl<A: Family> Message<A> {
    /// Parses an IP payload.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let body = &mut Reader(bytes);
        let [kind, code, .., major] = body.take::<8>()?;
        if !checksum::is_valid(bytes) {
            return Err(Malformed::BadChecksum);
        }
        Ok(match code {
            _ if kind != TYPE => return Err(Malformed::UnknownType),
            // Version 1 has other formats under the same codes. Cisco gives its own version here.
            1 | 2 if major < 3 => return Err(Malformed::BadVersion),
            1 => Self::Probe { generation: body.u32()?, neighbors: body.rest(Reader::address)? },
            2 => Self::Report(routes(body)?),
            5 => Self::AskNeighbors,
            6 => Self::Neighbors(body.rest(|body| {
                let (address, [metric, threshold, flags, count]) = (body.address()?, body.take()?);
                let neighbors = body.repeat(count, Reader::address)?;
                Ok(Interface { address, metric, threshold, flags, neighbors })
            })?),
            7 => {
                let (subject, lifetime) = Subject::parse(body, |body| body.u32())?;
                Self::Prune(subject, lifetime)
            }
            8 => Self::Graft(Subject::parse(body, |_| Ok(()))?.0),
            9 => Self::GraftAck(Subject::parse(body, |_| Ok(()))?.0),
            _ => return Err(Malformed::UnknownType),
        })
    }

    /// The IP payload.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [[TYPE, 0, 0, 0], CAPABILITIES].concat();
        bytes[1] = match self {
            Self::Probe { generation, neighbors } => {
                bytes.extend(generation.to_be_bytes());
                put(&mut bytes, neighbors.iter().copied());
                1
            }
            Self::Report(routes) => {
                put_routes(&mut bytes, routes);
                2
            }
            Self::AskNeighbors => 5,
            Self::Neighbors(interfaces) => {
                for Interface { address, metric, threshold, flags, neighbors } in interfaces {
                    bytes.extend(address.bytes());
                    bytes.extend([*metric, *threshold, *flags, neighbors.len() as u8]);
                    put(&mut bytes, neighbors.iter().copied());
                }
                6
            }
            Self::Prune(subject, lifetime) => {
                subject.encode(&mut bytes, &lifetime.to_be_bytes());
                7
            }
            Self::Graft(subject) | Self::GraftAck(subject) => {
                subject.encode(&mut bytes, &[]);
                if matches!(self, Self::Graft(_)) { 8 } else { 9 }
            }
        };
        checksum::fill(&mut bytes, 2);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    fn with_header(code: u8, body: &str) -> Vec<u8> {
        let mut bytes = hex(&format!("13{code:02x}0000 000eff03 {body}"));
        checksum::fill(&mut bytes, 2);
        bytes
    }

    fn assert_layout(message: Message, code: u8, body: &str) {
        assert_eq!(message.encode(), with_header(code, body));
        assert_eq!(Message::parse(&with_header(code, body)), Ok(message));
    }

    #[test]
    fn messages_match_the_drafts_figures() {
        let source = Ipv4Addr::new(10, 0, 0, 1);
        let probe = Message::Probe { generation: 7, neighbors: vec![source] };
        assert_layout(probe, 1, "00000007 0a000001");
        let routes =
            [("10.1.2.0/24", 1), ("10.1.3.0/24", 34), ("10.1.4.128/25", 2), ("0.0.0.0/0", 3)];
        let report =
            Message::Report(routes.map(|(net, metric)| (net.parse().unwrap(), metric)).into());
        assert_layout(report, 2, "ffff00 0a010201 0a0103a2 ffff80 0a01048082 000000 0083");
        let channel = Channel { source, group: "239.1.1.1".parse().unwrap() };
        let subject = Subject { channel, length: None };
        assert_layout(Message::Prune(subject, 7200), 7, "0a000001 ef010101 00001c20");
        assert_layout(Message::Graft(subject), 8, "0a000001 ef010101");
        let masked = Subject { channel, length: Some(24) };
        assert_layout(Message::GraftAck(masked), 9, "0a000001 ef010101 ffffff00");
    }

    #[test]
    fn faults_are_named() {
        let parse = |code, body| <Message>::parse(&with_header(code, body));
        assert_eq!(parse(2, "ff00ff 0a01000181"), Err(Malformed::BadField));
        assert_eq!(parse(2, "ffff00 0a01"), Err(Malformed::Truncated));
        assert_eq!(parse(8, "0a000001 0a000002"), Err(Malformed::BadGroup));
        assert_eq!(parse(10, ""), Err(Malformed::UnknownType));
        assert_eq!(<Message>::parse(&hex("13050000 000eff03")), Err(Malformed::BadChecksum));
    }
}
