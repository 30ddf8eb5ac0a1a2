//! Probes, the routers that they come from (§3.2), and the answer to `mrinfo`.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::border::outside::Post;
use crate::protocol::border::view::OutsideNeighbor;
use crate::protocol::link::ROUTED_TTL;
use crate::types::{Family, Time, is_unicast};
use crate::wire::dvmrp::{ALL_DVMRP_ROUTERS, Interface, Message};
use crate::wire::ip::{IGMP, Packet};

const LIFETIME: Duration = Duration::from_secs(35);
/// The least time between two probes.
const PAUSE: Duration = Duration::from_millis(100);
/// This many neighbours fit a message at MTU 576.
const MOST: usize = 128;

/// What a probe says of its sender.
pub enum Greeting {
    Same,
    /// It has begun to hear this router.
    Adjacent,
    Restarted,
}

struct Neighbor {
    until: Time,
    generation: u32,
    hears_us: bool,
}

pub struct Neighbors<A: Family> {
    all: BTreeMap<A, Neighbor>,
    generation: u32,
    /// A tunnel's far end that sends its messages beside the tunnel, as mrouted does, and not in it.
    beside: Option<A>,
    probe_at: Time,
    quiet_until: Time,
}

impl<A: Family> Neighbors<A> {
    pub fn new(generation: u32) -> Self {
        let (all, beside, probe_at, quiet_until) = Default::default();
        Self { all, generation, beside, probe_at, quiet_until }
    }

    pub fn contains(&self, router: A) -> bool {
        self.all.contains_key(&router)
    }

    /// Whether some neighbour hears this router, and has been told that it is heard.
    pub fn is_adjacent(&self) -> bool {
        self.all.values().any(|one| one.hears_us) && self.probe_at > self.quiet_until
    }

    pub fn send(&self, post: &mut Post<A>, message: &Message<A>) {
        self.send_to(post, ALL_DVMRP_ROUTERS.get(), message);
    }

    pub fn send_to(&self, post: &mut Post<A>, router: A, message: &Message<A>) {
        let is_tunnel = post.link().spec.settings.remote.is_some();
        let to = if is_tunnel { self.beside.unwrap_or(ALL_DVMRP_ROUTERS.get()) } else { router };
        post.send(to, IGMP, message.into(), &message.encode());
    }

    pub fn receive(
        &mut self,
        post: &mut Post<A>,
        from: A,
        generation: u32,
        hears_us: bool,
        is_unicast: bool,
    ) -> Greeting {
        let old = self.all.remove(&from);
        if !post.admits(from, self.all.len()) {
            return Greeting::Same;
        }
        self.beside = is_unicast.then_some(from);
        self.all.insert(from, Neighbor { until: post.now() + LIFETIME, generation, hears_us });
        let (cause, greeting) = match old {
            Some(old) if old.generation != generation => {
                ("the DVMRP router has restarted", Greeting::Restarted)
            }
            Some(old) if hears_us && !old.hears_us => return Greeting::Adjacent,
            Some(_) => return Greeting::Same,
            None => ("a DVMRP router has come", Greeting::Adjacent),
        };
        post.tell_of_neighbor(from, cause);
        self.probe_at = self.probe_at.min(self.quiet_until);
        greeting
    }

    fn addresses(&self) -> Vec<A> {
        self.all.keys().copied().take(MOST).collect()
    }

    pub fn deadline(&self) -> Time {
        self.all.values().map(|one| one.until).fold(self.probe_at, Time::min)
    }

    /// Returns the neighbours that have fallen silent.
    pub fn timeout(&mut self, post: &mut Post<A>) -> Vec<A> {
        let now = post.now();
        let gone = self.all.extract_if(.., |_, one| one.until <= now).map(|(router, _)| router);
        let gone = gone
            .inspect(|router| post.tell_of_neighbor(*router, "the DVMRP router is silent"))
            .collect();
        if self.probe_at <= now {
            self.send(
                post,
                &Message::Probe { generation: self.generation, neighbors: self.addresses() },
            );
            (self.probe_at, self.quiet_until) = (now + post.period() / 6, now + PAUSE);
        }
        gone
    }

    /// Only the upstream is listed: the domain's links are not the backbone's business.
    pub fn answer(&self, post: &mut Post<A>, question: &Packet<A>) {
        let (settings, mut neighbors) = (&post.link().spec.settings, self.addresses());
        let remote = settings.ends().map(|[_, remote]| remote);
        let flags = match (remote, neighbors.is_empty()) {
            (Some(_), true) => Interface::<A>::TUNNEL | Interface::<A>::DOWN,
            (Some(_), false) => Interface::<A>::TUNNEL,
            (None, true) => Interface::<A>::LEAF,
            (None, false) => 0,
        };
        neighbors.extend(neighbors.is_empty().then(|| remote.unwrap_or(A::UNSPECIFIED)));
        let (address, threshold) = (post.link().address, settings.ttl_threshold.max(1));
        let message =
            Message::Neighbors(vec![Interface { address, metric: 1, threshold, flags, neighbors }]);
        let (source, destination, payload) =
            (question.destination, question.source, &message.encode());
        if is_unicast(destination) {
            post.send_far(
                (&message).into(),
                &Packet { source, destination, protocol: IGMP, ttl: ROUTED_TTL, payload },
            );
        }
    }

    pub fn views(&self) -> Vec<OutsideNeighbor<A>> {
        let view = |(&address, one): (&A, &Neighbor)| OutsideNeighbor {
            address,
            expires_at: one.until,
            is_deaf: !one.hears_us,
        };
        self.all.iter().map(view).collect()
    }
}
