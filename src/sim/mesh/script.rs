//! One seeded mesh: its start, rounds of faults, and what must hold after each.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fastrand::Rng;

use super::network::Network;
use super::world::{Topic, World};
use crate::forward::Table;
use crate::sim::{REPAIR, Size, Summary, Violation};
use crate::types::{Group, Time};
use crate::wire::mesh::{Key, Keys};

const SECOND: Duration = Duration::from_secs(1);
/// The limit after a fault that takes many machines at once.
const PATIENCE: Duration = Duration::from_secs(60);
const ROUNDS: usize = 5;
/// Up to this many machines, every one sends, and sessions have keys.
const SMALL: usize = 16;

struct Run {
    world: World,
    rng: Rng,
    /// The first machines, which have no NAT before them.
    open: usize,
    faults: usize,
}

/// Runs one seed. The trace is empty unless it `is_traced`.
pub fn execute(
    seed: u64,
    size: Size,
    is_traced: bool,
) -> (Vec<String>, Result<Summary, Violation>) {
    let mut run = draw(seed, size, is_traced);
    let outcome = catch_unwind(AssertUnwindSafe(|| run.play()));
    let outcome = outcome.unwrap_or_else(|_| Err(Violation::new(5, "a router panicked".into())));
    let Run { world, faults, .. } = run;
    let (routers, groups, time) =
        (world.machines.len(), world.topics.len(), world.now - Time::ZERO);
    let summary =
        Summary { routers, groups, faults, packets: world.datagrams, probes: world.probes, time };
    (world.trace.unwrap_or_default(), outcome.map(|()| summary))
}

/// What happens to a small mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MeshEvent {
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
pub fn mesh_without_datagram(event: MeshEvent, lost: u64) -> Result<u64, Violation> {
    let mut run = draw(1, Size { routers: Some(4), groups: Some(3) }, false);
    run.world.keys = Keys::default();
    run.world.topics.iter_mut().for_each(|topic| topic.members.extend(0..4));
    run.world.lost = (event == MeshEvent::Start).then_some(lost);
    (0..4).for_each(|id| run.world.start(id));
    run.holds_after(REPAIR)?;
    if event == MeshEvent::Start {
        return Ok(run.world.datagrams);
    }
    let (core, before) = (run.cores()[0], run.world.datagrams);
    run.world.lost = before.checked_add(lost);
    match event {
        MeshEvent::LinkLoss => run.world.network.cut = Some([core, 3]),
        _ => run.world.stop(core, event == MeshEvent::Restart),
    }
    if event == MeshEvent::Restart {
        run.world.start(core);
    }
    run.holds_after(REPAIR).map(|()| run.world.datagrams - before)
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
    let mut world = World::new(&mut rng, network, seeds, topics, keys.unwrap_or_default());
    world.trace = is_traced.then(Vec::new);
    let mut run = Run { world, rng, open, faults: 0 };
    run.say(format!(
        "{count} machines, of which the first {open} have no NAT and the first {seeds} are seeds"
    ));
    run
}

impl Run {
    fn say(&mut self, what: String) {
        let at = (self.world.now - Time::ZERO).as_secs_f64();
        self.world.trace.iter_mut().for_each(|trace| trace.push(format!("{at:.3} {what}")));
    }

    fn count(&self) -> usize {
        self.world.machines.len()
    }

