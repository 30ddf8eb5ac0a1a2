//! Hands packets, timers and samples of data to their parts, and each part's news to the others.

use super::Router;
use crate::forward::{Change, Notice, Sighting, Treatment};
use crate::protocol::border::Heard;
use crate::protocol::cores::{self, Discovering};
use crate::protocol::env::{Counter, Event, EventKind, Timer};
use crate::protocol::hosts::Changed;
use crate::protocol::hosts::msnip::Audience;
use crate::protocol::link::{self, LinkKind, LinksMut, Origin};
use crate::protocol::relays::{self, Letter, Outcome};
use crate::protocol::tree::{self, Demand, Trees};
use crate::types::{Channel, Core, Family, Group, IfId, Time, TreeKey};
use crate::wire::cbt::{ALL_CBT_ROUTERS, Message, border_group};
use crate::wire::ip::{CBT, IGMP, PIM, Packet};
use crate::wire::mtrace::{self, Trace};
use crate::wire::{Malformed, dvmrp, igmp, pim};

/// How many timers one call serves, so that packets get their turn among 100,000 of them.
const TIMERS_AT_ONCE: usize = 2048;

/// Packets.
impl<A: Family> Router<A> {
    /// Takes a whole IP packet with a control message in it.
    pub fn handle_packet(&mut self, now: Time, id: IfId, bytes: &[u8]) {
        self.ground.now = now;
        if self.ground.links.get(id).is_none() || !self.with_links(|links| links.has_allowance(id))
        {
            return;
        }
        let packet = Packet::<A>::parse(bytes);
        let outcome = packet.and_then(|packet| match packet.protocol {
            // A switch that reflects frames hands us our own.
            IGMP | PIM if packet.source == self.ground.links[id].address => Ok(()),
            // RFC 3810 §5.2.13: it is for switches, and the host repeats it once it has an address.
            IGMP if A::IS_V6 && packet.source.is_unspecified() => Ok(()),
            IGMP => match packet.payload.first().filter(|_| !A::IS_V6) {
                Some(&dvmrp::TYPE) => dvmrp::Message::parse(packet.payload)
                    .map(|one| self.receive_dvmrp(id, &packet, one)),
                Some(&(mtrace::REQUEST | mtrace::RESPONSE)) => {
                    Trace::parse(packet.payload).map(|one| self.receive_trace(id, &packet, one))
                }
                _ => igmp::Message::parse(packet.payload)
                    .map(|one| self.receive_igmp(id, &packet, one)),
            },
            PIM => {
                pim::Message::parse(packet.payload).map(|one| self.receive_pim(id, &packet, one))
            }
            CBT => self.receive_cbt(id, &packet, Message::parse(packet.payload)?),
            _ => Err(Malformed::UnknownType),
        });
        if let Err(fault) = outcome {
            let source = A::either(12..16, 8..24);
            let address = bytes.get(source).map(A::read);
            let event = Event { address, ..Event::new(EventKind::Malformed, fault.meaning()) };
            self.ground.journal.count_fault(now, Counter::Malformed(fault), event.on(id));
        }
        self.book_link(id);
        self.purge_agenda();
    }

    fn receive_igmp(&mut self, id: IfId, packet: &Packet<A>, message: igmp::Message<A>) {
        let (cx, from) = (&mut self.ground.cx(), packet.source);
        cx.count(Some(id), Counter::Received((&message).into()));
        match (cx.links[id].kind, message) {
            (LinkKind::Outside, message) => {
                self.receive_from_outside(id, packet, Heard::Igmp(message))
            }
            (LinkKind::Tunnel(_) | LinkKind::Twin(_), _) => {}
            (_, igmp::Message::Msnip(message)) => {
                if self.senders.receive(cx, id, from, &message) {
                    self.update_subscriptions();
                }
            }
            (_, message) => {
                let changes = self.igmp.receive(cx, id, from, message);
                self.follow_members(changes);
            }
        }
    }

