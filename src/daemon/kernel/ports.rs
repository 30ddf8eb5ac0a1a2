//! The virtual ports, which cbtd creates itself: TAP devices and tunnels.

use std::collections::hash_map::Entry;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{Interface, Interfaces};
use crate::config::{self, InterfaceType};
use crate::daemon::wiring::{Links, Wiring};
use crate::dataplane::{Features, Tap, TunnelSpec};
use crate::diagnose::Condition;
use crate::protocol::LinkSpec;
use crate::sys::io::{TapState, path_mtu};
use crate::types::{Family, IfId, Net, Time};
use crate::wire::ipv6;

const ETHERNET_MTU: u32 = 1500;
/// Every IPv4 host accepts a packet of this size, in fragments if need be (RFC 791).
const LEAST_MTU: u32 = 576;
/// The time before a port that could not be opened is tried again.
pub(super) const RETRY: Duration = Duration::from_secs(1);

struct OpenTap {
    tap: Tap,
    /// The addresses of the port on the device, once there is one.
    addresses: Vec<Net<IpAddr>>,
}

/// The TAP devices and tunnels that the data plane has open.
#[derive(Default)]
pub(super) struct VirtualPorts {
    taps: FxHashMap<IfId, OpenTap>,
    tunnels: FxHashMap<IfId, TunnelSpec>,
    tap_changed: Arc<AtomicBool>,
    /// When to try again what could not be opened.
    pub retry_at: Option<Time>,
}

impl VirtualPorts {
    pub fn forget(&mut self, id: IfId) {
        self.taps.remove(&id);
        self.tunnels.remove(&id);
    }

    /// Whether a TAP device has changed its state since the last call, or a retry is due.
    pub fn needs_refresh(&self, now: Time) -> bool {
        self.tap_changed.swap(false, Ordering::AcqRel) || self.retry_at.is_some_and(|at| at <= now)
    }

    pub fn is_for_tunnel(&self, id: IfId, packet: &[u8]) -> bool {
        !self.tunnels.contains_key(&id)
            && self.tunnels.values().any(|tunnel| tunnel.claims_control(packet))
    }
}

fn failed(error: impl ToString) -> Condition {
    Condition::Failed(error.to_string())
}

impl Interfaces {
    /// Brings every TAP port and tunnel in line with its settings and the kernel's state.
    pub(super) fn refresh_virtual_ports(&mut self, wiring: &mut Wiring) {
        let kinds = [InterfaceType::Tap, InterfaceType::Tunnel];
        let mut ports = Vec::new();
        for (id, Interface { name, settings, .. }) in &self.by_id {
            if kinds.contains(&settings.kind) {
                ports.push((*id, name.to_string(), settings.clone()));
            }
        }
        self.virtual_ports.retry_at = None;
        for (id, name, settings) in ports {
            let link = match tunnel_of(&settings) {
                Some(tunnel) => self.tunnel_link(wiring, id, name, settings, tunnel),
                None => self.tap_link(wiring, id, name, settings),
            };
            if let Err(Condition::Failed(_)) = link {
                self.virtual_ports.retry_at = Some(wiring.now() + RETRY);
            }
            self.set_link(wiring, id, link);
        }
    }

    /// Closes the TAP devices, the tunnels and the mesh's port, and waits for their threads.
    pub(in crate::daemon) fn close_virtual_ports(&mut self, wiring: &mut Wiring) {
        let is_virtual = |it: &Interface| !it.settings.is_device() && it.settings.peer().is_none();
        for (id, _) in self.by_id.iter().filter(|(_, interface)| is_virtual(interface)) {
            wiring.dataplane.close_port(*id);
            self.virtual_ports.forget(*id);
        }
    }

