//! Carries datagrams through a mesh as its shards would, over paths that take time and may be full.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::forward::{
    Arrival, Arrived, Decision, Header, Sequencer, Spread, Treatment, Upcall, decide,
    decide_labeled,
};
use crate::sim::World;
use crate::sim::plan::RouterId;
use crate::types::{Group, IfId, Time};
use crate::wire::mesh::{Label, Stage};

/// The interface of a machine's programs.
const PROGRAMS: IfId = IfId(0);
/// As in the data plane, a flow causes one upcall in this time.
const UPCALL_PERIOD: Duration = Duration::from_millis(250);
/// A slow line drops what would wait for longer than this.
const MAX_QUEUE: Duration = Duration::from_millis(200);

/// One datagram, and all that became of it.
pub struct Datagram {
    pub sender: RouterId,
    pub group: Group,
    pub sent_at: Time,
    size: u64,
    /// Each copy that a machine has sent to another.
    pub hops: Vec<[RouterId; 2]>,
    /// Each machine whose programs got it, and when.
    pub arrivals: Vec<(RouterId, Time)>,
}

/// A copy at a machine. `index` is its datagram's.
#[derive(Clone, Copy)]
struct LabeledCopy {
    index: usize,
    link: IfId,
    label: Label,
    header: Header,
}

#[derive(Default)]
pub struct Traffic {
    pub datagrams: Vec<Datagram>,
    /// What reaches each machine when. Without a copy, its sequencer's wait ends.
    queue: BTreeMap<(Time, u64), (RouterId, Option<LabeledCopy>)>,
    events: u64,
    sequencers: FxHashMap<RouterId, Sequencer<Ipv4Addr, LabeledCopy>>,
    upcalls: FxHashMap<(RouterId, Upcall), Time>,
    /// Until when each slow line is busy, outward and inward.
    busy_until: FxHashMap<(RouterId, bool), Time>,
}

