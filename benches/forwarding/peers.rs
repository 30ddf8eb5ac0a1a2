//! The forwarders that cbtd is measured against.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pnet::datalink::{self, Channel};
use pnet::packet::ethernet::{EtherTypes, MutableEthernetPacket};
use pnet::packet::ip::IpNextHeaderProtocols;
use pnet::packet::ipv4::{self, MutableIpv4Packet};

use crate::cpus;
use crate::support::{CBTD, Net, Node, finish};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Cbtd,
    /// cbtd with 100,000 more groups in its table.
    CbtdFull,
    /// cbtd with the same traffic in IPv6.
    CbtdIpv6,
    /// cbtd without helpers, so that one thread sends.
    CbtdSolo,
    /// cbtd with `poll: busy`.
    CbtdBusy,
    /// Another build of cbtd, which `CBTD_OTHER` names.
    CbtdOther,
    Bridge,
    /// A thread that receives and sends each packet through `pnet::datalink`.
    Pnet,
    Smcroute,
    Testpmd,
    Ovs,
    /// The kernel's VXLAN, which floods to a fixed list of machines.
    Vxlan,
    /// tinc in switch mode, which encrypts.
    Tinc,
}

impl Peer {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cbtd => "cbtd",
            Self::CbtdFull => "cbtd-100k",
            Self::CbtdIpv6 => "cbtd-ipv6",
            Self::CbtdSolo => "cbtd-solo",
            Self::CbtdBusy => "cbtd-busy",
            Self::CbtdOther => "other",
            Self::Bridge => "bridge",
            Self::Pnet => "pnet",
            Self::Smcroute => "smcroute",
            Self::Testpmd => "testpmd",
            Self::Ovs => "ovs",
            Self::Vxlan => "vxlan",
            Self::Tinc => "tinc",
        }
    }

    /// The build of cbtd that it is.
    pub fn binary(self) -> Option<PathBuf> {
        match self {
            Self::Cbtd | Self::CbtdFull | Self::CbtdIpv6 | Self::CbtdSolo | Self::CbtdBusy => {
                Some(CBTD.into())
            }
            Self::CbtdOther => env::var_os("CBTD_OTHER").map(PathBuf::from),
            _ => None,
        }
    }

    /// Why it cannot run here, if it cannot.
    pub fn obstacle(self, fan_out: usize) -> Option<String> {
        let missing = |program: &str| {
            let path = env::var_os("PATH").unwrap_or_default();
            let found = env::split_paths(&path).any(|folder| folder.join(program).exists());
            (!found).then(|| format!("{program} is not installed"))
        };
        match self {
            Self::Smcroute if !Path::new("/proc/net/ip_mr_vif").exists() => {
                Some("this kernel has no multicast routing".to_owned())
            }
            Self::Smcroute if fan_out >= 32 => Some("the kernel takes 32 interfaces".to_owned()),
            Self::Smcroute => missing("smcrouted"),
            Self::Tinc => missing("tincd"),
            Self::Testpmd => missing("dpdk-testpmd"),
            Self::Ovs if File::options().write(true).open("/dev/net/tun").is_err() => {
                Some("/dev/net/tun cannot be opened".to_owned())
            }
            Self::Ovs => missing("ovs-vswitchd"),
            _ => None,
        }
    }

    /// Whether it copies unfinished checksums as they are, so that its sender must finish them.
    pub fn needs_finished_checksums(self) -> bool {
        matches!(self, Self::Pnet | Self::Testpmd | Self::Ovs)
    }

    /// Starts a peer other than cbtd, from `in` to `outputs`.
    pub fn start(self, net: &Net, node: &Node, outputs: &[String]) -> Running {
        let folder = tempfile::tempdir_in(net.folder()).unwrap().keep();
        let mut running =
            Running { peer: self, folder, processes: Vec::new(), alive: Arc::new(()) };
        let ports = || ["in"].into_iter().chain(outputs.iter().map(String::as_str));
        match self {
            Self::Bridge => {
                node.ip("link add br0 up type bridge mcast_snooping 0");
                node.batch(
                    &ports()
                        .map(|port| format!("link set {port} master br0\n"))
                        .collect::<String>(),
                );
            }
            Self::Pnet => node.run(|| forward_with_pnet(outputs, &running.alive)),
            Self::Smcroute => {
                let interfaces: String = ports().map(|p| format!("phyint {p} enable\n")).collect();
                let route = format!("mroute from in group 239.1.0.0/16 to {}\n", outputs.join(" "));
                fs::write(running.folder.join("conf"), interfaces + &route).unwrap();
                let folder = running.folder.display().to_string();
                running.spawn(
                    node,
                    &format!("smcrouted -n -N -f {folder}/conf -P {folder}/pid -u {folder}/sock"),
                );
            }
            Self::Testpmd => {
                let cpu = cpus::forwarders()[0];
                let eal = format!(
                    "--no-huge --no-pci --no-shconf --no-telemetry -m 256 --lcores 0@{cpu},1@{cpu}"
                );
                let devices = "--vdev net_af_packet0,iface=in --vdev net_af_packet1,iface=out0";
                let options = "--forward-mode io --total-num-mbufs 8192 --stats-period 3600";
                running.spawn(node, &format!("dpdk-testpmd {eal} {devices} -- {options}"));
            }
            Self::Ovs => {
                let folder = running.folder.display().to_string();
                finish(&mut running.command(node, "ovsdb-tool create")).success();
                running.spawn(node, &format!("ovsdb-server --remote=punix:{folder}/db.sock"));
                running.spawn(node, "ovs-vswitchd");
                let bridge = "-- init -- add-br br0 -- set bridge br0 datapath_type=netdev";
                let ports: String =
                    ports().map(|port| format!(" -- add-port br0 {port}")).collect();
                let line = format!("ovs-vsctl --retry --timeout=30 {bridge}{ports}");
                finish(&mut running.command(node, &line)).success();
            }
            _ => unreachable!("the bed sets it up"),
        }
        running
    }
}

