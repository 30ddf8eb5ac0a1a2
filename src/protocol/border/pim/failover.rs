//! Detects the death of another of the domain's borders on a PIM link, and sends Hellos on its
//! behalf.
//!
//! An outside router joins only towards the neighbour that its unicast route names. So the
//! designated border keeps the dead border's adjacency alive, and serves the joins sent to it.

use std::collections::BTreeMap;
use std::time::Duration;

use derive_where::derive_where;

use super::neighbors::{Neighbors, REGENERATE_AFTER, hello_holdtime};
use super::send_from;
use crate::config::Direction;
use crate::protocol::border::outside::Upstream;
use crate::types::{Family, Time};
use crate::wire::pim::{Hello, Message};

/// A border that has missed this many Hellos is dead.
const MISSED_HELLOS: u32 = 4;
/// How long proxy Hellos go on after the last join that was sent to a dead border.
const PROXY_LIFETIME: Duration = Duration::from_secs(600);
/// A new generation ID makes routers repeat their joins. FRR needs two after losing a neighbour.
const RESTARTS: u8 = 2;
const MAX_BORDERS: usize = 32;

enum State {
    Alive { heard_at: Time, interval: Duration },
    Dead { hello_at: Time, restarts_left: u8, until: Time },
}

/// How a Hello changes the state of another border.
pub enum Change {
    Appeared,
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

fn is_proxy<A: Family>(iface: &Upstream<A>) -> bool {
    iface.is_designated && iface.link().spec.settings.direction != Direction::In
}

/// Sends a dead border's Hello, without the addresses that a live router has taken over.
fn send_proxy_hello<A: Family>(
    iface: &mut Upstream<A>,
    neighbors: &Neighbors<A>,
    (border, last): (A, &Hello),
    holdtime: u16,
) {
    let mut hello = Hello { holdtime: Some(holdtime), ..last.clone() };
    hello.border.iter_mut().for_each(|option| option.is_proxy = true);
    hello.addresses.retain(|address| {
        A::of(*address).is_some_and(|address| {
            !iface.link().spec.addresses.contains(&address)
                && neighbors.owner(address).is_none_or(|owner| owner == border)
        })
    });
    send_from(iface, border, &Message::Hello(hello));
}

impl<A: Family> Failover<A> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_dead(&self, border: A) -> bool {
        matches!(self.0.get(&border), Some((_, State::Dead { .. })))
    }

    /// Handles any admitted Hello. A border of this domain is one that lists the domain's prefixes.
    pub fn receive(&mut self, iface: &Upstream<A>, from: A, hello: Hello) -> Option<Change> {
        let is_of_domain = |prefix| iface.inside.as_slice().iter().any(|own| own.overlaps(&prefix));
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
            (false, ..) if self.0.len() >= MAX_BORDERS => return None,
            (true, true, _) | (false, _, true) => return None,
            // A proxy Hello for a border that died before we started, or a border's own goodbye.
            (false, true, false) | (true, false, true) => {
                (State::dead(iface.now()), Some(Change::Died))
            }
            (_, false, false) => {
                let interval = Duration::from_millis(option.interval.into());
                let state = State::Alive { heard_at: iface.now(), interval };
                (state, (!is_known).then_some(Change::Appeared))
            }
        };
        self.0.insert(from, (hello, state));
        change
    }

    pub fn forget(&mut self, border: A) {
        self.0.remove(&border);
    }

    /// Extends the proxy Hellos for a dead border, since an outside router still joins there.
    pub fn note_join(&mut self, now: Time, border: A) {
        if let Some((_, State::Dead { until, .. })) = self.0.get_mut(&border) {
            *until = now + PROXY_LIFETIME;
        }
    }

    /// Makes routers repeat their joins to dead borders, after a change of role or a new neighbour.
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
    pub fn timeout(&mut self, iface: &mut Upstream<A>, neighbors: &Neighbors<A>) -> Vec<A> {
        let (now, mut died) = (iface.now(), Vec::new());
        self.0.retain(|border, (_, state)| {
            !iface.link().spec.addresses.contains(border)
                && !matches!(state, State::Dead { until, .. } if *until <= now)
        });
        for (&border, (hello, state)) in &mut self.0 {
            let deadline = state.deadline();
            match state {
                _ if deadline > now => {}
                // This router has stalled, so the border's Hellos may still be queued.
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
                    *hello_at = now
                        + if *restarts_left > 0 { REGENERATE_AFTER } else { iface.period() / 2 };
                    if is_proxy(iface) {
                        send_proxy_hello(iface, neighbors, (border, hello), hello_holdtime(iface));
                    }
                }
            }
        }
        died
    }

    pub fn leave(&self, iface: &mut Upstream<A>, neighbors: &Neighbors<A>) {
        for (&border, (hello, _)) in &self.0 {
            if self.is_dead(border) && is_proxy(iface) {
                send_proxy_hello(iface, neighbors, (border, hello), 0);
            }
        }
    }
}
