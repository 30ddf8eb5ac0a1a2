//! Hellos, and the routers that they come from (RFC 7761 §4.3).

use std::collections::BTreeMap;
use std::time::Duration;

use super::{send, send_from};
use crate::protocol::border::outside::Post;
use crate::protocol::border::view::{JoinObstacle, OutsideNeighbor};
use crate::types::{Family, Net, Time, seconds};
use crate::wire::pim::{BorderOption, Hello, Message};

/// §4.11's propagation delay and override interval, in milliseconds.
const PRUNE_DELAY: [u16; 2] = [500, 2500];
const DEFAULT_HOLDTIME: u16 = 105;
/// The least time between two Hellos.
const PAUSE: Duration = Duration::from_millis(100);
/// FRR repeats its joins to a neighbour that has restarted, but never to one that it had lost
/// altogether. So this long after it meets a router, the border feigns a restart.
pub const SECOND_START: Duration = Duration::from_secs(1);
/// A border that has just met a router has not heard that one's joins to the other borders. So they
/// answer by feigning a restart too, and the router repeats its joins. This bit of a generation ID
/// marks such an answer, which gets none.
const ANSWER: u32 = 1;
/// The bits of a border's generation ID that only a real restart changes.
const RUN: u32 = 0xffff_0000;
/// How many addresses of a router are kept or announced.
const MOST_ADDRESSES: usize = 32;
/// How many of the domain's prefixes a Hello names.
const MOST_PREFIXES: usize = 16;

/// What a Hello says of its sender.
pub enum Greeting {
    Same,
    /// Another border wants the joins again, but has lost nothing.
    Feint,
    /// It has other addresses.
    Readdressed,
    /// It is new, has restarted or is gone.
    Changed,
}

struct Neighbor<A> {
    until: Time,
    generation: Option<u32>,
    prune_delay: Option<[u16; 2]>,
    /// Whether it has priority 0, as another border router does.
    is_stub: bool,
    addresses: Vec<A>,
    /// When it first listed just those.
    listed_at: Time,
}

pub struct Neighbors<A: Family> {
    all: BTreeMap<A, Neighbor<A>>,
    generation: u32,
    /// The addresses in the last Hello, its source first.
    own: Vec<A>,
    hello_at: Time,
    quiet_until: Time,
    is_owed: bool,
    restart_at: Time,
}

/// The moment when a holdtime is over.
pub fn held_until(now: Time, holdtime: u16) -> Time {
    if holdtime == u16::MAX { Time::NEVER } else { now + Duration::from_secs(holdtime.into()) }
}

/// The holdtime of a border's Hellos, in seconds.
pub fn hello_holdtime<A: Family>(post: &Post<A>) -> u16 {
    seconds(post.period() * 7 / 4)
}

/// Borders on one link say Hello as often as routers pulse, so that a death is noticed as soon.
fn hello_interval<A: Family>(post: &Post<A>, is_watched: bool) -> Duration {
    let (timers, longest) = (&post.cx.config.timers, post.period() / 2);
    if is_watched && timers.has_pulses() {
        timers.pulse_interval.clamp(PAUSE, longest)
    } else {
        longest
    }
}

fn own_addresses<A: Family>(post: &Post<A>) -> Vec<A> {
    let link = post.link();
    let others = link.spec.addresses.iter().copied().filter(|one| *one != link.address);
    [link.address].into_iter().chain(others.take(MOST_ADDRESSES)).collect()
}

impl<A: Family> Neighbors<A> {
    pub fn new(generation: u32) -> Self {
        let (all, own, hello_at, quiet_until) = Default::default();
        let generation = generation & !ANSWER;
        Self { all, generation, own, hello_at, quiet_until, is_owed: true, restart_at: Time::NEVER }
    }

    pub fn contains(&self, router: A) -> bool {
        self.all.contains_key(&router)
    }

    /// Whether a neighbour is another border, as far as its Hello tells.
    pub fn is_stub(&self, router: A) -> bool {
        self.all.get(&router).is_some_and(|one| one.is_stub)
    }

