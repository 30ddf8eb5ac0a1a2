//! PIM-SM's messages (RFC 7761 §4.9), which a border router speaks to the outside.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use derive_where::derive_where;

use super::bootstrap::{self, Advertisement, Bootstrap, put_range, put_unicast};
use super::ip::{PIM, Packet};
use super::reader::Reader;
use super::{Malformed, checksum};
use crate::types::{Both, Channel, Family, Group, Net};

/// Where everything but registers goes.
pub const ALL_PIM_ROUTERS: Both = Both::on_link(13, 13);
/// The first byte of a Register.
pub const REGISTER: u8 = 0x21;
/// The length of a Register before its packet. The checksum covers only these bytes.
pub const REGISTER_HEADER: usize = 8;
pub const REGISTER_TTL: u8 = 64;

const HOLDTIME: u16 = 1;
const PRUNE_DELAY: u16 = 2;
const PRIORITY: u16 = 19;
const GENERATION: u16 = 20;
const ADDRESSES: u16 = 24;
/// An option type for private use. Others may use it too, so our value starts with a signature.
const BORDER: u16 = 65_189;
const SIGNATURE: [u8; 4] = *b"cbtd";

/// The flags of an Encoded-Group address.
const BIDIRECTIONAL: u8 = 0x80;
const SCOPE_ZONE: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<A: Family = Ipv4Addr> {
    /// Type 0.
    Hello(Hello),
    /// Type 1. Only the inner packet's header is read, and only a Null-Register can be encoded.
    Register {
        /// The source and group of the inner packet.
        channel: Channel<A>,
        /// Whether it is a Null-Register, which only asks if the RP wants the data.
        is_null: bool,
    },
    /// Type 2. An unspecified source means all.
    RegisterStop(Channel<A>),
    /// Type 3.
    JoinPrune(JoinPrune<A>),
    /// Type 4 (RFC 5059 §4.1).
    Bootstrap {
        /// The RP set.
        set: Bootstrap<A>,
        flags: RangeFlags<A>,
        /// The No-Forward bit: the message only brings a new neighbour up to date.
        is_copy: bool,
    },
    /// Type 5. In an assert for the shared tree, the source may be unspecified.
    Assert(Channel<A>, Metric),
    /// Type 8 (RFC 5059 §4.2).
    Advertisement(Advertisement<A>),
}

/// The options of a Hello that cbtd knows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    /// In seconds. Zero says goodbye, and 65,535 means for ever.
    pub holdtime: Option<u16>,
    /// The link's propagation delay and override interval, in milliseconds.
    pub prune_delay: Option<[u16; 2]>,
    /// The DR priority. Higher is better.
    pub priority: Option<u32>,
    /// Changes when the router restarts.
    pub generation: Option<u32>,
    /// The sender's other addresses on the link, of either family.
    pub addresses: Vec<IpAddr>,
    /// Set if the sender is a cbtd border.
    pub border: Option<BorderOption>,
}

/// The private Hello option with which a border describes itself to the other borders on its link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BorderOption {
    /// The most milliseconds until the border's next Hello.
    pub interval: u16,
    /// Whether the border is dead, and another sends the Hello in its name.
    pub is_proxy: bool,
    /// Some of the prefixes that hold the senders of the border's domain.
    pub prefixes: Vec<Net<IpAddr>>,
}

/// The flags of a bootstrap message's ranges.
#[derive(Clone, Debug, PartialEq, Eq)]
#[derive_where(Default)]
pub struct RangeFlags<A: Family = Ipv4Addr> {
    /// Whether the message is about a scope zone, which its first range names.
    pub is_scoped: bool,
    /// The ranges that are for bidirectional PIM.
    pub bidirectional: BTreeSet<Net<A>>,
}

/// Joins and prunes for one neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinPrune<A: Family = Ipv4Addr> {
    /// The neighbour that is to act on the message. All others only listen.
    pub upstream: A,
    /// For how many seconds the state holds. 65,535 means until it is cancelled.
    pub holdtime: u16,
    /// At most 255.
    pub groups: Vec<GroupSet<A>>,
}

