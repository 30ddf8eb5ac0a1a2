//! Lets a router go on from what an earlier one on this machine knew, without the waits of a start.

use super::Router;
use super::queue::Task;
use crate::protocol::link::LinkKind;
use crate::types::{Family, IfId, Time};
use crate::wire::igmp::Record;

impl<A: Family> Router<A> {
    /// Whether this router is a link's DR, and knows of no other router there.
    pub fn is_alone_on(&self, id: IfId) -> bool {
        self.shared.links.get(id).is_some_and(|link| link.is_dr() && link.neighbors.is_empty())
    }

    /// Gives a link that has just come up its hosts' memberships. Where the router `was_alone`, it is
    /// the DR at once: if another has come since, the first HELLOs settle that.
    pub fn resume_link(
        &mut self,
        now: Time,
        id: IfId,
        was_alone: bool,
        members: impl Iterator<Item = Record<A>>,
    ) {
        self.shared.now = now;
        let Some(link) = self.shared.links.get(id) else { return };
        let (has_hosts, elects) = (link.has_hosts(), link.kind == LinkKind::Shared);
        if was_alone && elects {
            self.with_links(|links| links.win_election(id));
            self.schedule_link(id);
        }
        for record in members.filter(|_| has_hosts) {
            let change = self.igmp.resume(&mut self.shared.cx(), id, &record);
            self.queue.extend(change.map(Task::Members));
        }
        self.drain();
    }

    /// Says whether the earlier router was the BSR. If so, this one need not listen for a better one.
    pub fn resume_as_bsr(&mut self, was_bsr: bool) {
        self.cores.set_was_bsr(was_bsr);
    }
}
