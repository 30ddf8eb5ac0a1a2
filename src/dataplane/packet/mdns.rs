//! Clears the unicast-response bit of an mDNS query that is relayed to another link.

use super::ip;

const PORT: u16 = 5353;
const HEADER: usize = 12;
/// The top bit of a question's class.
const UNICAST_RESPONSE: u8 = 0x80;

/// Makes a query ask for multicast answers (RFC 6762 §5.4): its sender would discard a unicast
/// answer from another subnet (§11). The packet is valid, and its checksum finished. Anything but a
/// well-formed query stays as it is.
pub fn ask_for_multicast(packet: &mut [u8]) -> Option<()> {
    let udp = Some(ip::header_length(packet))
        .filter(|_| ip::protocol(packet) == ip::UDP && ip::piece(packet).offset == 0)?;
    let start = udp + ip::UDP_HEADER;
    // The flags' first five bits are 0 in a standard query.
    let is_query = packet.len() >= start + HEADER
        && ip::word(packet, udp + 2) == PORT
        && packet[start + 2] >> 3 == 0;
    let mut questions = 0..is_query.then(|| ip::word(packet, start + 4))?;
    questions.clone().try_fold(start + HEADER, |at, _| end_of_question(packet, at))?;
    questions.try_fold(start + HEADER, |at, _| {
        let end = end_of_question(packet, at)?;
        if std::mem::take(&mut packet[end - 2]) == UNICAST_RESPONSE {
            let shift = if (end - udp).is_multiple_of(2) { 8 } else { 0 };
            ip::adjust_checksum(packet, [u16::from(UNICAST_RESPONSE) << shift, 0], false);
        }
        Some(end)
    })?;
    Some(())
}

/// Where the question at this offset ends, if it is whole and of the class IN or ANY.
fn end_of_question(packet: &[u8], mut at: usize) -> Option<usize> {
    // A name ends with an empty label, or with a pointer.
    while let length @ 1..0x40 = *packet.get(at)? {
        at += 1 + usize::from(length);
    }
    at += if packet[at] == 0 { 1 } else { 2 };
    matches!(packet.get(at + 2..at + 4)?, [0 | UNICAST_RESPONSE, 1 | 255]).then_some(at + 4)
}
