//! Finds the IP packet behind a frame's link-layer headers.

use pcap_file::DataLink;

/// AF_INET, and AF_INET6 on Linux and on each of the BSDs.
const FAMILIES: [u8; 5] = [2, 10, 24, 28, 30];
/// What comes before the EtherType in an 802.2 frame (RFC 1042).
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];

/// The packet, if the headers announce IP. The error is the name of an unknown link type.
pub fn ip_packet(link: u16, frame: &[u8]) -> Result<Option<&[u8]>, String> {
    let after = |length: usize| frame.get(length..).unwrap_or_default();
    // Raw IP has these two numbers in files that the systems' own libraries wrote.
    let link = if matches!(link, 12 | 14) { DataLink::RAW } else { u32::from(link).into() };
    Ok(match link {
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Some(frame),
        DataLink::NULL | DataLink::LOOP => match frame {
            [family, 0, 0, 0, packet @ ..] | [0, 0, 0, family, packet @ ..]
                if FAMILIES.contains(family) =>
            {
                Some(packet)
            }
            _ => None,
        },
        DataLink::ETHERNET => by_ether_type(frame, 12, 14),
        DataLink::LINUX_SLL => by_ether_type(frame, 14, 16),
        DataLink::LINUX_SLL2 => by_ether_type(frame, 0, 20),
        DataLink::PPP | DataLink::PPP_HDLC | DataLink::C_HDLC => match frame {
            [0x0f | 0x8f, ..] => by_ether_type(frame, 2, 4),
            _ => ppp(frame),
        },
        DataLink::PPP_WITH_DIR => ppp(after(1)),
        DataLink::PPP_ETHER => ppp(after(6)),
        DataLink::NFLOG => nflog(after(4)),
        other => return Err(format!("{other:?}")),
    })
}

/// Follows the EtherType at `offset` in a header that ends at `end`, through any VLAN tags.
fn by_ether_type(frame: &[u8], offset: usize, end: usize) -> Option<&[u8]> {
    let word = |bytes: &[u8], at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let (mut kind, mut rest) = (word(frame, offset)?, frame.get(end..)?);
    loop {
        let length = match kind {
            0x0800 | 0x86dd => return Some(rest),
            0x8864 => return ppp(rest.get(6..)?),
            0x8847 | 0x8848 => return mpls(rest),
            // VLAN tags.
            0x8100 | 0x88a8 | 0x9100 => 4,
            ..=1500 if rest.starts_with(&SNAP) => 8,
            _ => return None,
        };
        (kind, rest) = (word(rest, length - 2)?, rest.get(length..)?);
    }
}

/// Either field of the header may be compressed (RFC 1661 §6.5 and §6.6).
fn ppp(frame: &[u8]) -> Option<&[u8]> {
    match frame.strip_prefix(&[0xff, 3]).unwrap_or(frame) {
        [0, 0x21 | 0x57, packet @ ..] | [0x21 | 0x57, packet @ ..] => Some(packet),
        _ => None,
    }
}

/// The labels do not say what follows them; the packet's version field does.
fn mpls(labels: &[u8]) -> Option<&[u8]> {
    let bottom = labels.as_chunks::<4>().0.iter().position(|label| label[2] & 1 != 0)?;
    Some(&labels[4 * bottom + 4..])
}

/// NFLOG attributes use the writer's byte order. A type is a small number, which reveals the order.
fn nflog(mut rest: &[u8]) -> Option<&[u8]> {
    const PAYLOAD: u8 = 9;
    loop {
        let (length, kind) = match *rest.first_chunk()? {
            [high, low, 0 | 0x80, kind] | [low, high, kind, _] => {
                (u16::from_be_bytes([high, low]), kind)
            }
        };
        if kind == PAYLOAD {
            return rest.get(4..rest.len().min(length.into()));
        }
        rest = rest.get(usize::from(length).max(4).next_multiple_of(4)..)?;
    }
}
