//! Encrypts and decrypts the datagrams between two routers, and rejects replays. Any thread may use
//! a session at any time.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use portable_atomic::AtomicU64;

use super::cipher::{Cipher, TAG};
use super::key::Key;
use super::records::{Content, Packer};
use super::{ENVELOPE_LEN, Envelope, Kind, Rejection};

/// The length of the envelope and the counter.
const HEADER: usize = ENVELOPE_LEN + 7;
/// This many bytes of records fit the smallest path MTU.
const ALWAYS_FITS: usize = 500;
/// The replay window has this many words. A datagram may be overtaken by almost 64 times as many.
const WINDOW_WORDS: usize = 64;

/// Control and data have separate counters, so that a flood of data cannot push control datagrams
/// out of the replay window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Mesh messages and CBT.
    Control,
    /// Multicast, plain or in IP-in-IP.
    Data,
}

/// The counters that have come lately, as a ring of bits (RFC 6479).
pub struct ReplayWindow {
    newest_word: u64,
    seen: [u64; WINDOW_WORDS],
}

impl Default for ReplayWindow {
    fn default() -> Self {
        Self { newest_word: 0, seen: [0; WINDOW_WORDS] }
    }
}

impl ReplayWindow {
    /// Marks `counter` as seen, and returns whether it was new.
    #[inline]
    pub fn admit(&mut self, counter: u64) -> bool {
        let (word, bit) = (counter / 64, 1 << (counter % 64));
        if word + WINDOW_WORDS as u64 <= self.newest_word {
            return false;
        }
        for passed in (self.newest_word + 1..=word).take(WINDOW_WORDS) {
            self.seen[passed as usize % WINDOW_WORDS] = 0;
        }
        self.newest_word = self.newest_word.max(word);
        let seen = &mut self.seen[word as usize % WINDOW_WORDS];
        std::mem::replace(seen, *seen | bit) & bit == 0
    }
}

/// The keys and counters that result from one handshake.
pub struct Session {
    /// The number under which the other router knows the session.
    index: u32,
    cipher: Option<Cipher>,
    counters: [AtomicU64; 2],
    /// Numbers the records that are fragmented.
    serial: AtomicU32,
    windows: [Mutex<ReplayWindow>; 2],
    is_heard: AtomicBool,
    has_sent_large: AtomicBool,
    /// In microseconds. The control plane measures it for the data plane.
    round_trip: AtomicU64,
}

impl Session {
    pub(super) fn new(index: u32, cipher: Option<Cipher>) -> Self {
        let (counters, windows, is_heard, has_sent_large, round_trip) = Default::default();
        // Serials start at the index: the peer may still hold fragments of an earlier session.
        Self {
            index,
            cipher,
            counters,
            serial: index.into(),
            windows,
            is_heard,
            has_sent_large,
            round_trip,
        }
    }

    /// The pre-shared key of the handshake.
    pub fn key(&self) -> Option<Key> {
        self.cipher.as_ref().map(|cipher| cipher.key)
    }

    /// Whether a valid datagram has arrived since the last call.
    pub fn take_heard(&self) -> bool {
        self.is_heard.swap(false, Relaxed)
    }

    /// Whether a datagram that depends on the path MTU has been sent since the last call.
    pub fn take_sent_large(&self) -> bool {
        self.has_sent_large.swap(false, Relaxed)
    }

    /// The link's round trip, or zero until it is known.
    #[inline]
    pub fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip.load(Relaxed))
    }

    pub fn set_round_trip(&self, round_trip: Duration) {
        self.round_trip.store(round_trip.as_micros() as u64, Relaxed);
    }

    /// The length of a datagram with this many bytes of records.
    #[inline]
    pub fn sealed_length(&self, records: usize) -> usize {
        records + HEADER + if self.cipher.is_some() { TAG } else { 0 }
    }

    /// How many bytes of a datagram of `size` bytes are left for records.
    pub fn room(&self, size: usize) -> usize {
        size - self.sealed_length(0)
    }

    /// Appends `records` to `out` as datagrams of at most `size` bytes, and calls `sealed` with
    /// `out` after each. A record holds at most 65,535 bytes.
    pub fn pack<'a>(
        &self,
        (lane, size): (Lane, usize),
        records: impl ExactSizeIterator<Item = (Content, &'a [u8])>,
        out: &mut Vec<u8>,
        mut sealed: impl FnMut(&mut Vec<u8>),
    ) {
        let mut packer = Packer::new(0, self.serial.fetch_add(records.len() as u32, Relaxed));
        let mut seal = |plaintext: &mut [u8]| {
            self.seal(lane, plaintext, out);
            sealed(out);
        };
        records.for_each(|(content, body)| packer.push(self.room(size), content, body, &mut seal));
        packer.finish(seal);
    }

    /// Appends one datagram to `out`.
    #[inline]
    pub fn seal(&self, lane: Lane, plaintext: &[u8], out: &mut Vec<u8>) {
        if plaintext.len() > ALWAYS_FITS {
            self.has_sent_large.store(true, Relaxed);
        }
        let counter = self.counters[lane as usize].fetch_add(1, Relaxed);
        let (kind, is_sealed) = (Kind::Lane(lane), self.cipher.is_some());
        out.extend_from_slice(&Envelope { kind, is_sealed, index: self.index }.bytes());
        out.extend_from_slice(&counter.to_be_bytes()[1..]);
        let start = out.len();
        out.extend_from_slice(plaintext);
        self.cipher.iter().for_each(|cipher| cipher.seal(counter << 1 | lane as u64, out, start));
    }

    /// Authenticates a datagram and returns its records, which may be decrypted into `scratch`.
    #[inline]
    pub fn open<'a>(
        &self,
        datagram: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Result<&'a [u8], Rejection> {
        let Envelope { kind: Kind::Lane(lane), is_sealed, .. } = Envelope::parse(datagram)? else {
            return Err(Rejection::Unknown);
        };
        let (header, body) = datagram.split_first_chunk::<HEADER>().ok_or(Rejection::Forged)?;
        let counter =
            header[ENVELOPE_LEN..].iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        let plaintext = match &self.cipher {
            None if !is_sealed => body,
            Some(cipher) if is_sealed => {
                body.clone_into(scratch);
                cipher.open(counter << 1 | lane as u64, scratch).ok_or(Rejection::Forged)?
            }
            _ => return Err(Rejection::Forged),
        };
        if !self.windows[lane as usize].lock().admit(counter) {
            return Err(Rejection::Replayed);
        }
        self.is_heard.store(true, Relaxed);
        Ok(plaintext)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_admits_each_counter_at_most_once_and_all_that_are_recent() {
        let mut window = ReplayWindow::default();
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut seen, mut top) = (std::collections::BTreeSet::new(), 0_u64);
        for _ in 0..100_000 {
            let reach = [3, 100, 6000][rng.usize(..3)];
            let counter = top.saturating_add_signed(rng.i64(-reach..reach / 3 + 1));
            let (is_admitted, is_new) = (window.admit(counter), seen.insert(counter));
            assert!(is_admitted == is_new || is_new && counter + 4032 < top, "{counter} of {top}");
            top = top.max(counter);
        }
    }
}
