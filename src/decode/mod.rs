//! `cbtd decode`: the CBT, IGMP, MSNIP and IP-in-IP in a capture.
//!
//! Messages go through the router's own parsers, so what is malformed here is malformed there.

mod capture;
mod fields;

use std::fmt;
use std::net::Ipv4Addr;

use pnet::packet::ipv4::{Ipv4Flags, Ipv4Packet};
use serde::Serialize;
use serde_json::{Value, json};

pub use capture::{Frame, read};

use crate::wire::ipv4::{CBT, HEADER, IGMP, Packet};
use crate::wire::{Malformed, cbt, igmp};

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
    /// A control message inside IP-in-IP.
    #[serde(skip_serializing_if = "Option::is_none")]
    inner: Option<Box<Decoded>>,
}

/// Decodes an IP packet, if it belongs to one of the four protocols.
pub fn decode(bytes: &[u8]) -> Option<Decoded> {
    control(bytes).or_else(|| encapsulated(bytes))
}

fn header(bytes: &[u8]) -> Option<Ipv4Packet<'_>> {
    Ipv4Packet::new(bytes).filter(|view| view.get_version() == 4)
}

fn control(bytes: &[u8]) -> Option<Decoded> {
    let view = header(bytes)?;
    let payload = || Packet::parse(bytes).map(|packet| packet.payload);
    let (protocol, fields) = match view.get_next_level_protocol().0 {
        CBT => ("CBT", payload().and_then(cbt::Message::parse).map(|one| fields::cbt(&one))),
        IGMP => match payload().and_then(|body| Ok((igmp::Message::parse(body)?, body))) {
            Ok((igmp::Message::Msnip(message), _)) => ("MSNIP", Ok(fields::msnip(&message))),
            parsed => ("IGMP", parsed.map(|(message, body)| fields::igmp(&message, body))),
        },
        _ => return None,
    };
    let fields = fields.unwrap_or_else(|fault| match (fault, payload()) {
        (Malformed::UnknownType, Ok([first, ..])) => {
            json!({"type": "unknown", "code": if protocol == "CBT" { first & 0xf } else { *first }})
        }
        _ => malformed(fault),
    });
    let (source, destination) = (view.get_source(), view.get_destination());
    Some(Decoded { source, destination, protocol, fields, inner: None })
}

/// Only headers are read, so fragments and packets that the capture cut short decode too.
fn encapsulated(bytes: &[u8]) -> Option<Decoded> {
    let outer = header(bytes).filter(|view| view.get_next_level_protocol().0 == IP_IN_IP)?;
    let offset = u32::from(outer.get_fragment_offset()) * 8;
    let start = (usize::from(outer.get_header_length()) * 4).max(HEADER);
    let payload = bytes.get(start..).filter(|_| offset == 0).unwrap_or_default();
    let is_whole = outer.get_flags() & Ipv4Flags::MoreFragments == 0;
    let fields = match header(payload) {
        Some(inner) => json!({
            "type": "data",
            "sender": inner.get_source(),
            "group": inner.get_destination(),
            "inner_protocol": inner.get_next_level_protocol().0,
            "ttl": inner.get_ttl(),
            "length": inner.get_total_length(),
        }),
        None if offset != 0 => json!({"type": "fragment", "offset": offset}),
        None if payload.len() < HEADER => malformed(Malformed::Truncated),
        None => malformed(Malformed::BadVersion),
    };
    Some(Decoded {
        source: outer.get_source(),
        destination: outer.get_destination(),
        protocol: "IPIP",
        fields,
        inner: control(payload).filter(|_| is_whole).map(Box::new),
    })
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