/// The joins and prunes of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSet<A: Family = Ipv4Addr> {
    /// The group. Older routers may name a range.
    pub range: Net<A>,
    pub joins: Vec<Root<A>>,
    pub prunes: Vec<Root<A>>,
}

/// What is joined or pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Root<A = Ipv4Addr> {
    /// (*,G): the shared tree of this RP.
    Shared(A),
    /// (S,G): this source's own tree.
    Source(A),
    /// (S,G,rpt): this source, on the shared tree.
    SourceOnShared(A),
}

/// An assert metric. Lower is better, in the order of the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metric {
    /// The RPT bit: whether the route is the shared tree.
    pub is_shared: bool,
    /// The routing protocol's rank, in 31 bits.
    pub preference: u32,
    pub cost: u32,
}

impl Metric {
    /// What a router asserts when it stops forwarding (§4.6.4).
    pub const CANCEL: Self = Self { is_shared: true, preference: u32::MAX >> 1, cost: u32::MAX };

    /// Whether the metric cancels an assert, with the RPT bit or without.
    pub fn is_infinite(self) -> bool {
        Self { is_shared: true, ..self } == Self::CANCEL
    }
}

impl<A: Family> GroupSet<A> {
    /// The group, unless the set names a range.
    pub fn group(&self) -> Option<Group<A>> {
        Group::new(self.range.addr()).filter(|group| self.range == group.address().into())
    }
}

impl<A: Family> JoinPrune<A> {
    /// The lengths of an empty message, of a group and of a join or prune.
    pub const SIZES: (usize, usize, usize) = (10 + A::LENGTH, 8 + A::LENGTH, 4 + A::LENGTH);

    fn parse(body: &mut Reader) -> Result<Self, Malformed> {
        let (upstream, [_, count], holdtime) =
            (bootstrap::unicast(body)?, body.take()?, body.u16()?);
        let groups = body.repeat(count, |body| {
            let (range, joins, prunes) = (bootstrap::range(body)?, body.u16()?, body.u16()?);
            let joins = body.repeat(joins, Root::parse)?;
            Ok(GroupSet { range, joins, prunes: body.repeat(prunes, Root::parse)? })
        })?;
        Ok(Self { upstream, holdtime, groups })
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        put_unicast(bytes, self.upstream);
        bytes.extend([0, self.groups.len() as u8]);
        bytes.extend(self.holdtime.to_be_bytes());
        for GroupSet { range, joins, prunes } in &self.groups {
            put_range(bytes, *range);
            bytes.extend([joins, prunes].map(|roots| (roots.len() as u16).to_be_bytes()).concat());
            joins.iter().chain(prunes).for_each(|root| root.encode(bytes));
        }
    }
}

impl<A: Family> Root<A> {
    fn parse(body: &mut Reader) -> Result<Self, Malformed> {
        bootstrap::expect_family::<A>(body)?;
        let ([flags, length], address) = (body.take()?, body.unicast::<A>()?);
        match flags & 3 {
            _ if length != address.width() => Err(Malformed::BadField),
            0 => Ok(Self::Source(address)),
            1 => Ok(Self::SourceOnShared(address)),
            3 => Ok(Self::Shared(address)),
            _ => Err(Malformed::BadField),
        }
    }

    fn encode(self, bytes: &mut Vec<u8>) {
        let (flags, address) = match self {
            Self::Source(source) => (4, source),
            Self::SourceOnShared(source) => (5, source),
            Self::Shared(rp) => (7, rp),
        };
        bytes.extend([A::either(1, 2), 0, flags, address.width()]);
        bytes.extend(address.bytes());
    }
}

/// Reads an Encoded-Unicast address of either family.
fn any_address(body: &mut Reader) -> Result<IpAddr, Malformed> {
    match body.take()? {
        [1, 0] => body.address::<Ipv4Addr>().map(IpAddr::V4),
        [2, 0] => body.address::<Ipv6Addr>().map(IpAddr::V6),
        _ => Err(Malformed::BadVersion),
    }
}

fn put_any_address(bytes: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => put_unicast(bytes, address),
        IpAddr::V6(address) => put_unicast(bytes, address),
    }
}