    /// The neighbours that [are other borders](Self::is_stub).
    pub fn stubs(&self) -> impl Iterator<Item = A> {
        self.all.iter().filter(|(_, one)| one.is_stub).map(|(router, _)| *router)
    }

    pub fn owes_hello(&self) -> bool {
        self.is_owed
    }

    /// The neighbour that has this address. Of two that list it, the later one has (§4.3.4).
    pub fn owner(&self, address: A) -> Option<A> {
        let listing = || {
            let listing = self.all.iter().filter(|(_, router)| router.addresses.contains(&address));
            listing.max_by_key(|(_, router)| router.listed_at)
        };
        self.all.get_key_value(&address).or_else(listing).map(|(router, _)| *router)
    }

    /// The neighbour that the route to `target` leads through. A next hop that no Hello names, such as
    /// VRRP's, is taken for the link's only router that could be it.
    pub fn towards(&self, post: &Post<A>, target: A) -> Result<A, JoinObstacle<A>> {
        let located = post.cx.locate(target).filter(|one| one.hop.interface == post.id);
        let hop = located.ok_or(JoinObstacle::NoRoute(target))?.hop.address;
        let mut routers =
            self.all.iter().filter(|(_, one)| !one.is_stub).map(|(router, _)| *router);
        let only = routers.next().filter(|_| routers.next().is_none());
        self.owner(hop).or(only).ok_or(JoinObstacle::NoNeighbor(hop))
    }

    /// §4.3.3: the link's propagation delay and override interval.
    fn delays(&self) -> [Duration; 2] {
        let all: Option<Vec<_>> = self.all.values().map(|one| one.prune_delay).collect();
        let longest =
            |at: usize| all.iter().flatten().map(|one| one[at]).fold(PRUNE_DELAY[at], u16::max);
        [0, 1].map(|at| Duration::from_millis(longest(at).into()))
    }

    /// The time within which a prune must be overridden.
    pub fn override_interval(&self) -> Duration {
        self.delays()[1]
    }

    /// How long a prune waits for that.
    pub fn patience(&self) -> Duration {
        if self.all.len() > 1 { self.delays().iter().sum() } else { Duration::ZERO }
    }

    pub fn receive(&mut self, post: &mut Post<A>, from: A, hello: &Hello) -> Greeting {
        let (old, holdtime) = (self.all.remove(&from), hello.holdtime.unwrap_or(DEFAULT_HOLDTIME));
        if holdtime == 0 || !post.admits(from, self.all.len()) {
            old.iter().for_each(|_| post.tell_of_neighbor(from, "the PIM router has left"));
            return if old.is_some() { Greeting::Changed } else { Greeting::Same };
        }
        let addresses = hello.addresses.iter().copied().filter_map(A::of).take(MOST_ADDRESSES);
        let addresses = Vec::from_iter(addresses);
        let unmoved = old.as_ref().filter(|old| old.addresses == addresses);
        let new = Neighbor {
            until: held_until(post.now(), holdtime),
            generation: hello.generation,
            prune_delay: hello.prune_delay,
            is_stub: hello.priority == Some(0),
            listed_at: unmoved.map_or(post.now(), |old| old.listed_at),
            addresses,
        };
        let generations = old.as_ref().and_then(|old| old.generation).zip(new.generation);
        let is_same_run = new.is_stub && generations.is_some_and(|(a, b)| a & RUN == b & RUN);
        let has_new_id = old.as_ref().is_some_and(|old| old.generation != new.generation);
        let cause = match &old {
            None => Some("a PIM router has come"),
            Some(_) => (has_new_id && !is_same_run).then_some("the PIM router has restarted"),
        };
        if old.is_none() && !new.is_stub {
            self.restart_at = post.now() + SECOND_START;
        }
        let asks = has_new_id && new.generation.is_some_and(|id| id & ANSWER == 0);
        if new.is_stub && (old.is_none() || asks) {
            self.feign_restart(ANSWER);
        }
        let has_moved = old.is_some_and(|old| old.addresses != new.addresses);
        self.all.insert(from, new);
        cause.iter().for_each(|cause| post.tell_of_neighbor(from, cause));
        if cause.is_some() || has_new_id {
            self.greet();
        }
        match (cause.is_some(), has_new_id) {
            (true, _) => Greeting::Changed,
            (false, true) => Greeting::Feint,
            (false, false) if has_moved => Greeting::Readdressed,
            (false, false) => Greeting::Same,
        }
    }

