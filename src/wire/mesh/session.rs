//! Seals and opens the datagrams between two routers. Any thread may use a session at any time.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use snow::StatelessTransportState;

use super::key::Key;
use super::records::{self, Content};
use super::{ENVELOPE, Envelope, Kind, Rejection};

/// The envelope and the counter.
const HEADER: usize = ENVELOPE + 7;
const TAG: usize = 16;
/// Records of this many bytes fit the narrowest path.
const SMALL: usize = 500;
/// A datagram may be overtaken by almost 64 times this many others.
const WORDS: usize = 64;

/// Control and data are numbered apart, so that no flood of data makes control look old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Notes and CBT.
    Control,
    /// Multicast, plain or in IP-in-IP.
    Data,
}

/// The counters that have come lately, as a ring of bits (RFC 6479).
struct Window {
    newest: u64,
    seen: [u64; WORDS],
}

impl Window {
    /// Whether `counter` is new. It is not, afterwards.
    #[inline]
    fn admit(&mut self, counter: u64) -> bool {
        let (word, bit) = (counter / 64, 1 << (counter % 64));
        if word + WORDS as u64 <= self.newest {
            return false;
        }
        for passed in (self.newest + 1..=word).take(WORDS) {
            self.seen[passed as usize % WORDS] = 0;
        }
        self.newest = self.newest.max(word);
        let seen = &mut self.seen[word as usize % WORDS];
        std::mem::replace(seen, *seen | bit) & bit == 0
    }
}

/// What one handshake has agreed.
pub struct Session {
    /// The number under which the other router knows it.
    index: u32,
    cipher: Option<(Key, StatelessTransportState)>,
    counters: [AtomicU64; 2],
    /// Numbers the records that are cut in pieces.
    serial: AtomicU32,
    windows: [Mutex<Window>; 2],
    is_heard: AtomicBool,
    has_sent_large: AtomicBool,
}

impl Session {
    pub(super) fn new(index: u32, cipher: Option<(Key, StatelessTransportState)>) -> Self {
        let windows = [(); 2].map(|()| Mutex::new(Window { newest: 0, seen: [0; WORDS] }));
        let (counters, is_heard, has_sent_large) = Default::default();
        // Pieces of an earlier session may still wait at the other end.
        Self { index, cipher, counters, serial: index.into(), windows, is_heard, has_sent_large }
    }

    /// The key that it was made with.
    pub fn key(&self) -> Option<Key> {
        self.cipher.as_ref().map(|(key, _)| *key)
    }

    /// Whether anything has been opened since the last call.
    pub fn take_heard(&self) -> bool {
        self.is_heard.swap(false, Relaxed)
    }

    /// Whether data that depends on the path's MTU has been sealed since the last call.
    pub fn take_sent_large(&self) -> bool {
        self.has_sent_large.swap(false, Relaxed)
    }

    /// The bytes of a datagram that are left for records.
    pub fn room(&self, size: usize) -> usize {
        size - HEADER - if self.cipher.is_some() { TAG } else { 0 }
    }

    /// Appends `records` to `out` as datagrams of at most `size` bytes, and calls `sealed` with
    /// `out` after each. A record holds at most 65,535 bytes.
    pub fn pack<'a>(
        &self,
        (lane, size): (Lane, usize),
        records: impl Iterator<Item = (Content, &'a [u8])>,
        out: &mut Vec<u8>,
        mut sealed: impl FnMut(&mut Vec<u8>),
    ) {
        let serial = || self.serial.fetch_add(1, Relaxed);
        records::pack(records, self.room(size), serial, |plain| {
            if lane == Lane::Data && plain.len() > SMALL {
                self.has_sent_large.store(true, Relaxed);
            }
            self.seal(lane, plain, out);
            sealed(out);
        });
    }

    #[inline]
    fn seal(&self, lane: Lane, plain: &[u8], out: &mut Vec<u8>) {
        let counter = self.counters[lane as usize].fetch_add(1, Relaxed);
        let (kind, is_sealed) = (Kind::Lane(lane), self.cipher.is_some());
        out.extend_from_slice(&Envelope { kind, is_sealed, index: self.index }.bytes());
        out.extend_from_slice(&counter.to_be_bytes()[1..]);
        let Some((_, cipher)) = &self.cipher else { return out.extend_from_slice(plain) };
        let start = out.len();
        out.resize(start + plain.len() + TAG, 0);
        let nonce = counter << 1 | lane as u64;
        cipher.write_message(nonce, plain, &mut out[start..]).expect("there is room for it");
    }

    /// The records of a datagram. They may be put in `scratch`.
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
        let counter = header[ENVELOPE..].iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        let plain = match &self.cipher {
            None if !is_sealed => body,
            Some((_, cipher)) if is_sealed => {
                scratch.resize(scratch.len().max(body.len()), 0);
                let length = cipher.read_message(counter << 1 | lane as u64, body, scratch);
                &scratch[..length.map_err(|_| Rejection::Forged)?]
            }
            _ => return Err(Rejection::Forged),
        };
        if !self.windows[lane as usize].lock().admit(counter) {
            return Err(Rejection::Replayed);
        }
        self.is_heard.store(true, Relaxed);
        Ok(plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_admits_each_counter_at_most_once_and_all_that_are_recent() {
        let (mut window, mut rng) =
            (Window { newest: 0, seen: [0; WORDS] }, fastrand::Rng::with_seed(1));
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
