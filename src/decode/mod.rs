//! `cbtd decode`: the multicast control messages and the IP-in-IP in a capture.
//!
//! Messages go through the router's own parsers, so the router and `decode` agree on what is
//! malformed. IP headers are read leniently: a capture may precede offloads, or be cut short.

mod border;
mod capture;
mod fields;
mod header;
mod link_layer;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use serde::Serialize;
use serde_json::{Value, json};
use smart_default::SmartDefault;

pub use capture::{Frame, read};

use self::header::Header;
use crate::dataplane::Reassembly;
use crate::types::Family;
use crate::wire::ip::{CBT, HEADER, IGMP, PIM};
use crate::wire::{Malformed, cbt, checksum, dvmrp, igmp, ipv6, mtrace, pim};

const IP_IN_IP: u8 = 4;
/// With more incomplete messages than this, the oldest is forgotten.
const REASSEMBLY_LIMIT: usize = 64;

/// One decoded packet. Its field names are a stable interface for users.
#[derive(Clone, Debug, Serialize)]
pub struct Decoded {
    source: IpAddr,
    destination: IpAddr,
    protocol: &'static str,
    /// An object whose first key is `type`.
    #[serde(flatten)]
    fields: Value,
    /// Present if the IP header's checksum is wrong, for which a router drops the packet.
    #[serde(skip_serializing_if = "Option::is_none")]
    ip_checksum: Option<&'static str>,
    /// A control message inside IP-in-IP.
    #[serde(skip_serializing_if = "Option::is_none")]
    inner: Option<Box<Decoded>>,
}

/// Decodes the frames of one capture, in their order.
#[derive(SmartDefault)]
pub struct Decoder {
    reassembly: Reassembly,
    /// The time given for every fragment, so that none expires however slowly the capture is read.
    #[default(Instant::now())]
    start: Instant,
}

/// Decodes an IP packet on its own, if cbtd knows its protocol.
pub fn decode(bytes: &[u8]) -> Option<Decoded> {
    Decoder::default().packet(bytes, false)
}

impl Decoded {
    fn new(header: &Header, protocol: &'static str, fields: Value) -> Self {
        let ([source, destination], ip_checksum) =
            (header.ends, header.has_wrong_checksum.then_some("wrong"));
        Self { source, destination, protocol, fields, ip_checksum, inner: None }
    }
}

impl Decoder {
    /// Decodes a frame, if cbtd knows its protocol.
    pub fn frame(&mut self, frame: &Frame) -> Option<Decoded> {
        self.packet(frame.packet?, frame.is_cut)
    }

    fn packet(&mut self, bytes: &[u8], is_cut: bool) -> Option<Decoded> {
        self.control(bytes, is_cut).or_else(|| self.encapsulated(bytes, is_cut))
    }

    fn control(&mut self, bytes: &[u8], is_cut: bool) -> Option<Decoded> {
        let header = Header::read(bytes)?;
        let Header { ref body_range, piece, protocol, .. } = header;
        let captured =
            bytes.get(body_range.start..).filter(|_| piece.offset == 0).unwrap_or_default();
        let name = match (protocol, header.is_v6()) {
            (CBT, _) => "CBT",
            (PIM, _) => "PIM",
            (IGMP, false) => match captured {
                [dvmrp::TYPE, ..] => "DVMRP",
                [mtrace::REQUEST | mtrace::RESPONSE, ..] => "mtrace",
                _ => "IGMP",
            },
            (ipv6::ICMP, true) if captured.first().copied().is_some_and(ipv6::is_membership) => {
                "MLD"
            }
            _ => return None,
        };
        let message = |body: &[u8]| match header.is_v6() && !ipv6::adds_up(bytes, protocol, body) {
            true => (name, with_reads_as(malformed(Malformed::BadChecksum), &header, body)),
            false => describe(name, &header, body),
        };
        let (name, fields) = match bytes.get(body_range.clone()) {
            _ if body_range.start < HEADER || body_range.end < body_range.start => {
                (name, malformed(Malformed::BadField))
            }
            None if is_cut => {
                let fields =
                    json!({"type": "partial", "captured": bytes.len(), "length": body_range.end});
                (name, with_reads_as(fields, &header, captured))
            }
            None => (name, malformed(Malformed::Truncated)),
            Some(body) if piece.offset == 0 && piece.is_last => message(body),
            Some(_) => {
                match self.reassembly.add(self.start, &bytes[..body_range.end], REASSEMBLY_LIMIT) {
                    Some(whole) => message(&whole[Header::read(&whole)?.body_range]),
                    None => (name, json!({"type": "fragment", "offset": piece.offset})),
                }
            }
        };
        Some(Decoded::new(&header, name, fields))
    }

