//! Forwarding: shards, coalescing, building frames, counters.
//!
//! It knows a port only as a [`Writer`] and a [`Reader`], and a port knows it only as an [`Intake`].

mod batch;
mod coalesce;
mod control;
mod copies;
mod crew;
mod dispatch;
mod drop_samples;
mod encapsulate;
mod forward;
mod frames;
mod intake;
mod lookout;
mod output;
mod pace;
mod poller;
mod ports;
#[cfg(test)]
mod properties;
mod ration;
mod register;
mod relay;
mod shard;
mod shared;
mod stall;
mod tally;
mod too_big;
mod unicast;
mod upcalls;
mod worker;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

pub use coalesce::Coalescer;
pub use control::{ControlPacket, Outgoing};
use crossbeam::queue::SegQueue;
use crossbeam::sync::Parker;
pub use frames::{Frames, send_own};
pub use intake::Intake;
pub use output::{NextHop, PortRoute, Progress, Traits, Writer};
pub use ports::IpipDevice;
pub use shared::Wake;
pub use tally::{CounterRow, GroupCounts};
pub use worker::{Reader, Worker};

use self::crew::Crew;
use self::poller::Station;
use self::ports::{Port, Ports};
use self::shard::Shards;
use self::shared::Shared;
use self::tally::Tally;
use crate::forward::{Arrival, DropSample, Table, Upcall};
use crate::sys::io::{CbtSocket, IpipSocket};
use crate::types::{Family, IfId, TreeKey};

/// The threads that an engine has, beside those of its ports.
#[derive(Clone, Copy)]
pub struct Threads {
    pub shards: usize,
    pub helpers: usize,
    /// Whether one of them polls all receive rings.
    pub polls: bool,
}

/// The running engine. Dropping it stops its threads.
pub struct Engine {
    shared: Arc<Shared>,
    shards: Arc<Shards>,
    /// The ports' RX threads.
    running: BTreeMap<IfId, Worker>,
    tallies: BTreeMap<IfId, Arc<Tally>>,
    /// The rings that the polling thread has yet to take, if there is one.
    stations: Option<Arc<SegQueue<Station>>>,
    /// The shards, the helpers, the lookout, the IP-in-IP reader, and ports that are still closing their sockets.
    workers: Vec<Worker>,
}

impl Engine {
    /// `ipip` and `routed` send what the kernel is to route. `reader` takes what `ipip` receives.
    pub(super) fn start(
        Threads { shards, helpers, polls }: Threads,
        (ipip, routed): (Arc<IpipSocket>, Arc<CbtSocket>),
        reader: impl Reader + 'static,
        wake: Wake,
    ) -> io::Result<Self> {
        let parkers: Vec<_> = (0..shards).map(|_| Parker::new()).collect();
        let helpers: Vec<_> = (0..helpers).map(|_| Parker::new()).collect();
        let lookout = Parker::new();
        let shared = Arc::new(Shared {
            tables: Default::default(),
            complaints: Default::default(),
            ports: Default::default(),
            crew: Crew::new(shards, &helpers),
            ipip,
            routed,
            tunnel: Arc::new(Tally::new(Arrival::Encapsulated)),
            outer_id: fastrand::u16(..).into(),
            inbox: Default::default(),
            drop_samples: Default::default(),
            lookout: lookout.unparker().clone(),
            upcalls: Default::default(),
            failure: Default::default(),
            wake,
            origin: Instant::now(),
        });
        let (shards, (running, tallies, workers)) =
            (Shards::new(&parkers).into(), Default::default());
        let stations = polls.then(Arc::default);
        let mut engine = Self { shared, shards, running, tallies, stations, workers };
        for (index, parker) in parkers.into_iter().enumerate() {
            let (name, shards) = (format!("shard-{index}"), Arc::clone(&engine.shards));
            engine.workers.push(Worker::spawn(&engine.shared, &name, move |shared, stop| {
                shards.serve(index, shared, &parker, stop);
                Ok(())
            })?);
        }
        for (index, parker) in helpers.into_iter().enumerate() {
            let name = format!("helper-{index}");
            engine.workers.push(Worker::spawn(&engine.shared, &name, move |shared, stop| {
                shared.crew.serve(index, &parker, stop);
                Ok(())
            })?);
        }
        if let Some(stations) = engine.stations.clone() {
            let poll = move |_: &_, stop: &_| poller::poll(&stations, stop);
            engine.workers.push(Worker::spawn(&engine.shared, "poll", poll)?);
        }
        engine.workers.push(Worker::spawn(&engine.shared, "lookout", move |shared, stop| {
            lookout::watch(shared, &lookout, stop)
        })?);
        engine.workers.push(engine.read_ipip("rx-ipip", reader)?);
        Ok(engine)
    }

