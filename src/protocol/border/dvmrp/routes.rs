//! The ways to the outside's senders (§3.4).

use std::time::Duration;

use derive_where::derive_where;

use crate::protocol::border::outside::Post;
use crate::protocol::border::timed::Timed;
use crate::protocol::border::view::OutsideRoute;
use crate::protocol::env::Refusal;
use crate::types::{Family, Net, Time};
use crate::wire::dvmrp::INFINITY;

/// How long a route, or a neighbour's dependence, outlives its last report.
pub const LIFETIME: Duration = Duration::from_secs(140);

/// The best neighbour for each prefix, and the metric through it.
#[derive_where(Default)]
pub struct Routes<A: Family>(Timed<Net<A>, (A, u8)>);

impl<A: Family> Routes<A> {
    pub fn prefixes(&self) -> impl Iterator<Item = Net<A>> {
        self.0.range(..).map(|(prefix, _)| prefix)
    }

    pub fn get(&self, prefix: Net<A>) -> Option<OutsideRoute<A>> {
        self.0.get(prefix).map(|&(via, metric)| OutsideRoute { prefix, via, metric })
    }

    /// The longest prefix that holds a source.
    pub fn lookup(&self, source: A) -> Option<OutsideRoute<A>> {
        (0..=source.width()).rev().find_map(|length| self.get(Net::new(source, length)?.trunc()))
    }

    /// Takes a neighbour's route, and returns whether ours has changed.
    pub fn learn(&mut self, post: &mut Post<A>, prefix: Net<A>, from: A, metric: u8) -> bool {
        let (old, metric) = (self.0.get(prefix).copied(), metric + 1);
        match old {
            Some((via, _)) if via == from && metric >= INFINITY => {
                return self.0.remove(prefix).is_some();
            }
            _ if metric >= INFINITY => return false,
            Some((via, best)) if via != from && (best, via) < (metric, from) => return false,
            None if self.0.len() >= post.cx.config.limits.border_routes => {
                post.refuse(Some(from), Refusal::BorderRouteLimit);
                return false;
            }
            _ => self.0.insert(prefix, post.now() + LIFETIME, (from, metric)),
        }
        old != Some((from, metric))
    }

    /// Drops and returns the prefixes that are chosen, by their neighbour or by themselves.
    pub fn forget(&mut self, is_chosen: impl Fn(A, Net<A>) -> bool) -> Vec<Net<A>> {
        let chosen = self.0.range(..).filter(|(prefix, (via, _))| is_chosen(*via, *prefix));
        let chosen: Vec<_> = chosen.map(|(prefix, _)| prefix).collect();
        chosen.iter().for_each(|prefix| _ = self.0.remove(*prefix));
        chosen
    }

    pub fn deadline(&self) -> Time {
        self.0.deadline()
    }

    /// Returns the prefixes that have expired.
    pub fn timeout(&mut self, now: Time) -> Vec<Net<A>> {
        self.0.take_due(now).into_iter().map(|(prefix, _)| prefix).collect()
    }

    pub fn views(&self) -> Vec<OutsideRoute<A>> {
        self.prefixes().filter_map(|prefix| self.get(prefix)).collect()
    }
}
