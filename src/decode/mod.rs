//! `cbtd decode`: the CBT, IGMP, MSNIP and IP-in-IP in a capture.
//!
//! Messages go through the router's own parsers, so what is malformed here is malformed there. The
//! IP header does not: a capture shows it before offloads have finished it, and may cut it short.

mod capture;
mod fields;
mod input;
mod link_layer;
mod pcap;
mod pcapng;
mod reassembly;

use std::fmt;
use std::net::Ipv4Addr;
use std::ops::Range;

use pnet::packet::Packet;
use pnet::packet::ipv4::{Ipv4Flags, Ipv4Packet};
use serde::Serialize;
use serde_json::{Value, json};

pub use capture::{Frame, read};

use self::reassembly::Reassembly;
use crate::wire::ipv4::{CBT, HEADER, IGMP};
use crate::wire::{Malformed, cbt, checksum, igmp};

const IP_IN_IP: u8 = 4;

/// One packet. Its field names are a promise to users.
#[derive(Clone, Debug, Serialize)]
pub struct Decoded {
    source: Ipv4Addr,
    destination: Ipv4Addr,
    protocol: &'static str,
    /// An object whose first key is `type`.
    #[serde(flatten)]
    fields: Value,
    /// There if the IP header's checksum is wrong, for which a router drops the packet.
    #[serde(skip_serializing_if = "Option::is_none")]
    ip_checksum: Option<&'static str>,
    /// A control message inside IP-in-IP.
    #[serde(skip_serializing_if = "Option::is_none")]
    inner: Option<Box<Decoded>>,
}

/// Decodes the frames of one capture, in their order.
#[derive(Default)]
pub struct Decoder {
    reassembly: Reassembly,
}

/// Decodes an IP packet on its own, if it belongs to one of the four protocols.
pub fn decode(bytes: &[u8]) -> Option<Decoded> {
    Decoder::default().packet(bytes, false)
}

fn header(bytes: &[u8]) -> Option<Ipv4Packet<'_>> {
    Ipv4Packet::new(bytes).filter(|view| view.get_version() == 4)
}

/// Where the payload lies in a packet of which there are `captured` bytes.
fn extent(view: &Ipv4Packet, captured: usize) -> Range<usize> {
    // Segmentation offload leaves the length at zero.
    let end = Some(view.get_total_length().into()).filter(|length| *length != 0);
    usize::from(view.get_header_length()) * 4..end.unwrap_or(captured)
}

fn fragment_offset(view: &Ipv4Packet) -> usize {
    usize::from(view.get_fragment_offset()) * 8
}

fn is_last(view: &Ipv4Packet) -> bool {
    view.get_flags() & Ipv4Flags::MoreFragments == 0
}

impl Decoded {
    fn new(view: &Ipv4Packet, protocol: &'static str, fields: Value) -> Self {
        let header = view.packet().get(..usize::from(view.get_header_length()) * 4);
        // Checksum offload leaves zero, and the card fills it in after the capture.
        let is_wrong = view.get_checksum() != 0 && header.is_some_and(|h| !checksum::is_valid(h));
        let (source, destination) = (view.get_source(), view.get_destination());
        let ip_checksum = is_wrong.then_some("wrong");
        Self { source, destination, protocol, fields, ip_checksum, inner: None }
    }
}

impl Decoder {
    /// Decodes a frame, if it belongs to one of the four protocols.
    pub fn frame(&mut self, frame: &Frame) -> Option<Decoded> {
        self.packet(frame.packet?, frame.is_cut)
    }

    fn packet(&mut self, bytes: &[u8], is_cut: bool) -> Option<Decoded> {
        self.control(bytes, is_cut).or_else(|| self.encapsulated(bytes, is_cut))
    }

    fn control(&mut self, bytes: &[u8], is_cut: bool) -> Option<Decoded> {
        let view = header(bytes)?;
        let number = view.get_next_level_protocol().0;
        let name = match number {
            CBT => "CBT",
            IGMP => "IGMP",
            _ => return None,
        };
        let (extent, offset) = (extent(&view, bytes.len()), fragment_offset(&view));
        let (name, fields) = match bytes.get(extent.clone()) {
            _ if extent.start < HEADER || extent.end < extent.start => {
                (name, malformed(Malformed::BadField))
            }
            None if is_cut => {
                let kept = bytes.get(extent.start..).filter(|_| offset == 0).unwrap_or_default();
                let fields =
                    json!({"type": "partial", "captured": bytes.len(), "length": extent.end});
                (name, with_guess(fields, number, kept))
            }
            None => (name, malformed(Malformed::Truncated)),
            Some(body) if offset == 0 && is_last(&view) => message(name, number, body),
            Some(piece) => {
                let key =
                    (view.get_source(), view.get_destination(), number, view.get_identification());
                match self.reassembly.add(key, offset, piece, is_last(&view)) {
                    Some(body) => message(name, number, &body),
                    None => (name, json!({"type": "fragment", "offset": offset})),
                }
            }
        };
        Some(Decoded::new(&view, name, fields))
    }