impl BorderOption {
    fn parse(value: &mut Reader) -> Result<Self, Malformed> {
        value.skip(SIGNATURE.len())?;
        let (interval, flags) = (value.u16()?, value.u16()?);
        let prefixes = value
            .rest(|value| Net::new(any_address(value)?, value.u8()?).ok_or(Malformed::BadField))?;
        Ok(Self { interval, is_proxy: flags & 1 == 1, prefixes })
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = SIGNATURE.to_vec();
        bytes.extend([self.interval, self.is_proxy.into()].map(u16::to_be_bytes).concat());
        for prefix in &self.prefixes {
            put_any_address(&mut bytes, prefix.addr());
            bytes.push(prefix.prefix_len());
        }
        bytes
    }
}

impl Hello {
    fn parse(body: &mut Reader) -> Result<Self, Malformed> {
        let mut hello = Self::default();
        while !body.0.is_empty() {
            let (kind, length, start) = (body.u16()?, body.u16()?.into(), body.0);
            body.skip(length)?;
            let value = &mut Reader(&start[..length]);
            match kind {
                HOLDTIME => hello.holdtime = Some(value.u16()?),
                PRUNE_DELAY => hello.prune_delay = Some([value.u16()? & 0x7fff, value.u16()?]),
                PRIORITY => hello.priority = Some(value.u32()?),
                GENERATION => hello.generation = Some(value.u32()?),
                ADDRESSES => hello.addresses.extend(value.rest(any_address)?),
                BORDER if value.0.starts_with(&SIGNATURE) => {
                    hello.border = Some(BorderOption::parse(value)?)
                }
                _ => {}
            }
        }
        Ok(hello)
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        let mut addresses = Vec::new();
        self.addresses.iter().for_each(|address| put_any_address(&mut addresses, *address));
        let options = [
            (HOLDTIME, self.holdtime.map(|value| value.to_be_bytes().to_vec())),
            (PRUNE_DELAY, self.prune_delay.map(|both| both.map(u16::to_be_bytes).concat())),
            (PRIORITY, self.priority.map(|value| value.to_be_bytes().to_vec())),
            (GENERATION, self.generation.map(|value| value.to_be_bytes().to_vec())),
            (ADDRESSES, Some(addresses).filter(|list| !list.is_empty())),
            (BORDER, self.border.as_ref().map(BorderOption::encode)),
        ];
        for (kind, value) in
            options.iter().filter_map(|(kind, value)| Some((kind, value.as_ref()?)))
        {
            bytes.extend([*kind, value.len() as u16].map(u16::to_be_bytes).concat());
            bytes.extend(value);
        }
    }
}

/// The part of a message that its checksum covers.
pub fn covered(message: &[u8]) -> &[u8] {
    match message {
        [REGISTER, ..] => message.get(..REGISTER_HEADER).unwrap_or(message),
        _ => message,
    }
}

/// Reads a group and a source, which may be unspecified.
fn channel<A: Family>(body: &mut Reader) -> Result<Channel<A>, Malformed> {
    let group = Group::new(bootstrap::range::<A>(body)?.addr()).ok_or(Malformed::BadGroup)?;
    bootstrap::expect_family::<A>(body)?;
    Ok(Channel { source: body.address()?, group })
}

fn put_channel<A: Family>(bytes: &mut Vec<u8>, channel: Channel<A>) {
    put_range(bytes, channel.group.address().into());
    put_unicast(bytes, channel.source);
}

fn parse_bootstrap<A: Family>(bytes: &[u8], is_copy: bool) -> Result<Message<A>, Malformed> {
    let (mut first, mut bidirectional) = (None, BTreeSet::new());
    let set = Bootstrap::parse_with_flags(bytes, |range, flags| {
        first.get_or_insert((range, flags));
        bidirectional.extend((flags & BIDIRECTIONAL != 0).then_some(range));
    })?;
    let zone = first.filter(|(_, flags)| flags & SCOPE_ZONE != 0).map(|(range, _)| range);
    // RFC 5059 §3.1: a shorter range names no scope ID.
    if A::IS_V6 && zone.is_some_and(|zone| zone.prefix_len() < 16) {
        return Err(Malformed::BadField);
    }
    let flags = RangeFlags { is_scoped: zone.is_some(), bidirectional };
    Ok(Message::Bootstrap { set, flags, is_copy })
}

