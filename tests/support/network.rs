//! Nodes, links and LANs.

use std::ffi::OsStr;
use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use cbtd::sys::namespace::Namespaces;
use cbtd::sys::offload;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::LinkAddr;
use parking_lot::Mutex;
use tun_tap::{Iface, Mode};

use super::{finish, wait_until};

/// One end of a link: node, interface name, and address with prefix length ("" for none).
pub type End<'a> = (&'a Node, &'a str, &'a str);

/// A number that nothing else in this sandbox has.
pub(super) fn unique() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// The inside of a sandbox.
pub struct Net {
    folder: PathBuf,
    /// Keeps a node alive when a test drops its handle.
    nodes: Mutex<Vec<Node>>,
}

impl Net {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, nodes: Mutex::default() }
    }

    /// A scratch folder. Its `*.log` files are printed if the test fails.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// A new network namespace with `lo` up, and without IPv6, forwarding or rp_filter.
    pub fn node(&self, name: &str) -> Node {
        let namespaces = Namespaces::network().expect("a new network namespace");
        let node = Node { name: name.to_owned(), namespaces, folder: self.folder.clone() };
        // A new namespace inherits these from the machine.
        for key in ["ip_forward", "conf.all.rp_filter", "conf.default.rp_filter"] {
            node.sysctl(&format!("net.ipv4.{key}"), "0");
        }
        // These are absent where the kernel lacks the feature, which serves as well.
        node.run(|| {
            let _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
            let _ = fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0");
        });
        node.ip("link set lo up");
        self.nodes.lock().push(node.clone());
        node
    }

    /// A node whose interfaces have IPv6. Their addresses work at once, without the check for duplicates.
    pub fn node_with_ipv6(&self, name: &str) -> Node {
        let node = self.node(name);
        node.sysctl("net.ipv6.conf.default.disable_ipv6", "0");
        node.sysctl("net.ipv6.conf.default.accept_dad", "0");
        node
    }

    /// A veth pair with MTU 1500 and default offloads. It carries frames when this returns.
    pub fn link(&self, a: End, b: End) {
        veth(a, b, 1500);
    }

    /// [`link`](Self::link) with another MTU.
    pub fn link_with_mtu(&self, a: End, b: End, mtu: u32) {
        veth(a, b, mtu);
    }

    /// Two TUN devices that carry each other's packets, as a VPN's do. They are up, without addresses.
    pub fn tun_link(&self, a: (&Node, &str), b: (&Node, &str)) {
        let open = |(node, name): (&Node, &str)| {
            Arc::new(
                node.run(|| Iface::without_packet_info(name, Mode::Tun)).expect("a TUN device"),
            )
        };
        let ends = [a, b].map(open);
        for (from, to) in [(0, 1), (1, 0)].map(|(from, to)| (ends[from].clone(), ends[to].clone()))
        {
            std::thread::spawn(move || {
                let mut buffer = [0; 2000];
                while let Ok(length) = from.recv(&mut buffer) {
                    let _ = to.send(&buffer[..length]);
                }
            });
        }
        [a, b].into_iter().for_each(|(node, name)| _ = node.ip(&format!("link set {name} up")));
    }

    /// A Linux bridge `br0` in a node of its own, with IGMP snooping on or off.
    pub fn lan(&self, name: &str, snooping: bool) -> Lan {
        let node = self.node(name);
        node.ip(&format!("link add br0 up type bridge mcast_snooping {}", u8::from(snooping)));
        Lan { node }
    }
}

/// The arguments of `ip` that create a veth pair, down and without addresses.
pub fn veth_command(a: End, b: End, mtu: u32) -> String {
    // The kernel holds back carrier changes for up to 1 s if both ends have the same index.
    let end = |(node, name, _): End| {
        let namespace = node.namespaces.network_path();
        format!("name {name} index {} mtu {mtu} netns {}", unique(), namespace.display())
    };
    format!("link add {} type veth peer {}", end(a), end(b))
}

fn veth(a: End, b: End, mtu: u32) {
    a.0.ip(&veth_command(a, b, mtu));
    for (node, name, address) in [a, b] {
        if !address.is_empty() {
            node.ip(&format!("address add {address} dev {name}"));
        }
        node.ip(&format!("link set dev {name} up"));
    }
    for (node, name, _) in [a, b] {
        wait_until("the link has carrier", || node.has_carrier(name));
    }
}

