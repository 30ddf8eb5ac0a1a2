//! The data plane: ports, shards and counters. `docs/dataplane.md` follows a packet through it.
//!
//! The control thread owns the [`Dataplane`]. Sockets and threads belong to the network namespace
//! of the thread that calls [`Dataplane::start`] and [`Dataplane::set_port`].

mod coalesce;
mod congestion;
mod control;
mod counters;
mod device;
mod engine;
mod error;
mod frames;
mod identity;
mod intake;
mod ip;
mod ipip;
mod link;
mod lookout;
mod notices;
mod offload;
mod outbox;
mod packet;
#[cfg(test)]
mod properties;
mod shard;
mod shared;
mod sightings;
mod tap;
mod tunnel;
mod unicast;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use arc_swap::ArcSwap;
use crossbeam::sync::Parker;

pub use control::{ControlPacket, Outgoing};
pub use counters::{CounterRow, GroupCounts};
pub use device::PortSpec;
pub use error::Error;
pub use intake::Intake;
pub use ipip::IpipDevice;
pub use link::{Frame, Link, NextHop, Progress, Reader, Received, Route, Traits};
pub use offload::{Checksum, Offload, Segments};
pub use tap::Tap;
pub use tunnel::{Stray, TunnelSpec};
pub use unicast::{Transit, TransitRules};

use self::counters::Tally;
use self::device::{Common, DeviceLink};
use self::ipip::IpipReader;
use self::shard::Shard;
use self::shared::{Port, Ports, Shared};
use self::worker::Worker;
use crate::forward::{Arrival, Notice, Table};
use crate::sys::io::{IpipSocket, raise_file_limit};
use crate::types::{Channel, IfId, TreeKey};

/// The stages that do no I/O, for the fuzzer.
pub mod stages {
    pub use super::coalesce::Coalescer;
    pub use super::frames::Frames;
    pub use super::packet::Packet;
    pub use super::tap::{answer_ping, parse_arp};
    pub use super::unicast::Reassembly;
}

/// What is fixed when the data plane starts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// How many shards share the groups. By default, one for every two CPUs, and at most 8.
    pub shards: Option<usize>,
}

/// A port, as the control thread knows it.
struct Running {
    worker: Worker,
    /// `None` for an attached port.
    device: Option<Arc<DeviceLink>>,
}

/// The running data plane. Dropping it stops its threads.
pub struct Dataplane {
    shared: Arc<Shared>,
    common: Arc<Common>,
    running: BTreeMap<IfId, Running>,
    tallies: BTreeMap<IfId, Arc<Tally>>,
    /// The shards, the lookout, the IP-in-IP reader, and ports that are still closing their sockets.
    workers: Vec<Worker>,
}

impl Dataplane {
    /// Starts without ports. Any thread may call `wake`, after which the caller should
    /// [`poll_control`](Self::poll_control) and [`poll_notice`](Self::poll_notice) until they are
    /// empty, and look at [`failure`](Self::failure).
    pub fn start(settings: Settings, wake: Arc<dyn Fn() + Send + Sync>) -> Result<Self, Error> {
        raise_file_limit();
        let ipip = IpipSocket::open().map_err(Error::during("open a raw socket for IP-in-IP"))?;
        let cpus = thread::available_parallelism().map_or(1, usize::from);
        let shards = settings.shards.unwrap_or((cpus / 2).min(8)).max(1);
        let common = Arc::new(Common::open(shards)?);
        let parkers: Vec<_> = (0..shards).map(|_| Parker::new()).collect();
        let lookout = Parker::new();
        let shared = Arc::new(Shared {
            table: ArcSwap::default(),
            ports: ArcSwap::default(),
            shards: parkers.iter().map(Shard::new).collect(),
            ipip,
            tunnel: Arc::new(Tally::new(Arrival::Encapsulated)),
            outer_id: fastrand::u16(..).into(),
            inbox: Default::default(),
            notices: Default::default(),
            strays: Default::default(),
            lookout: lookout.unparker().clone(),
            sightings: Default::default(),
            failure: Default::default(),
            wake,
            origin: Instant::now(),
        });
        let (running, tallies, workers) = Default::default();
        let mut dataplane = Self { shared, common, running, tallies, workers };
        dataplane.start_threads(parkers, lookout).map_err(Error::during("start a thread"))?;
        Ok(dataplane)
    }

