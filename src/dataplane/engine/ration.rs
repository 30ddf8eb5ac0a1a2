//! Holds each link's relayed groups to `limits.relay_rate`. That also holds a loop through another
//! reflector, whose packets nothing tells from a host's.

use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::types::{IfId, Time};

const SECOND: Duration = Duration::from_secs(1);
const MOST: usize = 4096;

/// How many packets each link and group has had in the current second.
#[derive(Default)]
pub struct Rations {
    used: FxHashMap<(IfId, IpAddr), u64>,
    until: Time,
}

impl Rations {
    /// Whether that many more packets may pass.
    pub fn take(&mut self, now: Time, key: (IfId, IpAddr), packets: u64, rate: usize) -> bool {
        if self.until <= now {
            self.used.clear();
            self.until = now + SECOND;
        }
        let has_room = self.used.len() < MOST || self.used.contains_key(&key);
        has_room
            && *self.used.entry(key).and_modify(|used| *used += packets).or_insert(packets)
                <= rate as u64
    }
}
