//! The forwarding engine: shards, coalescing, building frames, counters.
//!
//! The engine sees a port as a [`Writer`] and a [`Reader`]. A port sees only an [`Intake`].

mod batch;
mod coalesce;
mod control;
mod copies;
mod counters;
mod discovery;
mod dispatch;
mod encapsulate;
mod forward;
mod frames;
mod gso_check;
mod ingress;
mod intake;
mod load;
mod loop_guard;
mod output;
mod poller;
mod ports;
#[cfg(test)]
mod properties;
mod register;
mod relay;
mod sampler;
mod shard;
mod shared;
mod source_nat;
mod stall;
mod too_big;
mod transmit_pool;
mod unicast;
mod watch;
mod worker;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

pub use coalesce::Coalescer;
pub use control::{ControlPacket, Outgoing};
pub use counters::{CounterRow, GroupCounts};
use crossbeam::queue::SegQueue;
use crossbeam::sync::Parker;
pub use discovery::Announcement;
pub use frames::{Frames, send_own};
pub use intake::Intake;
pub use output::{Features, NextHop, PortRoute, Progress, Writer};
pub use ports::IpipDevice;
pub use shared::Wake;
pub use worker::{Reader, Worker};

use self::counters::Counters;
use self::poller::PolledRing;
use self::ports::{Port, Ports};
use self::shard::Shards;
use self::shared::Shared;
use self::transmit_pool::TransmitPool;
use crate::forward::flows::FlowView;
use crate::forward::{Arrival, DropSample, Table, Upcall};
use crate::sys::io::{CbtSocket, IpipSocket};
use crate::types::{Family, IfId, TreeKey};

/// The threads that an engine has, besides those of its ports.
#[derive(Clone, Copy)]
pub struct Threads {
    pub shards: usize,
    /// Transmit workers.
    pub helpers: usize,
    /// Whether one thread busy-polls all receive rings.
    pub polls: bool,
}

