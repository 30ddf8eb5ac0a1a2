//! Invariant 10: no datagram, wrapped or not, crosses a boundary or reaches a link that its settings
//! keep it from. It holds at every moment, and goes by the configurations and not by the tables.

use super::check::{Violation, require};
use super::plan::{PortId, SegmentKind};
use super::world::World;
use crate::config::Interface;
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

    /// Fails unless a datagram that has come with this header may leave by this port.
    pub(super) fn check_exit(
        &self,
        port: PortId,
        form: Form,
        header: &Header<A>,
    ) -> Result<(), Violation> {
        let Header { group, ttl, .. } = *header;
        let is_high_enough = form == Form::Relayed || ttl > self.settings(port).ttl_threshold;
        let name = || self.port_name(port);
        require!(is_high_enough, 10, "{group} leaves {} as {form:?} with TTL {ttl}", name());
        self.check_entry(port, form, header)
    }
}
