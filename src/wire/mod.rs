//! Bytes to validated messages, and back. Nothing here does I/O.

pub mod bootstrap;
pub mod cbt;
pub mod checksum;
pub mod discovery;
pub mod dvmrp;
pub mod extension;
pub mod igmp;
pub mod introduction;
pub mod ip;
pub mod ipip;
pub mod ipv6;
pub mod link_state;
pub mod mesh;
pub mod msnip;
pub mod mtrace;
pub mod pim;
pub mod pulse;
pub mod reach;
mod reader;
pub mod trace;

use crate::types::named_counters;

named_counters! {
    /// Why bytes are not a message.
    Malformed {
        /// The message ends before its fields do.
        Truncated = "truncated",
        /// The checksum does not add up.
        BadChecksum = "bad_checksum",
        /// The IP or CBT version, or the address length, is wrong.
        BadVersion = "bad_version",
        /// The message type is not one that cbtd speaks.
        UnknownType = "unknown_type",
        /// A field that must hold a group or a range of groups does not.
        BadGroup = "bad_group",
        /// A field that must hold a unicast address does not.
        BadAddress = "bad_address",
        /// A count, length or code is impossible.
        BadField = "bad_field",
        /// The packet is a fragment; control messages are never fragmented.
        Fragment = "fragment",
        /// MLD must come with hop limit 1 and Router Alert.
        NoRouterAlert = "no_router_alert",
    }
}

impl std::fmt::Display for Malformed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.meaning())
    }
}

impl std::error::Error for Malformed {}

/// Bytes from hexadecimal digits, with blanks between them where they help the reader.
#[cfg(test)]
pub(crate) fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(char::is_whitespace, "")).unwrap()
}

/// Asserts that a message of type 15 encodes to `body` after its common header, and parses back.
#[cfg(test)]
#[track_caller]
fn assert_layout(message: cbt::Message, body: &str) {
    let mut bytes = hex(&format!("2f04 0000 {body}"));
    checksum::fill(&mut bytes, 2);
    assert_eq!(message.encode(), bytes);
    assert_eq!(cbt::Message::parse(&bytes), Ok(message));
}