    fn receive_cbt(
        &mut self,
        id: IfId,
        packet: &Packet<A>,
        message: Message<A>,
    ) -> Result<(), Malformed> {
        if !self.with_links(|links| links.hears(id, packet, &message)) {
            return Ok(());
        }
        let (Packet { source, destination, .. }, link) = (*packet, &self.ground.links[id]);
        let multicast = destination == ALL_CBT_ROUTERS.get::<A>();
        // A neighbour may speak from an address that this router has too, such as Docker's.
        let is_ours = self.ground.addresses.contains(destination)
            && (message.is_routed() || link.neighbors.get(destination).is_none());
        let is_for_us = multicast || destination == link.address || is_ours;
        match message {
            Message::Hello { preference } if destination == border_group().address() => {
                let (tree, cx) = (self.ballot(), &mut self.ground.cx());
                self.border.receive_hello(cx, tree.as_deref(), id, packet, preference);
                self.update_designation();
            }
            _ if message.is_routed() && is_for_us && !multicast => {
                self.receive_letter(Some(id), Letter { source, destination, message });
            }
            _ if message.is_routed() => relays::forward(&mut self.ground.cx(), id, packet),
            _ if is_for_us => {
                let multicast = multicast && !matches!(link.kind, LinkKind::Tunnel(_));
                let from = Origin { link: id, router: source, multicast };
                if self.with_links(|links| links.admit(from, &message)) {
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
                    self.welcome(from);
                }
            }
            Message::Pulse(pulse) => self.with_links(|links| links.receive_pulse(from, pulse)),
            Message::TraceQuery(query) => self.receive_trace_query(from, *query),
            Message::TraceAnswer(part) => {
                self.traces.receive_answer(&mut self.ground.cx(), from, *part)
            }
            Message::Roll(roll) => self.receive_roll(from, *roll),
            Message::Introduction(new) => {
                self.with_links(|links| links.receive_introduction(from, new))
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
            // A mesh chooses its cores itself.
            Message::Bootstrap(_) | Message::Standing(_) | Message::Scout(_)
                if self.config().mesh.is_some() => {}
            Message::Bootstrap(set) => self.with_cores(|cores| cores.receive_bootstrap(from, *set)),
            Message::Standing(one) => self.with_cores(|cores| cores.receive_standing(from, *one)),
            Message::Scout(scout) => self.with_cores(|cores| cores.receive_scout(*scout)),
            Message::Relay(relay) => {
                let outcome = self.relays.receive(&mut self.ground.cx(), from, *relay)?;
                self.follow_relay(outcome);
            }
            Message::Receipt(receipt) => {
                let outcome = self.relays.receive_receipt(&mut self.ground.cx(), receipt);
                self.follow_relay(outcome);
            }
            Message::Advertisement(_)
            | Message::Subscribe(_)
            | Message::Interest(_)
            | Message::Inquiry { .. } => {}
        }
        Ok(())
    }

    fn receive_letter(
        &mut self,
        id: Option<IfId>,
        Letter { source, destination, message }: Letter<A>,
    ) {
        let cx = &mut self.ground.cx();
        match message {
            Message::Advertisement(one) => {
                self.with_cores(|cores| cores.receive_advertisement(id, &one))
            }
            Message::Subscribe(one) => self.publisher.receive(cx, id, source, destination, &one),
            Message::Interest(one) => {
                let changed = self.subscriptions.receive(cx, self.table.cores(), source, &one);
                self.follow_interest(changed);
            }
            Message::Inquiry { .. } => {}
            other => debug_assert!(!other.is_routed(), "a routed message needs an arm here"),
        }
    }

    /// Takes a sample of a dropped data packet. Some drops show a fault that timers would find late.
    pub fn handle_notice(&mut self, now: Time, notice: Notice<A>) {
        self.ground.now = now;
        self.with_trees(|trees| trees.take_notice(notice));
    }

    /// Takes a sample of a flow that depends on IP-in-IP, or that a border watches.
    pub fn handle_sighting(&mut self, now: Time, sighting: Sighting<A>) {
        self.ground.now = now;
        if let Sighting { treatment: Treatment::Gated(id, way), source, group } = sighting {
            self.border.upstreams().sight(
                &mut self.ground.cx(),
                id,
                way,
                Channel { source, group },
            );
            self.follow_outside();
        } else if self.encapsulation.sight(&self.ground.cx(), self.table.cores(), sighting) {
            self.reconcile([TreeKey::Group(sighting.group)], "a sender's IP-in-IP does not arrive");
        }
    }
}

/// Timers.
impl<A: Family> Router<A> {
    /// Acts on timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.ground.now = now;
        self.liveness_timeout();
        self.with_cores(|cores| cores.standings_timeout());
        let (cx, map) = (&mut self.ground.cx(), self.table.cores());
        let unneeded = self.encapsulation.timeout(cx, &mut self.relays, map);
        self.follow_encapsulation(unneeded);
        self.with_cores(|cores| cores.bootstrap_timeout());
        let (changed, letters) = self.subscriptions.timeout(&self.ground.cx(), self.table.cores());
        self.follow_interest(changed);
        self.send_letters(letters);
        let letters = self.publisher.timeout(now, &self.ground.config.timers);
        self.send_letters(letters);
        let tree = self.ballot();
        self.border.election_timeout(&mut self.ground.cx(), tree.as_deref());
        self.update_designation();
        self.border.upstreams().timeout(&mut self.ground.cx());
        self.follow_outside();
        for _ in 0..TIMERS_AT_ONCE {
            let Some((at, timer)) = self.ground.agenda.pop(now) else { break };
            match timer {
                _ if self.booking(timer) != Some(at) => {}
                Timer::Link(id) => self.link_timeout(id),
                Timer::Tree(key) => self.with_trees(|trees| trees.tree_timeout(key)),
                Timer::Quit(id, key) => self.with_trees(|trees| trees.repeat_quit(id, key)),
                Timer::Membership(id, group) => {
                    let change = self.igmp.membership_timeout(&mut self.ground.cx(), id, group);
                    self.follow_members([change]);
                }
            }
        }
        self.purge_agenda();
    }

