//! The data plane: ports, shards and counters. `docs/dataplane.md` follows a packet through it.
//!
//! The control thread owns the [`Dataplane`], which opens each kind of port and hands it to the
//! engine. Sockets and threads belong to the network namespace of the thread that opens them.

mod engine;
mod error;
mod packet;
mod port;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;

pub use engine::{
    Announcement, ControlPacket, CounterRow, Engine, Features, GroupCounts, Intake, IpipDevice,
    NextHop, Outgoing, PortRoute, Progress, Reader, Wake, Writer,
};
pub use error::Error;
pub use packet::{Checksum, Frame, Offload, Reassembly, Received, Segments};
pub use port::device::PortSpec;
pub use port::held::Hold;
pub use port::mesh::{MeshDiagnostic, MeshPorts};
pub use port::programs::{Aliases, Programs, Vpn};
pub use port::tap::Tap;
pub use port::transit::TransitRules;
pub use port::tunnel::{Stray, TunnelSpec};

use self::engine::{Threads, Worker};
use self::port::answers::AnswerReader;
use self::port::device::{self, DeviceResources, DeviceWriter};
use self::port::ipip::IpipReader;
use self::port::pair::Pair;
use self::port::programs::PortIo;
use self::port::transit::{self, TransitReader};
use self::port::tunnel::{self, Strays};
use crate::sys::io::{CbtSocket, IpipSocket, raise_file_limit};
use crate::types::{Dual, Family, IfId, Net, PerFamily};
use crate::wire::mesh::PeerId;

/// The stages that do no I/O, for the fuzzer.
pub mod stages {
    pub use super::engine::{Coalescer, Frames};
    pub use super::packet::{Packet, Reassembly};
    pub use super::port::tap::{answer_ping, parse_arp, parse_ndp};
}

/// The features of a port without a wire of its own: finished packets of any size.
const ANY_PACKET: Features = Features { mtu: u16::MAX as u32, offloads: false, long_frames: true };

/// What is fixed when the data plane starts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// How many shards share the groups. By default, one for every two CPUs, and at most 8.
    pub shards: Option<usize>,
    /// How many transmit workers send for a shard that is behind. By default, one for each CPU but
    /// the first, and at most 7.
    pub helpers: Option<usize>,
    /// Whether one thread polls all receive rings without ever sleeping.
    pub polls: bool,
    /// Whether the ports carry IPv6 too.
    pub ipv6: bool,
}

/// The running [`Engine`], with its ports. Dropping it stops its threads.
pub struct Dataplane {
    /// Dropped before the engine, since an RX thread ends only once it is its port's last owner.
    devices: BTreeMap<IfId, Arc<DeviceWriter>>,
    transit: Dual<Transit>,
    /// Reads IPv6 in IPv6, if IPv6 is on.
    ipv6: Option<Worker>,
    /// Reads the answers to searches, once any can be relayed.
    answers: Option<Worker>,
    engine: Engine,
    resources: Arc<DeviceResources>,
    strays: Arc<Strays>,
}

/// Each family's reader of other routers' IP-in-IP, while one is needed.
struct Transit;

impl PerFamily for Transit {
    type Of<A: Family> = Option<(transit::Rules<A>, Worker)>;
}

impl Deref for Dataplane {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine
    }
}

impl DerefMut for Dataplane {
    fn deref_mut(&mut self) -> &mut Engine {
        &mut self.engine
    }
}