/// A peer at work, until it is dropped.
pub struct Running {
    peer: Peer,
    folder: PathBuf,
    processes: Vec<Child>,
    alive: Arc<()>,
}

impl Running {
    fn command(&self, node: &Node, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = node.command(words.next().unwrap());
        let folders = ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "RUNTIME_DIRECTORY"];
        command.args(words).envs(folders.map(|name| (name, &self.folder)));
        command
    }

    fn spawn(&mut self, node: &Node, line: &str) {
        let log = File::create(self.folder.with_extension(format!("{}.log", self.processes.len())));
        let log = log.unwrap();
        let mut command = self.command(node, line);
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        self.processes.push(command.spawn().unwrap());
    }

    /// testpmd polls without rest, so it is stopped while the others have their turn.
    pub fn set_paused(&self, paused: bool) {
        for process in self.processes.iter().filter(|_| self.peer == Peer::Testpmd) {
            let signal = if paused { Signal::SIGSTOP } else { Signal::SIGCONT };
            kill(Pid::from_raw(process.id().cast_signed()), signal).unwrap();
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

/// The obvious userspace router: lower the TTL, and send a copy to each output.
fn forward_with_pnet(outputs: &[String], alive: &Arc<()>) {
    let interfaces = datalink::interfaces();
    let open = |name: &str| {
        let interface = interfaces.iter().find(|interface| interface.name == name).unwrap();
        let read_timeout = Some(Duration::from_millis(200));
        let config = datalink::Config { read_timeout, ..datalink::Config::default() };
        let Ok(Channel::Ethernet(tx, rx)) = datalink::channel(interface, config) else {
            panic!("pnet cannot open {name}")
        };
        (tx, rx, interface.mac.unwrap())
    };
    let sender = |name: &String| {
        let (tx, _, mac) = open(name);
        (tx, mac)
    };
    let ((_, mut input, _), alive) = (open("in"), Arc::downgrade(alive));
    let mut outputs: Vec<_> = outputs.iter().map(sender).collect();
    thread::spawn(move || {
        let mut buffer = [0; 2048];
        while alive.strong_count() > 0 {
            let Ok(frame) = input.next() else { continue };
            let Some(copy) = buffer.get_mut(..frame.len()) else { continue };
            copy.copy_from_slice(frame);
            let Some(mut packet) = copy.get_mut(14..).and_then(MutableIpv4Packet::new) else {
                continue;
            };
            if packet.get_next_level_protocol() != IpNextHeaderProtocols::Udp
                || packet.get_ttl() < 2
            {
                continue;
            }
            packet.set_ttl(packet.get_ttl() - 1);
            packet.set_checksum(ipv4::checksum(&packet.to_immutable()));
            for (output, mac) in &mut outputs {
                let mut frame = MutableEthernetPacket::new(copy).unwrap();
                frame.set_source(*mac);
                frame.set_ethertype(EtherTypes::Ipv4);
                output.send_to(copy, None);
            }
        }
    });
}