    fn booking(&self, timer: Timer<A>) -> Option<Time> {
        match timer {
            Timer::Link(id) => self.ground.agenda.link_booking(id),
            Timer::Tree(_) | Timer::Quit(..) => self.forest.booking(timer),
            Timer::Membership(id, group) => {
                self.igmp.members().get(id, group).map(|one| one.booked)
            }
        }
    }

    /// Churn leaves stale entries that lie minutes ahead. This keeps them in proportion.
    fn purge_agenda(&mut self) {
        if self.ground.agenda.len()
            > (self.forest.timers() + self.igmp.members().len()) * 2 + 70_000
        {
            self.ground.agenda = self.ground.agenda.purged(|timer| self.booking(timer));
        }
    }

    fn link_timeout(&mut self, id: IfId) {
        let now = self.ground.now;
        self.ground.agenda.unbook_link(id);
        if self.ground.links[id].twin_until <= now {
            return self.with_links(|links| links.wake_twins());
        }
        if self.introductions.deadline(id) <= now {
            self.introduce(id);
        }
        self.with_links(|links| links.pulse_timeout(id));
        self.with_links(|links| links.election_timeout(id));
        self.with_trees(|trees| trees.upstream_timeout(id));
        if self.with_trees(|trees| trees.downstream_timeout(id))
            || self.ground.links[id].sweep_at <= now
        {
            let forgotten = self.with_links(|links| links.sweep(id));
            self.with_trees(|trees| trees.sweep(id, &forgotten));
            if !forgotten.is_empty() {
                self.follow_neighbors(id);
            }
        }
        let cx = &mut self.ground.cx();
        self.igmp.link_timeout(cx, id);
        let (groups, channels) = (self.subscriptions.active(), self.forest.channels());
        let audience =
            Audience { now, config: cx.config, members: self.igmp.members(), groups, channels };
        if self.senders.timeout(cx, audience, id, self.igmp.querier(id).other.is_none()) {
            self.update_subscriptions();
        }
        self.book_link(id);
    }

    /// Call this after moving one of a link's deadlines earlier.
    pub(super) fn book_link(&mut self, id: IfId) {
        let own = self.ground.links[id].deadline().min(self.introductions.deadline(id));
        let hosts = self.igmp.deadline(id).min(self.senders.deadline(id));
        self.ground.agenda.book_link(id, own.min(hosts).min(self.forest.deadline(id)));
    }
}

/// News. Each `with_*` lends a part what it needs, and passes on what has happened in it.
impl<A: Family> Router<A> {
    pub(super) fn with_links<T>(&mut self, act: impl FnOnce(&mut LinksMut<A>) -> T) -> T {
        let mut links = self.ground.links_mut();
        let result = act(&mut links);
        links.finish().into_iter().for_each(|(id, news)| self.follow_link(id, news));
        result
    }

    fn follow_link(&mut self, id: IfId, news: link::News<A>) {
        let now = self.ground.now;
        match news {
            link::News::Designated(concerns_us) => {
                if concerns_us {
                    self.publish_link(id);
                    self.review_introduction(id);
                    let keys = self.igmp.members().trees_on(self.config(), id);
                    self.reconcile(keys, "the link's DR changed");
                }
                self.with_trees(|trees| trees.retry_joins_on(id));
            }
            link::News::Doubt => self.introductions.ask(&mut self.ground.cx(), id),
            link::News::Unheard => self.introductions.repeat(now, id),
            link::News::Introduced(is_new) => {
                self.introductions.watch(&self.ground.cx(), id);
                if is_new {
                    self.introductions.repeat(now, id);
                    self.cores.greet(now);
                }
            }
            link::News::Found(router) => self.follow_return((id, Some(router))),
            link::News::Met(router) => self.follow_meeting(id, router),
            link::News::Lost(router) => self.follow_loss(id, router),
            link::News::Neighbors => self.follow_neighbors(id),
            link::News::Renamed(old, new) => {
                self.igmp.rename(id, old, new);
                self.with_trees(|trees| trees.rename(id, old, new));
            }
            link::News::Readdressed(old) => self.follow_address(id, old),
            link::News::Reopen(opening) => self.reopen(id, opening),
        }
    }