    /// Announces the next generation ID of this run. `mark` is [`ANSWER`] or zero.
    fn feign_restart(&mut self, mark: u32) {
        let next = (self.generation | ANSWER).wrapping_add(1);
        self.generation = self.generation & RUN | next & !RUN | mark;
        self.greet();
    }

    /// A Hello goes out at once, and not within §4.3.1's 5 s: joins wait for it.
    pub fn greet(&mut self) {
        (self.hello_at, self.is_owed) = (self.hello_at.min(self.quiet_until), true);
    }

    pub fn review(&mut self, post: &mut Post<A>) {
        // §4.3.1: the neighbours are to forget an address that the router has lost.
        if let Some(&old) = self.own.first().filter(|old| **old != post.link().address) {
            let goodbye =
                Hello { addresses: Vec::new(), border: None, ..self.hello(post, 0, false) };
            send_from(post, old, &Message::Hello(goodbye));
            self.own.clear();
        }
        if self.own != own_addresses(post) {
            self.greet();
        }
    }

    pub fn deadline(&self) -> Time {
        self.all.values().map(|one| one.until).fold(self.hello_at.min(self.restart_at), Time::min)
    }

    /// Returns the neighbours that have fallen silent, each with whether it [was a stub](Self::is_stub).
    /// The router `is_watched` if the domain has another border on the link.
    pub fn timeout(&mut self, post: &mut Post<A>, is_watched: bool) -> Vec<(A, bool)> {
        let (now, interval) = (post.now(), hello_interval(post, is_watched));
        if self.restart_at <= now {
            self.feign_restart(0);
            (self.restart_at, self.hello_at) = (Time::NEVER, now);
        }
        if self.hello_at <= now {
            // The first is repeated soon, in case the link was not quite up.
            let next = if self.own.is_empty() { interval.min(PAUSE * 10) } else { interval };
            self.own = own_addresses(post);
            send(post, &Message::Hello(self.hello(post, hello_holdtime(post), is_watched)));
            (self.hello_at, self.quiet_until, self.is_owed) = (now + next, now + PAUSE, false);
        }
        let gone = self
            .all
            .extract_if(.., |_, one| one.until <= now)
            .map(|(router, one)| (router, one.is_stub));
        gone.inspect(|(router, _)| post.tell_of_neighbor(*router, "the PIM router is silent"))
            .collect()
    }

    /// Priority 0 leaves the link's own hosts to another router, since the domain carries nothing
    /// from outside to outside.
    fn hello(&self, post: &Post<A>, holdtime: u16, is_watched: bool) -> Hello {
        let border = BorderOption {
            interval: hello_interval(post, is_watched).as_millis() as u16,
            is_proxy: false,
            prefixes: post.inside.all().iter().take(MOST_PREFIXES).map(Net::any).collect(),
        };
        Hello {
            holdtime: Some(holdtime),
            prune_delay: Some(PRUNE_DELAY),
            priority: Some(0),
            generation: Some(self.generation),
            addresses: self.own.iter().skip(1).map(|one| one.ip()).collect(),
            border: Some(border),
        }
    }

    pub fn leave(&self, post: &mut Post<A>) {
        send(post, &Message::Hello(self.hello(post, 0, false)));
    }

    pub fn views(&self) -> Vec<OutsideNeighbor<A>> {
        let view = |(&address, one): (&A, &Neighbor<A>)| OutsideNeighbor {
            address,
            expires_at: one.until,
            is_deaf: false,
        };
        self.all.iter().map(view).collect()
    }
}