impl Dataplane {
    /// Starts without ports. Any thread may call `wake`, after which the caller should
    /// [`poll_control`](Engine::poll_control) and [`poll_drop_sample`](Engine::poll_drop_sample)
    /// until they are empty, and look at [`failure`](Engine::failure).
    pub fn start(settings: Settings, wake: Wake) -> Result<Self, Error> {
        raise_file_limit();
        let ipip = IpipSocket::open(settings.ipv6)
            .map_err(Error::during("open a raw socket for IP-in-IP"))?;
        let routed =
            CbtSocket::open(settings.ipv6).map_err(Error::during("open a raw socket for CBT"))?;
        let (ipip, routed) = (Arc::new(ipip), Arc::new(routed));
        let cpus = thread::available_parallelism().map_or(1, usize::from);
        let shards = settings.shards.unwrap_or((cpus / 2).min(8)).max(1);
        let helpers = settings.helpers.unwrap_or((cpus - 1).min(7));
        let threads = Threads { shards, helpers, polls: settings.polls };
        let resources =
            DeviceResources::open(shards + helpers, settings.polls, Arc::clone(&routed));
        let resources = Arc::new(resources.map_err(Error::during("map a packet ring"))?);
        let reader = IpipReader::<Ipv4Addr>::new(Arc::clone(&ipip));
        let engine = Engine::start(threads, (Arc::clone(&ipip), routed), reader, wake);
        let engine = engine.map_err(Error::during("start a thread"))?;
        let ipv6 = settings
            .ipv6
            .then(|| engine.read_portless("rx-ipip6", IpipReader::<Ipv6Addr>::new(ipip)));
        let ipv6 = ipv6.transpose().map_err(Error::during("start a thread"))?;
        let (devices, transit, answers, strays) = Default::default();
        Ok(Self { devices, transit, ipv6, answers, engine, resources, strays })
    }

    /// Adds a kernel device as a port, or changes it. Its counters carry on.
    pub fn set_port(&mut self, id: IfId, spec: PortSpec) -> Result<(), Error> {
        self.set_held_port(id, spec, None)
    }

    /// Like [`set_port`](Self::set_port), but a new port is not read while there is a `hold`.
    pub fn set_held_port(
        &mut self,
        id: IfId,
        spec: PortSpec,
        hold: Option<&Hold>,
    ) -> Result<(), Error> {
        let features = spec.features();
        if self.devices.get(&id).is_some_and(|device| device.serves(&spec)) {
            self.set_features(id, features);
            return Ok(());
        }
        self.close_port(id);
        let (device, (writer, mut reader)) = self.open_device(&spec)?;
        if let Some(hold) = hold {
            reader = hold.apply_to(reader);
        }
        self.start_port(id, &spec, features, (writer, reader))?;
        self.devices.insert(id, device);
        Ok(())
    }

    /// Whether a port that [`set_port`](Self::set_port) has opened still has its device.
    pub fn is_bound(&self, id: IfId) -> bool {
        self.devices.get(&id).is_some_and(|device| device.is_bound())
    }

    /// Adds a port for this machine's programs on a kernel device, and with `with_link` for the
    /// device's link too. `changed` is set whenever a program joins or leaves a group.
    pub fn set_programs(
        &mut self,
        id: IfId,
        spec: &PortSpec,
        with_link: bool,
        changed: Arc<AtomicBool>,
    ) -> Result<Arc<Programs>, Error> {
        self.close_port(id);
        let link =
            with_link.then(|| self.open_device(spec)).transpose()?.map(|(_, port_io)| port_io);
        let (programs, port_io) = Programs::open(spec, self.ipv6.is_some(), link, changed)
            .map_err(Error::during(format!("open sockets for the programs on {:?}", spec.name)))?;
        let alone = Features { offloads: spec.coalesce, ..ANY_PACKET };
        let features = if with_link { spec.features() } else { alone };
        self.start_port(id, spec, features, port_io).map(|()| programs)
    }

    fn open_device(&self, spec: &PortSpec) -> Result<(Arc<DeviceWriter>, PortIo), Error> {
        let open = |beside| {
            device::open(spec, Arc::clone(&self.resources), self.ports(), beside)
                .map_err(Error::during(format!("open packet sockets on {:?}", spec.name)))
        };
        let (writer, reader) = open(None)?;
        let port_io: PortIo = match self.ipv6 {
            None => (writer.clone(), Box::new(reader)),
            Some(_) => {
                let v6 = open(Some(&writer))?;
                (Arc::new(Pair([writer.clone(), v6.0])), Box::new(Pair([reader, v6.1])))
            }
        };
        Ok((writer, port_io))
    }

    fn start_port(
        &mut self,
        id: IfId,
        spec: &PortSpec,
        features: Features,
        (writer, reader): PortIo,
    ) -> Result<(), Error> {
        self.open((id, &spec.name), features, writer, reader, Some(spec.ifindex))
            .map_err(Error::during(format!("start a thread for {:?}", spec.name)))
    }

