//! PIM neighbour discovery: sends Hellos, and tracks the routers that send them (RFC 7761 §4.3).

use std::collections::BTreeMap;
use std::time::Duration;

use super::{send, send_from};
use crate::protocol::border::outside::Upstream;
use crate::protocol::border::view::{JoinObstacle, OutsideNeighbor};
use crate::types::{Family, Net, Time, seconds};
use crate::wire::pim::{BorderOption, Hello, Message};

/// §4.11's propagation delay and override interval, in milliseconds.
const PRUNE_DELAY: [u16; 2] = [500, 2500];
const DEFAULT_HOLDTIME: u16 = 105;
const MIN_HELLO_INTERVAL: Duration = Duration::from_millis(100);
/// FRR repeats its joins to a neighbour that has restarted, but never to one that it had lost
/// altogether. So the border changes its generation ID this long after it meets a router.
pub const REGENERATE_AFTER: Duration = Duration::from_secs(1);
/// A border that has just met a router has missed that router's joins to the other borders. They
/// reply with a new generation ID too, which makes the router repeat those joins. This bit of a
/// generation ID marks such a reply, so that it triggers no further one.
const REPLY_BIT: u32 = 1;
/// The bits of a border's generation ID that only a real restart changes.
const BOOT_MASK: u32 = 0xffff_0000;
/// How many of a router's secondary addresses are kept or announced.
const MAX_ADDRESSES: usize = 32;
/// How many of the domain's prefixes a Hello names.
const MAX_PREFIXES: usize = 16;

/// How a Hello changes the state of its sender.
pub enum HelloOutcome {
    Unchanged,
    /// Another border has changed its generation ID to have joins repeated, and has lost no state.
    JoinsRequested,
    AddressesChanged,
    /// The neighbour is new, has restarted or is gone.
    Reset,
}

struct Neighbor<A> {
    expires_at: Time,
    generation: Option<u32>,
    prune_delay: Option<[u16; 2]>,
    /// Whether it has DR priority 0, as another border router does.
    is_stub: bool,
    addresses: Vec<A>,
    /// When it first announced this address list.
    listed_at: Time,
}

pub struct Neighbors<A: Family> {
    neighbors: BTreeMap<A, Neighbor<A>>,
    generation: u32,
    /// The addresses in our last Hello, with the source address first.
    own: Vec<A>,
    hello_at: Time,
    quiet_until: Time,
    owes_hello: bool,
    restart_at: Time,
}

/// When a holdtime expires. The largest value means never.
pub fn expiry(now: Time, holdtime: u16) -> Time {
    if holdtime == u16::MAX { Time::NEVER } else { now + Duration::from_secs(holdtime.into()) }
}

/// The holdtime of a border's Hellos, in seconds.
pub fn hello_holdtime<A: Family>(iface: &Upstream<A>) -> u16 {
    seconds(iface.period() * 7 / 4)
}

/// Borders that share a link send Hellos at the pulse interval, to detect a failure as quickly.
fn hello_interval<A: Family>(iface: &Upstream<A>, is_watched: bool) -> Duration {
    let (timers, longest) = (&iface.cx.config.timers, iface.period() / 2);
    if is_watched && timers.has_pulses() {
        timers.pulse_interval.clamp(MIN_HELLO_INTERVAL, longest)
    } else {
        longest
    }
}

fn own_addresses<A: Family>(iface: &Upstream<A>) -> Vec<A> {
    let link = iface.link();
    let others = link.spec.addresses.iter().copied().filter(|address| *address != link.address);
    [link.address].into_iter().chain(others.take(MAX_ADDRESSES)).collect()
}

impl<A: Family> Neighbors<A> {
    pub fn new(generation: u32) -> Self {
        let (neighbors, own, hello_at, quiet_until) = Default::default();
        let generation = generation & !REPLY_BIT;
        Self {
            neighbors,
            generation,
            own,
            hello_at,
            quiet_until,
            owes_hello: true,
            restart_at: Time::NEVER,
        }
    }

    pub fn contains(&self, router: A) -> bool {
        self.neighbors.contains_key(&router)
    }

    /// Whether a neighbour is another border, as far as its Hello tells.
    pub fn is_stub(&self, router: A) -> bool {
        self.neighbors.get(&router).is_some_and(|neighbor| neighbor.is_stub)
    }

