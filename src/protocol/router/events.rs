//! Hands packets, timers, drop samples and upcalls to the parts that they concern.

use super::Router;
use super::queue::{Review, Task};
use crate::forward::{DropSample, Treatment, Upcall};
use crate::protocol::border::OutsideMessage;
use crate::protocol::env::{Counter, Event, EventKind, Timer};
use crate::protocol::forwarded::{self, RoutedMessage};
use crate::protocol::hosts::msnip::Receivers;
use crate::protocol::link::{self, LinkKind, Origin};
use crate::types::{Channel, Family, IfId, Net, Time, TreeKey};
use crate::wire::cbt::{Message, all_routers, border_group};
use crate::wire::ip::{CBT, IGMP, PIM, Packet};
use crate::wire::mtrace::{self, Trace};
use crate::wire::{Malformed, dvmrp, igmp, pim};

/// How many timers one call serves, so that packets get their turn among 100,000 of them.
const TIMERS_AT_ONCE: usize = 2048;

/// Packets.
impl<A: Family> Router<A> {
    /// Takes a whole IP packet with a control message in it.
    pub fn handle_packet(&mut self, now: Time, id: IfId, bytes: &[u8]) {
        self.shared.now = now;
        if self.shared.links.get(id).is_none()
            || !self.with_links(|links| links.take_rate_token(id))
        {
            return;
        }
        let packet = Packet::<A>::parse(bytes);
        let outcome = packet.and_then(|packet| match packet.protocol {
            // A switch that reflects frames hands us our own.
            IGMP | PIM if packet.source == self.shared.links[id].address => Ok(()),
            // RFC 3810 §5.2.13: a report for switches. The host repeats it once it has an address.
            IGMP if A::IS_V6 && packet.source.is_unspecified() => Ok(()),
            IGMP => match packet.payload.first().filter(|_| !A::IS_V6) {
                Some(&dvmrp::TYPE) => dvmrp::Message::parse(packet.payload)
                    .map(|message| self.receive_dvmrp(id, &packet, message)),
                Some(&(mtrace::REQUEST | mtrace::RESPONSE)) => {
                    Trace::parse(packet.payload).map(|trace| self.receive_trace(id, &packet, trace))
                }
                _ => igmp::Message::parse(packet.payload)
                    .map(|message| self.receive_igmp(id, &packet, message)),
            },
            PIM => pim::Message::parse(packet.payload)
                .map(|message| self.receive_pim(id, &packet, message)),
            CBT => self.receive_cbt(id, &packet, Message::parse(packet.payload)?),
            _ => Err(Malformed::UnknownType),
        });
        if let Err(fault) = outcome {
            let source = A::either(12..16, 8..24);
            let address = bytes.get(source).map(A::read);
            let event = Event { address, ..Event::new(EventKind::Malformed, fault.meaning()) };
            self.shared.journal.count_fault(now, Counter::Malformed(fault), event.on(id));
        }
        self.schedule_link(id);
        self.drain();
        self.purge_timers();
    }

    fn receive_igmp(&mut self, id: IfId, packet: &Packet<A>, message: igmp::Message<A>) {
        let (cx, from) = (&mut self.shared.cx(), packet.source);
        cx.count(Some(id), Counter::Received((&message).into()));
        match (cx.links[id].kind, message) {
            (LinkKind::Outside, message) => {
                self.receive_from_outside(id, packet, OutsideMessage::Igmp(message))
            }
            (LinkKind::Tunnel(_) | LinkKind::Twin(_), _) => {}
            (_, igmp::Message::Msnip(message)) => {
                if self.senders.receive(cx, id, from, &message) {
                    self.reviews.insert(Review::Roles);
                }
            }
            (_, message) => {
                let changes = self.igmp.receive(cx, id, from, message);
                self.queue.extend(changes.into_iter().map(Task::Members));
            }
        }
    }