impl Traffic {
    /// Lets time pass for the datagrams and for the routers.
    pub fn run_for(&mut self, world: &mut World, span: Duration) {
        let end = world.now + span;
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), (id, copy)) = next.remove_entry();
            world.run_for(at - world.now);
            self.arrive(world, id, copy);
        }
        world.run_for(end - world.now);
    }

    /// Has a machine's program send `size` bytes with TTL 1. A size of 0 fits any line.
    pub fn send(&mut self, world: &mut World, sender: RouterId, group: Group, size: u64) {
        let (index, now, (hops, arrivals)) = (self.datagrams.len(), world.now, Default::default());
        self.datagrams.push(Datagram { sender, group, sent_at: now, size, hops, arrivals });
        let Some(table) = world.router(sender).map(|router| router.table()) else { return };
        let (source, arrival) = (world.plan.hosts[sender].address, Arrival::Native(PROGRAMS));
        let header = Header { source, group, ttl: 1 }.lifted(table, arrival);
        let decision = decide(table, arrival, &header);
        let mut upcalls = Vec::from_iter(Upcall::for_packet(table, arrival, &header, &decision));
        let (number, is_due) =
            self.sequencers.entry(sender).or_default().number(now, header.channel(), 1);
        upcalls.extend((is_due && table.has_moved(group)).then_some(Upcall {
            treatment: Treatment::Entered,
            source,
            group,
        }));
        if let Decision::Mesh(spread) = decision {
            let label = Label::new(spread.origin, Stage::Shared, number);
            let copy = LabeledCopy { index, link: PROGRAMS, label, header };
            self.hand_on(world, sender, copy, &spread);
            spread.shared.iter().for_each(|link| self.transmit(world, sender, *link, copy));
        }
        self.report(world, sender, upcalls);
    }

    fn report(&mut self, world: &mut World, id: RouterId, upcalls: Vec<Upcall>) {
        for upcall in upcalls {
            let next_at = self.upcalls.entry((id, upcall)).or_default();
            if *next_at <= world.now {
                *next_at = world.now + UPCALL_PERIOD;
                world.with_router(id, |router, now| router.handle_upcall(now, upcall));
            }
        }
    }

    fn spread_of(world: &World, id: RouterId, copy: &LabeledCopy) -> Option<Spread<Ipv4Addr>> {
        match decide_labeled(world.router(id)?.table(), (copy.link, copy.label), &copy.header) {
            Decision::Mesh(spread) => Some(spread),
            _ => None,
        }
    }

    fn arrive(&mut self, world: &mut World, id: RouterId, copy: Option<LabeledCopy>) {
        let (now, mut ready, mut upcalls) = (world.now, Vec::new(), Vec::new());
        let Some(table) = world.router(id).map(|router| router.table()) else { return };
        let sequencer = self.sequencers.entry(id).or_default();
        let deadline = sequencer.deadline();
        sequencer.expire(now, &mut ready);
        let mut shared = Vec::new();
        if let Some(copy @ LabeledCopy { link, label, header, .. }) = copy {
            let decision = decide_labeled(table, (link, label), &header);
            upcalls.extend(Upcall::for_labeled(table, (link, label), &header, &decision));
            if let Decision::Mesh(spread) = &decision {
                let onward = label.passed_on(false).map(|label| LabeledCopy { label, ..copy });
                shared.extend(spread.shared.iter().filter_map(|link| Some((*link, onward?))));
                let (channel, holes) = (header.channel(), Default::default());
                let arrived = Arrived { channel, link, label, holes, spread };
                match () {
                    _ if spread.outputs.is_empty() => {}
                    _ if sequencer.admit(now, &arrived, 1) => ready.push(copy),
                    _ => _ = sequencer.offer(now, &arrived, (1, || copy), &mut ready),
                }
            }
        }
        if let Some(at) =
            Some(sequencer.deadline()).filter(|at| ![deadline, Time::NEVER].contains(at))
        {
            self.schedule(at, id, None);
        }
        shared.into_iter().for_each(|(link, copy)| self.transmit(world, id, link, copy));
        for copy in ready {
            Self::spread_of(world, id, &copy)
                .inspect(|spread| self.hand_on(world, id, copy, spread));
        }
        self.report(world, id, upcalls);
    }

    /// Gives a datagram whose turn has come to the programs, and to the children on the source tree.
    fn hand_on(
        &mut self,
        world: &mut World,
        id: RouterId,
        copy: LabeledCopy,
        spread: &Spread<Ipv4Addr>,
    ) {
        let label = Label::new(spread.origin, spread.stage, copy.label.number);
        for &link in &spread.outputs {
            match link {
                PROGRAMS => self.datagrams[copy.index].arrivals.push((id, world.now)),
                _ => self.transmit(world, id, link, LabeledCopy { label, ..copy }),
            }
        }
    }

    fn transmit(&mut self, world: &mut World, from: RouterId, link: IfId, copy: LabeledCopy) {
        let Some((to, link)) = world.cross(from, link) else { return };
        let (datagram, network) = (&mut self.datagrams[copy.index], &world.underlay.network);
        datagram.hops.push([from, to]);
        let mut at = world.now;
        for (id, is_inward) in [(from, false), (to, true)] {
            at = if is_inward { at + network.delay(from, to) } else { at };
            if let Some(rate) = network.sockets[id].rate.filter(|_| datagram.size > 0) {
                let busy_until = self.busy_until.entry((id, is_inward)).or_default();
                if *busy_until > at + MAX_QUEUE {
                    return;
                }
                at = at.max(*busy_until) + Duration::from_micros(datagram.size * 8_000_000 / rate);
                *busy_until = at;
            }
        }
        self.schedule(at, to, Some(LabeledCopy { link, ..copy }));
    }

    fn schedule(&mut self, at: Time, id: RouterId, copy: Option<LabeledCopy>) {
        self.events += 1;
        self.queue.insert((at, self.events), (id, copy));
    }
}
