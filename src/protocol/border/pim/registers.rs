//! The flows that an RP has asked not to be sent in Registers (RFC 7761 §4.4.1).

use derive_where::derive_where;

use crate::protocol::border::outside::{Pair, Post, channel};
use crate::protocol::border::timed::Timed;
use crate::types::{Family, Time};
use crate::wire::ip::{PIM, Packet};
use crate::wire::pim::{Message, REGISTER_TTL};

/// Register_Probe_Time is this part of Register_Suppression_Time.
const PROBE_SHARE: u32 = 12;

struct Stop<A> {
    rp: A,
    /// Whether a Null-Register has asked if the stop still holds.
    is_probing: bool,
}

#[derive_where(Default)]
pub struct Registers<A: Family>(Timed<Pair<A>, Stop<A>>);

impl<A: Family> Registers<A> {
    pub fn is_stopped(&self, flow: Pair<A>) -> bool {
        self.0.get(flow).is_some()
    }

    /// Each with its RP.
    pub fn all(&self) -> impl Iterator<Item = (Pair<A>, A)> {
        self.0.range(..).map(|(flow, stop)| (flow, stop.rp))
    }

    pub fn stop(&mut self, post: &mut Post<A>, flow: Pair<A>, rp: A) {
        if self.0.get(flow).is_none_or(|stop| stop.is_probing) {
            let period = post.period();
            let at = post.cx.within(period) + (period / 2 - period / PROBE_SHARE);
            self.0.insert(flow, at, Stop { rp, is_probing: false });
        }
    }

    pub fn forget(&mut self, flow: Pair<A>) {
        self.0.remove(flow);
    }

    /// Asks again now, since a router that may be the RP has lost its state.
    pub fn doubt(&mut self, now: Time) {
        let resting = self.0.range(..).filter(|(_, stop)| !stop.is_probing).map(|(flow, _)| flow);
        resting.collect::<Vec<_>>().into_iter().for_each(|flow| self.0.hasten(flow, now));
    }

    pub fn deadline(&self) -> Time {
        self.0.deadline()
    }

    /// Returns the flows that are to be registered again.
    pub fn timeout(&mut self, post: &mut Post<A>, source: A) -> Vec<Pair<A>> {
        let (unanswered, resting): (Vec<_>, Vec<_>) =
            self.0.take_due(post.now()).into_iter().partition(|(_, stop)| stop.is_probing);
        for (flow, Stop { rp, .. }) in resting {
            let message = Message::Register { channel: channel(flow), is_null: true };
            let payload = &message.encode();
            let packet =
                Packet { source, destination: rp, protocol: PIM, ttl: REGISTER_TTL, payload };
            post.send_far((&message).into(), &packet);
            self.0.insert(
                flow,
                post.now() + post.period() / PROBE_SHARE,
                Stop { rp, is_probing: true },
            );
        }
        unanswered.into_iter().map(|(flow, _)| flow).collect()
    }
}
