//! One seeded mesh: its start, rounds of faults, and what must hold after each.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::network::Network;
use crate::config::Profile;
use crate::forward::Table;
use crate::protocol::LocalJoin;
use crate::sim::check::require;
use crate::sim::{Outcome, Plan, REPAIR, SegmentKind, Size, Violation, World};
use crate::types::{Address, Group};
use crate::wire::mesh::{Key, Keys};

const SECOND: Duration = Duration::from_secs(1);
/// The limit after a fault that takes many machines at once.
const PATIENCE: Duration = Duration::from_secs(60);
const ROUNDS: usize = 5;
/// Up to this many machines, every one sends, and sessions have keys.
const SMALL: usize = 16;

/// A group, or a channel from one machine.
struct Topic {
    group: Group,
    source: Option<usize>,
    members: BTreeSet<usize>,
}

struct Run {
    world: World,
    /// Sorted by group.
    topics: Vec<Topic>,
    rng: Rng,
    /// The first machines, which have no NAT before them.
    open: usize,
    faults: usize,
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
    run.topics.iter_mut().for_each(|topic| topic.members.extend(0..4));
    run.world.underlay.lost = (event == MeshFault::Start).then_some(lost);
    (0..4).for_each(|id| run.start(id));
    run.holds_after(REPAIR)?;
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
    run.holds_after(REPAIR).map(|()| run.world.underlay.datagrams - before)
}

fn draw(seed: u64, size: Size, is_traced: bool) -> Run {
    let mut rng = Rng::with_seed(seed);
    let count = size.routers.unwrap_or_else(|| rng.usize(2..=SMALL)).max(2);
    let open = rng.usize(2..=count);
    let topics = (0..size.groups.unwrap_or(6) as u32).map(|number| {
        let source = (number % 3 == 0).then(|| rng.usize(..count));
        let group =
            Group::v4((if source.is_some() { 0xe801_0000 } else { 0xef01_0000 } + number).into());
        let share = rng.f32();
        Topic { group, source, members: (0..count).filter(|_| rng.f32() < share).collect() }
    });
    let mut topics: Vec<_> = topics.collect();
    topics.sort_by_key(|topic| topic.group);
    let keys = (count <= SMALL).then(|| Keys::parse(&Key::new([7; 32]).reveal()).ok()).flatten();
    let (network, seeds) = (Network::draw(&mut rng, count, open), rng.usize(1..=open.min(3)));
    // Each machine's programs are the one host of its first link, and send with TTL 1.
    let mut plan = Plan::new(Profile::Mesh, count);
    plan.configure_all("mesh: {plaintext: true}");
    plan.groups = topics.iter().map(|topic| topic.group).collect();
    plan.fenced = plan.groups.clone();
    for id in 0..count {
        let link = plan.link(SegmentKind::Shared, &[id]);
        plan.host(link);
        plan.hosts[id].fenced_ttl = 1;
        plan.ports[id].settings.push("type: local".into());
    }
    let mut world = World::idle(plan, rng.u64(..), is_traced);
    (world.underlay.network, world.underlay.seeds) = (network, seeds);
    world.underlay.keys = keys.unwrap_or_default();
    let mut run = Run { world, topics, rng, open, faults: 0 };
    run.say(format!(
        "{count} machines, of which the first {open} have no NAT and the first {seeds} are seeds"
    ));
    run
}

impl Run {
    fn say(&mut self, what: String) {
        self.world.note('!', |_| what);
    }

    fn start(&mut self, id: usize) {
        self.world.start_machine(id);
        self.furnish(id);
    }

    fn furnish(&mut self, id: usize) {
        let World { plan, underlay, .. } = &mut self.world;
        for (host, socket) in plan.hosts.iter_mut().zip(&underlay.network.sockets) {
            host.address = Address::of(socket.address).expect("the network is IPv4");
        }
        let joins = self.topics.iter().filter(|topic| topic.members.contains(&id)).map(|topic| {
            let sources = topic.source.iter().map(|source| plan.hosts[*source].address).collect();
            LocalJoin { group: topic.group, is_any: topic.source.is_none(), sources }
        });
        let joins = joins.collect();
        self.world.furnish(id, joins);
    }

    fn count(&self) -> usize {
        self.world.nodes.len()
    }

    fn play(&mut self) -> Result<(), Violation> {
        let mut order: Vec<_> = (0..self.count()).collect();
        self.rng.shuffle(&mut order);
        let pause = self.rng.u32(1..8) * SECOND / order.len() as u32;
        for id in order {
            self.world.run_for(pause);
            self.start(id);
        }
        self.say("the last machine has started".into());
        self.holds_after(REPAIR)?;
        // A large mesh takes long, so it is sure to get the fault that asks the most of it.
        let first = if self.count() > SMALL { 0 } else { self.rng.u8(..9) };
        for round in 0..ROUNDS {
            self.faults += 1;
            let kind = if round == 0 { first } else { self.rng.u8(..9) };
            self.fault(kind)?;
            // Routers that a fault has shown to be open may take over as cores a little later.
            self.settles()?;
        }
        self.is_quiet()
    }

