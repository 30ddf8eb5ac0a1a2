//! One seeded mesh: its start, rounds of faults, and what must hold after each.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::network::Network;
use super::traffic::{Datagram, Traffic};
use crate::config::Profile;
use crate::forward::Table;
use crate::protocol::LocalJoin;
use crate::sim::check::require;
use crate::sim::{Journey, Outcome, Plan, REPAIR, SegmentKind, Size, Violation, World};
use crate::types::{Address, Group};
use crate::wire::mesh::{Key, Keys};

pub(super) const SECOND: Duration = Duration::from_secs(1);
/// How long a mesh may take to settle after a fault that hits many machines at once.
const SETTLE_LIMIT: Duration = Duration::from_secs(60);
const ROUNDS: usize = 5;
const LARGE_ROUNDS: usize = 3;
/// What an idle machine behind NAT may send and receive in a second, in bytes.
const IDLE_RATE: u64 = 300;
/// Up to this many machines, every one sends, and sessions have keys.
pub(super) const SMALL: usize = 16;

/// A group, or a channel from one machine.
pub(super) struct Stream {
    pub group: Group,
    pub source: Option<usize>,
    pub members: BTreeSet<usize>,
}

pub(super) struct Run {
    pub world: World,
    pub traffic: Traffic,
    /// Sorted by group.
    pub streams: Vec<Stream>,
    pub rng: Rng,
    /// How many machines have no NAT before them. They come first.
    open: usize,
    pub faults: usize,
}

/// Runs one seed. The trace is empty unless it `is_traced`.
pub fn execute(seed: u64, size: Size, is_traced: bool) -> Outcome {
    let mut run = draw(seed, size, is_traced);
    let outcome = Violation::catching(|| run.play());
    run.world.packets = run.world.underlay.datagrams;
    run.world.conclude(run.faults, outcome)
}

/// What happens to a small mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MeshFault {
    /// All machines start.
    Start,
    /// A core stops and starts again.
    Restart,
    /// Nothing passes between a core and another machine any more.
    LinkLoss,
    /// A core dies.
    CoreDeath,
}

/// Loses the datagram with this number after an event, and checks that all is delivered in time.
/// Returns how many datagrams there were until then.
pub fn mesh_without_datagram(event: MeshFault, lost: u64) -> Result<u64, Violation> {
    let mut run = draw(1, Size { routers: Some(4), groups: Some(3) }, false);
    run.world.underlay.keys = Keys::default();
    run.world
        .nodes
        .iter_mut()
        .flat_map(|node| &mut node.config.mesh)
        .for_each(|mesh| mesh.transit = true);
    run.streams.iter_mut().for_each(|stream| stream.members.extend(0..4));
    run.world.underlay.lost = (event == MeshFault::Start).then_some(lost);
    (0..4).for_each(|id| run.start(id));
    run.check_after(REPAIR)?;
    if event == MeshFault::Start {
        return Ok(run.world.underlay.datagrams);
    }
    let (core, before) = (run.cores()[0], run.world.underlay.datagrams);
    run.world.underlay.lost = before.checked_add(lost);
    match event {
        MeshFault::LinkLoss => run.world.underlay.network.cut = Some([core, 3]),
        _ => run.world.stop_machine(core, event == MeshFault::Restart),
    }
    if event == MeshFault::Restart {
        run.start(core);
    }
    run.check_after(REPAIR).map(|()| run.world.underlay.datagrams - before)
}

fn draw(seed: u64, size: Size, is_traced: bool) -> Run {
    let mut rng = Rng::with_seed(seed);
    let count = size.routers.unwrap_or_else(|| rng.usize(2..=SMALL)).max(2);
    let open = rng.usize(2..=count);
    let streams = (0..size.groups.unwrap_or(6) as u32).map(|number| {
        let source = (number % 3 == 0).then(|| rng.usize(..count));
        let group =
            Group::v4((if source.is_some() { 0xe801_0000 } else { 0xef01_0000 } + number).into());
        let share = rng.f32();
        Stream { group, source, members: (0..count).filter(|_| rng.f32() < share).collect() }
    });
    let mut streams: Vec<_> = streams.collect();
    streams.sort_by_key(|stream| stream.group);
    let keys = (count <= SMALL).then(|| Keys::parse(&Key::new([7; 32]).reveal()).ok()).flatten();
    let (network, seeds) = (Network::draw(&mut rng, count, open), rng.usize(1..=open.min(3)));
    // Each machine's programs are the one host of its first link, and send with TTL 1.
    let mut plan = Plan::new(Profile::Mesh, count);
    plan.configure_all("mesh: {plaintext: true}");
    plan.groups = streams.iter().map(|stream| stream.group).collect();
    plan.limited = plan.groups.clone();
    for id in 0..count {
        let link = plan.link(SegmentKind::Shared, &[id]);
        plan.host(link);
        plan.hosts[id].limited_ttl = 1;
        plan.ports[id].settings.push("type: local".into());
    }
    let mut world = World::idle(plan, rng.u64(..), is_traced);
    (world.underlay.network, world.underlay.seeds) = (network, seeds);
    world.underlay.keys = keys.unwrap_or_default();
    for id in 2..count {
        world.nodes[id].config.mesh.iter_mut().for_each(|mesh| mesh.transit = rng.u8(..8) > 0);
    }
    let mut run = Run { world, traffic: Traffic::default(), streams, rng, open, faults: 0 };
    run.log(format!(
        "{count} machines, of which the first {open} have no NAT and the first {seeds} are seeds"
    ));
    run
}

