//! Invariant 10: no datagram, wrapped or not, crosses a boundary or reaches a link that its settings
//! keep it from. It holds at every moment, and goes by the configurations and not by the tables.

use std::time::Duration;

use super::check::{Violation, require};
use super::plan::{Plan, PortId, SegmentKind};
use super::world::{Action, World};
use crate::config::{Interface, Origin};
use crate::forward::Header;
use crate::types::{Family, covers};

/// The form in which a datagram crosses a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Native,
    /// In IP-in-IP, on its way to the core.
    Wrapped,
    /// Relayed, as hosts see it.
    Relayed,
    /// Relayed, in its carrier.
    Carried,
}

impl<A: Family> World<A> {
    fn settings(&self, port: PortId) -> &Interface<A> {
        let port = &self.plan.ports[port];
        // The links to a mesh's peers have no entry of their own, and use the first entry's
        // settings.
        let entries = &self.nodes[port.router].config.interfaces;
        entries.get(port.interface.index()).unwrap_or(&entries[0])
    }

    /// Fails unless a router may act on a datagram that has come by this port.
    pub(super) fn check_entry(
        &self,
        port: PortId,
        form: Form,
        header: &Header<A>,
    ) -> Result<(), Violation> {
        let (settings, group) = (self.settings(port), header.group);
        let is_bounded = covers(&settings.boundary, group.address());
        let is_listed = covers(&settings.relay, group.address());
        let is_trusted =
            !settings.neighbors.is_empty() || self.plan.kind_at(port) == SegmentKind::Tunnel;
        let may_cross = match form {
            Form::Native | Form::Wrapped => !is_bounded,
            Form::Relayed => is_listed,
            Form::Carried => is_listed || is_trusted && !is_bounded,
        };
        require!(may_cross, 10, "{group} crosses {} as {form:?}", self.port_name(port));
        Ok(())
    }

    /// Fails unless a datagram that has come with this header, by `came_by`, may leave by `port`.
    pub(super) fn check_exit(
        &self,
        (came_by, port): (PortId, PortId),
        form: Form,
        header: &Header<A>,
    ) -> Result<(), Violation> {
        let Header { group, ttl, .. } = *header;
        let is_high_enough = form == Form::Relayed || ttl > self.settings(port).ttl_threshold;
        let name = || self.port_name(port);
        require!(is_high_enough, 10, "{group} leaves {} as {form:?} with TTL {ttl}", name());
        let is_named = |origin: &Origin| match origin {
            Origin::Interface(name) => self.settings(came_by).name == *name,
            Origin::Sources(prefix) => prefix.contains(&header.source.ip()),
        };
        let is_admitted =
            self.settings(port).from.as_ref().is_none_or(|from| from.iter().any(is_named));
        require!(is_admitted, 10, "{group} from {} passes the `from` of {}", header.source, name());
        self.check_entry(port, form, header)
    }

    /// Restarts the routers with `from` on some ports, and sends from every host. That may stop any
    /// datagram, so no other invariant can be checked afterwards.
    pub(super) fn check_from(&mut self) -> Result<(), Violation> {
        for id in (0..self.nodes.len()).filter(|id| self.router(*id).is_some()).collect::<Vec<_>>()
        {
            let (entries, rng) = (&mut self.nodes[id].config.interfaces, &mut self.rng);
            for index in 0..entries.len() {
                let origins = Vec::from_iter((0..rng.u8(..3)).map(|_| match rng.bool() {
                    true => Origin::Interface(entries[rng.usize(..entries.len())].name.clone()),
                    false => Origin::Sources(
                        Plan::<A>::subnet(rng.usize(..self.plan.segments.len())).any(),
                    ),
                }));
                entries[index].from = Some(origins).filter(|_| rng.u8(..3) == 0);
            }
            self.apply(Action::Start(id));
        }
        self.run_for(self.plan.timers().holdtime * 4 + Duration::from_secs(4));
        let relayed = self.plan.relayed.as_ref().map(|(group, _)| *group);
        for group in Vec::from_iter(self.plan.groups.iter().copied().take(4).chain(relayed)) {
            (0..self.hosts.len()).try_for_each(|host| self.probe(host, group).map(drop))?;
        }
        Ok(())
    }
}