    /// Only headers are read, so fragments and packets that the capture cut short decode too.
    fn encapsulated(&mut self, bytes: &[u8], is_cut: bool) -> Option<Decoded> {
        let outer = Header::read(bytes)
            .filter(|outer| matches!(outer.protocol, IP_IN_IP | ipv6::ENCAPSULATED))?;
        let (offset, start) = (outer.piece.offset, outer.body_range.start.max(HEADER));
        let payload = bytes.get(start..).filter(|_| offset == 0).unwrap_or_default();
        let fields = match Header::read(payload) {
            Some(inner) => json!({
                "type": "data",
                "sender": inner.ends[0],
                "group": inner.ends[1],
                "inner_protocol": inner.protocol,
                "ttl": inner.ttl,
                "length": inner.body_range.end,
            }),
            None if offset != 0 => json!({"type": "fragment", "offset": offset}),
            None if payload.len() >= HEADER
                && (outer.protocol == IP_IN_IP || payload[0] >> 4 != 6) =>
            {
                malformed(Malformed::BadVersion)
            }
            None if is_cut => {
                json!({"type": "partial", "captured": bytes.len(), "length": outer.body_range.end})
            }
            None => malformed(Malformed::Truncated),
        };
        let inner =
            outer.piece.is_last.then(|| self.control(payload, is_cut)).flatten().map(Box::new);
        Some(Decoded { inner, ..Decoded::new(&outer, "IPIP", fields) })
    }
}

/// Parses a control message into its protocol's name and its fields.
fn parse(header: &Header, body: &[u8]) -> Result<(&'static str, Value), Malformed> {
    let parse = if header.is_v6() { parse_in::<Ipv6Addr> } else { parse_in::<Ipv4Addr> };
    parse(header.protocol, body)
}

fn parse_in<A: Family>(protocol: u8, body: &[u8]) -> Result<(&'static str, Value), Malformed> {
    Ok(match (protocol, body) {
        (CBT, _) => ("CBT", fields::cbt(&cbt::Message::<A>::parse(body)?)),
        (PIM, _) => ("PIM", border::pim(&pim::Message::<A>::parse(body)?)),
        (IGMP, [dvmrp::TYPE, ..]) => ("DVMRP", border::dvmrp(&dvmrp::Message::<A>::parse(body)?)),
        (IGMP, [mtrace::REQUEST | mtrace::RESPONSE, ..]) => {
            ("mtrace", border::mtrace(&mtrace::Trace::<A>::parse(body)?))
        }
        _ => match igmp::Message::<A>::parse(body)? {
            igmp::Message::Msnip(message) => ("MSNIP", fields::msnip(&message)),
            message => (A::either("IGMP", "MLD"), fields::igmp(&message, body)),
        },
    })
}

fn describe(name: &'static str, header: &Header, body: &[u8]) -> (&'static str, Value) {
    parse(header, body).unwrap_or_else(|fault| match (fault, body) {
        (Malformed::UnknownType, [first, second, ..]) => {
            let code = match name {
                "CBT" | "PIM" => first & 0xf,
                "DVMRP" => *second,
                _ => *first,
            };
            (name, json!({"type": "unknown", "code": code}))
        }
        (Malformed::BadChecksum, _) => (name, with_reads_as(malformed(fault), header, body)),
        _ => (name, malformed(fault)),
    })
}

/// Adds `reads_as`: the fields of `body` if its checksum is disregarded.
fn with_reads_as(mut fields: Value, header: &Header, body: &[u8]) -> Value {
    let mut body = body.to_vec();
    if body.len() >= 4 {
        checksum::fill(&mut body, 2);
    }
    if let Ok((_, guess)) = parse(header, &body) {
        fields["reads_as"] = guess;
    }
    fields
}

fn malformed(fault: Malformed) -> Value {
    json!({"type": "malformed", "reason": fault.name()})
}

/// One line, with the same fields as the JSON. Empty fields are left out.
impl fmt::Display for Decoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { source, destination, protocol, fields, .. } = self;
        write!(f, "{source} > {destination} {protocol} {}", to_text(fields))?;
        self.ip_checksum.iter().try_for_each(|verdict| write!(f, " ip_checksum={verdict}"))?;
        self.inner.iter().try_for_each(|inner| write!(f, " [{inner}]"))
    }
}

fn to_text(value: &Value) -> String {
    match value {
        Value::Object(fields) => {
            let filled =
                fields.iter().filter(|(_, value)| !value.is_null() && **value != json!([]));
            let word = |(key, value): (&String, &Value)| match key.as_str() {
                "type" => to_text(value),
                _ if value.is_object() => format!("{key}={{{}}}", to_text(value)),
                _ => format!("{key}={}", to_text(value)),
            };
            filled.map(word).collect::<Vec<_>>().join(" ")
        }
        Value::Array(items) => {
            let word = |item: &Value| match item {
                Value::Object(_) => format!("{{{}}}", to_text(item)),
                _ => to_text(item),
            };
            items.iter().map(word).collect::<Vec<_>>().join(",")
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