    fn cores(&self) -> Vec<usize> {
        let is_core =
            |table: &Table| table.cores().learned().iter().any(|one| table.is_local(one.core.0));
        let own = self.world.running().filter(|(_, one)| is_core(one.table()));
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
                self.say(format!("the network splits off {:?}", Vec::from_iter(side)));
                self.settles()?;
                self.say("the network heals".into());
                self.world.underlay.network.sockets.iter_mut().for_each(|one| one.side = false);
                return Ok(());
            }
            1 | 2 => {
                self.say(format!("r{id} {}", if kind == 1 { "dies" } else { "stops" }));
                self.world.stop_machine(id, kind == 2);
                self.holds_after(REPAIR)?;
                self.say(format!("r{id} starts"));
                self.start(id);
            }
            3 => {
                self.say(format!("r{id} dies, and starts at once"));
                self.start(id);
            }
            4 => {
                self.say(format!("r{id} gets another address"));
                self.world.underlay.network.readdress(id);
                (0..count).for_each(|id| self.furnish(id));
            }
            5 => {
                self.say("every NAT forgets its mappings".into());
                self.world.underlay.network.restart_nats();
            }
            6 => {
                self.say(format!("all cores die: {cores:?}"));
                cores.iter().for_each(|id| self.world.stop_machine(*id, false));
                self.settles()?;
                self.say("they start again".into());
                cores.iter().for_each(|id| self.start(*id));
                return Ok(());
            }
            7 => {
                let noise = self.rng.u8(5..40);
                self.world.underlay.noise = noise;
                self.say(format!("{noise}% of datagrams are lost, while programs join and leave"));
                for _ in 0..10 {
                    let (id, topic) =
                        (self.rng.usize(..count), self.rng.usize(..self.topics.len()));
                    let members = &mut self.topics[topic].members;
                    if !members.remove(&id) {
                        members.insert(id);
                    }
                    self.furnish(id);
                    self.world.run_for(SECOND);
                }
                self.world.underlay.noise = 0;
            }
            _ => {
                self.say("sessions grow old, and are made anew".into());
                for _ in 0..if count > SMALL { 1 } else { 100 } {
                    self.holds_after(SECOND * 2)?;
                }
            }
        }
        self.holds_after(REPAIR)
    }

    /// Waits until all holds for five seconds on end.
    fn settles(&mut self) -> Result<(), Violation> {
        let (end, mut streak) = (self.world.now + PATIENCE, 0);
        while streak < 5 {
            match self.holds_after(SECOND) {
                Ok(()) => streak += 1,
                Err(violation) if self.world.now > end => return Err(violation),
                Err(_) => streak = 0,
            }
        }
        Ok(())
    }

    /// Machines must hear each other if one without NAT runs on their side.
    fn holds_after(&mut self, span: Duration) -> Result<(), Violation> {
        self.world.run_for(span);
        self.world.violation.clone().map_or(Ok(()), Err)?;
        self.world.try_tunnels();
        for side in [false, true] {
            let running = self.world.running().map(|(id, _)| id);
            let here: Vec<_> = running
                .filter(|id| self.world.underlay.network.sockets[*id].side == side)
                .collect();
            if here.first().is_some_and(|first| *first < self.open) {
                (0..self.topics.len()).try_for_each(|topic| self.delivers(&here, topic))?;
            }
        }
        Ok(())
    }

    fn delivers(&mut self, here: &[usize], topic: usize) -> Result<(), Violation> {
        let Topic { group, source, ref members } = self.topics[topic];
        let members: Vec<_> = here.iter().copied().filter(|id| members.contains(id)).collect();
        let senders = match source {
            Some(source) => here.iter().copied().filter(|id| *id == source).collect(),
            None => self
                .rng
                .choose_multiple(here.iter().copied(), if here.len() > SMALL { 3 } else { SMALL }),
        };
        for sender in senders {
            let journey = self.world.probe(sender, group)?;
            for id in 0..self.count() {
                let copies = journey.copies.get(&id).copied().unwrap_or(0);
                let is_right = copies == u32::from(id == sender || members.contains(&id));
                require!(is_right, 1, "of {group} from r{sender}, r{id} gets {copies}");
            }
            // A router that is alone says so, rightly.
            let asked = members.iter().take(2).chain([&sender]);
            for &id in asked.filter(|_| here.len() > 1 && !members.is_empty()) {
                let code = self.world.fault_at(id, sender, group, &journey).map(|fault| fault.code);
                require!(code.is_none(), 8, "all is well, and r{id} reports {code:?} for {group}");
            }
        }
        Ok(())
    }

    /// A link needs a beat each second, and now and then probes and echoes.
    fn is_quiet(&mut self) -> Result<(), Violation> {
        const SECONDS: u32 = 20;
        let before = self.world.underlay.datagrams;
        self.holds_after(SECOND * SECONDS)?;
        let machines = self.world.nodes.iter().filter_map(|node| node.machine.as_ref());
        let most = machines.map(|one| (one.links.len() as u64 + 2) * 3 * u64::from(SECONDS)).sum();
        let sent = self.world.underlay.datagrams - before;
        require!(sent <= most, 5, "the idle mesh sent {sent} datagrams, and may send {most}");
        Ok(())
    }
}