    /// The neighbours that [are other borders](Self::is_stub).
    pub fn stubs(&self) -> impl Iterator<Item = A> {
        self.neighbors.iter().filter(|(_, neighbor)| neighbor.is_stub).map(|(router, _)| *router)
    }

    pub fn owes_hello(&self) -> bool {
        self.owes_hello
    }

    /// The neighbour that has this address. If two list it, the later claim wins (§4.3.4).
    pub fn owner(&self, address: A) -> Option<A> {
        let listing = || {
            let listing =
                self.neighbors.iter().filter(|(_, router)| router.addresses.contains(&address));
            listing.max_by_key(|(_, router)| router.listed_at)
        };
        self.neighbors.get_key_value(&address).or_else(listing).map(|(router, _)| *router)
    }

    /// The RPF neighbour for `target`. If no Hello lists the next hop, as with a VRRP address, and
    /// only one neighbour is not a border, that neighbour is used.
    pub fn rpf_neighbor(&self, iface: &Upstream<A>, target: A) -> Result<A, JoinObstacle<A>> {
        let route = iface.cx.locate(target).filter(|route| route.hop.interface == iface.id);
        let hop = route.ok_or(JoinObstacle::NoRoute(target))?.hop.address;
        let mut routers = self.neighbors.keys().copied().filter(|router| !self.is_stub(*router));
        let only = routers.next().filter(|_| routers.next().is_none());
        self.owner(hop).or(only).ok_or(JoinObstacle::NoNeighbor(hop))
    }

    /// §4.3.3: the link's propagation delay and override interval.
    fn delays(&self) -> [Duration; 2] {
        let delays: Option<Vec<_>> =
            self.neighbors.values().map(|neighbor| neighbor.prune_delay).collect();
        let longest = |index: usize| {
            delays.iter().flatten().map(|delay| delay[index]).fold(PRUNE_DELAY[index], u16::max)
        };
        [0, 1].map(|index| Duration::from_millis(longest(index).into()))
    }

    /// The time within which a prune must be overridden.
    pub fn override_interval(&self) -> Duration {
        self.delays()[1]
    }

    /// J/P_Override_Interval: how long a prune stays pending, for another router to override it.
    pub fn prune_delay(&self) -> Duration {
        if self.neighbors.len() > 1 { self.delays().iter().sum() } else { Duration::ZERO }
    }

    pub fn receive(&mut self, iface: &mut Upstream<A>, from: A, hello: &Hello) -> HelloOutcome {
        let (old, holdtime) =
            (self.neighbors.remove(&from), hello.holdtime.unwrap_or(DEFAULT_HOLDTIME));
        if holdtime == 0 || !iface.admits(from, self.neighbors.len()) {
            old.iter().for_each(|_| iface.log_neighbor(from, "the PIM router has left"));
            return if old.is_some() { HelloOutcome::Reset } else { HelloOutcome::Unchanged };
        }
        let addresses = hello.addresses.iter().copied().filter_map(A::of).take(MAX_ADDRESSES);
        let addresses = Vec::from_iter(addresses);
        let unchanged = old.as_ref().filter(|old| old.addresses == addresses);
        let new = Neighbor {
            expires_at: expiry(iface.now(), holdtime),
            generation: hello.generation,
            prune_delay: hello.prune_delay,
            is_stub: hello.priority == Some(0),
            listed_at: unchanged.map_or(iface.now(), |old| old.listed_at),
            addresses,
        };
        let generations = old.as_ref().and_then(|old| old.generation).zip(new.generation);
        let is_same_boot =
            new.is_stub && generations.is_some_and(|(a, b)| a & BOOT_MASK == b & BOOT_MASK);
        let has_new_id = old.as_ref().is_some_and(|old| old.generation != new.generation);
        let cause = match &old {
            None => Some("a PIM router has come"),
            Some(_) => (has_new_id && !is_same_boot).then_some("the PIM router has restarted"),
        };
        if old.is_none() && !new.is_stub {
            self.restart_at = iface.now() + REGENERATE_AFTER;
        }
        let needs_reply = has_new_id && new.generation.is_some_and(|id| id & REPLY_BIT == 0);
        if new.is_stub && (old.is_none() || needs_reply) {
            self.next_generation(REPLY_BIT);
        }
        let has_moved = old.is_some_and(|old| old.addresses != new.addresses);
        self.neighbors.insert(from, new);
        cause.iter().for_each(|cause| iface.log_neighbor(from, cause));
        if cause.is_some() || has_new_id {
            self.trigger_hello();
        }
        match (cause.is_some(), has_new_id) {
            (true, _) => HelloOutcome::Reset,
            (false, true) => HelloOutcome::JoinsRequested,
            (false, false) if has_moved => HelloOutcome::AddressesChanged,
            (false, false) => HelloOutcome::Unchanged,
        }
    }

