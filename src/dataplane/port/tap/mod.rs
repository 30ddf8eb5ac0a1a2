//! A TAP device, on whose wire cbtd is a station with its own MAC and address.

mod arp;
mod echo;
mod reader;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use crossbeam::atomic::AtomicCell;
use ipnet::Ipv4Net;
use parking_lot::Mutex;
use pnet::packet::ethernet::{EtherType, EtherTypes, MutableEthernetPacket};

pub use arp::parse as parse_arp;
pub use echo::reply as answer_ping;

use self::arp::{Cache, Resolution};
use self::reader::TapReader;
use crate::dataplane::engine::{NextHop, Reader, Writer};
use crate::dataplane::packet::{Frame, Offload};
use crate::sys::io::{TapDevice, TapState};

const ETHERNET_HEADER: usize = 14;
const BROADCAST: Mac = [0xff; 6];

type Mac = [u8; 6];

/// An open TAP device. It outlives the ports on it, so a new address leaves it where it was put.
#[derive(Clone)]
pub struct Tap {
    device: Arc<TapDevice>,
    /// The state that the control thread last saw.
    seen: Arc<AtomicCell<TapState>>,
    changed: Arc<AtomicBool>,
}

impl Tap {
    /// Opens the device, creating it if need be. Once the last answer of
    /// [`state`](Self::state) is out of date, a port on it sets `changed` and wakes the control thread.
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
        let seen = Arc::new(device.state().into());
        Ok(Self { device: Arc::new(device), seen, changed })
    }

    /// Both halves of a port with this address on the device.
    pub(crate) fn port(&self, address: Ipv4Net) -> (Arc<dyn Writer>, Box<dyn Reader>) {
        let station = Arc::new(Station::new(self.clone(), address));
        (station.clone(), Box::new(TapReader::new(station)))
    }

    /// What has become of the device.
    pub fn state(&self) -> TapState {
        let state = self.device.state();
        self.seen.store(state);
        state
    }
}

/// The router as the wire sees it.
struct Station {
    tap: Tap,
    address: Ipv4Net,
    mac: Mac,
    neighbors: Mutex<Cache>,
}

impl Station {
    fn new(tap: Tap, address: Ipv4Net) -> Self {
        // Locally administered, and the same after a restart, so neighbours' caches stay right.
        let [a, b, c, d] = address.addr().octets();
        Self { tap, address, mac: [0x02, 0xcb, a, b, c, d], neighbors: Mutex::default() }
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
        self.write(to, EtherTypes::Ipv4, Offload::default(), packet)
    }

    /// A question that is lost is asked again.
    fn ask_for(&self, target: Ipv4Addr) {
        let request = arp::encode((self.mac, self.address.addr()), None, target);
        let _ = self.write(BROADCAST, EtherTypes::Arp, Offload::default(), &request);
    }
}

impl Writer for Station {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let frame = &frames[0];
        self.write(frame.group_mac(), EtherTypes::Ipv4, frame.offload, frame.packet).map(|()| 1)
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
            Resolution::Ask => self.ask_for(address),
            Resolution::Waiting => {}
        }
        Ok(())
    }
}