    fn intake(&self, tally: &Arc<Tally>) -> Intake {
        Intake::new(Arc::clone(&self.shared), Arc::clone(&self.shards), Arc::clone(tally))
    }

    /// Gives a thread to a reader of IP-in-IP, which belongs to no port.
    pub(super) fn read_ipip(
        &self,
        name: &str,
        mut reader: impl Reader + 'static,
    ) -> io::Result<Worker> {
        let mut intake = self.intake(&self.shared.tunnel);
        Worker::spawn(&self.shared, name, move |_, stop| {
            worker::receive(&mut reader, &mut intake, stop)
        })
    }

    /// Adds a port under a free id. `device` is the kernel's index, if it is one of the kernel's.
    pub(super) fn open(
        &mut self,
        (id, name): (IfId, &str),
        traits: Traits,
        writer: Arc<dyn Writer>,
        mut reader: Box<dyn Reader>,
        device: Option<u32>,
    ) -> io::Result<()> {
        let port = self.new_port(id, traits, writer);
        let (own, mut intake) = (Arc::clone(&port), self.intake(&port.tally));
        let lease = Arc::new(());
        if let Some(stations) = &self.stations {
            for reader in reader.take_rings() {
                let (intake, lease) = (self.intake(&port.tally), Arc::downgrade(&lease));
                stations.push(Station { reader, intake, lease, _port: Arc::clone(&port) });
            }
        }
        let worker = Worker::spawn(&self.shared, &format!("rx-{name}"), move |_, stop| {
            worker::receive(&mut *reader, &mut intake, stop)?;
            drop(lease);
            // Closing a packet socket takes many milliseconds, which no other thread can spare.
            while Arc::strong_count(&own) > 1 {
                thread::sleep(Duration::from_millis(1));
            }
            Ok(())
        })?;
        self.insert(id, port, device);
        self.running.insert(id, worker);
        Ok(())
    }

    /// Adds a port under a free id. Another port's thread receives for it, and uses this intake.
    pub(super) fn open_threadless(
        &mut self,
        id: IfId,
        traits: Traits,
        writer: Arc<dyn Writer>,
    ) -> Intake {
        let port = self.new_port(id, traits, writer);
        let intake = self.intake(&port.tally);
        self.insert(id, port, None);
        intake
    }

    fn new_port(&mut self, id: IfId, traits: Traits, writer: Arc<dyn Writer>) -> Arc<Port> {
        let tally =
            self.tallies.entry(id).or_insert_with(|| Tally::new(Arrival::Native(id)).into());
        Arc::new(Port::new(writer, Arc::clone(tally), traits))
    }

    fn insert(&mut self, id: IfId, port: Arc<Port>, device: Option<u32>) {
        self.edit_ports(|ports| {
            ports.all.resize(ports.all.len().max(id.index() + 1), None);
            ports.has_offloads |= port.traits().offloads;
            ports.all[id.index()] = Some(port);
            ports.devices.extend(device.map(|index| (index, id)));
            ports.attached.extend(device.is_none().then_some(id));
        });
    }

    /// Closes a port, and keeps its counters for the next with this id.
    pub(super) fn close(&mut self, id: IfId) {
        if self.shared.ports.load().get(id).is_none() {
            return;
        }
        let is_attached = self.shared.ports.load().attached.contains(&id);
        self.edit_ports(|ports| {
            ports.all[id.index()] = None;
            ports.devices.retain(|_, other| *other != id);
            ports.attached.retain(|other| *other != id);
        });
        let Some(worker) = self.running.remove(&id) else { return };
        worker.stop();
        if is_attached {
            // Its successor may need the same device name or UDP port.
            worker.join();
        } else {
            self.workers.retain(|worker| !worker.has_ended());
            self.workers.push(worker);
        }
    }

    /// Drops a closed port's counters, and the control packets that wait from it.
    pub(super) fn forget(&mut self, id: IfId) {
        self.tallies.remove(&id);
        self.shared.inbox.lock().clear(id);
    }

    pub(super) fn ports(&self) -> usize {
        self.running.len()
    }

    /// Changes what a port takes.
    pub fn set_traits(&mut self, id: IfId, traits: Traits) {
        if let Some(port) = self.shared.ports.load().get(id) {
            port.set_traits(traits);
        }
        if traits.offloads && !self.shared.ports.load().has_offloads {
            self.edit_ports(|ports| ports.has_offloads = true);
        }
    }

