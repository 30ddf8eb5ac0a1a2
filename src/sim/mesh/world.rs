//! Runs the machines of a mesh, and follows data through them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use fastrand::Rng;

use super::machine::{Machine, PROGRAMS};
use super::network::{Network, PORT};
use crate::diagnose::{self, Drops, Question, Surroundings};
use crate::forward::{Arrival, Decision, Header, decide};
use crate::protocol::LocalJoin;
use crate::types::{Address, Group, IfId, Time};
use crate::wire::mesh::{Keys, Lane, Path};

/// A group, or a channel from one machine.
pub struct Topic {
    pub group: Group,
    pub source: Option<usize>,
    pub members: BTreeSet<usize>,
}

pub struct World {
    pub now: Time,
    pub network: Network,
    pub machines: Vec<Option<Machine>>,
    /// Sorted by group.
    pub topics: Vec<Topic>,
    /// The machines that the name in every configuration stands for.
    pub seeds: usize,
    pub keys: Keys,
    /// How many of 100 datagrams are lost, and as many again come twice.
    pub noise: u8,
    /// The number of one more that is lost.
    pub lost: Option<u64>,
    pub datagrams: u64,
    pub probes: u64,
    pub trace: Option<Vec<String>>,
    rng: Rng,
    /// The datagrams on their way, by arrival.
    flying: BTreeMap<(Time, u64), (usize, Path, Vec<u8>)>,
    alarms: BinaryHeap<Reverse<(Time, usize)>>,
    /// Each machine's alarm that counts.
    due: Vec<Time>,
}

impl World {
    pub fn new(
        rng: &mut Rng,
        network: Network,
        seeds: usize,
        topics: Vec<Topic>,
        keys: Keys,
    ) -> Self {
        let machines: Vec<_> = network.sockets.iter().map(|_| None).collect();
        let (due, rng) = (vec![Time::NEVER; machines.len()], rng.fork());
        let (noise, datagrams, probes, trace, flying, alarms) = Default::default();
        Self {
            now: Time::ZERO,
            network,
            machines,
            topics,
            seeds,
            keys,
            noise,
            lost: None,
            datagrams,
            probes,
            trace,
            rng,
            flying,
            alarms,
            due,
        }
    }

    pub fn running(&self) -> impl Iterator<Item = (usize, &Machine)> {
        self.machines.iter().enumerate().filter_map(|(id, one)| Some((id, one.as_ref()?)))
    }

    pub fn start(&mut self, id: usize) {
        self.machines[id] =
            Some(Machine::new(self.now, &format!("m{id}"), self.keys.clone(), self.rng.u64(..)));
        self.furnish(id);
    }

    /// Ends a machine's router, which may first say goodbye.
    pub fn stop(&mut self, id: usize, is_polite: bool) {
        if let Some(machine) = self.machines[id].as_mut().filter(|_| is_polite) {
            machine.router.shut_down(self.now);
            machine.mesh.shut_down();
            self.turn(id);
        }
        self.machines[id] = None;
    }

    fn address(&self, id: usize) -> Ipv4Addr {
        Ipv4Addr::of(self.network.sockets[id].address).expect("the network is IPv4")
    }

    /// Tells a machine its address, its programs' joins and its seeds.
    pub fn furnish(&mut self, id: usize) {
        let joins = self.topics.iter().filter(|topic| topic.members.contains(&id)).map(|topic| {
            let sources = topic.source.iter().map(|source| self.address(*source)).collect();
            LocalJoin { group: topic.group, is_any: topic.source.is_none(), sources }
        });
        let (joins, sockets) = (joins.collect(), &self.network.sockets);
        if let Some(machine) = &mut self.machines[id] {
            machine.furnish(self.now, sockets[id].address, joins);
            machine.mesh.set_seeds(
                sockets[..self.seeds].iter().map(|one| SocketAddr::new(one.address, PORT)),
            );
            self.turn(id);
        }
    }

