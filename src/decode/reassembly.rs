//! Puts control messages together that a narrow path below a tunnel has cut up.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

/// With more unfinished messages than this, the oldest is forgotten.
const MOST_MESSAGES: usize = 64;
/// And so is a message with more pieces than this.
const MOST_PIECES: usize = 256;

/// Source, destination, protocol and identification (RFC 791).
pub type Key = ([IpAddr; 2], u8, u32);

/// Each piece by its offset, with whether it is the last.
type Pieces = BTreeMap<usize, (Vec<u8>, bool)>;

/// The pieces so far.
#[derive(Default)]
pub struct Reassembly(VecDeque<(Key, Pieces)>);

impl Reassembly {
    /// Takes a piece, and returns the message if that completes it.
    pub fn add(&mut self, key: Key, offset: usize, bytes: &[u8], is_last: bool) -> Option<Vec<u8>> {
        let place = self.0.iter().position(|(other, _)| *other == key);
        let (_, mut pieces) =
            place.and_then(|at| self.0.remove(at)).unwrap_or((key, Pieces::new()));
        pieces.insert(offset, (bytes.to_vec(), is_last));
        let whole = join(&pieces);
        if whole.is_none() && pieces.len() <= MOST_PIECES {
            self.0.push_front((key, pieces));
            self.0.truncate(MOST_MESSAGES);
        }
        whole
    }
}

fn join(pieces: &Pieces) -> Option<Vec<u8>> {
    let mut whole = Vec::new();
    for (offset, (bytes, is_last)) in pieces {
        let overlap = whole.len().checked_sub(*offset)?;
        whole.extend(bytes.iter().skip(overlap));
        if *is_last {
            return Some(whole);
        }
    }
    None
}