    /// Replaces the routes over attached ports. They win over the kernel's.
    pub fn set_routes(&mut self, mut routes: Vec<PortRoute>) {
        routes.sort_by_key(|route| std::cmp::Reverse(route.prefix.prefix_len()));
        self.edit_ports(|ports| ports.routes = routes);
    }

    /// Says which ports are the kernel's IP-in-IP tunnels, whose packets must not be taken twice, and
    /// which of the kernel's devices share a port's wire.
    pub fn set_ipip_devices(&mut self, tunnels: Vec<IpipDevice>, same_wire: Vec<(u32, IfId)>) {
        self.edit_ports(|ports| {
            (ports.ipip, ports.same_wire) = (tunnels, same_wire.into_iter().collect())
        });
    }

    fn edit_ports(&mut self, edit: impl FnOnce(&mut Ports)) {
        let mut ports = Ports::clone(&self.shared.ports.load());
        edit(&mut ports);
        self.shared.ports.store(Arc::new(ports));
    }

    /// Makes the shards forward by `table`, from their next batch on.
    pub fn publish<A: Family>(&mut self, table: &Table<A>) {
        let old = A::half(&self.shared.tables).swap(Arc::new(table.clone()));
        if table.intercepts()
            && !old.intercepts()
            && let Err(error) = self.shared.ipip.start_intercepting::<A>()
        {
            // The kernel would pass on what the filters must stop.
            self.shared.failure.get_or_init(|| format!("cannot intercept IP-in-IP: {error}"));
            (self.shared.wake)();
        }
    }

    /// The next IGMP or CBT packet. Interfaces take turns.
    pub fn poll_control(&mut self) -> Option<ControlPacket> {
        self.shared.inbox.lock().pop()
    }

    /// The next sample of a drop. The first of each reason on each interface is always given.
    pub fn poll_drop_sample(&mut self) -> Option<DropSample<IpAddr>> {
        self.shared.drop_samples.pop()
    }

    /// The next sample of a flow that depends on IP-in-IP.
    pub fn poll_upcall(&mut self) -> Option<Upcall<IpAddr>> {
        self.shared.upcalls.pop()
    }

    /// Sends IGMP and CBT without blocking. What cannot be sent is counted.
    pub fn send_control(&mut self, packets: &[Outgoing]) {
        let Shared { ports, tunnel, routed, .. } = &*self.shared;
        for batch in packets.chunk_by(|first, next| first.is_test() == next.is_test()) {
            match batch[0].is_test() {
                true => {
                    batch.iter().for_each(|test| unicast::send_test(&self.shared, &test.packet))
                }
                false => control::send(&ports.load(), tunnel, routed, batch),
            }
        }
    }

    /// The counters of each interface, and then those of IP-in-IP. A reason has a row once it has
    /// occurred. On each, `received` is `forwarded` plus every `dropped`.
    pub fn counters(&self) -> Vec<CounterRow> {
        self.tallies.values().chain([&self.shared.tunnel]).flat_map(|tally| tally.rows()).collect()
    }

    /// How long ago the kernel last refused a copy that should have left by an interface.
    pub fn since_refusal(&self, id: IfId) -> Option<std::time::Duration> {
        self.tallies.get(&id)?.since_refusal()
    }

    /// The same of IP-in-IP that should have left for a core.
    pub fn since_wrapped_refusal(&self) -> Option<std::time::Duration> {
        self.shared.tunnel.since_refusal()
    }

    /// The traffic of a group or channel in the published table. A wildcard's is not counted.
    pub fn tree_counters<A: Family>(&self, tree: TreeKey<A>) -> GroupCounts {
        let group =
            tree.group().filter(|_| A::half(&self.shared.tables).load().tree(tree).is_some());
        group.map(|group| self.shards.counts(group, |tally| tally.get(tree))).unwrap_or_default()
    }

    /// The traffic of a group from one sender, or from all, since the first call that named both. It is
    /// counted on and off a tree, for the flows that were last asked about.
    pub fn watch<A: Family>(&self, flow @ (_, group): tally::Flow<A>) -> GroupCounts {
        self.shards.counts(group, |tally| tally.watch(flow))
    }

    /// Why a thread died, if one did. The router should then exit.
    pub fn failure(&self) -> Option<String> {
        self.shared.failure.get().cloned()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.shared.ports.store(Arc::default());
        self.workers.extend(std::mem::take(&mut self.running).into_values());
        self.shared.crew.close();
        self.workers.iter().for_each(Worker::stop);
        self.stations = None;
        self.shards.wake_all();
        self.shared.crew.wake_all();
        self.shared.lookout.unpark();
        self.workers.drain(..).for_each(Worker::join);
    }
}