    pub(super) fn with_trees<T>(&mut self, act: impl FnOnce(&mut Trees<A>) -> T) -> T {
        let (members, border, encapsulation) =
            (self.igmp.members(), &self.border, &self.encapsulation);
        let demand = Demand { members, border, encapsulation, fixtures: &self.fixtures };
        let mut trees = self.forest.lend(self.ground.cx(), demand, &mut self.table);
        let result = act(&mut trees);
        trees.finish().into_iter().for_each(|news| self.follow_tree(news));
        result
    }

    fn follow_tree(&mut self, news: tree::News<A>) {
        let cx = &mut self.ground.cx();
        match news {
            tree::News::Group { group, core, is_root, has_moved } => {
                // A tree that moves to another core has not lost its members.
                self.publisher.set_rooted(core, group, is_root, !has_moved);
            }
            tree::News::Channel { channel, link, is_root, is_first } => {
                self.senders.tell(cx, TreeKey::Channel(channel), Some(link));
                self.border.tell_of_channel(cx, link, channel, is_root);
                if is_first {
                    self.review_introduction(link);
                }
            }
            tree::News::Wildcard(core) => self.subscriptions.renew(cx, core),
            tree::News::Doubt(id) => self.introductions.ask(cx, id),
            tree::News::Loop(id) => self.with_links(|links| links.assert_dr(id)),
        }
    }

    pub(super) fn reconcile(
        &mut self,
        keys: impl IntoIterator<Item = TreeKey<A>>,
        cause: &'static str,
    ) {
        self.with_trees(|trees| keys.into_iter().for_each(|key| trees.reconcile(key, cause)));
    }

    pub(super) fn with_cores(&mut self, act: impl FnOnce(&mut Discovering<A>)) {
        let mut cores = self.cores.lend(self.ground.cx(), &mut self.relays);
        act(&mut cores);
        for news in cores.finish() {
            match news {
                cores::News::Set => self.update_cores(),
                cores::News::Objections => self.choose_own_address(),
                cores::News::Candidates => self.review_introductions(),
                cores::News::Restarted(core) => {
                    self.subscriptions.renew(&self.ground.cx(), Core(core))
                }
                cores::News::Sent(outcome) => self.follow_relay(Some(outcome)),
            }
        }
    }

    pub(super) fn follow_members(&mut self, changes: impl IntoIterator<Item = Changed<A>>) {
        for Changed { link, group, cause, trees, for_senders } in changes {
            if let Some(has_members) = for_senders {
                self.senders.tell_near(&mut self.ground.cx(), link, group, has_members);
            }
            self.reconcile(trees, cause);
        }
    }

    /// These groups have gained their first member in the domain, or lost their last.
    pub(super) fn follow_interest(&mut self, groups: Vec<Group<A>>) {
        let cx = &mut self.ground.cx();
        for group in groups {
            let is_wanted = self.subscriptions.active().contains(&group);
            self.senders.tell(cx, TreeKey::Group(group), None);
            self.border.tell_outside(cx, TreeKey::Group(group), is_wanted);
        }
    }

    fn follow_encapsulation(&mut self, unneeded: Vec<Group<A>>) {
        if self.encapsulation.watches_senders() != self.table.watches_senders() {
            self.table.apply(Change::WatchSenders(self.encapsulation.watches_senders()));
        }
        self.reconcile(unneeded.into_iter().map(TreeKey::Group), "no sender needs the tree");
    }

    fn send_letters(&mut self, letters: Vec<Letter<A>>) {
        for letter in letters {
            let outcome = self.relays.send(&mut self.ground.cx(), letter);
            self.follow_relay(outcome);
        }
    }

    fn follow_relay(&mut self, outcome: Option<Outcome<A>>) {
        let cx = &mut self.ground.cx();
        match outcome {
            Some(Outcome::Arrived(id, letter)) => self.receive_letter(id, letter),
            Some(Outcome::Inquiry(nonce, sender)) => {
                let verdict = self.encapsulation.verdict_on(cx, sender);
                let outcome = self.relays.answer(cx, nonce, verdict);
                self.follow_relay(outcome);
            }
            Some(Outcome::Receipt(receipt)) => {
                let unneeded = self.encapsulation.take_receipt(cx, self.table.cores(), receipt);
                self.follow_encapsulation(unneeded);
            }
            Some(Outcome::Left(id)) => self.introductions.ask(cx, id),
            None => {}
        }
    }
}