/// A shared link.
pub struct Lan {
    /// The node that holds `br0`.
    pub node: Node,
}

impl Lan {
    /// Plugs a node in, and returns the name of the bridge's port.
    pub fn attach(&self, end: End) -> String {
        let port = format!("port{}", unique());
        veth(end, (&self.node, &port, ""), 1500);
        self.node.ip(&format!("link set dev {port} master br0"));
        port
    }

    /// Plugs several nodes in at one moment, so that none has the LAN to itself first.
    pub fn attach_together(&self, ends: &[End]) {
        let group = unique();
        for &(node, name, address) in ends {
            let port = format!("port{}", unique());
            node.ip(&veth_command((node, name, ""), (&self.node, &port, ""), 1500));
            node.batch(&format!("address add {address} dev {name}\nlink set dev {name} up"));
            self.node.ip(&format!("link set dev {port} master br0 group {group}"));
        }
        self.node.ip(&format!("link set group {group} up"));
        for (node, name, _) in ends {
            wait_until("the link has carrier", || node.has_carrier(name));
        }
    }
}

/// A host or router: one network namespace.
#[derive(Clone)]
pub struct Node {
    /// For messages and file names.
    pub name: String,
    namespaces: Namespaces,
    pub(super) folder: PathBuf,
}

impl Node {
    /// Runs `work` in this node. Sockets that it opens, and threads that it starts, stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.namespaces.run(work).expect("entering the node")
    }

    /// A command that will start in this node.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        self.namespaces.confine(&mut command);
        command
    }

    /// Runs `ip` with these blank-separated arguments, and returns its output.
    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        let output = self.command("ip").args(arguments.split_whitespace()).output();
        let output = output.expect("`ip` from iproute2 is installed");
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{}: ip {arguments}: {complaint}", self.name);
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Runs each line as [`ip`](Self::ip) would, in one process.
    #[track_caller]
    pub fn batch(&self, lines: &str) {
        let file = self.folder.join(format!("{}.batch", unique()));
        fs::write(&file, format!("{lines}\n")).unwrap();
        finish(self.command("ip").arg("-batch").arg(file)).success();
    }

    /// Sets a sysctl such as `net.ipv4.ip_forward`.
    #[track_caller]
    pub fn sysctl(&self, key: &str, value: &str) {
        assert!(key.starts_with("net."), "{key} would change the whole machine");
        let path = format!("/proc/sys/{}", key.replace('.', "/"));
        if let Err(error) = self.run(|| fs::write(path, value)) {
            panic!("{}: sysctl {key}={value}: {error}", self.name);
        }
    }

    /// Turns checksum and segmentation offloads off.
    pub fn disable_offloads(&self, interface: &str) {
        self.run(|| offload::disable(interface)).expect("turning offloads off");
    }

    /// Whether the interface is up and has carrier.
    pub fn has_carrier(&self, interface: &str) -> bool {
        self.find(interface, |entry| Some(entry.flags))
            .is_some_and(|flags| flags.contains(InterfaceFlags::IFF_RUNNING))
    }

    /// The interface's first IPv4 address.
    pub fn address(&self, interface: &str) -> Ipv4Addr {
        self.find(interface, |entry| Some(entry.address?.as_sockaddr_in()?.ip()))
            .unwrap_or_else(|| panic!("{} has no address on {interface}", self.name))
    }

    /// The interface's Ethernet address.
    pub fn mac(&self, interface: &str) -> [u8; 6] {
        self.link_address(interface).and_then(|link| link.addr()).expect("an Ethernet address")
    }

    pub(super) fn link_address(&self, interface: &str) -> Option<LinkAddr> {
        self.find(interface, |entry| entry.address?.as_link_addr().copied())
    }

    fn find<T: Send>(&self, interface: &str, pick: fn(InterfaceAddress) -> Option<T>) -> Option<T> {
        self.run(|| getifaddrs().unwrap().filter(|e| e.interface_name == interface).find_map(pick))
    }
}