/// The running engine. Dropping it stops its threads.
pub struct Engine {
    shared: Arc<Shared>,
    shards: Arc<Shards>,
    /// The ports' RX threads.
    receivers: BTreeMap<IfId, Worker>,
    port_counters: BTreeMap<IfId, Arc<Counters>>,
    /// The rings that the polling thread has yet to pick up, if there is such a thread.
    new_rings: Option<Arc<SegQueue<PolledRing>>>,
    /// All other threads, and the RX threads of ports that are still closing their sockets.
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
        let gso_check = Parker::new();
        let shared = Arc::new(Shared {
            tables: Default::default(),
            too_big_limits: Default::default(),
            ports: Default::default(),
            pool: TransmitPool::new(shards, &helpers),
            ipip,
            routed,
            ipip_counters: Arc::new(Counters::new(Arrival::Encapsulated)),
            outer_id: fastrand::u16(..).into(),
            inbox: Default::default(),
            discovery: Default::default(),
            drop_samples: Default::default(),
            gso_check: gso_check.unparker().clone(),
            upcalls: Default::default(),
            failure: Default::default(),
            wake,
            origin: Instant::now(),
        });
        let (shards, new_rings) = (Shards::new(&parkers).into(), polls.then(Arc::default));
        let (receivers, port_counters, workers) = Default::default();
        let mut engine = Self { shared, shards, receivers, port_counters, new_rings, workers };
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
                shared.pool.serve(index, &parker, stop);
                Ok(())
            })?);
        }
        if let Some(new_rings) = engine.new_rings.clone() {
            let poll = move |_: &_, stop: &_| poller::poll(&new_rings, stop);
            engine.workers.push(Worker::spawn(&engine.shared, "poll", poll)?);
        }
        engine.workers.push(Worker::spawn(&engine.shared, "lookout", move |shared, stop| {
            gso_check::run(shared, &gso_check, stop)
        })?);
        engine.workers.push(engine.read_portless("rx-ipip", reader)?);
        Ok(engine)
    }

    fn intake(&self, counters: &Arc<Counters>) -> Intake {
        Intake::new(Arc::clone(&self.shared), Arc::clone(&self.shards), Arc::clone(counters))
    }

    /// Starts a thread for a reader that belongs to no port.
    pub(super) fn read_portless(
        &self,
        name: &str,
        mut reader: impl Reader + 'static,
    ) -> io::Result<Worker> {
        let mut intake = self.intake(&self.shared.ipip_counters);
        Worker::spawn(&self.shared, name, move |_, stop| {
            worker::receive(&mut reader, &mut intake, stop)
        })
    }

    /// Adds a port under a free id. `device` is its ifindex, if the port is a kernel device.
    pub(super) fn open(
        &mut self,
        (id, name): (IfId, &str),
        features: Features,
        writer: Arc<dyn Writer>,
        mut reader: Box<dyn Reader>,
        device: Option<u32>,
    ) -> io::Result<()> {
        let port = self.new_port(id, features, writer);
        let (own, mut intake) = (Arc::clone(&port), self.intake(&port.counters));
        let lease = Arc::new(());
        if let Some(new_rings) = &self.new_rings {
            for reader in reader.take_rings() {
                let (intake, lease) = (self.intake(&port.counters), Arc::downgrade(&lease));
                new_rings.push(PolledRing { reader, intake, lease, _port: Arc::clone(&port) });
            }
        }
        let worker = Worker::spawn(&self.shared, &format!("rx-{name}"), move |_, stop| {
            worker::receive(&mut *reader, &mut intake, stop)?;
            drop(lease);
            // Closing a packet socket takes many milliseconds, so this thread drops the port last.
            while Arc::strong_count(&own) > 1 {
                thread::sleep(Duration::from_millis(1));
            }
            Ok(())
        })?;
        self.insert(id, port, device);
        self.receivers.insert(id, worker);
        Ok(())
    }

    /// Adds a port under a free id. Another port's thread receives for it, using this intake.
    pub(super) fn open_threadless(
        &mut self,
        id: IfId,
        features: Features,
        writer: Arc<dyn Writer>,
    ) -> Intake {
        let port = self.new_port(id, features, writer);
        let intake = self.intake(&port.counters);
        self.insert(id, port, None);
        intake
    }

    fn new_port(&mut self, id: IfId, features: Features, writer: Arc<dyn Writer>) -> Arc<Port> {
        let new = || Counters::new(Arrival::Native(id)).into();
        Arc::new(Port::new(
            writer,
            Arc::clone(self.port_counters.entry(id).or_insert_with(new)),
            features,
        ))
    }

    fn insert(&mut self, id: IfId, port: Arc<Port>, device: Option<u32>) {
        self.edit_ports(|ports| {
            ports.by_id.resize(ports.by_id.len().max(id.index() + 1), None);
            ports.has_offloads |= port.features().offloads;
            ports.by_id[id.index()] = Some(port);
            ports.devices.extend(device.map(|index| (index, id)));
            ports.attached.extend(device.is_none().then_some(id));
        });
    }

    /// Closes a port, and keeps its counters for the next port with this id.
    pub(super) fn close(&mut self, id: IfId) {
        if self.shared.ports.load().get(id).is_none() {
            return;
        }
        let is_attached = self.shared.ports.load().attached.contains(&id);
        self.edit_ports(|ports| {
            ports.by_id[id.index()] = None;
            ports.devices.retain(|_, other| *other != id);
            ports.attached.retain(|other| *other != id);
        });
        let Some(worker) = self.receivers.remove(&id) else { return };
        worker.stop();
        if is_attached {
            // The next port may need the same device name or UDP port.
            worker.join();
        } else {
            self.workers.retain(|worker| !worker.has_ended());
            self.workers.push(worker);
        }
    }

    /// Drops a closed port's counters and its queued control packets.
    pub(super) fn forget(&mut self, id: IfId) {
        self.port_counters.remove(&id);
        self.shared.inbox.lock().clear(id);
        self.shared.discovery.lock().forget(id);
    }

    pub(super) fn ports(&self) -> usize {
        self.receivers.len()
    }

    /// Changes a port's MTU and offloads.
    pub fn set_features(&mut self, id: IfId, features: Features) {
        if let Some(port) = self.shared.ports.load().get(id) {
            port.set_features(features);
        }
        if features.offloads && !self.shared.ports.load().has_offloads {
            self.edit_ports(|ports| ports.has_offloads = true);
        }
    }

    /// Replaces the routes over attached ports. They win over the kernel's.
    pub fn set_routes(&mut self, mut routes: Vec<PortRoute>) {
        routes.sort_by_key(|route| std::cmp::Reverse(route.prefix.prefix_len()));
        self.edit_ports(|ports| ports.routes = routes);
    }

    /// Says which ports are the kernel's IP-in-IP tunnels, whose packets must not be received
    /// twice, and which of the kernel's devices share a port's wire.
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

    /// The next upcall: a flow that depends on IP-in-IP, or that a border's gate watches.
    pub fn poll_upcall(&mut self) -> Option<Upcall<IpAddr>> {
        self.shared.upcalls.pop()
    }

    /// Forgets the drops so far, as far as the log and `explain` are concerned.
    pub fn discard_drop_samples(&mut self) {
        while self.poll_drop_sample().is_some() {}
    }

    /// Sends IGMP and CBT without blocking. What cannot be sent is counted.
    pub fn send_control(&mut self, packets: &[Outgoing]) {
        let shared @ Shared { ports, ipip_counters, routed, .. } = &*self.shared;
        for batch in packets.chunk_by(|first, next| first.is_probe() == next.is_probe()) {
            match batch[0].is_probe() {
                true => batch.iter().for_each(|probe| unicast::send_probe(shared, &probe.packet)),
                false => control::send(&ports.load(), ipip_counters, routed, batch),
            }
        }
    }

    /// The counters of each interface, and then those of IP-in-IP. A reason has a row once it has
    /// occurred. On each, `received` is `forwarded` plus every `dropped`.
    pub fn counters(&self) -> Vec<CounterRow> {
        let counters = self.port_counters.values().chain([&self.shared.ipip_counters]);
        counters.flat_map(|counters| counters.rows()).collect()
    }

    /// How long ago the kernel last refused a copy that should have left by an interface.
    pub fn since_refusal(&self, id: IfId) -> Option<Duration> {
        self.port_counters.get(&id)?.since_refusal()
    }

    /// How long ago the kernel last refused IP-in-IP that should have left for a core.
    pub fn since_wrapped_refusal(&self) -> Option<Duration> {
        self.shared.ipip_counters.since_refusal()
    }

    /// The traffic of a group or channel in the published table. A wildcard's is not counted.
    pub fn tree_counters<A: Family>(&self, tree: TreeKey<A>) -> GroupCounts {
        let table = A::half(&self.shared.tables).load();
        let group =
            tree.group().filter(|group| table.tree(tree).is_some() || table.has_moved(*group));
        let counts = |group| self.shards.counts(group, |counters| counters.get(tree));
        group.map(counts).unwrap_or_default()
    }

    /// The traffic of a group from one sender or from all, since the first call for that flow. It
    /// is counted on and off a tree, but only for the flows that were queried most recently.
    pub fn watch<A: Family>(&self, flow @ (_, group): counters::Flow<A>) -> GroupCounts {
        self.shards.counts(group, |counters| counters.watch(flow))
    }

    /// Sets how many flows are watched. Each shard gets an equal share.
    pub fn set_flow_limit(&self, limit: usize) {
        let share = limit.div_ceil(self.shards.flows().len());
        self.shards.flows().for_each(|flows| flows.lock().set_limit(share));
    }

    /// The flows of one group or of all, busiest first.
    pub fn flows(&self, group: Option<IpAddr>) -> Vec<FlowView> {
        let mut all = Vec::new();
        self.shards
            .flows()
            .for_each(|flows| all.extend(flows.lock().read(self.shared.now(), group)));
        all.sort_unstable_by_key(|flow| (std::cmp::Reverse(flow.bits_per_second), flow.key));
        all
    }

    /// Whether a flow has lately found no room in its table.
    pub fn omits_flows(&self) -> bool {
        self.shards.flows().any(|flows| flows.lock().is_full(self.shared.now()))
    }

    /// The services that were announced lately by each interface that relays, and how long ago.
    pub fn announced(&self) -> Vec<(IfId, Announcement, Duration)> {
        self.shared.discovery.lock().announced(self.shared.now())
    }

    /// Why a thread died, if one did. The router should then exit.
    pub fn failure(&self) -> Option<String> {
        self.shared.failure.get().cloned()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.shared.ports.store(Arc::default());
        self.workers.extend(std::mem::take(&mut self.receivers).into_values());
        self.shared.pool.close();
        self.workers.iter().for_each(Worker::stop);
        self.new_rings = None;
        self.shards.wake_all();
        self.shared.pool.wake_all();
        self.shared.gso_check.unpark();
        self.workers.drain(..).for_each(Worker::join);
    }
}
