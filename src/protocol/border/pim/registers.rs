//! Register suppression: the flows for which an RP has sent a Register-Stop (RFC 7761 §4.4.1).

use derive_where::derive_where;

use crate::protocol::border::outside::{Pair, Upstream, channel};
use crate::protocol::border::timer_map::TimerMap;
use crate::types::{Family, Time};
use crate::wire::ip::{PIM, Packet};
use crate::wire::pim::{Message, REGISTER_TTL};

/// Register_Probe_Time is Register_Suppression_Time divided by this.
const PROBE_DIVISOR: u32 = 12;

#[derive(Clone, Copy)]
struct Stop<A> {
    rp: A,
    /// Whether a Null-Register awaits its Register-Stop: the Join-Pending state.
    is_probing: bool,
}

#[derive_where(Default)]
pub struct Registers<A: Family>(TimerMap<Pair<A>, Stop<A>>);

impl<A: Family> Registers<A> {
    pub fn is_stopped(&self, flow: Pair<A>) -> bool {
        self.0.contains(flow)
    }

    /// The suppressed flows, each with its RP.
    pub fn stopped(&self) -> impl Iterator<Item = (Pair<A>, A)> {
        self.0.range(..).map(|(flow, stop)| (flow, stop.rp))
    }

    pub fn stop(&mut self, iface: &mut Upstream<A>, flow: Pair<A>, rp: A) {
        if self.0.get(flow).is_none_or(|stop| stop.is_probing) {
            let period = iface.period();
            let at = iface.cx.within(period) + (period / 2 - period / PROBE_DIVISOR);
            self.0.insert(flow, at, Stop { rp, is_probing: false });
        }
    }

    pub fn forget(&mut self, flow: Pair<A>) {
        self.0.remove(flow);
    }

    /// Sends Null-Registers now, since a router that may be the RP has lost its state.
    pub fn probe_now(&mut self, now: Time) {
        let suppressed =
            self.0.range(..).filter(|(_, stop)| !stop.is_probing).map(|(flow, _)| flow);
        suppressed.collect::<Vec<_>>().into_iter().for_each(|flow| self.0.expedite(flow, now));
    }

    pub fn deadline(&self) -> Time {
        self.0.deadline()
    }

    /// Returns the flows that are to be registered again.
    pub fn timeout(&mut self, iface: &mut Upstream<A>, source: A) -> Vec<Pair<A>> {
        let (unanswered, suppressed): (Vec<_>, Vec<_>) =
            self.0.take_due(iface.now()).into_iter().partition(|(_, stop)| stop.is_probing);
        for (flow, Stop { rp, .. }) in suppressed {
            let message = Message::Register { channel: channel(flow), is_null: true };
            let payload = &message.encode();
            let packet =
                Packet { source, destination: rp, protocol: PIM, ttl: REGISTER_TTL, payload };
            iface.send_routed((&message).into(), &packet);
            let expires_at = iface.now() + iface.period() / PROBE_DIVISOR;
            self.0.insert(flow, expires_at, Stop { rp, is_probing: true });
        }
        unanswered.into_iter().map(|(flow, _)| flow).collect()
    }
}
