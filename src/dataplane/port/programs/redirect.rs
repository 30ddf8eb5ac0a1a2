//! The quick way to this machine's programs: a TAP device whose frames arrive on their device.
//!
//! It takes a whole run as one GSO frame. But the kernel and the firewall treat such a frame as one
//! from the wire, and may drop it unless the route to its source leaves by that device. So only
//! those sources come this way. All of a flow takes one way, which keeps its order.

use std::io;
use std::net::IpAddr;

use nix::net::if_::if_nametoindex;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::dataplane::packet::{Frame, ip};
use crate::sys::io::{Device, REDIRECTED_FROM, TapDevice};
use crate::sys::netlink::{LinkQuery, REDIRECT_PREFIX, redirect};

/// Further sources take the slower way, until the next change of a device or a route.
const MAX_SOURCES: usize = 16_384;

pub struct Redirect {
    tap: TapDevice,
    device: Device,
    query: LinkQuery,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The TAP device's address, while the way works.
    mac: Option<[u8; 6]>,
    /// For each source, whether the route to it leaves by the programs' device.
    is_routed_here: FxHashMap<IpAddr, bool>,
}

/// The way, for a source that may take it.
#[derive(Clone, Copy)]
pub struct Shortcut<'a> {
    redirect: &'a Redirect,
    mac: [u8; 6],
}

impl Redirect {
    /// Opens the way to an Ethernet device. It is not used before a [`reset`](Self::reset).
    pub fn open(device: Device) -> io::Result<Self> {
        let tap = TapDevice::attach(&format!("{REDIRECT_PREFIX}%d"))?;
        redirect(if_nametoindex(&tap.identity()?.0[..])?, device.ifindex)?;
        Ok(Self { tap, device, query: LinkQuery::open()?, state: Mutex::default() })
    }

    /// Forgets what the kernel has said, since it has reported a change.
    pub fn reset(&self, is_usable: bool) {
        let mac = self.tap.identity().ok().filter(|_| is_usable).map(|(_, mac)| mac);
        *self.state.lock() = State { mac, ..State::default() };
    }

    pub fn shortcut(&self, source: IpAddr) -> Option<Shortcut<'_>> {
        let State { mac, is_routed_here } = &mut *self.state.lock();
        let shortcut = Shortcut { redirect: self, mac: (*mac)? };
        if is_routed_here.len() < MAX_SOURCES {
            let ask = || self.query.device_towards(source) == Some(self.device.ifindex);
            is_routed_here.entry(source).or_insert_with(ask);
        }
        is_routed_here.get(&source)?.then_some(shortcut)
    }
}

impl Shortcut<'_> {
    /// Delivers a frame with TTL 0. It goes to the TAP device's own MAC, and not to its group's, so
    /// no macvlan or ipvlan of the device takes a copy.
    pub fn send(self, frame: &Frame<'_>) -> io::Result<()> {
        let device = Device { is_v6: ip::is_v6(frame.packet), ..self.redirect.device };
        let (header, body) = frame.packet.split_at(ip::header_length(frame.packet));
        let mut head = SmallVec::<[u8; 128]>::from_slice(&self.mac);
        head.extend_from_slice(&REDIRECTED_FROM);
        head.extend_from_slice(&device.ethertype().to_be_bytes());
        head.extend_from_slice(header);
        ip::set_ttl(&mut head[device.header..], 0);
        ip::update_checksum(&mut head[device.header..]);
        self.redirect.tap.send([&frame.offload.to_vnet(device.header), &head, body])
    }
}