    /// Only headers are read, so fragments and packets that the capture cut short decode too.
    fn encapsulated(&mut self, bytes: &[u8], is_cut: bool) -> Option<Decoded> {
        let outer = header(bytes).filter(|view| view.get_next_level_protocol().0 == IP_IN_IP)?;
        let (offset, start) = (fragment_offset(&outer), extent(&outer, 0).start.max(HEADER));
        let payload = bytes.get(start..).filter(|_| offset == 0).unwrap_or_default();
        let fields = match header(payload) {
            Some(inner) => json!({
                "type": "data",
                "sender": inner.get_source(),
                "group": inner.get_destination(),
                "inner_protocol": inner.get_next_level_protocol().0,
                "ttl": inner.get_ttl(),
                "length": extent(&inner, payload.len()).end,
            }),
            None if offset != 0 => json!({"type": "fragment", "offset": offset}),
            None if payload.len() >= HEADER => malformed(Malformed::BadVersion),
            None if is_cut => {
                json!({"type": "partial", "captured": bytes.len(), "length": outer.get_total_length()})
            }
            None => malformed(Malformed::Truncated),
        };
        let inner = is_last(&outer).then(|| self.control(payload, is_cut)).flatten().map(Box::new);
        Some(Decoded { inner, ..Decoded::new(&outer, "IPIP", fields) })
    }
}

/// The protocol's name, and the fields.
fn parse(protocol: u8, body: &[u8]) -> Result<(&'static str, Value), Malformed> {
    if protocol == CBT {
        return Ok(("CBT", fields::cbt(&cbt::Message::parse(body)?)));
    }
    Ok(match igmp::Message::parse(body)? {
        igmp::Message::Msnip(message) => ("MSNIP", fields::msnip(&message)),
        message => ("IGMP", fields::igmp(&message, body)),
    })
}

fn message(name: &'static str, protocol: u8, body: &[u8]) -> (&'static str, Value) {
    parse(protocol, body).unwrap_or_else(|fault| match (fault, body) {
        (Malformed::UnknownType, [first, ..]) => {
            let code = if protocol == CBT { first & 0xf } else { *first };
            (name, json!({"type": "unknown", "code": code}))
        }
        (Malformed::BadChecksum, _) => (name, with_guess(malformed(fault), protocol, body)),
        _ => (name, malformed(fault)),
    })
}

/// Adds what `body` says if its checksum is disregarded.
fn with_guess(mut fields: Value, protocol: u8, body: &[u8]) -> Value {
    let mut body = body.to_vec();
    if body.len() >= 4 {
        checksum::fill(&mut body, 2);
    }
    if let Ok((_, guess)) = parse(protocol, &body) {
        fields["reads_as"] = guess;
    }
    fields
}

fn malformed(fault: Malformed) -> Value {
    json!({"type": "malformed", "reason": fault.name()})
}

/// One line, with the same fields as the JSON. Those that are empty are left out.
impl fmt::Display for Decoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} > {} {} {}",
            self.source,
            self.destination,
            self.protocol,
            words(&self.fields)
        )?;
        self.ip_checksum.iter().try_for_each(|verdict| write!(f, " ip_checksum={verdict}"))?;
        self.inner.iter().try_for_each(|inner| write!(f, " [{inner}]"))
    }
}

fn words(value: &Value) -> String {
    match value {
        Value::Object(fields) => {
            let filled =
                fields.iter().filter(|(_, value)| !value.is_null() && **value != json!([]));
            let word = |(key, value): (&String, &Value)| match key.as_str() {
                "type" => words(value),
                _ if value.is_object() => format!("{key}={{{}}}", words(value)),
                _ => format!("{key}={}", words(value)),
            };
            filled.map(word).collect::<Vec<_>>().join(" ")
        }
        Value::Array(items) => {
            let word = |item: &Value| match item {
                Value::Object(_) => format!("{{{}}}", words(item)),
                _ => words(item),
            };
            items.iter().map(word).collect::<Vec<_>>().join(",")
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