    fn receive_cbt(
        &mut self,
        id: IfId,
        packet: &Packet<A>,
        message: Message<A>,
    ) -> Result<(), Malformed> {
        if !self.with_links(|links| links.screen(id, packet, &message)) {
            return Ok(());
        }
        let (Packet { source, destination, .. }, link) = (*packet, &self.shared.links[id]);
        let multicast = destination == all_routers();
        // A neighbour's source address may be one that this router has too, such as Docker's.
        let is_ours = self.shared.addresses.contains(destination)
            && (message.is_routed() || link.neighbors.get(destination).is_none());
        let is_for_us = multicast || destination == link.address || is_ours;
        match message {
            Message::Hello { preference } if destination == border_group().address() => {
                let (links, cx) = (self.election_links(), &mut self.shared.cx());
                self.border.receive_hello(cx, links.as_deref(), id, packet, preference);
                self.update_designation();
            }
            _ if message.is_routed() && is_for_us && !multicast => {
                self.receive_routed(Some(id), RoutedMessage { source, destination, message });
            }
            _ if message.is_routed() => forwarded::forward(&mut self.shared.cx(), id, packet),
            _ if is_for_us => {
                let multicast = multicast && !matches!(link.kind, LinkKind::Tunnel(_));
                let from = Origin { link: id, router: source, multicast };
                if self.with_links(|links| links.admit(from, &message)) {
                    // If the sender was down until now, first act on its return.
                    if !matches!(message, Message::Pulse(_)) {
                        self.drain();
                    }
                    return self.receive_from_neighbor(from, message);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn receive_from_neighbor(
        &mut self,
        from: Origin<A>,
        message: Message<A>,
    ) -> Result<(), Malformed> {
        match message {
            Message::Hello { preference } => {
                if self.with_links(|links| links.receive_hello(from, preference)) {
                    self.update_new_router(from);
                }
            }
            Message::Pulse(pulse) => {
                self.with_pulses(|links, digests| links.receive_pulse(from.hop(), *pulse, digests))
            }
            Message::TraceQuery(query) => self.receive_trace_query(from, *query),
            Message::TraceAnswer(part) => {
                self.traces.receive_answer(&mut self.shared.cx(), from, *part)
            }
            Message::Join(join) => self.with_trees(|trees| trees.receive_join(from, join)),
            Message::Ack { tree, .. } => self.with_trees(|trees| trees.receive_ack(from, tree)),
            Message::Quit { tree, child } => {
                self.with_trees(|trees| trees.receive_quit(from, tree, child))
            }
            Message::EchoRequest { .. } => {
                self.with_trees(|trees| trees.receive_echo_request(from))
            }
            Message::EchoReply { trees: keys, .. } => {
                self.with_trees(|trees| trees.receive_echo_reply(from, &keys))
            }
            Message::Flush(keys) => self.with_trees(|trees| trees.receive_flush(from, &keys)),
            Message::FlushAll => self.with_trees(|trees| trees.receive_flush_all(from)),
            Message::TreeList(list) => self.with_trees(|trees| trees.receive_list(from, &list)),
            Message::Bootstrap(_) | Message::Update(_) | Message::Summary(_)
                if !self.is_in_domain() => {}
            Message::Update(update) => {
                self.domain.receive_update(&mut self.shared.cx(), from.hop(), *update)
            }
            Message::Summary(theirs) => {
                self.domain.receive_summary(&mut self.shared.cx(), from.hop(), &theirs)
            }
            Message::Bootstrap(set) => {
                self.with_cores(|cores| cores.receive_bootstrap(from, *set));
                self.reviews.insert(Review::Cores);
            }
            Message::Forwarded(forwarded) => {
                let outcome = self.forwarder.receive(&mut self.shared.cx(), from, *forwarded)?;
                self.queue.extend(outcome.map(Task::Forwarded));
            }
            Message::Receipt(receipt) => {
                let outcome = self.forwarder.receive_receipt(&mut self.shared.cx(), receipt);
                self.queue.extend(outcome.map(Task::Forwarded));
            }
            Message::Advertisement(_)
            | Message::Subscribe(_)
            | Message::Interest(_)
            | Message::Inquiry { .. } => {}
        }
        Ok(())
    }

    /// Tells a router that is new on a link of the trees there, and of the cores if it is plain.
    fn update_new_router(&mut self, router: Origin<A>) {
        self.with_trees(|trees| trees.echo_for_new_router(router));
        if self.cores.view().bsr.is_some()
            && self.with_links(|links| links.take_core_set_turn(router))
        {
            self.with_cores(|cores| cores.send_core_set(router.hop()));
        }
    }

    pub(super) fn receive_routed(&mut self, id: Option<IfId>, routed: RoutedMessage<A>) {
        let RoutedMessage { source, destination, message } = routed;
        let cx = &mut self.shared.cx();
        match message {
            Message::Advertisement(advertisement) => {
                self.with_cores(|cores| cores.receive_advertisement(id, &advertisement));
                self.reviews.insert(Review::Cores);
            }
            Message::Subscribe(subscription) => {
                self.publisher.receive(cx, id, source, destination, &subscription)
            }
            Message::Interest(interest) => {
                let changed = self.subscriptions.receive(cx, self.table.cores(), source, &interest);
                self.queue.push_back(Task::Interest(changed));
            }
            Message::Inquiry { .. } => {}
            other => debug_assert!(!other.is_routed(), "a routed message needs an arm here"),
        }
    }

    /// Takes a sample of a dropped data packet. Some drops show a fault that timers would find late.
    pub fn handle_drop_sample(&mut self, now: Time, sample: DropSample<A>) {
        self.shared.now = now;
        self.with_trees(|trees| trees.take_drop_sample(sample));
        self.drain();
    }

    /// Takes an upcall for a flow that depends on IP-in-IP, that a border watches, or that starts in a mesh.
    pub fn handle_upcall(&mut self, now: Time, upcall: Upcall<A>) {
        self.shared.now = now;
        let Upcall { treatment, source, group } = upcall;
        match treatment {
            Treatment::Gated(id, direction) => {
                let flow = Channel { source, group };
                self.border.upstreams().take_upcall(&mut self.shared.cx(), id, direction, flow);
                self.follow_outside();
            }
            Treatment::Entered => self.note_flow(group, None),
            Treatment::Shared(origin, link) => self.note_flow(group, Some((origin, link))),
            Treatment::Encapsulated | Treatment::Decapsulated | Treatment::Native => {
                if self.encapsulation.take_upcall(&self.shared.cx(), self.table.cores(), upcall) {
                    self.reconcile([TreeKey::Group(group)], "a sender's IP-in-IP does not arrive");
                }
            }
        }
        self.drain();
    }
}

/// Timers.
impl<A: Family> Router<A> {
    /// Acts on timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.shared.now = now;
        let timers = self.config().timers;
        if self.shared.routes.damping.timeout(now, self.forest.is_joining(), &timers) {
            self.follow_routes("a link or neighbour is trusted again", &[Net::default()]);
        }
        self.reviews.extend((self.cores.deadline() <= now).then_some(Review::Cores));
        let (cx, map) = (&mut self.shared.cx(), self.table.cores());
        let unneeded = self.encapsulation.timeout(cx, &mut self.forwarder, map);
        self.follow_encapsulation(unneeded);
        let (changed, messages) = self.subscriptions.timeout(&self.shared.cx(), self.table.cores());
        self.queue.push_back(Task::Interest(changed));
        for routed in messages.into_iter().chain(self.publisher.timeout(now, &timers)) {
            self.send_routed(routed);
        }
        let links = self.election_links();
        self.border.election_timeout(&mut self.shared.cx(), links.as_deref());
        self.update_designation();
        self.border.upstreams().timeout(&mut self.shared.cx());
        self.follow_outside();
        for _ in 0..TIMERS_AT_ONCE {
            self.drain();
            let Some((at, timer)) = self.shared.timer_queue.pop(now) else { break };
            match timer {
                _ if self.scheduled_time(timer) != Some(at) => {}
                Timer::Link(id) => self.link_timeout(id),
                Timer::Tree(key) => self.with_trees(|trees| trees.tree_timeout(key)),
                Timer::Quit(id, key) => self.with_trees(|trees| trees.repeat_quit(id, key)),
                Timer::Membership(id, group) => {
                    let change = self.igmp.membership_timeout(&mut self.shared.cx(), id, group);
                    self.queue.push_back(Task::Members(change));
                }
            }
        }
        self.drain();
        if self.domain.database.deadline() <= now {
            self.refresh_domain();
            self.drain();
        }
        self.purge_timers();
    }

    fn refresh_domain(&mut self) {
        let cx = &mut self.shared.cx();
        let mut facts = self.cores.facts(cx);
        facts.extend(self.border.fact(cx.addresses.own()));
        let was_needed = self.domain.is_needed;
        if self.domain.refresh(cx, facts) {
            self.border.follow_domain(cx, &self.domain);
            self.encapsulation.recheck(cx.now);
            self.update_designation();
            self.reviews.insert(Review::Cores);
            self.reviews
                .extend((was_needed != self.domain.is_needed).then_some(Review::Introductions));
            for id in self.shared.links.ids(|link| !link.neighbors.is_empty()) {
                self.shared.links_mut().confirm_soon(id);
            }
        }
    }

    fn scheduled_time(&self, timer: Timer<A>) -> Option<Time> {
        match timer {
            Timer::Link(id) => self.shared.timer_queue.link_deadline(id),
            Timer::Tree(_) | Timer::Quit(..) => self.forest.scheduled_time(timer),
            Timer::Membership(id, group) => {
                self.igmp.members().get(id, group).map(|membership| membership.scheduled_at)
            }
        }
    }

    /// Churn leaves stale timer entries that lie minutes ahead. This drops them once they are many.
    fn purge_timers(&mut self) {
        let (queue, live) =
            (&self.shared.timer_queue, self.forest.timers() + self.igmp.members().len());
        if queue.len() > live * 2 + 70_000 {
            self.shared.timer_queue = queue.purged(|timer| self.scheduled_time(timer));
        }
    }

    fn link_timeout(&mut self, id: IfId) {
        let now = self.shared.now;
        self.shared.timer_queue.cancel_link(id);
        if self.shared.links[id].twin_until <= now {
            return self.with_links(|links| links.wake_twins());
        }
        self.with_pulses(|links, digests| links.pulse_timeout(id, digests));
        self.with_links(|links| links.election_timeout(id));
        self.with_trees(|trees| trees.upstream_timeout(id));
        if self.with_trees(|trees| trees.downstream_timeout(id))
            || self.shared.links[id].sweep_at <= now
        {
            let forgotten = self.with_links(|links| links.sweep(id));
            self.with_trees(|trees| trees.sweep(id, &forgotten));
            if !forgotten.is_empty() {
                self.queue.push_back(Task::Link(id, link::LinkEvent::NeighborsChanged));
            }
        }
        let cx = &mut self.shared.cx();
        self.igmp.link_timeout(cx, id);
        let (groups, channels) = (self.subscriptions.active(), self.forest.channels());
        let receivers =
            Receivers { now, config: cx.config, members: self.igmp.members(), groups, channels };
        if self.senders.timeout(cx, receivers, id, self.igmp.querier(id).other.is_none()) {
            self.reviews.insert(Review::Roles);
        }
        self.schedule_link(id);
    }

    /// Call this after moving one of a link's deadlines earlier.
    pub(super) fn schedule_link(&mut self, id: IfId) {
        let own = self.shared.links[id].deadline();
        let hosts = self.igmp.deadline(id).min(self.senders.deadline(id));
        self.shared.timer_queue.schedule_link(id, own.min(hosts).min(self.forest.deadline(id)));
    }
}
