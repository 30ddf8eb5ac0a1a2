//! One seeded run: a network, rounds of faults, and the checks.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use fastrand::Rng;

use super::check::{Violation, require};
use super::irregular;
use super::layout::{self, Size};
use super::numbers::{Families, number};
use super::openings::{self, Step};
use super::plan::{Plan, SegmentKind};
use super::trace::ROUTINE;
use super::wire::Noise;
use super::world::{Action, World};
use crate::config::{Profile, Protocol};
use crate::types::{Channel, Family, Time, TreeKey};

/// What to draw scenarios from.
#[derive(Clone, Debug, Default)]
pub struct Scenario {
    /// A fixed shape, in place of a random one.
    pub shape: Option<Plan>,
    pub size: Size,
    /// The families, if not as the seed draws them.
    pub families: Option<Families>,
    /// Whether the routers are machines of a mesh, behind NAT or not.
    pub is_mesh: bool,
    /// Whether some links relay a discovery group.
    pub has_relays: bool,
    /// If set, every network has borders that speak this.
    pub border: Option<Protocol>,
    /// Whether routers may have the `auto` profile, if not in every other seed.
    pub has_auto: Option<bool>,
}

/// The figures of a run in which every invariant held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub routers: usize,
    pub groups: usize,
    /// How many faults and changes of membership were made.
    pub faults: usize,
    /// How many control packets the routers sent.
    pub packets: u64,
    /// How many data packets were followed.
    pub probes: u64,
    /// How much virtual time passed.
    pub time: Duration,
}

/// The trace of a run, and its result.
pub type Outcome = (Vec<String>, Result<Summary, Violation>);

impl Scenario {
    /// Runs one seed. The same seed always runs alike.
    pub fn run(&self, seed: u64) -> Result<Summary, Violation> {
        self.execute(seed, false).1
    }

    /// Runs one seed, and returns its trace too: with every packet, or without the periodic ones.
    pub fn replay(&self, seed: u64, is_full: bool) -> Outcome {
        let (mut trace, outcome) = self.execute(seed, true);
        trace.retain(|line| is_full || !line.starts_with(ROUTINE));
        (trace, outcome)
    }

    fn draw<A: Family>(
        &self,
        rng: &mut Rng,
        families: Families,
        profile: Profile,
    ) -> (Plan<A>, Vec<Step<A>>) {
        let is_free =
            self.shape.is_none() && self.size.routers.is_none() && self.size.groups.is_none();
        if is_free && self.border.is_none() && rng.u8(..25) == 0 {
            return openings::draw(rng, families, profile);
        }
        let copy = self.shape.as_ref().map(layout::copy_shape);
        let mut plan = copy.unwrap_or_else(|| layout::random_shape(rng, self.size));
        (plan.families, plan.profile) = (families, profile);
        layout::configure(&mut plan, rng, self.size, self.border.is_some());
        if plan.routers.len().max(plan.groups.len()) <= layout::LARGE && rng.u8(..3) > 0 {
            irregular::add_irregularities(&mut plan, rng);
        } else if !self.has_relays {
            irregular::mix_with_plain(&mut plan, rng);
        }
        if let Some(protocol) = self.border.filter(|protocol| protocol.of::<A>() != Protocol::Igmp)
        {
            super::backbone::draw(&mut plan, protocol, rng);
        }
        (plan, Vec::new())
    }

    /// The two routers of a dual-stack machine share only their configuration and their links. So each
    /// family runs in a world of its own, with the same network and the same faults.
    fn execute(&self, seed: u64, is_traced: bool) -> Outcome {
        if self.is_mesh {
            return super::mesh::execute(seed, self.size, is_traced);
        }
        // A generator of its own, so that the seed draws the same network in either family.
        let mut rng = Rng::with_seed(!seed);
        let drawn = match rng.u8(..10) {
            0..5 => Families::Ipv4,
            5..9 => Families::Ipv6,
            _ => Families::Both,
        };
        let drawn = if self.border == Some(Protocol::Dvmrp) { Families::Ipv4 } else { drawn };
        let (families, is_crossed) = (self.families.unwrap_or(drawn), rng.u8(..4) == 0);
        let variant = (families, (families == Families::Ipv6) != is_crossed);
        let (mut trace, first) = match families {
            Families::Ipv6 => self.execute_in::<Ipv6Addr>(seed, variant, is_traced),
            _ => self.execute_in::<Ipv4Addr>(seed, variant, is_traced),
        };
        let (Families::Both, Ok(first)) = (families, &first) else { return (trace, first) };
        let (more, second) = self.execute_in::<Ipv6Addr>(seed, variant, is_traced);
        trace.extend(more);
        let add = |second: Summary| {
            let (packets, probes) = (first.packets + second.packets, first.probes + second.probes);
            Summary { packets, probes, ..second }
        };
        (trace, second.map(add))
    }

