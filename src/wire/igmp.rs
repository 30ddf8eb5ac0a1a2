//! IGMP v1, v2 and v3 (RFC 1112, 2236, 9776), and multicast router discovery (RFC 4286).
//!
//! MLD (RFC 2710, 3810) shares these types: its version 1 matches IGMPv2, and its version 2 IGMPv3.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::reader::{Reader, put};
use super::{Malformed, checksum, ip, msnip};
use crate::types::{Both, Family, Group};

/// Every host and router of a link.
pub const ALL_SYSTEMS: Both = Both::on_link(1, 1);
/// Where version 2 leaves go.
pub const ALL_ROUTERS: Both = Both::on_link(2, 2);
/// Where version 3 reports go.
pub const ALL_V3_ROUTERS: Both = Both::on_link(22, 0x16);
/// Where routers announce themselves to snooping switches.
pub const ALL_SNOOPERS: Both = Both::on_link(106, 0x6a);

const QUERY: u8 = 0x11;
const V1_REPORT: u8 = 0x12;
const V2_REPORT: u8 = 0x16;
const LEAVE: u8 = 0x17;
const V3_REPORT: u8 = 0x22;
const ROUTER_ADVERTISEMENT: u8 = 0x30;
const ROUTER_SOLICITATION: u8 = 0x31;
const ROUTER_TERMINATION: u8 = 0x32;

/// Each IGMP type that IPv6 has too, with its ICMPv6 type.
const IN_ICMPV6: [(u8, u8); 7] = [
    (QUERY, 130),
    (V2_REPORT, 131),
    (LEAVE, 132),
    (V3_REPORT, 143),
    (ROUTER_ADVERTISEMENT, 151),
    (ROUTER_SOLICITATION, 152),
    (ROUTER_TERMINATION, 153),
];

/// The bytes of a report before its records, and of a query before its sources, with the IP header.
pub fn overheads<A: Family>() -> (usize, usize) {
    let header = ip::overhead::<A>(ip::IGMP);
    (header + 8, header + A::either(12, 28))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// RFC 1112.
    V1 = 1,
    /// RFC 2236.
    V2 = 2,
    /// RFC 9776.
    V3 = 3,
}

impl Version {
    /// The version's number in IGMP or MLD.
    pub fn number<A: Family>(self) -> u8 {
        self as u8 - u8::from(A::IS_V6)
    }

    /// The oldest version that is present.
    pub fn oldest(has_v1: bool, has_v2: bool) -> Self {
        match (has_v1, has_v2) {
            (true, _) => Self::V1,
            (_, true) => Self::V2,
            _ => Self::V3,
        }
    }
}

/// A membership query. Fields that a version lacks are zero or empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query<A: Family = Ipv4Addr> {
    /// Derived from the length and the response code.
    pub version: Version,
    /// `None` in a general query.
    pub group: Option<Group<A>>,
    /// How long hosts may take to answer.
    pub max_response: Duration,
    /// The S flag: other routers leave their timers alone.
    pub suppress: bool,
    /// The querier's robustness variable.
    pub robustness: u8,
    /// The querier's query interval.
    pub interval: Duration,
    /// The sources that are asked about.
    pub sources: Vec<A>,
}

/// The six types of group record (RFC 9776 §4.2.13).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordType {
    IsInclude = 1,
    IsExclude = 2,
    ToInclude = 3,
    ToExclude = 4,
    Allow = 5,
    Block = 6,
}

/// What a version 3 report says of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record<A: Family = Ipv4Addr> {
    pub kind: RecordType,
    pub group: Group<A>,
    /// In the order in which the host listed them.
    pub sources: Vec<A>,
}

/// A valid message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<A: Family = Ipv4Addr> {
    Query(Query<A>),
    V1Report(Group<A>),
    V2Report(Group<A>),
    Leave(Group<A>),
    /// A version 3 report, without records of unknown type or for no group.
    V3Report(Vec<Record<A>>),
    /// A router announces itself every `interval` seconds.
    RouterAdvertisement {
        interval: u8,
        query_interval: u16,
        robustness: u16,
    },
    /// A switch asks for routers.
    RouterSolicitation,
    /// A router stops.
    RouterTermination,
    Msnip(msnip::Message<A>),
}