    fn play(&mut self) -> Result<(), Violation> {
        let mut order: Vec<_> = (0..self.count()).collect();
        self.rng.shuffle(&mut order);
        let pause = self.rng.u32(1..8) * SECOND / order.len() as u32;
        for id in order {
            self.world.run(pause);
            self.world.start(id);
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
        let own = self.world.running().filter(|(_, one)| is_core(one.router.table()));
        own.map(|(id, _)| id).collect()
    }

    fn fault(&mut self, kind: u8) -> Result<(), Violation> {
        let (cores, count) = (self.cores(), self.count());
        let id = [self.rng.choice(&cores).copied().unwrap_or(0), 0, self.rng.usize(..count)]
            [self.rng.usize(..3)];
        match kind {
            0 => {
                self.world.network.split(&mut self.rng);
                let side = (0..count).filter(|id| self.world.network.sockets[*id].side);
                self.say(format!("the network splits off {:?}", Vec::from_iter(side)));
                self.settles()?;
                self.say("the network heals".into());
                self.world.network.sockets.iter_mut().for_each(|one| one.side = false);
            }
            1 | 2 => {
                self.say(format!("m{id} {}", if kind == 1 { "dies" } else { "stops" }));
                self.world.stop(id, kind == 2);
                self.holds_after(REPAIR)?;
                self.say(format!("m{id} starts"));
                self.world.start(id);
                self.holds_after(REPAIR)?;
            }
            3 => {
                self.say(format!("m{id} dies, and starts at once"));
                self.world.start(id);
                self.holds_after(REPAIR)?;
            }
            4 => {
                self.say(format!("m{id} gets another address"));
                self.world.network.readdress(id);
                (0..count).for_each(|id| self.world.furnish(id));
                self.holds_after(REPAIR)?;
            }
            5 => {
                self.say("every NAT forgets its mappings".into());
                self.world.network.restart_nats();
                self.holds_after(REPAIR)?;
            }
            6 => {
                self.say(format!("all cores die: {cores:?}"));
                cores.iter().for_each(|id| self.world.stop(*id, false));
                self.settles()?;
                self.say("they start again".into());
                cores.iter().for_each(|id| self.world.start(*id));
            }
            7 => {
                self.world.noise = self.rng.u8(5..40);
                self.say(format!(
                    "{}% of datagrams are lost, while programs join and leave",
                    self.world.noise
                ));
                for _ in 0..10 {
                    let (id, topic) =
                        (self.rng.usize(..count), self.rng.usize(..self.world.topics.len()));
                    let members = &mut self.world.topics[topic].members;
                    if !members.remove(&id) {
                        members.insert(id);
                    }
                    self.world.furnish(id);
                    self.world.run(SECOND);
                }
                self.world.noise = 0;
                self.holds_after(REPAIR)?;
            }
            _ => {
                self.say("sessions grow old, and are made anew".into());
                for _ in 0..if count > SMALL { 1 } else { 100 } {
                    self.holds_after(SECOND * 2)?;
                }
            }
        }
        Ok(())
    }

    fn holds_after(&mut self, span: Duration) -> Result<(), Violation> {
        self.world.run(span);
        self.holds()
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
    fn holds(&mut self) -> Result<(), Violation> {
        for side in [false, true] {
            let running = self.world.running().map(|(id, _)| id);
            let here: Vec<_> =
                running.filter(|id| self.world.network.sockets[*id].side == side).collect();
            if here.first().is_some_and(|first| *first < self.open) {
                (0..self.world.topics.len()).try_for_each(|topic| self.delivers(&here, topic))?;
            }
        }
        Ok(())
    }

    fn delivers(&mut self, here: &[usize], topic: usize) -> Result<(), Violation> {
        let Topic { group, source, ref members } = self.world.topics[topic];
        let members: Vec<_> = here.iter().copied().filter(|id| members.contains(id)).collect();
        let senders = match source {
            Some(source) => here.iter().copied().filter(|id| *id == source).collect(),
            None => self
                .rng
                .choose_multiple(here.iter().copied(), if here.len() > SMALL { 3 } else { SMALL }),
        };
        for sender in senders {
            let (reached, others) =
                (self.world.follow(sender, group), members.iter().filter(|id| **id != sender));
            if !reached.iter().eq(others) {
                let copies = |id: &usize| reached.iter().filter(|other| *other == id).count();
                let wrong = here
                    .iter()
                    .filter(|id| copies(id) != usize::from(**id != sender && members.contains(id)));
                let wrong: Vec<_> =
                    wrong.take(8).map(|id| format!("m{id} gets {}", copies(id))).collect();
                return Err(Violation::new(
                    1,
                    format!("of {group} from m{sender}, {}", wrong.join(", ")),
                ));
            }
            // A router that is alone says so, rightly.
            for id in members
                .iter()
                .take(2)
                .chain([&sender])
                .filter(|_| here.len() > 1 && !members.is_empty())
            {
                if let Some(code) = self.world.faults(*id, sender, group).first() {
                    return Err(Violation::new(
                        8,
                        format!("all is well, and m{id} reports {code} for {group}"),
                    ));
                }
            }
        }
        Ok(())
    }

    /// A link needs a beat each second, and now and then probes and echoes.
    fn is_quiet(&mut self) -> Result<(), Violation> {
        const SECONDS: u32 = 20;
        let before = self.world.datagrams;
        self.holds_after(SECOND * SECONDS)?;
        let ends: usize = self.world.running().map(|(_, one)| one.links.len() + 2).sum();
        let (sent, most) = (self.world.datagrams - before, ends as u64 * 3 * u64::from(SECONDS));
        if sent <= most {
            Ok(())
        } else {
            Err(Violation::new(
                5,
                format!("the idle mesh sent {sent} datagrams, and may send {most}"),
            ))
        }
    }
}