    fn start_threads(&mut self, parkers: Vec<Parker>, lookout: Parker) -> io::Result<()> {
        for (index, parker) in parkers.into_iter().enumerate() {
            let name = format!("shard-{index}");
            self.workers.push(Worker::spawn(&self.shared, &name, move |shared, stop| {
                shared.shards[index].serve(shared, &parker, stop);
                Ok(())
            })?);
        }
        self.workers.push(Worker::spawn(&self.shared, "lookout", move |shared, stop| {
            lookout::watch(shared, &lookout, stop)
        })?);
        self.workers.push(Worker::spawn(&self.shared, "rx-ipip", |shared, stop| {
            let mut intake = Intake::new(Arc::clone(shared), Arc::clone(&shared.tunnel));
            worker::receive(&mut IpipReader::new(Arc::clone(shared)), &mut intake, stop)
        })?);
        Ok(())
    }

    /// Adds a kernel device as a port, or changes it. Its counters carry on.
    pub fn set_port(&mut self, id: IfId, spec: PortSpec) -> Result<(), Error> {
        let traits = Traits { mtu: spec.mtu, offloads: spec.coalesce };
        let device = self.running.get(&id).and_then(|running| running.device.as_ref());
        if device.is_some_and(|device| device.serves(&spec)) {
            self.set_traits(id, traits);
            return Ok(());
        }
        self.close_port(id);
        let (link, reader) = device::open(&spec, Arc::clone(&self.common), self.running.len())
            .map_err(Error::during(format!("open packet sockets on {:?}", spec.name)))?;
        self.open(id, &spec.name, traits, link.clone(), Box::new(reader), Some(link))
    }

    /// Adds a port of another kind, in place of any that has this id. Its counters carry on.
    pub fn attach(
        &mut self,
        id: IfId,
        name: &str,
        traits: Traits,
        link: Arc<dyn Link>,
        reader: Box<dyn Reader>,
    ) -> Result<(), Error> {
        self.close_port(id);
        self.open(id, name, traits, link, reader, None)
    }

    /// Changes what a port takes.
    pub fn set_traits(&mut self, id: IfId, traits: Traits) {
        if let Some(port) = self.shared.ports.load().get(id) {
            port.set_traits(traits);
        }
    }

    /// Replaces the routes over attached ports. They win over the kernel's.
    pub fn set_routes(&mut self, mut routes: Vec<Route>) {
        routes.sort_by_key(|route| std::cmp::Reverse(route.prefix.prefix_len()));
        self.edit_ports(|ports| ports.routes = routes);
    }

    /// Says which ports are the kernel's IP-in-IP tunnels, whose packets must not be taken twice.
    pub fn set_ipip_devices(&mut self, devices: Vec<IpipDevice>) {
        self.edit_ports(|ports| ports.ipip = devices);
    }

    /// Removes a port, with its counters and the control packets that wait from it.
    pub fn remove_port(&mut self, id: IfId) {
        self.close_port(id);
        self.tallies.remove(&id);
        self.shared.inbox.lock().clear(id);
    }