    fn execute_in<A: Family>(
        &self,
        seed: u64,
        (families, has_ipv6_below): (Families, bool),
        is_traced: bool,
    ) -> Outcome {
        let mut rng = Rng::with_seed(seed);
        let has_auto = self.has_auto.unwrap_or(rng.bool());
        let profile = match rng.u8(..16) {
            0..12 if has_auto => Profile::Auto,
            roll if roll % 4 == 0 => Profile::Rfc,
            _ => Profile::Fast,
        };
        let (mut plan, opening) = self.draw::<A>(&mut rng, families, profile);
        plan.has_ipv6_below = has_ipv6_below;
        if has_auto {
            super::pulses::draw(&mut plan, &mut rng);
        }
        if self.has_relays && plan.routers.len() <= layout::LARGE {
            super::relays::draw(&mut plan, &mut rng);
        }
        let world = World::new(plan, rng.u64(..), is_traced);
        let mut run = Run { world, rng, repairs: Vec::new(), faults: 0 };
        let outcome = Violation::catching(|| run.play(opening));
        run.world.conclude(run.faults, outcome)
    }
}

struct Run<A: Family> {
    world: World<A>,
    rng: Rng,
    /// What ends each fault that is in force.
    repairs: Vec<Action<A>>,
    faults: usize,
}

impl<A: Family> Run<A> {
    fn play(&mut self, opening: Vec<Step<A>>) -> Result<(), Violation> {
        if !opening.is_empty() {
            self.world.settle()?;
            for step in opening {
                match step {
                    Step::Do(action) => self.world.apply(action),
                    Step::Wait(span) => self.world.run_for(span),
                    Step::Check => self.world.check()?,
                    Step::Deliver(sender, link) => {
                        let journey = self.world.probe(sender, self.world.plan.groups[0])?;
                        require!(journey.copies.contains_key(&link), 1, "s{link} gets nothing");
                    }
                }
            }
            self.world.settle()?;
            // Configured routes would not follow the faults to come.
            if self.world.nodes.iter().any(|node| !node.config.routes.is_empty()) {
                return Ok(());
            }
        }
        let (routers, groups) = (self.world.plan.routers.len(), self.world.plan.groups.len());
        for _ in 0..groups * 3 {
            let join = self.membership(true);
            self.world.apply(join);
        }
        if self.rng.bool() {
            self.world.settle()?;
        }
        // The worst states need a loss just when something else happens.
        if self.rng.bool() {
            let noise = self.noise();
            for segment in 0..self.world.plan.segments.len() {
                self.world.apply(Action::Noise(segment, noise));
                self.repairs.push(Action::Noise(segment, Noise::NONE));
            }
        }
        for _ in 0..self.rng.usize(1..=12) + routers / 10 {
            self.faults += 1;
            self.inject_fault();
            if self.rng.u8(..3) == 0 && !self.repairs.is_empty() {
                self.wait()?;
                let repair = self.repairs.swap_remove(self.rng.usize(..self.repairs.len()));
                self.change_topology(repair);
            }
            self.wait()?;
        }
        self.end_faults();
        self.world.settle()?;
        self.world.check_traces()?;
        let is_small = routers <= layout::LARGE && groups <= layout::LARGE;
        if is_small && self.rng.u8(..4) == 0 { self.world.check_from() } else { Ok(()) }
    }

    /// A time long enough for routers to expire state. With pulses that takes seconds, and minutes
    /// would be slow to simulate.
    fn expiry_time(&mut self) -> Duration {
        match self.world.plan.profile {
            Profile::Auto if self.rng.u8(..16) > 0 => Duration::from_secs(6),
            _ => self.world.plan.timers().echo_interval * 2,
        }
    }