    /// Adds the port that reads the mesh's datagrams, and counts those that are from no peer.
    pub fn set_mesh(&mut self, id: IfId, mesh: &Arc<MeshPorts>) -> Result<(), Error> {
        self.attach(id, "mesh", ANY_PACKET, mesh.writer(), mesh.reader())
    }

    /// Adds a peer of the mesh as a port, under a free id.
    pub fn set_peer(&mut self, id: IfId, mesh: &Arc<MeshPorts>, peer: PeerId) {
        mesh.connect(peer, |writer| self.open_threadless(id, ANY_PACKET, writer));
    }

    /// Adds a port of any other kind, in place of any that has this id. Its counters carry on.
    pub fn attach(
        &mut self,
        id: IfId,
        name: &str,
        features: Features,
        writer: Arc<dyn Writer>,
        reader: Box<dyn Reader>,
    ) -> Result<(), Error> {
        self.close_port(id);
        self.open((id, name), features, writer, reader, None)
            .map_err(Error::during(format!("start a thread for {name:?}")))
    }

    /// Adds a port with these addresses on a TAP device, in place of any that has this id.
    pub fn set_tap(
        &mut self,
        id: IfId,
        name: &str,
        tap: &Tap,
        addresses: &[Net<IpAddr>],
        features: Features,
    ) -> Result<(), Error> {
        let port_io = tap.port(addresses, self.ipv6.is_some());
        let (writer, reader) = port_io.map_err(Error::during(format!("watch the TAP {name:?}")))?;
        self.attach(id, name, features, writer, reader)
    }

    /// Adds a tunnel as a port, in place of any that has this id.
    pub fn set_tunnel(&mut self, id: IfId, name: &str, spec: TunnelSpec) -> Result<(), Error> {
        let action = match spec.udp_port {
            Some(port) => format!("open UDP port {port} on {}", spec.local),
            None => format!("open raw sockets on {}", spec.local),
        };
        let port_io = tunnel::open(name, spec, self.ipv6.is_some(), Arc::clone(&self.strays));
        let (writer, reader) = port_io.map_err(Error::during(action))?;
        let features = Features { mtu: u32::from(u16::MAX) - spec.overhead(), ..ANY_PACKET };
        self.attach(id, name, features, writer, reader)
    }

    /// The recent senders of tunnel traffic that no UDP tunnel accepted, the newest first.
    pub fn strays(&self) -> Vec<Stray> {
        self.strays.recent()
    }

    /// Forwards other routers' IP-in-IP by these rules, or with `None` stops doing so.
    pub fn set_transit<A: Family>(&mut self, rules: Option<TransitRules<A>>) -> Result<(), Error> {
        let Some(rules) = rules else {
            A::half_mut(&mut self.transit).take().inspect(|(rules, _)| rules.store(Arc::default()));
            return Ok(());
        };
        if A::half(&self.transit).is_none() {
            let (rules, reader) =
                TransitReader::<A>::open().map_err(Error::during("listen for IP-in-IP"))?;
            let worker = self.read_portless("rx-transit", reader);
            *A::half_mut(&mut self.transit) =
                Some((rules, worker.map_err(Error::during("start a thread"))?));
        }
        A::half(&self.transit).as_ref().inspect(|(current, _)| current.store(Arc::new(rules)));
        Ok(())
    }

    /// Listens for the answers to relayed searches from now on.
    pub fn expect_answers(&mut self) -> Result<(), Error> {
        if self.answers.is_none() {
            let reader = AnswerReader::open(self.ipv6.is_some())
                .map_err(Error::during("open a packet socket"))?;
            self.answers = Some(
                self.read_portless("rx-answers", reader)
                    .map_err(Error::during("start a thread"))?,
            );
        }
        Ok(())
    }

    /// Closes a port, and keeps its counters for the next port with this id.
    pub fn close_port(&mut self, id: IfId) {
        self.devices.remove(&id);
        self.close(id);
    }

    /// Removes a port, with its counters and its queued control packets.
    pub fn remove_port(&mut self, id: IfId) {
        self.close_port(id);
        self.forget(id);
    }
}
