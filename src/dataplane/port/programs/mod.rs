//! A port that serves this machine's own programs on a device, alone or together with its link.
//!
//! What they send is overheard as it leaves the device. What they have joined is read from the
//! kernel. What is for them is handed to the kernel, which passes it to them and not to the wire.

mod ledger;
mod neighbors;
mod reader;
mod writer;

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use self::ledger::Ledger;
use self::neighbors::Neighbors;
use self::reader::ProgramReader;
use self::writer::ProgramWriter;
use super::device::PortSpec;
use crate::dataplane::engine::{Reader, Writer};
use crate::sys::io::{CaptureSocket, Device, Injector};
use crate::sys::joins::Joins;

/// The two halves of a port.
pub type Halves = (Arc<dyn Writer>, Box<dyn Reader>);

/// This machine's programs on one device.
pub struct Programs {
    device: Device,
    mac: Option<[u8; 6]>,
    mtu: usize,
    has_ipv6: bool,
    sent: CaptureSocket,
    injector: Injector,
    /// What they get from the link itself, where the router does not serve that.
    neighbors: Option<Mutex<Neighbors>>,
    joins: ArcSwap<Joins>,
    /// This machine's addresses, sorted, and what the router itself has sent on the link from them.
    addresses: ArcSwap<Vec<IpAddr>>,
    echoes: Mutex<Ledger>,
    /// Set while another router serves them.
    is_resting: AtomicBool,
    /// When this machine's firewall last refused them a packet, and of which group.
    refusal: Mutex<Option<(Instant, IpAddr)>>,
    /// Set when `joins` or the routers among `neighbors` change.
    changed: Arc<AtomicBool>,
}

impl Programs {
    /// Opens the port, around that of the `link` if the router serves that too.
    pub(in crate::dataplane) fn open(
        spec: &PortSpec,
        has_ipv6: bool,
        link: Option<Halves>,
        changed: Arc<AtomicBool>,
    ) -> io::Result<(Arc<Self>, Halves)> {
        let device = spec.device(false);
        let neighbors = link.is_none().then(|| CaptureSocket::incoming(device)).transpose()?;
        let heard = neighbors.map(Arc::new);
        let programs = Arc::new(Self {
            device,
            mac: spec.mac,
            mtu: spec.mtu as usize,
            has_ipv6,
            sent: CaptureSocket::outgoing(device)?,
            injector: Injector::open(device.ifindex, has_ipv6)?,
            neighbors: heard.clone().map(|socket| Neighbors::new(socket, device).into()),
            joins: ArcSwap::default(),
            addresses: ArcSwap::default(),
            echoes: Mutex::default(),
            is_resting: AtomicBool::default(),
            refusal: Mutex::default(),
            changed,
        });
        let (writer, reader) = link.unzip();
        let writer = Arc::new(ProgramWriter { programs: programs.clone(), link: writer });
        let reader = Box::new(ProgramReader::new(programs.clone(), heard, reader));
        Ok((programs, (writer, reader)))
    }

    /// Sets this machine's addresses. They tell the programs' packets from others that leave by the
    /// device: the router's own, and those of containers on its ipvlans.
    pub fn set_addresses(&self, mut addresses: Vec<IpAddr>) -> io::Result<()> {
        addresses.sort_unstable();
        addresses.dedup();
        self.addresses.store(addresses.clone().into());
        self.sent.hear_sources(self.mac, &addresses, self.has_ipv6)
    }

    /// Sets the IPv6 addresses by which packets are handed to them, the best first, each with its
    /// device's index. Without any, IPv6 is counted as unsent.
    pub fn set_entrances(&self, entrances: Vec<(Ipv6Addr, u32)>) {
        self.injector.set_entrances(entrances);
    }

    /// False once the device has been deleted or moved away, even if it has come back.
    pub fn is_bound(&self) -> bool {
        self.sent.is_bound_to(self.device.ifindex)
    }

    /// Says whether another router serves them, so that what they send is not this one's to take.
    pub fn set_resting(&self, is_resting: bool) {
        self.is_resting.store(is_resting, Ordering::Relaxed);
    }

    /// Whether this machine's firewall has just kept a packet of this group from them.
    pub fn are_denied(&self, group: IpAddr) -> bool {
        self.refusal.lock().is_some_and(|(at, other)| other == group && at.elapsed().as_secs() < 3)
    }

    /// What they have joined.
    pub fn joins(&self) -> Arc<Joins> {
        self.joins.load_full()
    }

    /// The CBT routers that were heard lately on a link that this router does not serve.
    pub fn routers(&self) -> Vec<IpAddr> {
        self.neighbors.iter().flat_map(|neighbors| neighbors.lock().routers()).collect()
    }

    fn note_change(&self) {
        self.changed.store(true, Ordering::Release);
    }
}