    fn open(
        &mut self,
        id: IfId,
        name: &str,
        traits: Traits,
        link: Arc<dyn Link>,
        mut reader: Box<dyn Reader>,
        device: Option<Arc<DeviceLink>>,
    ) -> Result<(), Error> {
        let tally =
            self.tallies.entry(id).or_insert_with(|| Tally::new(Arrival::Native(id)).into());
        let port = Arc::new(Port::new(link, Arc::clone(tally), traits));
        let own = Arc::clone(&port);
        let worker = Worker::spawn(&self.shared, &format!("rx-{name}"), move |shared, stop| {
            let mut intake = Intake::new(Arc::clone(shared), Arc::clone(&own.tally));
            worker::receive(&mut *reader, &mut intake, stop)?;
            // Closing a packet socket takes many milliseconds, which no other thread can spare.
            while Arc::strong_count(&own) > 1 {
                thread::sleep(Duration::from_millis(1));
            }
            Ok(())
        });
        let worker = worker.map_err(Error::during(format!("start a thread for {name:?}")))?;
        self.edit_ports(|ports| {
            ports.all.resize(ports.all.len().max(id.index() + 1), None);
            ports.all[id.index()] = Some(port);
            ports.devices.extend(device.as_ref().map(|device| (device.ifindex(), id)));
            ports.attached.extend(device.is_none().then_some(id));
        });
        self.running.insert(id, Running { worker, device });
        Ok(())
    }

    /// Closes a port, and keeps its counters for the next with this id.
    pub fn close_port(&mut self, id: IfId) {
        let Some(Running { worker, device }) = self.running.remove(&id) else { return };
        let attached = device.map(drop).is_none();
        self.edit_ports(|ports| {
            ports.all[id.index()] = None;
            ports.devices.retain(|_, other| *other != id);
            ports.attached.retain(|other| *other != id);
        });
        worker.stop();
        if attached {
            // Its successor may need the same device name or UDP port.
            worker.join();
        } else {
            self.workers.retain(|worker| !worker.has_ended());
            self.workers.push(worker);
        }
    }

    fn edit_ports(&mut self, edit: impl FnOnce(&mut Ports)) {
        let mut ports = Ports::clone(&self.shared.ports.load());
        edit(&mut ports);
        self.shared.ports.store(Arc::new(ports));
    }

    /// Makes the shards forward by `table`, from their next batch on.
    pub fn publish(&mut self, table: &Table) {
        self.shared.table.store(Arc::new(table.clone()));
    }

    /// The next IGMP or CBT packet. Interfaces take turns.
    pub fn poll_control(&mut self) -> Option<ControlPacket> {
        self.shared.inbox.lock().pop()
    }

    /// The next sample of a drop. The first of each reason on each interface is always given.
    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.shared.notices.pop()
    }

    /// The next sample of a flow that depends on IP-in-IP.
    pub fn poll_sighting(&mut self) -> Option<crate::forward::Sighting> {
        self.shared.sightings.pop()
    }

    /// Sends IGMP and CBT without blocking. What cannot be sent is counted.
    pub fn send_control(&mut self, packets: &[Outgoing]) {
        control::send(&self.shared, &self.common.routed, packets);
    }

    /// The counters of each interface, and then those of IP-in-IP. A reason has a row once it has
    /// occurred. On each, `received` is `forwarded` plus every `dropped`.
    pub fn counters(&self) -> Vec<CounterRow> {
        self.tallies.values().chain([&self.shared.tunnel]).flat_map(|tally| tally.rows()).collect()
    }

    /// The traffic of a group or channel in the published table. A wildcard's is not counted.
    pub fn tree_counters(&self, tree: TreeKey) -> GroupCounts {
        let group = match tree {
            _ if self.shared.table.load().tree(tree).is_none() => return GroupCounts::default(),
            TreeKey::Wildcard(_) => return GroupCounts::default(),
            TreeKey::Group(group) | TreeKey::Channel(Channel { group, .. }) => group,
        };
        self.shared.shards[self.shared.shard_of(group)].groups.lock().get(tree)
    }

    /// Why a thread died, if one did. The router should then exit.
    pub fn failure(&self) -> Option<String> {
        self.shared.failure.get().cloned()
    }
}

impl Drop for Dataplane {
    fn drop(&mut self) {
        self.shared.ports.store(Arc::default());
        let ports = std::mem::take(&mut self.running).into_values();
        self.workers.extend(ports.map(|running| running.worker));
        self.workers.iter().for_each(Worker::stop);
        self.shared.shards.iter().for_each(|shard| shard.unparker.unpark());
        self.shared.lookout.unpark();
        self.workers.drain(..).for_each(Worker::join);
    }
}