impl<A: Family> Message<A> {
    /// Parses the payload of an IP packet. Extra bytes count in the checksum and are ignored.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut body = Reader(bytes);
        let [kind, code, _, _] = body.take()?;
        if !A::IS_V6 && !checksum::is_valid(bytes) {
            return Err(Malformed::BadChecksum);
        }
        let in_igmp = IN_ICMPV6.iter().find(|(_, icmp)| *icmp == kind).map(|(igmp, _)| *igmp);
        let kind = A::either(Some(kind), in_igmp).ok_or(Malformed::UnknownType)?;
        if A::IS_V6 && matches!(kind, V2_REPORT | LEAVE) {
            body.skip(4)?;
        }
        Ok(match kind {
            QUERY => Self::Query(Query::parse(code, body)?),
            V1_REPORT => Self::V1Report(body.group()?),
            V2_REPORT => Self::V2Report(body.group()?),
            LEAVE => Self::Leave(body.group()?),
            V3_REPORT => {
                body.skip(2)?;
                let count = body.u16()?;
                Self::V3Report(body.repeat(count, Record::parse)?.into_iter().flatten().collect())
            }
            ROUTER_ADVERTISEMENT => Self::RouterAdvertisement {
                interval: code,
                query_interval: body.u16()?,
                robustness: body.u16()?,
            },
            ROUTER_SOLICITATION => Self::RouterSolicitation,
            ROUTER_TERMINATION => Self::RouterTermination,
            msnip::GROUP_MAP..=msnip::REPORT => {
                Self::Msnip(msnip::Message::parse(kind, code, body)?)
            }
            _ => return Err(Malformed::UnknownType),
        })
    }

    /// The payload of an IP packet.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut put_short = |kind, address: A| {
            bytes.push(kind);
            bytes.resize(A::either(4, 8), 0);
            put(&mut bytes, [address]);
        };
        match self {
            Self::Query(query) => query.encode(&mut bytes),
            Self::V1Report(group) => put_short(V1_REPORT, group.address()),
            Self::V2Report(group) => put_short(V2_REPORT, group.address()),
            Self::Leave(group) => put_short(LEAVE, group.address()),
            Self::V3Report(records) => {
                bytes.extend([V3_REPORT, 0, 0, 0, 0, 0]);
                bytes.extend((records.len() as u16).to_be_bytes());
                for record in records {
                    bytes.extend([record.kind as u8, 0]);
                    bytes.extend((record.sources.len() as u16).to_be_bytes());
                    put(&mut bytes, [record.group.address()]);
                    put(&mut bytes, record.sources.iter().copied());
                }
            }
            Self::RouterAdvertisement { interval, query_interval, robustness } => {
                bytes.extend([ROUTER_ADVERTISEMENT, *interval, 0, 0]);
                bytes.extend(query_interval.to_be_bytes());
                bytes.extend(robustness.to_be_bytes());
            }
            // RFC 4286 draws four bytes, but Linux bridges drop IGMP shorter than eight.
            Self::RouterSolicitation => bytes.extend([ROUTER_SOLICITATION, 0, 0, 0, 0, 0, 0, 0]),
            Self::RouterTermination => bytes.extend([ROUTER_TERMINATION, 0, 0, 0, 0, 0, 0, 0]),
            Self::Msnip(message) => message.encode(&mut bytes),
        }
        match IN_ICMPV6.iter().find(|(igmp, _)| A::IS_V6 && *igmp == bytes[0]) {
            Some((_, icmp)) => bytes[0] = *icmp,
            None => checksum::fill(&mut bytes, 2),
        }
        bytes
    }
}

impl<A: Family> Query<A> {
    fn parse(code: u8, mut body: Reader) -> Result<Self, Malformed> {
        // MLD has a wider code, in milliseconds, and two bytes that are reserved.
        let code = if A::IS_V6 { (body.u32()? >> 16) as u16 } else { code.into() };
        let group = match body.address()? {
            address if address == A::UNSPECIFIED => None,
            address => Some(Group::new(address).ok_or(Malformed::BadGroup)?),
        };
        let duration = |units: u64| Duration::from_millis(units * A::either(100, 1));
        let older = |version, max_response| Self {
            version,
            group,
            max_response,
            suppress: false,
            robustness: 0,
            interval: Duration::ZERO,
            sources: Vec::new(),
        };
        // RFC 9776 §7.1.
        match (body.0.len(), code) {
            (0, 0) if !A::IS_V6 => {
                return Ok(Self { group: None, ..older(Version::V1, duration(100)) });
            }
            (0, _) => return Ok(older(Version::V2, duration(code.into()))),
            _ => {}
        }
        let (flags, interval, count) = (body.u8()?, body.u8()?, body.u16()?);
        Ok(Self {
            suppress: flags & 8 != 0,
            robustness: flags & 7,
            interval: Duration::from_secs(from_code(interval.into(), MANTISSA_8)),
            sources: body.repeat(count, Reader::address)?,
            ..older(Version::V3, duration(from_code(code, A::either(MANTISSA_8, MANTISSA_16))))
        })
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        let units = self.max_response.as_millis() as u64 / A::either(100, 1);
        let code = match self.version {
            Version::V1 => 0,
            Version::V2 => units.clamp(A::either(1, 0), A::either(255, 65_535)) as u16,
            Version::V3 => to_code(units, A::either(MANTISSA_8, MANTISSA_16)),
        };
        let [high, low] = code.to_be_bytes();
        bytes.extend_from_slice(A::either(
            &[QUERY, low, 0, 0][..],
            &[QUERY, 0, 0, 0, high, low, 0, 0],
        ));
        put(bytes, [self.group.map_or(A::UNSPECIFIED, Group::address)]);
        if self.version == Version::V3 {
            let robustness = if self.robustness > 7 { 0 } else { self.robustness };
            // Rounded up, so that routers which adopt the interval never expire members early.
            let seconds = self.interval.as_millis().div_ceil(1000) as u64;
            let interval =
                (0..u8::MAX).find(|code| from_code((*code).into(), MANTISSA_8) >= seconds);
            bytes.extend([u8::from(self.suppress) << 3 | robustness, interval.unwrap_or(u8::MAX)]);
            bytes.extend((self.sources.len() as u16).to_be_bytes());
            put(bytes, self.sources.iter().copied());
        }
    }
}

