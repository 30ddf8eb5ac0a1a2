//! The Internet checksum (RFC 1071).

/// The one's complement sum of `bytes` as big-endian words. An odd last byte is padded with zero.
pub fn sum(bytes: &[u8]) -> u16 {
    // The sum does not depend on byte order, so add native words and swap once at the end.
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let total: u64 = words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum();
    u16::from_be(fold(total + u64::from(u32::from_ne_bytes(last))))
}

/// Folds the carries of a wide sum back into 16 bits.
pub fn fold(mut total: u64) -> u16 {
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}

/// Whether the checksum that `bytes` include is right.
pub fn is_valid(bytes: &[u8]) -> bool {
    sum(bytes) == 0xffff
}

/// Computes the checksum of `bytes` and stores it at offset `field`.
pub fn fill(bytes: &mut [u8], field: usize) {
    bytes[field..field + 2].fill(0);
    let checksum = !sum(bytes);
    bytes[field..field + 2].copy_from_slice(&checksum.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_worked_example_of_rfc_1071() {
        assert_eq!(sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), 0xddf2);
    }

    #[test]
    fn agrees_with_pnet_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        for length in 1..300 {
            let bytes: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
            assert_eq!(!sum(&bytes), pnet::util::checksum(&bytes, length), "{length} bytes");
        }
    }
}
