//! The network that `cbtd web --demo` shows: the demo's four routers, some streams, and two faults.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::ExitStatus;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::demo::{CONFIG, TOPOLOGY};
use super::instance::{Lab, command_in};
use super::line::Impairment;
use super::logs::Logs;
use super::rootfs::Source;
use super::topology::Topology;

/// The streams end by themselves after this long.
const DURATION: Duration = Duration::from_secs(3600);

/// A stream's sender, the last number of its group, its datagrams a second, its TTL and its members.
const STREAMS: [(&str, u8, u32, u32, &[&str]); 4] = [
    ("h1", 1, 400, 32, &["h2", "h3", "h4"]),
    ("h1", 2, 200, 32, &["h2", "h3"]),
    ("h3", 3, 50, 32, &["h2"]),
    ("h2", 4, 20, 1, &["h4"]),
];

/// Sends RTP with a clock of 90 kHz.
fn send(socket: &UdpSocket, to: SocketAddr, rate: u32) {
    let (start, mut datagram) = (Instant::now(), [0; 1328]);
    datagram[..2].copy_from_slice(&[0x80, 33]);
    fastrand::fill(&mut datagram[8..12]);
    for number in 0..rate * DURATION.as_secs() as u32 {
        thread::sleep((Duration::from_secs(number.into()) / rate).saturating_sub(start.elapsed()));
        datagram[2..4].copy_from_slice(&(number as u16).to_be_bytes());
        datagram[4..8].copy_from_slice(&(number * (90_000 / rate)).to_be_bytes());
        // A link that is still coming up refuses some.
        let _ = socket.send_to(&datagram, to);
    }
}

/// Starts the network as process 1 of its namespaces, and runs a command on its core.
pub fn run(words: &[String]) -> Result<ExitStatus> {
    let mut topology = Topology::parse(TOPOLOGY)?;
    let between = |link: &&mut super::topology::Link| {
        link.ends.each_ref().map(|end| &*end.node) == ["r2", "r4"]
    };
    topology.links.iter_mut().find(between).context("the demo has changed")?.impairment =
        Impairment { delay: Duration::from_millis(12), loss: 1.0, rate: None };
    let lab = Lab::start(topology, |_: &Path| Ok(Source::Embedded(CONFIG)), Logs::new(false))?;
    let mut sockets = Vec::new();
    for (sender, last, rate, ttl, members) in STREAMS {
        let open = |host| anyhow::Ok(lab.namespaces(host)?.run(|| UdpSocket::bind("0.0.0.0:0"))??);
        let (group, socket) = (Ipv4Addr::new(239, 1, 1, last), open(sender)?);
        for member in members {
            let socket = open(member)?;
            socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?;
            sockets.push(socket);
        }
        socket.set_multicast_ttl_v4(ttl)?;
        thread::spawn(move || send(&socket, (group, 5000).into(), rate));
    }
    Ok(command_in(lab.namespaces("r1")?, &BTreeMap::new(), words).status()?)
}
