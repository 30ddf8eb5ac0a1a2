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
    /// It is new, or has begun to hear this router.
    Adjacent,
    /// It has stopped hearing this router.
    Deaf,
    Restarted,
}

struct Neighbor {
    until: Time,
    generation: u32,
    hears_us: bool,
    /// Whether all its probes have come as plain unicast. mrouted sends them so, beside a tunnel.
    is_beside: bool,
}

pub struct Neighbors<A: Family> {
    all: BTreeMap<A, Neighbor>,
    generation: u32,
    /// The source of the last probe.
    own: Option<A>,
    probe_at: Time,
    quiet_until: Time,
}

impl<A: Family> Neighbors<A> {
    pub fn new(generation: u32) -> Self {
        let (all, own, probe_at, quiet_until) = Default::default();
        Self { all, generation, own, probe_at, quiet_until }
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

    /// The draft has messages travel in a tunnel, and mrouted hears only those beside it (Appendix C).
    /// A far end that is silent does not show which it takes, and one that wraps its own may take
    /// either. These get both.
    pub fn send_to(&self, post: &mut Post<A>, router: A, message: &Message<A>) {
        let (kind, payload) = (message.into(), &message.encode());
        let Some([_, remote]) = post.link().spec.settings.ends() else {
            return post.send(router, IGMP, kind, payload);
        };
        if !self.all.get(&remote).is_some_and(|far_end| far_end.is_beside && far_end.hears_us) {
            post.send(ALL_DVMRP_ROUTERS.get(), IGMP, kind, payload);
        }
        post.send(remote, IGMP, kind, payload);
    }

    /// Returns the address that the router has spoken from until now, if that has changed. To its
    /// neighbours it is a new router then.
    pub fn follow_address(&mut self, post: &Post<A>) -> Option<A> {
        let old = self.own.take_if(|own| *own != post.link().address)?;
        self.all.values_mut().for_each(|neighbor| neighbor.hears_us = false);
        self.generation = self.generation.wrapping_add(1);
        self.probe_at = self.probe_at.min(self.quiet_until);
        Some(old)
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
        let is_beside = is_unicast && old.as_ref().is_none_or(|old| old.is_beside);
        let until = post.now() + LIFETIME;
        self.all.insert(from, Neighbor { until, generation, hears_us, is_beside });
        let (cause, greeting) = match old {
            Some(old) if old.generation != generation => {
                ("the DVMRP router has restarted", Greeting::Restarted)
            }
            Some(old) if hears_us && !old.hears_us => return Greeting::Adjacent,
            Some(old) if old.hears_us && !hears_us => return Greeting::Deaf,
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
            self.own = Some(post.link().address);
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
