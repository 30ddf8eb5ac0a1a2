//! From one virtual machine to another. Two threads stand in for them: each holds a TAP device as
//! QEMU does, and writes or reads one frame with each system call.

use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use cbtd::bench::{HEADERS, destination, median, udp_packet};
use cbtd::sys::io::{TapDevice, VNET_HEADER};
use cbtd::types::Group;
use nix::poll::{PollFd, PollFlags, poll};
use portable_atomic::AtomicU64;

use crate::cpus;
use crate::scale::Facts;
use crate::support::{Net, Router, wait_until};

const WINDOW: Duration = Duration::from_millis(150);
const ROUNDS: usize = 11;

struct Guests {
    taps: [TapDevice; 2],
    _router: Option<Router>,
}

impl Guests {
    /// With a router that has these `keys` on both devices, or else on a bridge.
    fn new(net: &Net, keys: Option<&str>) -> Self {
        let node = net.node("host");
        let taps = ["vm1", "vm2"].map(|name| node.run(|| TapDevice::open(name)).unwrap());
        let _router = keys.map(|keys| {
            node.batch("address add 10.0.1.1/24 dev vm1\naddress add 10.0.2.1/24 dev vm2");
            let group = *destination(0).ip();
            node.router(&format!(
                "interfaces: [{{name: vm1, {keys}}}, {{name: vm2, static_groups: {group}, {keys}}}]"
            ))
        });
        if keys.is_none() {
            node.batch("link add br0 up type bridge mcast_snooping 0\nlink set vm1 master br0\nlink set vm2 master br0");
        }
        let guests = Self { taps, _router };
        wait_until("the second guest hears the first", || guests.rate(18, 1000.0) > 0.0);
        guests
    }

    /// The datagrams a second that the second guest reads, while the first offers so many.
    fn rate(&self, size: usize, offered: f64) -> f64 {
        let (to, payload) = (destination(0), vec![0x5a; size]);
        let packet = udp_packet(Ipv4Addr::new(10, 0, 1, 2), to, &payload);
        let header = [&Group::v4(*to.ip()).mac()[..], &[2, 0, 0, 0, 0, 1, 8, 0]].concat();
        let (count, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut buffer = vec![0; 1 << 17];
                loop {
                    match self.taps[1].receive(&mut buffer) {
                        Ok(length) if buffer[VNET_HEADER..].starts_with(&header[..6]) => {
                            let payloads = &buffer[VNET_HEADER + HEADERS..length];
                            let is_data = payloads.ends_with(&payload);
                            count.fetch_add(
                                u64::from(is_data) * (payloads.len() / size) as u64,
                                Relaxed,
                            );
                        }
                        Ok(_) => {}
                        Err(_) if is_done.load(Relaxed) => return,
                        Err(_) => {
                            _ = poll(
                                &mut [PollFd::new(self.taps[1].as_fd(), PollFlags::POLLIN)],
                                5_u8,
                            )
                        }
                    }
                }
            });
            let (start, mut sent) = (Instant::now(), 0.0);
            while start.elapsed() < WINDOW {
                if sent > start.elapsed().as_secs_f64() * offered {
                    sleep(Duration::from_micros(500));
                }
                for _ in 0..8 {
                    self.taps[0].send([&[0; VNET_HEADER], &header, &packet]).unwrap();
                }
                sent += 8.0;
            }
            let rate = count.load(Relaxed) as f64 / start.elapsed().as_secs_f64();
            sleep(Duration::from_millis(20));
            is_done.store(true, Relaxed);
            rate
        })
    }

    /// The better of a flood, and of a little more than what the flood delivered.
    fn best_rate(&self, size: usize) -> f64 {
        let flooded = self.rate(size, f64::INFINITY);
        flooded.max(self.rate(size, flooded * 1.2))
    }
}

pub fn rates(net: &Net) -> Facts {
    cpus::confine(cpus::all());
    let beds = [None, Some(""), Some("long_frames: true")].map(|keys| Guests::new(net, keys));
    let measure = |size| {
        let rounds = [(); ROUNDS].map(|()| beds.each_ref().map(|bed| bed.best_rate(size)));
        let ratio = |bed: usize| median(rounds.iter().map(|round| round[bed] / round[0]));
        (median(rounds.iter().map(|round| round[0])) / 1e6, ratio(1), ratio(2))
    };
    let (small, large) = (measure(18), measure(1316));
    vec![
        ("60 B through a bridge", small.0, "M datagrams/s"),
        ("60 B through cbtd", small.1, "times that"),
        ("60 B with `long_frames`", small.2, "times that"),
        ("1358 B through a bridge", large.0, "M datagrams/s"),
        ("1358 B through cbtd", large.1, "times that"),
        ("1358 B with `long_frames`", large.2, "times that"),
    ]
}