impl Run {
    pub fn log(&mut self, what: String) {
        self.world.note('!', |_| what);
    }

    pub fn start(&mut self, id: usize) {
        self.world.start_machine(id);
        self.configure(id);
    }

    pub fn configure(&mut self, id: usize) {
        let World { plan, underlay, .. } = &mut self.world;
        for (host, socket) in plan.hosts.iter_mut().zip(&underlay.network.sockets) {
            host.address = Address::of(socket.address).expect("the network is IPv4");
        }
        let joins =
            self.streams.iter().filter(|stream| stream.members.contains(&id)).map(|stream| {
                let sources =
                    stream.source.iter().map(|source| plan.hosts[*source].address).collect();
                LocalJoin { group: stream.group, is_any: stream.source.is_none(), sources }
            });
        let joins = joins.collect();
        self.world.configure_machine(id, joins);
    }

    pub fn count(&self) -> usize {
        self.world.nodes.len()
    }

    pub fn run_for(&mut self, span: Duration) {
        self.traffic.run_for(&mut self.world, span);
    }

    pub fn is_transit(&self, id: usize) -> bool {
        self.world.nodes[id].config.mesh.as_ref().is_some_and(|mesh| mesh.transit)
    }

    /// Whether a machine can pass data on to any other.
    pub fn is_open_transit(&self, id: usize) -> bool {
        id < self.open && self.is_transit(id)
    }

    fn play(&mut self) -> Result<(), Violation> {
        let mut order: Vec<_> = (0..self.count()).collect();
        self.rng.shuffle(&mut order);
        let pause = self.rng.u32(1..8) * SECOND / order.len() as u32;
        for id in order {
            self.run_for(pause);
            self.start(id);
        }
        self.log("the last machine has started".into());
        self.check_after(REPAIR)?;
        self.settle()?;
        self.check_flow()?;
        // A large mesh is slow to simulate, so its first fault is always the hardest: a partition.
        let first = if self.count() > SMALL { 0 } else { self.rng.u8(..9) };
        for round in 0..if self.count() > SMALL { LARGE_ROUNDS } else { ROUNDS } {
            self.faults += 1;
            let kind = if round == 0 { first } else { self.rng.u8(..9) };
            self.fault(kind)?;
            // Routers that a fault has shown to be open may take over as cores a little later.
            self.settle()?;
        }
        self.check_flow()?;
        self.check_idle()
    }

    pub fn cores(&self) -> Vec<usize> {
        let is_core = |table: &Table| {
            table.cores().learned().iter().any(|entry| table.is_local(entry.core.0))
        };
        let own = self.world.running().filter(|(_, router)| is_core(router.table()));
        own.map(|(id, _)| id).collect()
    }

    fn fault(&mut self, kind: u8) -> Result<(), Violation> {
        let (cores, count) = (self.cores(), self.count());
        let id = [self.rng.choice(&cores).copied().unwrap_or(0), 0, self.rng.usize(..count)]
            [self.rng.usize(..3)];
        match kind {
            0 => {
                self.world.underlay.network.split(&mut self.rng);
                let side = (0..count).filter(|id| self.world.underlay.network.sockets[*id].side);
                self.log(format!("the network splits off {:?}", Vec::from_iter(side)));
                self.settle()?;
                self.log("the network heals".into());
                let sockets = &mut self.world.underlay.network.sockets;
                sockets.iter_mut().for_each(|socket| socket.side = false);
                return Ok(());
            }
            1 | 2 => {
                self.log(format!("r{id} {}", if kind == 1 { "dies" } else { "stops" }));
                self.world.stop_machine(id, kind == 2);
                self.check_after(REPAIR)?;
                self.log(format!("r{id} starts"));
                self.start(id);
            }
            3 => {
                self.log(format!("r{id} dies, and starts at once"));
                self.start(id);
            }
            4 => {
                self.log(format!("r{id} gets another address"));
                self.world.underlay.network.readdress(id);
                (0..count).for_each(|id| self.configure(id));
            }
            5 => {
                self.log("every NAT forgets its mappings".into());
                self.world.underlay.network.restart_nats();
            }
            6 => {
                self.log(format!("all cores die: {cores:?}"));
                cores.iter().for_each(|id| self.world.stop_machine(*id, false));
                self.settle()?;
                self.log("they start again".into());
                cores.iter().for_each(|id| self.start(*id));
                return Ok(());
            }
            7 => {
                let noise = self.rng.u8(5..40);
                self.world.underlay.noise = noise;
                self.log(format!("{noise}% of datagrams are lost, while programs join and leave"));
                for _ in 0..10 {
                    let (id, stream) =
                        (self.rng.usize(..count), self.rng.usize(..self.streams.len()));
                    let members = &mut self.streams[stream].members;
                    if !members.remove(&id) {
                        members.insert(id);
                    }
                    self.configure(id);
                    self.run_for(SECOND);
                }
                self.world.underlay.noise = 0;
            }
            _ => {
                self.log("sessions grow old, and are made anew".into());
                for _ in 0..if count > SMALL { 1 } else { 70 } {
                    self.check_after(SECOND * 2)?;
                }
            }
        }
        self.check_after(REPAIR)
    }

