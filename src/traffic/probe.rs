//! The payload of a test datagram: "CBTD", a session, a sequence number and the time of sending,
//! all big-endian, and then filler that follows from the sequence number.

use std::time::SystemTime;

const MAGIC: &[u8; 4] = b"CBTD";

/// The size of a payload without filler.
pub const SMALLEST: u16 = 24;
/// The most that UDP over IPv4 carries.
pub const LARGEST: u16 = 65_507;

/// The header of a test datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    /// Tells one run of a sender from the next.
    pub session: u32,
    /// Counts from 0.
    pub sequence: u64,
    /// The time of sending, by the sender's [`clock`].
    pub sent: u64,
}

/// What a received payload turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    Intact(Probe),
    /// A probe whose filler is wrong.
    Corrupt(Probe),
    /// Another program's data.
    Foreign,
}

/// Nanoseconds since 1970: the only clock that two hosts can share.
pub fn clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64)
}

impl Probe {
    /// Fills `payload`, which has at least [`SMALLEST`] bytes.
    pub fn write(self, payload: &mut [u8]) {
        let (header, filler) = payload.split_at_mut(SMALLEST.into());
        header[..4].copy_from_slice(MAGIC);
        header[4..8].copy_from_slice(&self.session.to_be_bytes());
        header[8..16].copy_from_slice(&self.sequence.to_be_bytes());
        header[16..].copy_from_slice(&self.sent.to_be_bytes());
        for (offset, byte) in filler.iter_mut().enumerate() {
            *byte = self.filler(offset);
        }
    }

    fn filler(self, offset: usize) -> u8 {
        (self.sequence as u8).wrapping_add((offset ^ offset >> 8) as u8)
    }
}

impl Payload {
    pub fn read(payload: &[u8]) -> Self {
        let parse = || {
            let (session, rest) = payload.strip_prefix(MAGIC)?.split_first_chunk()?;
            let (sequence, rest) = rest.split_first_chunk()?;
            let (sent, filler) = rest.split_first_chunk()?;
            let probe = Probe {
                session: u32::from_be_bytes(*session),
                sequence: u64::from_be_bytes(*sequence),
                sent: u64::from_be_bytes(*sent),
            };
            let intact = filler.iter().enumerate().all(|(at, byte)| *byte == probe.filler(at));
            Some(if intact { Self::Intact(probe) } else { Self::Corrupt(probe) })
        };
        parse().unwrap_or(Self::Foreign)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_is_intact_corrupt_or_foreign() {
        let probe = Probe { session: 7, sequence: 0x0102, sent: 9 };
        let mut payload = [0; 27];
        probe.write(&mut payload);
        assert_eq!(&payload, b"CBTD\0\0\0\x07\0\0\0\0\0\0\x01\x02\0\0\0\0\0\0\0\x09\x02\x03\x04");
        assert_eq!(Payload::read(&payload), Payload::Intact(probe));
        assert_eq!(Payload::read(&payload[..23]), Payload::Foreign);
        payload[26] ^= 1;
        assert_eq!(Payload::read(&payload), Payload::Corrupt(probe));
    }
}