    /// Announces a new generation ID with the same [`BOOT_MASK`] bits. `reply_bit` may be zero.
    fn next_generation(&mut self, reply_bit: u32) {
        let next = (self.generation | REPLY_BIT).wrapping_add(1);
        self.generation = self.generation & BOOT_MASK | next & !BOOT_MASK | reply_bit;
        self.trigger_hello();
    }

    /// Sends a Hello at once, not within §4.3.1's 5 s, because joins have to wait for it.
    pub fn trigger_hello(&mut self) {
        (self.hello_at, self.owes_hello) = (self.hello_at.min(self.quiet_until), true);
    }

    pub fn review(&mut self, iface: &mut Upstream<A>) {
        // §4.3.1: a Hello with holdtime 0 makes the neighbours forget our old address.
        if let Some(&old) = self.own.first().filter(|old| **old != iface.link().address) {
            let goodbye =
                Hello { addresses: Vec::new(), border: None, ..self.hello(iface, 0, false) };
            send_from(iface, old, &Message::Hello(goodbye));
            self.own.clear();
        }
        if self.own != own_addresses(iface) {
            self.trigger_hello();
        }
    }

    pub fn deadline(&self) -> Time {
        let expiries = self.neighbors.values().map(|neighbor| neighbor.expires_at);
        expiries.fold(self.hello_at.min(self.restart_at), Time::min)
    }

    /// Returns the neighbours that have timed out, each with whether it [was a
    /// stub](Self::is_stub). `is_watched` says whether the domain has another border on the link.
    pub fn timeout(&mut self, iface: &mut Upstream<A>, is_watched: bool) -> Vec<(A, bool)> {
        let (now, interval) = (iface.now(), hello_interval(iface, is_watched));
        if self.restart_at <= now {
            self.next_generation(0);
            (self.restart_at, self.hello_at) = (Time::NEVER, now);
        }
        if self.hello_at <= now {
            // The first Hello is repeated soon, in case the link was not quite up.
            let next =
                if self.own.is_empty() { interval.min(MIN_HELLO_INTERVAL * 10) } else { interval };
            self.own = own_addresses(iface);
            let hello = self.hello(iface, hello_holdtime(iface), is_watched);
            send(iface, &Message::Hello(hello));
            (self.hello_at, self.quiet_until, self.owes_hello) =
                (now + next, now + MIN_HELLO_INTERVAL, false);
        }
        let gone = self.neighbors.extract_if(.., |_, neighbor| neighbor.expires_at <= now);
        let gone =
            gone.inspect(|(router, _)| iface.log_neighbor(*router, "the PIM router is silent"));
        gone.map(|(router, neighbor)| (router, neighbor.is_stub)).collect()
    }

    /// DR priority 0 leaves the link's hosts to another router, as the domain offers no transit.
    fn hello(&self, iface: &Upstream<A>, holdtime: u16, is_watched: bool) -> Hello {
        let border = BorderOption {
            interval: hello_interval(iface, is_watched).as_millis() as u16,
            is_proxy: false,
            prefixes: iface.inside.as_slice().iter().take(MAX_PREFIXES).map(Net::any).collect(),
        };
        Hello {
            holdtime: Some(holdtime),
            prune_delay: Some(PRUNE_DELAY),
            priority: Some(0),
            generation: Some(self.generation),
            addresses: self.own.iter().skip(1).map(|address| address.ip()).collect(),
            border: Some(border),
        }
    }

    pub fn leave(&self, iface: &mut Upstream<A>) {
        send(iface, &Message::Hello(self.hello(iface, 0, false)));
    }

    pub fn views(&self) -> Vec<OutsideNeighbor<A>> {
        let view = |(&address, neighbor): (&A, &Neighbor<A>)| OutsideNeighbor {
            address,
            expires_at: neighbor.expires_at,
            is_one_way: false,
        };
        self.neighbors.iter().map(view).collect()
    }
}