impl<A: Family> Record<A> {
    fn parse(body: &mut Reader) -> Result<Option<Self>, Malformed> {
        use RecordType::*;
        let (code, auxiliary_words, count) = (body.u8()?, body.u8()?, body.u16()?);
        let group = Group::new(body.address()?);
        let sources = body.repeat(count, Reader::address)?;
        body.skip(usize::from(auxiliary_words) * 4)?;
        let kinds = [IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block];
        let kind = kinds.into_iter().find(|kind| *kind as u8 == code);
        Ok(kind.zip(group).map(|(kind, group)| Self { kind, group, sources }))
    }
}

/// The bits of the mantissa in a code of 8 bits, and in one of 16.
const MANTISSA_8: u32 = 4;
const MANTISSA_16: u32 = 12;

/// The value of a floating-point code (RFC 9776 §4.1.1, RFC 3810 §5.1.3).
fn from_code(code: u16, mantissa: u32) -> u64 {
    let (code, implicit_bit) = (u64::from(code), 1 << mantissa);
    let exponent = (code >> mantissa & 7) + 3;
    if code < 8 * implicit_bit { code } else { ((code % implicit_bit) | implicit_bit) << exponent }
}

/// The highest code whose value is at most `value`.
fn to_code(value: u64, mantissa: u32) -> u16 {
    // Values rise with their codes, so a binary search over the bits finds the code.
    let fits = |code: &u16| from_code(*code, mantissa) <= value;
    (0..mantissa + 4).rev().fold(0, |code, bit| Some(code | 1 << bit).filter(fits).unwrap_or(code))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    fn query(bytes: &str) -> Query {
        match <Message>::parse(&hex(bytes)) {
            Ok(Message::Query(query)) => query,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_query_tells_its_version_by_length_and_code() {
        assert_eq!(query("1100 eeff 00000000").version, Version::V1);
        assert_eq!(query("11c8 ee37 00000000").max_response, Duration::from_secs(20));
        assert_eq!(query("1164 ec1e 00000000 027d0000").version, Version::V3);
        assert_eq!(<Message>::parse(&hex("1164 ec1e 00000000 027d")), Err(Malformed::Truncated));
    }

    #[test]
    fn a_version_3_query_matches_the_figure() {
        let bytes = "118a dfd7 ef010203 0a8f0001 0a000909";
        let expected = Query {
            version: Version::V3,
            group: "239.1.2.3".parse().ok(),
            max_response: Duration::from_millis(20_800),
            suppress: true,
            robustness: 2,
            interval: Duration::from_secs(248),
            sources: vec![Ipv4Addr::new(10, 0, 9, 9)],
        };
        assert_eq!(query(bytes), expected);
        assert_eq!(Message::Query(expected).encode(), hex(bytes));
    }

    #[test]
    fn a_report_skips_auxiliary_data_and_unknown_records() {
        let bytes = "2200 8e96 00000002 09010000 ef000001 aaaaaaaa 05000001 e8010203 0a000909";
        let (group, sources) = ("232.1.2.3".parse().unwrap(), vec![Ipv4Addr::new(10, 0, 9, 9)]);
        let expected = Message::V3Report(vec![Record { kind: RecordType::Allow, group, sources }]);
        assert_eq!(<Message>::parse(&hex(bytes)), Ok(expected));
    }

    #[test]
    fn a_long_version_2_report_counts() {
        let report: Message = Message::V2Report("239.1.2.3".parse().unwrap());
        assert_eq!(<Message>::parse(&hex("1600 904e ef010203 12345678")), Ok(report));
    }

    #[test]
    fn a_router_advertisement_matches_rfc_4286() {
        let message: Message =
            Message::RouterAdvertisement { interval: 20, query_interval: 125, robustness: 2 };
        assert_eq!(message.encode(), hex("3014 cf6c 007d 0002"));
    }
}
