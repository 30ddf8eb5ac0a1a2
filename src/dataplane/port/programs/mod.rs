//! A port that serves this machine's own programs on a device, alone or together with its link.
//!
//! Their packets are captured as they leave the device, and their joins are read from the kernel.
//! Packets for them are injected into the kernel, which delivers them and does not send them out.

mod duplicates;
mod firewall;
mod link_listener;
mod reader;
mod redirect;
mod writer;

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use self::duplicates::DuplicateCache;
use self::link_listener::LinkListener;
use self::reader::ProgramReader;
use self::redirect::Redirect;
use self::writer::ProgramWriter;
use super::device::PortSpec;
use crate::dataplane::engine::{Reader, Writer};
use crate::sys::io::{CaptureSocket, Device, Injector};
use crate::sys::joins::Joins;

/// A port's writer and reader.
pub type PortIo = (Arc<dyn Writer>, Box<dyn Reader>);

/// The VPN that the mesh runs in, as the programs on another device need it.
#[derive(Default)]
pub struct Vpn {
    /// This machine's addresses there. The first of its family replaces a program's source.
    pub addresses: Vec<IpAddr>,
    /// The programs on its device.
    pub programs: Weak<Programs>,
}

/// For each address of another machine outside the VPN, that machine's address inside. Private
/// addresses repeat from site to site, so there may be several.
pub type Aliases = FxHashMap<IpAddr, Vec<IpAddr>>;

/// This machine's programs on one device.
pub struct Programs {
    device: Device,
    mac: Option<[u8; 6]>,
    mtu: usize,
    has_ipv6: bool,
    outgoing: CaptureSocket,
    injector: Injector,
    /// Quicker than `injector`, where this router may have it.
    redirect: Option<Redirect>,
    /// Tracks what the link itself delivers to the programs, if the router does not serve the link.
    listener: Option<Mutex<LinkListener>>,
    joins: ArcSwap<Joins>,
    /// This machine's addresses, sorted.
    addresses: ArcSwap<Vec<IpAddr>>,
    vpn: ArcSwap<Vpn>,
    /// Whether the firewall drops the VPN's IPv4 addresses here. Data then arrives on the VPN's device.
    is_diverted: AtomicBool,
    /// What the router has sent on the link from those addresses, and so will capture again.
    echoes: Mutex<DuplicateCache>,
    /// Set while another router serves the programs.
    is_standby: AtomicBool,
    /// When this machine's firewall last refused a packet for the programs, and its group.
    last_denial: Mutex<Option<(Instant, IpAddr)>>,
    /// Set when `joins` or the routers that `listener` hears change.
    changed: Arc<AtomicBool>,
}

impl Programs {
    /// Opens the port. It wraps the port of the `link`, if the router serves that too.
    pub(in crate::dataplane) fn open(
        spec: &PortSpec,
        has_ipv6: bool,
        link: Option<PortIo>,
        changed: Arc<AtomicBool>,
    ) -> io::Result<(Arc<Self>, PortIo)> {
        let device = spec.device(false);
        let incoming = link.is_none().then(|| CaptureSocket::incoming(device)).transpose()?;
        let incoming = incoming.map(Arc::new);
        let redirect = spec.mac.and_then(|_| {
            let outcome = Redirect::open(device).inspect_err(|cause| {
                tracing::info!(
                    interface = spec.name,
                    %cause,
                    "programs get their data by the slower way; the quick one needs CAP_NET_ADMIN and /dev/net/tun"
                );
            });
            outcome.ok()
        });
        let programs = Arc::new(Self {
            device,
            mac: spec.mac,
            mtu: spec.mtu as usize,
            has_ipv6,
            outgoing: CaptureSocket::outgoing(device)?,
            injector: Injector::open(device.ifindex, has_ipv6)?,
            redirect,
            listener: incoming.clone().map(|socket| LinkListener::new(socket, device).into()),
            joins: ArcSwap::default(),
            addresses: ArcSwap::default(),
            vpn: ArcSwap::default(),
            is_diverted: AtomicBool::default(),
            echoes: Mutex::default(),
            is_standby: AtomicBool::default(),
            last_denial: Mutex::default(),
            changed,
        });
        let (writer, reader) = link.unzip();
        let writer = Arc::new(ProgramWriter { programs: programs.clone(), link: writer });
        let reader = Box::new(ProgramReader::new(programs.clone(), incoming, reader));
        Ok((programs, (writer, reader)))
    }

    /// Sets this machine's addresses. They tell the programs' packets from others that leave by the
    /// device: the router's own, and those of containers on its ipvlans.
    pub fn set_addresses(&self, mut addresses: Vec<IpAddr>) -> io::Result<()> {
        addresses.sort_unstable();
        addresses.dedup();
        self.addresses.store(addresses.clone().into());
        self.outgoing.set_sources(self.mac, &addresses, self.has_ipv6)
    }

    pub fn set_vpn(&self, vpn: Vpn) {
        self.vpn.store(vpn.into());
    }

    pub fn set_aliases(&self, aliases: &Arc<Aliases>) {
        self.listener.iter().for_each(|listener| listener.lock().aliases = Arc::clone(aliases));
    }

    /// Whether IPv4 data for these programs arrives on the VPN's device, because of the firewall.
    pub fn is_diverted(&self) -> bool {
        self.is_diverted.load(Ordering::Relaxed)
    }

    /// Sets the local IPv6 addresses that injected packets are routed to, the best first, each with
    /// its device's index. Without any, IPv6 is counted as unsent.
    pub fn set_local_targets(&self, targets: Vec<(Ipv6Addr, u32)>) {
        self.injector.set_local_targets(targets);
    }

    /// Call it whenever the kernel has changed a device or a route. `takes_input` says whether a
    /// frame that arrives on the device now reaches its programs, and nothing else.
    pub fn follow_kernel(&self, takes_input: bool) {
        self.redirect.iter().for_each(|redirect| redirect.reset(takes_input));
    }

    /// False once the device has been deleted or moved away, even if it has come back.
    pub fn is_bound(&self) -> bool {
        self.outgoing.is_bound_to(self.device.ifindex)
    }

    /// Sets whether another router serves the programs. If so, their packets are ignored.
    pub fn set_standby(&self, is_standby: bool) {
        self.is_standby.store(is_standby, Ordering::Relaxed);
    }

    /// Whether this machine's firewall has just kept a packet of this group from the programs.
    pub fn are_denied(&self, group: IpAddr) -> bool {
        let denial = *self.last_denial.lock();
        denial.is_some_and(|(time, denied)| denied == group && time.elapsed().as_secs() < 3)
    }

    /// The groups that the programs have joined.
    pub fn joins(&self) -> Arc<Joins> {
        self.joins.load_full()
    }

    /// The CBT routers that were heard lately on a link that this router does not serve.
    pub fn routers(&self) -> Vec<IpAddr> {
        self.listener.iter().flat_map(|listener| listener.lock().routers()).collect()
    }

    fn note_change(&self) {
        self.changed.store(true, Ordering::Release);
    }
}
