//! The DVMRP routing table: reverse paths to outside sources (draft-ietf-idmr-dvmrp-v3-11 §3.4).

use std::time::Duration;

use derive_where::derive_where;

use crate::protocol::border::outside::Upstream;
use crate::protocol::border::timer_map::TimerMap;
use crate::protocol::border::view::OutsideRoute;
use crate::protocol::env::Refusal;
use crate::types::{Family, Net, Time};
use crate::wire::dvmrp::INFINITY;

/// The route expiration time. A neighbour's dependency expires after the same time.
pub const LIFETIME: Duration = Duration::from_secs(140);

/// The best neighbour for each prefix, and the metric through it.
#[derive_where(Default)]
pub struct Routes<A: Family>(TimerMap<Net<A>, (A, u8)>);

impl<A: Family> Routes<A> {
    pub fn prefixes(&self) -> impl Iterator<Item = Net<A>> {
        self.0.range(..).map(|(prefix, _)| prefix)
    }

    pub fn get(&self, prefix: Net<A>) -> Option<OutsideRoute<A>> {
        self.0.get(prefix).map(|&(via, metric)| OutsideRoute { prefix, via, metric })
    }

    /// The longest-prefix match for a source.
    pub fn lookup(&self, source: A) -> Option<OutsideRoute<A>> {
        (0..=source.width()).rev().find_map(|length| self.get(Net::new(source, length)?.trunc()))
    }

    /// Applies a route that a neighbour has reported, and returns whether the table has changed.
    pub fn learn(&mut self, iface: &mut Upstream<A>, prefix: Net<A>, from: A, metric: u8) -> bool {
        let (old, metric) = (self.0.get(prefix).copied(), metric + 1);
        match old {
            Some((via, _)) if via == from && metric >= INFINITY => {
                return self.0.remove(prefix).is_some();
            }
            _ if metric >= INFINITY => return false,
            Some((via, best)) if via != from && (best, via) < (metric, from) => return false,
            None if self.0.len() >= iface.cx.config.limits.border_routes => {
                iface.refuse(Some(from), Refusal::BorderRouteLimit);
                return false;
            }
            _ => self.0.insert(prefix, iface.now() + LIFETIME, (from, metric)),
        }
        old != Some((from, metric))
    }

    /// Removes and returns the prefixes for which `is_match(neighbor, prefix)` holds.
    pub fn forget(&mut self, is_match: impl Fn(A, Net<A>) -> bool) -> Vec<Net<A>> {
        let matching = self.0.range(..).filter(|(prefix, (via, _))| is_match(*via, *prefix));
        let matching: Vec<_> = matching.map(|(prefix, _)| prefix).collect();
        matching.iter().for_each(|prefix| _ = self.0.remove(*prefix));
        matching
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