    /// Lets a random time pass, short or long, and meanwhile looks for packets that circulate.
    fn wait(&mut self) -> Result<(), Violation> {
        let timers = self.world.plan.timers();
        let spans = [Duration::from_millis(1), timers.holdtime, self.expiry_time() * 2];
        let span = spans[self.rng.usize(..3)].mul_f64(self.rng.f64());
        for part in [0.001, 0.05, 0.45, 0.5] {
            self.world.run_for(span.mul_f64(part));
            self.world.violation.clone().map_or(Ok(()), Err)?;
            for _ in 0..3 {
                let group = self.world.plan.groups[self.rng.usize(..self.world.plan.groups.len())];
                self.world.probe(self.rng.usize(..self.world.hosts.len()), group)?;
            }
        }
        Ok(())
    }

    fn membership(&mut self, joins: bool) -> Action<A> {
        let (plan, rng) = (&self.world.plan, &mut self.rng);
        let inside = (0..plan.hosts.len())
            .filter(|id| plan.segments[plan.hosts[*id].segment].kind != SegmentKind::Outside)
            .count();
        let outside = plan.backbone_host().filter(|_| rng.u8(..3) == 0);
        let host = outside.unwrap_or_else(|| rng.usize(..inside));
        let sources = if outside.is_some() { inside } else { plan.hosts.len() };
        let group = plan.groups[rng.usize(..plan.groups.len())];
        let mut source = || plan.hosts[rng.usize(..sources)].address;
        let key = match number(group.address()) >> 24 {
            232 => TreeKey::Channel(Channel { source: source(), group }),
            _ => TreeKey::Group(group),
        };
        let joined = rng.choice(&self.world.hosts[host].joined).copied().filter(|_| !joins);
        Action::Membership(host, joined.unwrap_or(key), joins)
    }

    fn noise(&mut self) -> Noise {
        let delays = [Duration::ZERO, Duration::from_millis(2), self.world.plan.timers().holdtime];
        let loss = [0, 10, 30, 60][self.rng.usize(..4)];
        let delay = delays[self.rng.usize(..3)];
        Noise { loss, duplication: self.rng.u8(..30), delay, from: None }
    }

    fn inject_fault(&mut self) {
        let noise = self.noise();
        let (plan, rng) = (&self.world.plan, &mut self.rng);
        let (port, router) = (rng.usize(..plan.ports.len()), rng.usize(..plan.routers.len()));
        let segment = plan.ports[port].segment;
        let mut faults = Vec::new();
        match rng.u8(..16) {
            0 => faults.push((Action::Carrier(port, false), Action::Carrier(port, true))),
            1 => {
                for &port in &plan.segments[segment].ports {
                    faults.push((Action::Carrier(port, false), Action::Carrier(port, true)));
                }
            }
            2 => faults.push((Action::Mute(port, true), Action::Mute(port, false))),
            3 => faults.push((Action::Deaf(port, true), Action::Deaf(port, false))),
            4 => faults.push((Action::Split(segment, rng.u32(1..256)), Action::Split(segment, 0))),
            5 => faults.push((Action::Crash(router), Action::Start(router))),
            6 => faults.push((Action::Stop(router), Action::Start(router))),
            7 => {
                // A silent partition: no port loses carrier.
                let sides: Vec<bool> = plan.routers.iter().map(|_| rng.bool()).collect();
                for (id, segment) in
                    plan.segments.iter().enumerate().filter(|(_, link)| link.ports.len() > 1)
                {
                    let mask = segment.ports.iter().rev().fold(0, |mask, port| {
                        mask << 1 | u32::from(sides[plan.ports[*port].router])
                    });
                    if (1..segment.ports.len() as u32).contains(&mask.count_ones()) {
                        faults.push((Action::Split(id, mask), Action::Split(id, 0)));
                    }
                }
            }
            8 if rng.bool() => {
                let one_way = Noise { from: Some(port), ..noise };
                faults.push((Action::Noise(segment, one_way), Action::Noise(segment, Noise::NONE)));
            }
            8 | 9 => {
                let links = if rng.bool() { segment..segment + 1 } else { 0..plan.segments.len() };
                let fault = |id| (Action::Noise(id, noise), Action::Noise(id, Noise::NONE));
                faults.extend(links.map(fault));
            }
            10 => {
                for _ in 0..rng.usize(1..=plan.ports.len().min(8)) {
                    let port = self.rng.usize(..self.world.ports.len());
                    self.world.apply(Action::Cost(port, self.rng.u32(1..=20)));
                }
                return self.converge();
            }
            11 if rng.bool() => return self.world.apply(Action::Start(router)),
            11 => return self.world.apply(Action::RestartHost(rng.usize(..plan.hosts.len()))),
            12 => return self.world.apply(Action::ChangeMac(port)),
            // A tunnel's ends are configured, and so is a link without addresses.
            13 if plan.segments[segment].kind != SegmentKind::Tunnel
                && !plan.ports[port].addresses.is_empty() =>
            {
                faults.push((Action::AddAddress(port), Action::DropAddress(port)));
            }
            _ => {
                for _ in 0..self.rng.usize(1..=4) {
                    let joins = self.rng.bool();
                    let change = self.membership(joins);
                    self.world.apply(change);
                }
            }
        }
        for (fault, repair) in &faults {
            self.world.apply(*fault);
            self.repairs.extend(Some(*repair).filter(|repair| !self.repairs.contains(repair)));
        }
        if !faults.is_empty() && self.rng.u8(..4) > 0 {
            self.converge();
        }
    }