    fn tap_link(
        &mut self,
        wiring: &mut Wiring,
        id: IfId,
        name: String,
        settings: config::Interface<IpAddr>,
    ) -> Result<Links, Condition> {
        let old = self.virtual_ports.taps.remove(&id);
        let mut open = match old.filter(|open| open.tap.state() != TapState::Gone) {
            Some(open) => open,
            None => {
                let changed = Arc::clone(&self.virtual_ports.tap_changed);
                let tap = Tap::open(&name, changed).map_err(failed)?;
                OpenTap { tap, addresses: Vec::new() }
            }
        };
        let device = self.kernel.devices.iter().find(|device| device.name == name);
        let mtu = device.map(|device| device.mtu).or(open.tap.mtu()).unwrap_or(ETHERNET_MTU);
        // A bridge passes no frame until the kernel reports carrier, which may take a second.
        let is_up = open.tap.state() == TapState::Up && device.is_none_or(|device| device.is_up);
        let features =
            Features { mtu, offloads: settings.coalesce, long_frames: settings.long_frames };
        if open.addresses == settings.address {
            wiring.dataplane.set_features(id, features);
        } else {
            self.close_link(wiring, id);
            let outcome =
                wiring.dataplane.set_tap(id, &name, &open.tap, &settings.address, features);
            outcome.map_err(failed)?;
            open.addresses.clone_from(&settings.address);
        }
        self.virtual_ports.taps.insert(id, open);
        let (v4, v6) = (settings.only::<Ipv4Addr>(), settings.only::<Ipv6Addr>());
        let address = v4.address.first().copied();
        let v4 =
            address.map(|net| LinkSpec::new(name.clone(), net.addr(), vec![net.trunc()], mtu, v4));
        let (link_local, subnets) =
            (Tap::identity(&settings.address).1, v6.address.iter().map(Net::trunc).collect());
        let addresses = [link_local].into_iter().chain(v6.address.iter().map(Net::addr)).collect();
        let v6 = LinkSpec { addresses, ..LinkSpec::new(name, link_local, subnets, mtu, v6) };
        let v6 = Some(v6).filter(|_| mtu as usize >= ipv6::LEAST_MTU);
        if is_up { Ok((v4, v6)) } else { Err(Condition::Down) }
    }

    fn tunnel_link(
        &mut self,
        wiring: &mut Wiring,
        id: IfId,
        name: String,
        settings: config::Interface<IpAddr>,
        tunnel: TunnelSpec,
    ) -> Result<Links, Condition> {
        if self.virtual_ports.tunnels.get(&id).is_some_and(|old| *old != tunnel) {
            self.close_link(wiring, id);
            self.virtual_ports.forget(id);
            wiring.dataplane.close_port(id);
        }
        let underlay =
            path_mtu(tunnel.local, tunnel.remote).map_err(|error| match error.kind() {
                ErrorKind::AddrNotAvailable => Condition::NoAddress,
                // The last two are what routes of the types blackhole and prohibit give.
                ErrorKind::NetworkUnreachable
                | ErrorKind::HostUnreachable
                | ErrorKind::InvalidInput
                | ErrorKind::PermissionDenied => Condition::Down,
                _ => failed(format!("cannot look up the route to {}: {error}", tunnel.remote)),
            })?;
        if let Entry::Vacant(entry) = self.virtual_ports.tunnels.entry(id) {
            wiring.dataplane.set_tunnel(id, &name, tunnel).map_err(failed)?;
            entry.insert(tunnel);
        }
        // Control messages are sized by this MTU, so that they seldom need fragments.
        let mtu = underlay.min(ETHERNET_MTU).saturating_sub(tunnel.overhead());
        Ok((tunnel_end(&name, &settings, mtu), tunnel_end(&name, &settings, mtu)))
    }
}

fn tunnel_of(settings: &config::Interface<IpAddr>) -> Option<TunnelSpec> {
    let (local, remote) = settings.local.zip(settings.remote)?;
    Some(TunnelSpec {
        local,
        remote,
        udp_port: settings.udp_port(),
        remote_port: settings.remote_port,
        is_dvmrp: settings.protocol == config::Protocol::Dvmrp,
    })
}

fn tunnel_end<A: Family>(
    name: &str,
    settings: &config::Interface<IpAddr>,
    mtu: u32,
) -> Option<LinkSpec<A>> {
    let mtu = mtu.max(A::either(LEAST_MTU, ipv6::LEAST_MTU as u32));
    Some(LinkSpec::new(name.to_owned(), settings.ends()?[0], Vec::new(), mtu, settings.only()))
}