    /// Waits until delivery is right for five seconds in a row.
    pub fn settle(&mut self) -> Result<(), Violation> {
        let (end, mut streak) = (self.world.now + SETTLE_LIMIT, 0);
        while streak < 5 {
            match self.check_after(Duration::ZERO) {
                Ok(()) => streak += 1,
                Err(violation) if self.world.now > end => return Err(violation),
                Err(_) => streak = 0,
            }
        }
        Ok(())
    }

    /// Runs for `span`, and checks delivery on each side that has a machine which can be a core.
    /// The check itself takes a second.
    fn check_after(&mut self, span: Duration) -> Result<(), Violation> {
        self.run_for(span);
        self.traffic.datagrams.clear();
        let mut audiences = Vec::new();
        for side in [false, true] {
            let sockets = &self.world.underlay.network.sockets;
            let running = self.world.running().map(|(id, _)| id);
            let here: Vec<_> = running.filter(|id| sockets[*id].side == side).collect();
            for stream in self
                .streams
                .iter()
                .filter(|_| here.iter().any(|id| self.is_open_transit(*id)))
                .collect::<Vec<_>>()
            {
                // Each sender has a tree of its own, so a large mesh keeps to one for each group.
                let usual = here[stream.group.address().to_bits() as usize * 7919 % here.len()];
                let sends = |id: &usize| {
                    stream
                        .source
                        .map_or(self.world.nodes.len() <= SMALL || *id == usual, |source| {
                            source == *id
                        })
                };
                for sender in here.iter().copied().filter(sends).collect::<Vec<_>>() {
                    let members = here
                        .iter()
                        .copied()
                        .filter(|id| stream.members.contains(id) && *id != sender);
                    audiences.push(Vec::from_iter(members));
                    self.traffic.send(&mut self.world, sender, stream.group, 0);
                }
            }
        }
        self.run_for(SECOND);
        self.world.violation.clone().map_or(Ok(()), Err)?;
        self.traffic
            .datagrams
            .iter()
            .zip(audiences)
            .try_for_each(|(datagram, members)| self.check_delivery(datagram, &members))
    }

    fn check_delivery(&self, datagram: &Datagram, members: &[usize]) -> Result<(), Violation> {
        let Datagram { sender, group, ref hops, .. } = *datagram;
        let mut reached = Vec::from_iter(datagram.arrivals.iter().map(|(id, _)| *id));
        reached.sort_unstable();
        let copies = |id: &usize| reached.iter().filter(|other| *other == id).count();
        if let Some(id) = members
            .iter()
            .chain(&reached)
            .filter(|_| reached != members)
            .find(|id| copies(id) != usize::from(members.contains(id)))
        {
            return Err(Violation::new(
                1,
                format!("of {group} from r{sender}, r{id} gets {}", copies(id)),
            ));
        }
        let routers = BTreeSet::from_iter(hops.iter().flatten().copied());
        let journey = Journey { forwarders: routers.clone(), routers, ..Journey::default() };
        for &id in members.iter().take(2).chain([&sender]).filter(|_| !members.is_empty()) {
            let code =
                self.world.fault_at(id, sender, group, &journey).map(|fault| fault.code.name());
            require!(code.is_none(), 8, "all is well, and r{id} reports {code:?} for {group}");
        }
        Ok(())
    }

    /// Once its programs have left all groups, a machine behind NAT costs little, in any mesh.
    fn check_idle(&mut self) -> Result<(), Violation> {
        const SECONDS: u32 = 120;
        self.log("all programs end".into());
        self.streams.clear();
        (0..self.count()).for_each(|id| self.configure(id));
        self.run_for(SECOND * 40);
        self.world.underlay.bytes.clear();
        self.run_for(SECOND * SECONDS);
        self.world.violation.clone().map_or(Ok(()), Err)?;
        for (id, bytes) in self.world.underlay.bytes.range(self.open..) {
            let rate = bytes / u64::from(SECONDS);
            require!(
                rate < IDLE_RATE,
                5,
                "r{id} is idle behind NAT, and uses {rate} bytes a second"
            );
        }
        Ok(())
    }
}
