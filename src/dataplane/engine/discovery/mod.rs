//! What the relay remembers of discovery. All shards share it, since one protocol has several groups.

mod searches;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;

pub use searches::Searcher;

use self::searches::Searches;
use crate::types::{IfId, Time};
use crate::wire::discovery::{HostNames, Message, Protocol};

/// How long an announcement is listed. mDNS repeats its own at least this often.
const LISTED_FOR: Duration = Duration::from_secs(4500);
/// How many are listed for one link. A new one replaces the oldest.
const MAX_LISTED: usize = 512;
/// A longer type is not listed.
const MAX_TYPE: usize = 255;

/// A type of service, and a host that has announced it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Announcement {
    pub protocol: Protocol,
    pub kind: String,
    pub sender: IpAddr,
}

#[derive(Default)]
struct LinkState {
    hosts: HostNames,
    announced: BTreeMap<Announcement, Time>,
}

#[derive(Default)]
pub struct Discovery {
    pub searches: Searches,
    links: FxHashMap<IfId, LinkState>,
}

impl Discovery {
    /// The hosts that a link's `services` have needed.
    pub fn hosts(&mut self, link: IfId) -> &mut HostNames {
        &mut self.links.entry(link).or_default().hosts
    }

    /// Lists what a message announces, which has come by a link.
    pub fn note_announced(&mut self, now: Time, (link, sender): (IfId, IpAddr), message: &Message) {
        let announced = &mut self.links.entry(link).or_default().announced;
        for (kind, is_goodbye) in
            message.announced().into_iter().filter(|(kind, _)| kind.len() <= MAX_TYPE)
        {
            let announcement = Announcement { protocol: message.protocol, kind, sender };
            match is_goodbye {
                true => announced.remove(&announcement),
                false => announced.insert(announcement, now),
            };
            if announced.len() > MAX_LISTED {
                let oldest =
                    announced.iter().min_by_key(|(_, at)| **at).map(|(key, _)| key.clone());
                oldest.and_then(|key| announced.remove(&key));
            }
        }
    }

    /// What was announced lately on each link, and how long ago.
    pub fn announced(&self, now: Time) -> Vec<(IfId, Announcement, Duration)> {
        let all = self.links.iter().flat_map(|(id, link)| {
            link.announced
                .iter()
                .map(move |(announcement, at)| (*id, announcement.clone(), now - *at))
        });
        all.filter(|(.., ago)| *ago < LISTED_FOR).collect()
    }

    /// Forgets an interface whose id another may get.
    pub fn forget(&mut self, link: IfId) {
        self.links.remove(&link);
    }
}
