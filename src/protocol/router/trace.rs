//! The router's interface for `cbtd trace`: sending queries, and answering those of other routers.

use super::Router;
use crate::protocol::link::Origin;
use crate::protocol::traces::{Ticket, TraceRequest, Traces};
use crate::types::{Family, Group, RouterId, Time, TreeKey};
use crate::wire::trace::Query;

impl<A: Family> Router<A> {
    /// The core that this router maps a group to, and the core that the group's tree leads to.
    fn cores_for(&self, group: Group<A>) -> Vec<A> {
        let followed = self.tree(TreeKey::Group(group)).and_then(|tree| tree.target);
        self.table.core_of(group).map(|core| core.0).into_iter().chain(followed).collect()
    }

    pub(super) fn receive_trace_query(&mut self, from: Origin<A>, query: Query<A>) {
        let cores = self.cores_for(query.group);
        self.traces.receive_query(&mut self.shared.cx(), from, query, &cores);
    }

    /// Queries the router at the end of the query's path. Returns the nonce that the answer will have, if the
    /// query could be sent.
    pub fn ask(&mut self, now: Time, query: Query<A>) -> Option<u32> {
        self.shared.now = now;
        let cores = self.cores_for(query.group);
        self.traces.pass_on(&mut self.shared.cx(), query, &cores, None)
    }

    /// The next answer to [`ask`](Self::ask), with its nonce.
    pub fn poll_answer(&mut self) -> Option<(u32, Vec<u8>)> {
        self.traces.poll_answered()
    }

    /// The next trace query from another router.
    pub fn poll_question(&mut self) -> Option<TraceRequest<A>> {
        self.traces.poll_asked()
    }

    /// Answers a query from [`poll_question`](Self::poll_question).
    pub fn answer(&mut self, now: Time, ticket: Ticket<A>, text: &[u8]) {
        self.shared.now = now;
        Traces::answer(&mut self.shared.cx(), ticket, text);
    }

    /// The router's id, which it draws at random when it starts.
    pub fn id(&self) -> RouterId {
        self.shared.id
    }
}
