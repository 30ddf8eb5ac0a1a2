//! The searches that were relayed lately, and the way back for their unicast answers.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::forward::DropReason;
use crate::sys::io::ReservedPort;
use crate::types::{Group, IfId, Time};
use crate::wire::discovery::Protocol;

/// SSDP lets a device wait 5 s before it answers.
const LIFETIME: Duration = Duration::from_secs(10);
/// How many answers one search may get. A UPnP device sends one for each of its types.
const MAX_ANSWERS: u32 = 1000;
/// How many searchers may wait in all, on one link, and beyond the routers of one link.
const MAX_SEARCHERS: usize = 4096;
const MAX_PER_LINK: usize = 256;
const MAX_BEYOND_LINK: usize = 3 * MAX_PER_LINK;

/// The sender of a search, as this router sees it.
#[derive(Clone, Copy)]
pub struct Searcher {
    pub link: IfId,
    pub address: SocketAddr,
    /// Its MAC if it is a host on the link, and `None` if it lies beyond another router.
    pub mac: Option<[u8; 6]>,
    pub group: Group<IpAddr>,
    /// `None` for a protocol that cbtd does not know.
    pub protocol: Option<Protocol>,
}

/// A link, and an address and port there.
type Place = (IfId, SocketAddr);
pub type Protocols = SmallVec<[Option<Protocol>; 4]>;

struct Search {
    searcher: Searcher,
    /// One socket may search in several.
    protocols: Protocols,
    until: Time,
    answers_left: u32,
    /// The port from which the search leaves for hosts.
    port: Option<ReservedPort>,
}

#[derive(Default)]
pub struct Searches {
    expire_at: Time,
    by_searcher: FxHashMap<Place, Search>,
    per_link: FxHashMap<IfId, usize>,
    /// For each place that answers are sent to, and whether routers bring them: the searcher.
    by_exit: FxHashMap<(Place, bool), Place>,
}

impl Searches {
    fn renew(&mut self, now: Time, searcher: Searcher) -> Result<&mut Search, DropReason> {
        self.expire(now);
        let key = (searcher.link, searcher.address);
        if !self.by_searcher.contains_key(&key) {
            let waiting = self.per_link.entry(searcher.link).or_default();
            let share = if searcher.mac.is_some() { MAX_PER_LINK } else { MAX_BEYOND_LINK };
            if *waiting >= share || self.by_searcher.len() >= MAX_SEARCHERS {
                return Err(DropReason::SearchLimit);
            }
            *waiting += 1;
        }
        let new = || Search {
            searcher,
            protocols: Protocols::new(),
            until: now,
            answers_left: 0,
            port: None,
        };
        let search = self.by_searcher.entry(key).or_insert_with(new);
        (search.searcher, search.until, search.answers_left) =
            (searcher, now + LIFETIME, MAX_ANSWERS);
        if !search.protocols.contains(&searcher.protocol) {
            search.protocols.push(searcher.protocol);
        }
        Ok(search)
    }

    /// Notes a search that leaves for a link's hosts from this address. Returns its source port.
    pub fn reserve(
        &mut self,
        now: Time,
        searcher: Searcher,
        (link, own): (IfId, IpAddr),
    ) -> Result<u16, DropReason> {
        let search = self.renew(now, searcher)?;
        if search.port.is_none() {
            search.port = ReservedPort::any(own.is_ipv6()).ok();
        }
        let port = search.port.as_ref().ok_or(DropReason::SearchLimit)?.number();
        self.by_exit
            .insert(((link, SocketAddr::new(own, port)), false), (searcher.link, searcher.address));
        Ok(port)
    }

    /// Notes a search that leaves for a link's routers, with this source.
    pub fn pass_on(
        &mut self,
        now: Time,
        searcher: Searcher,
        exit: Place,
    ) -> Result<(), DropReason> {
        self.renew(now, searcher)?;
        self.by_exit.insert((exit, true), (searcher.link, searcher.address));
        Ok(())
    }

    /// Counts an answer that was sent to this place, and returns who has asked in which protocols.
    pub fn answer(
        &mut self,
        now: Time,
        place: Place,
        is_carried: bool,
    ) -> Option<(Searcher, Protocols)> {
        let search = self.by_searcher.get_mut(self.by_exit.get(&(place, is_carried))?)?;
        search.answers_left = search.answers_left.checked_sub(1).filter(|_| now < search.until)?;
        Some((search.searcher, search.protocols.clone()))
    }

    /// The link on which a search has left for the hosts from this address and port.
    pub fn link_of(&self, own: SocketAddr, mut links: impl Iterator<Item = IfId>) -> Option<IfId> {
        links.find(|link| self.by_exit.contains_key(&((*link, own), false)))
    }

    /// Forgets the searches that have ended, and frees their ports. It looks twice a second at most.
    pub fn expire(&mut self, now: Time) {
        if now < self.expire_at {
            return;
        }
        self.expire_at = now + Duration::from_millis(500);
        for ((link, _), _) in self.by_searcher.extract_if(|_, search| search.until <= now) {
            self.per_link.entry(link).and_modify(|waiting| *waiting -= 1);
        }
        self.by_exit.retain(|_, searcher| self.by_searcher.contains_key(searcher));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_takes_answers_only_where_it_went_for_a_while_and_one_link_cannot_take_all_room() {
        let mut searches = Searches::default();
        let searcher = |link, port| Searcher {
            link: IfId(link),
            address: ([10, 0, 0, 2], port).into(),
            mac: (link != 2).then_some([2; 6]),
            group: Group::BROADCAST.any(),
            protocol: None,
        };
        let exit = |port| (IfId(9), SocketAddr::from(([10, 0, 0, 2], port)));
        let mut pass_on =
            |link, port| searches.pass_on(Time::ZERO, searcher(link, port), exit(port));
        assert_eq!((0..300).filter(|port| pass_on(0, *port).is_ok()).count(), MAX_PER_LINK);
        assert_eq!(
            [pass_on(0, 300), pass_on(0, 0), pass_on(1, 301)],
            [Err(DropReason::SearchLimit), Ok(()), Ok(())]
        );
        assert_eq!((1000..2000).filter(|port| pass_on(2, *port).is_ok()).count(), MAX_BEYOND_LINK);

        let end = Time::ZERO + LIFETIME;
        for (now, place, is_carried) in [
            (Time::ZERO, (IfId(8), exit(0).1), true),
            (Time::ZERO, exit(0), false),
            (end, exit(0), true),
        ] {
            assert!(searches.answer(now, place, is_carried).is_none());
        }
        let answers = std::iter::from_fn(|| searches.answer(Time::ZERO, exit(0), true));
        assert_eq!(answers.take(5000).count(), MAX_ANSWERS as usize);
        searches.expire(end);
        assert!(
            searches.by_exit.is_empty()
                && searches.pass_on(end, searcher(0, 300), exit(300)).is_ok()
        );
    }
}
