//! A port on a TAP device. On that link, cbtd is a node with its own MAC and addresses.

mod arp;
mod echo;
mod monitor;
mod ndp;
mod reader;

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;
use pnet::packet::ethernet::{EtherType, EtherTypes, MutableEthernetPacket};

pub use arp::parse as parse_arp;
pub use echo::reply as answer_ping;
pub use ndp::parse as parse_ndp;

use self::arp::{Cache, Resolution};
use self::monitor::Monitor;
use self::reader::TapReader;
use crate::dataplane::engine::{NextHop, Reader, Writer};
use crate::dataplane::packet::{Frame, Offload, ip};
use crate::sys::io::{TapDevice, TapState};
use crate::types::{Address, Family, Group, Net};

const ETHERNET_HEADER: usize = 14;
const BROADCAST: Mac = [0xff; 6];

type Mac = [u8; 6];

/// An open TAP device. It outlives its ports, so a change of address leaves the device in place.
#[derive(Clone)]
pub struct Tap {
    device: Arc<TapDevice>,
    /// The state that the control thread last saw.
    reported: Arc<AtomicCell<TapState>>,
    /// The MTU that a port last read, in whichever namespace the device is.
    mtu: Arc<AtomicCell<Option<u32>>>,
    changed: Arc<AtomicBool>,
}

impl Tap {
    /// Opens the device, creating it if need be. When the last result of [`state`](Self::state) is
    /// out of date, a port on the device sets `changed` and wakes the control thread.
    pub fn open(name: &str, changed: Arc<AtomicBool>) -> io::Result<Self> {
        let device = TapDevice::open(name).map_err(|error| {
            let cure = match error.raw_os_error() {
                Some(libc::EPERM) => {
                    "; cbtd needs the capability CAP_NET_ADMIN, or a device made for its user \
                     with `ip tuntap add mode tap user USER`"
                }
                Some(libc::ENOENT | libc::ENODEV | libc::EACCES) => {
                    "; cbtd needs access to /dev/net/tun: load the module tun, or start its \
                     container with `--device /dev/net/tun`"
                }
                Some(libc::EINVAL) => "; a device of another kind may have that name",
                Some(libc::EBUSY) => "; another program has it open",
                _ => "",
            };
            io::Error::new(error.kind(), format!("cannot open the TAP {name:?}: {error}{cure}"))
        })?;
        let reported = Arc::new(device.state().into());
        Ok(Self { device: Arc::new(device), reported, mtu: Arc::default(), changed })
    }

    /// The writer and reader of a port with these addresses on the device.
    pub(crate) fn port(
        &self,
        addresses: &[Net<IpAddr>],
        has_ipv6: bool,
    ) -> io::Result<(Arc<dyn Writer>, Box<dyn Reader>)> {
        let monitor = Monitor::start(Arc::clone(&self.device))?;
        let port = Arc::new(TapPort::new(self.clone(), addresses, has_ipv6));
        Ok((port.clone(), Box::new(TapReader::new(port, monitor))))
    }

    /// The device's MTU, once a port on it has read that.
    pub fn mtu(&self) -> Option<u32> {
        self.mtu.load()
    }

    /// The device's current state.
    pub fn state(&self) -> TapState {
        let state = self.device.state();
        self.reported.store(state);
        state
    }

    /// The MAC of a port with these addresses, and its link-local IPv6 address. They stay the same
    /// over a restart, so the hosts' caches stay right.
    pub fn identity(addresses: &[Net<IpAddr>]) -> (Mac, Ipv6Addr) {
        let number = addresses.iter().min().map_or(0, |own| own.addr().digest());
        let [a, b, c, d] = number.to_be_bytes();
        ([0x02, 0xcb, a, b, c, d], Ipv6Addr::made_up(0xcb << 48 | u64::from(number)))
    }
}

/// The router's presence on the TAP link: its MAC, addresses and neighbour cache.
struct TapPort {
    tap: Tap,
    /// The link-local address is last.
    addresses: Vec<IpAddr>,
    mac: Mac,
    has_ipv6: bool,
    neighbors: Mutex<Cache>,
}

impl TapPort {
    fn new(tap: Tap, configured: &[Net<IpAddr>], has_ipv6: bool) -> Self {
        let (mac, link_local) = Tap::identity(configured);
        let addresses = configured.iter().map(Net::addr).chain([link_local.into()]).collect();
        Self { tap, addresses, mac, has_ipv6, neighbors: Mutex::default() }
    }

    fn write(&self, to: Mac, kind: EtherType, offload: Offload, payload: &[u8]) -> io::Result<()> {
        let mut header = [0; ETHERNET_HEADER];
        let mut view = MutableEthernetPacket::new(&mut header).expect("a header fits");
        view.set_destination(to.into());
        view.set_source(self.mac.into());
        view.set_ethertype(kind);
        self.tap.device.send([&offload.to_vnet(ETHERNET_HEADER), &header, payload])
    }

    fn write_ip(&self, to: Mac, packet: &[u8]) -> io::Result<()> {
        self.write(to, ethertype(packet), Offload::default(), packet)
    }

    /// Sends a neighbour discovery packet to its group's MAC, or else to `requester`.
    fn write_ndp(&self, requester: Mac, packet: &[u8]) {
        let to = Group::new(ip::destination(packet)).map_or(requester, Group::mac);
        let _ = self.write_ip(to, packet);
    }

    fn solicit(&self, target: IpAddr) {
        let own = self.addresses.iter().rfind(|own| own.is_ipv6() == target.is_ipv6());
        match (own, target) {
            (Some(IpAddr::V4(own)), IpAddr::V4(target)) => {
                let request = arp::encode((self.mac, *own), None, target);
                let _ = self.write(BROADCAST, EtherTypes::Arp, Offload::default(), &request);
            }
            (Some(IpAddr::V6(own)), IpAddr::V6(target)) => {
                self.write_ndp(BROADCAST, &ndp::solicit((self.mac, *own), target))
            }
            _ => {}
        }
    }
}

impl Writer for TapPort {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let frame = &frames[0];
        self.write(frame.group_mac(), ethertype(frame.packet), frame.offload, frame.packet)
            .map(|()| 1)
    }

    fn mac(&self) -> Option<Mac> {
        Some(self.mac)
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        let address = match to {
            NextHop::Mac(mac) => return self.write_ip(mac, packet),
            NextHop::Address(address) => address,
        };
        let resolution = self.neighbors.lock().resolve(Instant::now(), address, packet);
        match resolution {
            Resolution::Known(mac) => return self.write_ip(mac, packet),
            Resolution::NoRoom => return Err(io::ErrorKind::HostUnreachable.into()),
            Resolution::Ask => self.solicit(address),
            Resolution::Waiting => {}
        }
        Ok(())
    }
}

fn ethertype(packet: &[u8]) -> EtherType {
    if ip::is_v6(packet) { EtherTypes::Ipv6 } else { EtherTypes::Ipv4 }
}
