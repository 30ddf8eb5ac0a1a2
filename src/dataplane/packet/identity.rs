//! Hashes a datagram for the loop guard: every part of it that no router or offload changes.

use super::ip;
use super::offload::Segments;

#[inline]
fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a ^ 0x243f_6a88_85a3_08d3) * u128::from(b ^ 0x1319_8a2e_0370_7344);
    product as u64 ^ (product >> 64) as u64
}

#[inline]
fn absorb(state: u64, block: &[u8; 16]) -> u64 {
    let block = u128::from_le_bytes(*block);
    mix(state ^ block as u64, (block >> 64) as u64)
}

/// Four lanes, so that the multiplications of a long payload overlap.
#[inline]
fn hash(seed: u64, bytes: &[u8]) -> u64 {
    let (blocks, tail) = bytes.as_chunks::<16>();
    let (rows, blocks) = blocks.as_chunks::<4>();
    let mut state = mix(seed, bytes.len() as u64);
    if !rows.is_empty() {
        let mut lanes = [state, !state, state.rotate_left(21), state.rotate_left(42)];
        for row in rows {
            lanes = std::array::from_fn(|lane| absorb(lanes[lane], &row[lane]));
        }
        state = mix(mix(lanes[0], lanes[1]), mix(lanes[2], lanes[3]));
    }
    let mut last = [0; 16];
    match bytes.last_chunk() {
        Some(end) => last = *end,
        None => last[..tail.len()].copy_from_slice(tail),
    }
    absorb(blocks.iter().fold(state, absorb), &last)
}

/// A seed from a valid packet's headers, and its payload. A UDP header gives only its ports, since
/// offloads rewrite the rest.
#[inline]
fn parts(packet: &[u8]) -> (u64, &[u8]) {
    let payload = &packet[ip::header_length(packet)..];
    let place = match ip::is_v6(packet) {
        true => {
            let piece = ip::piece(packet);
            u64::from(piece.id) << 16 | piece.offset as u64
        }
        false => ip::word(packet, ip::FRAGMENT).into(),
    };
    let seed = u64::from(ip::protocol(packet)) << 48 | place;
    let is_udp = ip::protocol(packet) == ip::UDP && !ip::is_fragment(packet);
    match payload.split_at_checked(ip::UDP_HEADER) {
        Some((udp, data)) if is_udp => (seed | u64::from(ip::ports(udp)) << 16, data),
        _ => (seed, payload),
    }
}

/// The hash of a valid packet that is one datagram.
#[inline]
pub fn content(packet: &[u8]) -> u64 {
    let (seed, payload) = parts(packet);
    hash(seed, payload)
}

/// The IP ID and hash of each datagram in a valid packet.
pub fn datagrams(bytes: &[u8], segments: Segments) -> impl Iterator<Item = (u16, u64)> {
    let (seed, payload) = parts(bytes);
    let size = match segments {
        Segments::Udp(size) => size.into(),
        _ => usize::MAX,
    };
    let numbered = payload.chunks(size).chain(payload.is_empty().then_some(payload)).enumerate();
    numbered.map(move |(index, datagram)| (ip::nth_id(bytes, index), hash(seed, datagram)))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_byte_and_the_length_count() {
        let mut seen = BTreeSet::new();
        for length in 0..200 {
            assert!(seen.insert(hash(0, &vec![0; length])));
            for at in 0..length {
                let mut bytes = vec![0; length];
                bytes[at] = 1;
                assert!(seen.insert(hash(0, &bytes)), "byte {at} of {length}");
            }
        }
    }
}