    fn turn(&mut self, id: usize) {
        let (now, Some(machine)) = (self.now, &mut self.machines[id]) else { return };
        let tell = |what: &dyn Fn() -> String| {
            self.trace.iter_mut().for_each(|trace| {
                trace.push(format!("  {:9.3} m{id} {}", (now - Time::ZERO).as_secs_f64(), what()))
            });
        };
        let datagrams = machine.turn(now, tell).into_iter().map(|datagram| (datagram, false));
        let dial_backs =
            machine.mesh.poll_dial_backs().into_iter().map(|datagram| (datagram, true));
        for ((path, datagram), is_dial_back) in datagrams.chain(dial_backs) {
            let carry = if is_dial_back { Network::carry_dial_back } else { Network::carry };
            let copies = match self.rng.u8(..100) {
                dice if dice < self.noise => 0,
                dice => 1 + u32::from(dice < self.noise * 2),
            };
            let carried = carry(&mut self.network, id, path, datagram.len());
            let Some((to, path)) = carried.filter(|_| self.lost != Some(self.datagrams)) else {
                self.datagrams += 1;
                continue;
            };
            let delay = self.network.sockets[id].delay + self.network.sockets[to].delay;
            for copy in 1..=copies {
                self.datagrams += 1;
                self.flying
                    .insert((now + delay * copy, self.datagrams), (to, path, datagram.clone()));
            }
        }
        let due = machine.deadline().max(now + Duration::from_micros(1));
        if std::mem::replace(&mut self.due[id], due) != due {
            self.alarms.push(Reverse((due, id)));
        }
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            let arrival = self.flying.first_key_value().map_or(Time::NEVER, |((at, _), _)| *at);
            let Reverse((alarm, id)) =
                self.alarms.peek().copied().unwrap_or(Reverse((Time::NEVER, 0)));
            self.now = arrival.min(alarm).min(end);
            if alarm == self.now {
                self.alarms.pop();
                if self.due[id] == alarm {
                    self.turn(id);
                }
            } else if arrival == self.now
                && let Some((_, (to, path, datagram))) = self.flying.pop_first()
            {
                if let Some(machine) =
                    self.machines[to].as_mut().filter(|one| one.open(&datagram).is_none())
                {
                    // Strays are everyday: a peer has restarted, or a datagram has come twice.
                    let _ = machine.mesh.handle_datagram(self.now, path, &datagram);
                    self.turn(to);
                }
            } else {
                return;
            }
        }
    }

    /// Sends a full-size packet over a link, and returns where it comes out.
    fn cross(&mut self, from: usize, link: IfId) -> Option<(usize, IfId)> {
        let mut end = None;
        for (path, datagram) in self.machines[from].as_ref()?.seal(link, Lane::Data, &[0; 1500]) {
            let (to, _) = self.network.carry(from, path, datagram.len())?;
            end = Some((to, self.machines[to].as_ref()?.open(&datagram)?));
        }
        end
    }

    /// The machines whose programs get what a program sends with TTL 1, once for each copy.
    pub fn follow(&mut self, sender: usize, group: Group) -> Vec<usize> {
        self.probes += 1;
        let (source, mut reached) = (self.address(sender), Vec::new());
        let mut next = vec![(sender, Arrival::Native(PROGRAMS), 1)];
        // A loop shows as copies.
        for _ in 0..self.machines.len() * 4 {
            let Some((id, arrival, ttl)) = next.pop() else { break };
            let Some(table) = self.machines[id].as_ref().map(|one| one.router.table()) else {
                continue;
            };
            let header = Header { source, group, ttl }.lifted(table, arrival);
            match decide(table, arrival, &header) {
                Decision::Replicate(outputs) => {
                    for link in outputs.collect::<Vec<_>>() {
                        reached.extend((link == PROGRAMS).then_some(id));
                        next.extend(
                            self.cross(id, link)
                                .map(|(to, link)| (to, Arrival::Native(link), header.ttl - 1)),
                        );
                    }
                }
                Decision::Encapsulate(core) => {
                    let mut at = id;
                    for _ in 0..64 {
                        let Some(table) = self.machines[at].as_ref().map(|one| one.router.table())
                        else {
                            break;
                        };
                        next.extend(table.is_local(core.0).then_some((
                            at,
                            Arrival::Encapsulated,
                            header.ttl - 1,
                        )));
                        let exit =
                            table.exits().get(&core).copied().filter(|_| !table.is_local(core.0));
                        let Some((to, _)) = exit.and_then(|link| self.cross(at, link)) else {
                            break;
                        };
                        at = to;
                    }
                }
                Decision::Drop(_) | Decision::Relay(_) => {}
            }
        }
        reached.sort_unstable();
        reached
    }

    /// The codes of the faults that `explain` reports on a machine.
    pub fn faults(&self, id: usize, sender: usize, group: Group) -> Vec<String> {
        let Some(Machine { mesh, router, .. }) = &self.machines[id] else { return Vec::new() };
        let seeds =
            self.network.sockets[..self.seeds].iter().map(|one| SocketAddr::new(one.address, PORT));
        let around = Surroundings {
            mesh: Some(mesh.view(self.now, &[("seeds".into(), Ok(seeds.collect()))])),
            now: self.now,
            interfaces: Vec::new(),
            drops: &Drops::default(),
            strays: Vec::new(),
            local_joins: Vec::new(),
            is_routed: &|_| true,
            bypass: &|_| None,
            counts: &|_| (1, 0),
            watch: &|_, _| (1, 0),
        };
        let question = Question {
            group: group.any(),
            source: Some(self.address(sender).into()),
            interface: None,
        };
        let faults =
            diagnose::findings(router, &around, &question).into_iter().filter(|one| one.is_fault);
        faults.map(|one| one.code).collect()
    }
}