impl<A: Family> Message<A> {
    /// Parses an IP payload. In IPv6, [`Packet`] checks the checksum.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let body = &mut Reader(bytes);
        let [first, flags, _, _] = body.take()?;
        // §4.9.3: some routers compute the checksum over a whole Register.
        if !A::IS_V6 && !checksum::is_valid(covered(bytes)) && !checksum::is_valid(bytes) {
            return Err(Malformed::BadChecksum);
        }
        Ok(match first {
            0x20 => Self::Hello(Hello::parse(body)?),
            REGISTER => {
                let is_null = body.u32()? >> 30 & 1 == 1;
                body.skip(A::either(12, 8))?;
                Self::Register {
                    channel: Channel { source: body.address()?, group: body.group()? },
                    is_null,
                }
            }
            0x22 => Self::RegisterStop(channel(body)?),
            0x23 => Self::JoinPrune(JoinPrune::parse(body)?),
            0x24 => parse_bootstrap(body.0, flags >> 7 == 1)?,
            0x25 => {
                let (channel, word, cost) = (channel(body)?, body.u32()?, body.u32()?);
                let (is_shared, preference) = (word >> 31 == 1, word & u32::MAX >> 1);
                Self::Assert(channel, Metric { is_shared, preference, cost })
            }
            0x28 => Self::Advertisement(Advertisement::parse(body.0)?),
            _ if first >> 4 == 2 => return Err(Malformed::UnknownType),
            _ => return Err(Malformed::BadVersion),
        })
    }

    /// The IP payload.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![0; 4];
        bytes[0] = match self {
            Self::Hello(hello) => {
                hello.encode(&mut bytes);
                0x20
            }
            Self::Register { channel: Channel { source, group }, is_null } => {
                // §4.9.3: a dummy header, which in IPv6 is followed by a dummy PIM header.
                let (source, destination) = (*source, group.address());
                let payload = A::either(&[][..], &[0; 4]);
                bytes.extend([u8::from(*is_null) << 6, 0, 0, 0]);
                bytes.extend(
                    Packet { source, destination, protocol: PIM, ttl: 1, payload }.encode(),
                );
                REGISTER
            }
            Self::RegisterStop(channel) => {
                put_channel(&mut bytes, *channel);
                0x22
            }
            Self::JoinPrune(message) => {
                message.encode(&mut bytes);
                0x23
            }
            Self::Bootstrap { set, flags, is_copy } => {
                bytes[1] = u8::from(*is_copy) << 7;
                let mut zone = if flags.is_scoped { SCOPE_ZONE } else { 0 };
                set.encode_with_flags(&mut bytes, |range| {
                    let mode = if flags.bidirectional.contains(&range) { BIDIRECTIONAL } else { 0 };
                    mode | std::mem::take(&mut zone)
                });
                0x24
            }
            Self::Assert(channel, Metric { is_shared, preference, cost }) => {
                put_channel(&mut bytes, *channel);
                let words = [u32::from(*is_shared) << 31 | preference, *cost];
                bytes.extend(words.map(u32::to_be_bytes).concat());
                0x25
            }
            Self::Advertisement(offer) => {
                offer.encode(&mut bytes);
                0x28
            }
        };
        checksummed::<A>(bytes)
    }
}

fn checksummed<A: Family>(mut message: Vec<u8>) -> Vec<u8> {
    if !A::IS_V6 {
        let length = covered(&message).len();
        checksum::fill(&mut message[..length], 2);
    }
    message
}

/// The whole IP packet of a Register for `data`, or `None` if that would be too long.
pub fn register<A: Family>(source: A, rp: A, data: &[u8]) -> Option<Vec<u8>> {
    let payload = &checksummed::<A>([&[REGISTER, 0, 0, 0, 0, 0, 0, 0], data].concat());
    let packet = Packet { source, destination: rp, protocol: PIM, ttl: REGISTER_TTL, payload };
    (payload.len() + super::ip::overhead::<A>(PIM) <= u16::MAX.into()).then(|| packet.encode())
}

#[cfg(test)]
mod tests;
