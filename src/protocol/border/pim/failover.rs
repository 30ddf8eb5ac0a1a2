//! Notices the death of another border on the link, and sends its Hellos from then on.
//!
//! A router outside joins only at a neighbour, and at the one that its unicast route names. So the
//! designated border keeps a dead one's address a neighbour, and serves the joins that go there.

use std::collections::BTreeMap;
use std::time::Duration;

use derive_where::derive_where;

use super::neighbors::{Neighbors, SECOND_START, hello_holdtime};
use super::send_from;
use crate::config::Direction;
use crate::protocol::border::outside::Post;
use crate::types::{Family, Time};
use crate::wire::pim::{Hello, Message};

/// A border that has missed so many Hellos is dead.
const MISSED_HELLOS: u32 = 4;
/// How long a dead border is spoken for after the last join that went to it.
const PROXY_LIFETIME: Duration = Duration::from_secs(600);
/// A new generation ID has the joins repeated. FRR needs a second one if it had lost the neighbour.
const RESTARTS: u8 = 2;
/// How many other borders are watched.
const MOST_BORDERS: usize = 32;

enum State {
    Alive { heard_at: Time, interval: Duration },
    Dead { hello_at: Time, restarts_left: u8, until: Time },
}

/// What a Hello says of another border.
pub enum Change {
    Came,
    Died,
}

/// The domain's other borders, each with its last Hello.
#[derive_where(Default)]
pub struct Failover<A: Family>(BTreeMap<A, (Hello, State)>);

impl State {
    fn dead(now: Time) -> Self {
        Self::Dead { hello_at: now, restarts_left: RESTARTS, until: now + PROXY_LIFETIME }
    }

    fn deadline(&self) -> Time {
        match *self {
            Self::Alive { heard_at, interval } => heard_at + interval * MISSED_HELLOS,
            Self::Dead { hello_at, until, .. } => hello_at.min(until),
        }
    }
}

fn is_proxy<A: Family>(post: &Post<A>) -> bool {
    post.is_designated && post.link().spec.settings.direction != Direction::In
}

/// Sends a dead border's Hello, without the addresses that a living router has taken over.
fn speak_for<A: Family>(
    post: &mut Post<A>,
    neighbors: &Neighbors<A>,
    (border, last): (A, &Hello),
    holdtime: u16,
) {
    let mut hello = Hello { holdtime: Some(holdtime), ..last.clone() };
    hello.border.iter_mut().for_each(|option| option.is_proxy = true);
    hello.addresses.retain(|address| {
        A::of(*address).is_some_and(|address| {
            !post.link().spec.addresses.contains(&address)
                && neighbors.owner(address).is_none_or(|owner| owner == border)
        })
    });
    send_from(post, border, &Message::Hello(hello));
}

impl<A: Family> Failover<A> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_dead(&self, border: A) -> bool {
        matches!(self.0.get(&border), Some((_, State::Dead { .. })))
    }

    /// Takes any Hello that is admitted. A border of this domain is one that offers its senders.
    pub fn receive(&mut self, post: &Post<A>, from: A, hello: Hello) -> Option<Change> {
        let is_of_domain = |prefix| post.inside.all().iter().any(|own| own.overlaps(&prefix));
        let option = hello
            .border
            .as_ref()
            .filter(|option| option.prefixes.iter().filter_map(|net| net.only()).any(is_of_domain));
        let Some(option) = option else {
            self.forget(from);
            return None;
        };
        let (is_known, is_goodbye) = (self.0.contains_key(&from), hello.holdtime == Some(0));
        let (state, change) = match (is_known, option.is_proxy, is_goodbye) {
            (false, ..) if self.0.len() >= MOST_BORDERS => return None,
            (true, true, _) | (false, _, true) => return None,
            // It died before this router started.
            (false, true, false) | (true, false, true) => {
                (State::dead(post.now()), Some(Change::Died))
            }
            (_, false, false) => {
                let interval = Duration::from_millis(option.interval.into());
                let state = State::Alive { heard_at: post.now(), interval };
                (state, (!is_known).then_some(Change::Came))
            }
        };
        self.0.insert(from, (hello, state));
        change
    }

    pub fn forget(&mut self, border: A) {
        self.0.remove(&border);
    }

    /// A router outside has sent a join to this border.
    pub fn note_join(&mut self, now: Time, border: A) {
        if let Some((_, State::Dead { until, .. })) = self.0.get_mut(&border) {
            *until = now + PROXY_LIFETIME;
        }
    }

    /// This router has become the designated one, or has met a router outside.
    pub fn restart(&mut self, now: Time) {
        for (_, state) in self.0.values_mut() {
            if let State::Dead { hello_at, restarts_left, .. } = state {
                (*hello_at, *restarts_left) = (now, RESTARTS);
            }
        }
    }

    pub fn deadline(&self) -> Time {
        self.0.values().map(|(_, state)| state.deadline()).fold(Time::NEVER, Time::min)
    }

    /// Returns the borders that have died.
    pub fn timeout(&mut self, post: &mut Post<A>, neighbors: &Neighbors<A>) -> Vec<A> {
        let (now, mut died) = (post.now(), Vec::new());
        self.0.retain(|border, (_, state)| {
            !post.link().spec.addresses.contains(border)
                && !matches!(state, State::Dead { until, .. } if *until <= now)
        });
        for (&border, (hello, state)) in &mut self.0 {
            let deadline = state.deadline();
            match state {
                _ if deadline > now => {}
                // This router has stalled, and Hellos may still wait to be read.
                State::Alive { heard_at, interval } if now - deadline > *interval => {
                    *heard_at = now
                }
                State::Alive { .. } => {
                    *state = State::dead(now);
                    died.push(border);
                }
                State::Dead { hello_at, restarts_left, .. } => {
                    if *restarts_left > 0 {
                        *restarts_left -= 1;
                        hello.generation = hello.generation.map(|id| id.wrapping_add(1 << 16));
                    }
                    *hello_at =
                        now + if *restarts_left > 0 { SECOND_START } else { post.period() / 2 };
                    if is_proxy(post) {
                        speak_for(post, neighbors, (border, hello), hello_holdtime(post));
                    }
                }
            }
        }
        died
    }

    pub fn leave(&self, post: &mut Post<A>, neighbors: &Neighbors<A>) {
        for (&border, (hello, _)) in &self.0 {
            if self.is_dead(border) && is_proxy(post) {
                speak_for(post, neighbors, (border, hello), 0);
            }
        }
    }
}