    fn change_topology(&mut self, action: Action<A>) {
        self.world.apply(action);
        self.converge();
    }

    /// Routers learn the new routes at different moments, so the routes may loop for a while.
    fn converge(&mut self) {
        let timers = self.world.plan.timers();
        let spans = [Duration::ZERO, Duration::from_millis(5), timers.holdtime, self.expiry_time()];
        self.world.apply(Action::Converge(spans[self.rng.usize(..4)]));
    }

    /// Ends the faults that never settle. Some dead routers and links stay dead.
    fn end_faults(&mut self) {
        let mut lasting = Vec::new();
        for repair in std::mem::take(&mut self.repairs) {
            match repair {
                Action::Carrier(..) | Action::Start(_) if self.rng.bool() => lasting.push(repair),
                _ => self.world.apply(repair),
            }
        }
        // Two halves of a domain that meet outside are not one domain any more, and the borders'
        // election needs its core.
        let has_border =
            self.world.plan.segments.iter().any(|link| link.kind == SegmentKind::Outside);
        if has_border && !self.world.is_connected() {
            lasting.into_iter().for_each(|repair| self.world.apply(repair));
        }
        self.converge();
    }
}

impl<A: Family> World<A> {
    pub(super) fn conclude(mut self, faults: usize, outcome: Result<(), Violation>) -> Outcome {
        let (routers, groups, time) =
            (self.nodes.len(), self.plan.groups.len(), self.now - Time::ZERO);
        let summary =
            Summary { routers, groups, faults, packets: self.packets, probes: self.probes, time };
        (self.take_trace(), outcome.map(|()| summary))
    }

    /// Whether the running routers are connected, with every static core and some candidates.
    fn is_connected(&self) -> bool {
        let partition_of = self.components();
        let running: Vec<_> =
            (0..partition_of.len()).filter(|id| self.router(*id).is_some()).collect();
        let configs = || running.iter().map(|id| &self.nodes[*id].config);
        let mut cores = configs()
            .flat_map(|config| &config.cores)
            .filter_map(|entry| self.plan.owner(entry.address));
        let has_cores = configs().any(|config| {
            let roles = config.bootstrap();
            !config.cores.is_empty()
                || (roles.candidate_bsr.is_some() && roles.candidate_core.is_some())
        });
        // A bootstrap candidate uses the address of a link, unless its loopback is visible.
        let has_address = |id: &usize| {
            let is_inside = |port| self.plan.kind_at(port) != SegmentKind::Outside;
            let mut ports = self.plan.routers[*id].ports.iter();
            ports.any(|port| self.ports[*port].has_carrier && is_inside(*port))
        };
        has_cores
            && running.iter().all(has_address)
            && running.iter().all(|id| partition_of[*id] == partition_of[running[0]])
            && cores.all(|core| running.contains(&core))
    }
}
