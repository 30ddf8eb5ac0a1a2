//! Data planes in nodes, the two paths through them, and hand-made packets.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use cbtd::dataplane::{Dataplane, PortSpec, Settings};
use cbtd::forward::{Branch, Change, CoreMap, Entry, Interface, SourceFilter, Table};
use cbtd::types::{Core, Group, IfId};
use nix::net::if_::if_nametoindex;
use pnet::packet::ip::IpNextHeaderProtocol;
use pnet::packet::ipv4::{self, MutableIpv4Packet};
use pnet::packet::udp::{self, MutableUdpPacket};

use crate::GROUP;
use crate::support::{Net, Node, wait_until};

/// Toward the sender and toward the receiver.
pub const IN: IfId = IfId(0);
pub const OUT: IfId = IfId(1);

pub const SENDER: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 2);
pub const CORE: Ipv4Addr = Ipv4Addr::new(10, 0, 9, 1);

pub fn group(address: &str) -> Group {
    Group::new(*address.parse::<SocketAddrV4>().unwrap().ip()).unwrap()
}

/// A data plane, and the table that a control thread would keep.
pub struct Plane {
    pub node: Node,
    pub dataplane: Dataplane,
    table: Table,
}

impl Plane {
    pub fn start(node: &Node, shards: usize) -> Self {
        Self::with(node, Settings { shards: Some(shards), ..Settings::default() })
    }

    pub fn with(node: &Node, settings: Settings) -> Self {
        let dataplane = node.run(|| Dataplane::start(settings, Arc::new(|| ()))).unwrap();
        Self { node: node.clone(), dataplane, table: Table::default() }
    }

    pub fn apply(&mut self, change: Change) {
        self.table.apply(change);
        self.dataplane.publish(&self.table);
    }

    pub fn spec(&self, name: &str) -> PortSpec {
        let link: serde_json::Value =
            serde_json::from_str(&self.node.ip(&format!("-json link show {name}"))).unwrap();
        PortSpec {
            name: name.to_owned(),
            ifindex: self.node.run(|| if_nametoindex(name)).unwrap(),
            mac: Some(self.node.mac(name)),
            mtu: link[0]["mtu"].as_u64().unwrap() as u32,
            coalesce: true,
            long_frames: false,
        }
    }

    pub fn set_port(&mut self, id: IfId, spec: PortSpec) {
        self.node.run(|| self.dataplane.set_port(id, spec)).unwrap();
    }

    /// Routes on `name`, as the DR of its /24.
    pub fn serve(&mut self, id: IfId, name: &str) {
        self.set_port(id, self.spec(name));
        self.designate(id, self.node.address(name));
    }

    pub fn designate(&mut self, id: IfId, address: Ipv4Addr) {
        let subnets = vec![cbtd::types::Net::new(address, 24).unwrap().trunc()];
        let interface = Interface { subnets, designated: true, ..Interface::default() };
        self.apply(Change::Interface(id, Some(interface)));
    }

    /// Roots the tree of `address` here, with these branches.
    pub fn root(&mut self, address: &str, interfaces: &[IfId]) {
        let branch = |id: &IfId| Branch { interface: *id, filter: SourceFilter::Any };
        let branches = interfaces.iter().map(branch).collect();
        let entry = Entry { branches, root: true, ..Entry::default() };
        self.apply(Change::Group(group(address), Some(entry)));
    }

    /// Makes [`CORE`] the core of 239.0.0.0/8.
    pub fn learn_core(&mut self) {
        self.apply(Change::Cores(CoreMap::new([("239.0.0.0/8".parse().unwrap(), Core(CORE))])));
    }

    /// A counter named `NAME`, over all reasons, or `NAME/REASON`.
    pub fn count(&self, interface: impl Into<Option<IfId>>, counter: &str) -> u64 {
        let (interface, mut parts) = (interface.into(), counter.split('/'));
        let (name, reason) = (parts.next().unwrap(), parts.next());
        let rows = self.dataplane.counters().into_iter();
        rows.filter(|row| row.interface == interface && row.name == name)
            .filter(|row| reason.is_none() || row.reason == reason)
            .map(|row| row.value)
            .sum()
    }

    #[track_caller]
    pub fn expect_count(&self, interface: impl Into<Option<IfId>>, counter: &str, value: u64) {
        let interface = interface.into();
        wait_until(&format!("{counter} is {value}"), || self.count(interface, counter) >= value);
        assert_eq!(self.count(interface, counter), value, "{:#?}", self.dataplane.counters());
    }
}

/// A way for [`GROUP`] from `eth0` of host `a` to `eth0` of host `b`.
pub struct Path {
    pub a: Node,
    pub b: Node,
    /// The router next to `a`.
    pub first: Plane,
    /// The router next to `b`, if that is another.
    pub core: Option<Plane>,
}

impl Path {
    /// `a — r — b`, with this MTU on a's link.
    pub fn native(net: &Net, mtu: u32) -> Self {
        let [a, r, b] = ["a", "r", "b"].map(|name| net.node(name));
        net.link_with_mtu((&a, "eth0", "10.0.1.2/24"), (&r, "in", "10.0.1.1/24"), mtu);
        net.link((&b, "eth0", "10.0.2.2/24"), (&r, "out", "10.0.2.1/24"));
        b.ip("route add default via 10.0.2.1");
        let mut first = Plane::start(&r, 1);
        first.serve(IN, "in");
        first.serve(OUT, "out");
        first.root(GROUP, &[IN, OUT]);
        Self { a, b, first, core: None }
    }

    /// `a — dr — plain — core — b`, where `plain` routes only unicast.
    pub fn encapsulated(net: &Net, mtu: u32) -> Self {
        let [a, dr, plain, core, b] = ["a", "dr", "plain", "core", "b"].map(|name| net.node(name));
        net.link_with_mtu((&a, "eth0", "10.0.1.2/24"), (&dr, "in", "10.0.1.1/24"), mtu);
        net.link((&dr, "up", "10.0.8.1/24"), (&plain, "dr", "10.0.8.2/24"));
        net.link((&core, "up", "10.0.9.1/24"), (&plain, "core", "10.0.9.2/24"));
        net.link((&b, "eth0", "10.0.2.2/24"), (&core, "out", "10.0.2.1/24"));
        plain.sysctl("net.ipv4.ip_forward", "1");
        dr.ip("route add default via 10.0.8.2");
        core.ip("route add default via 10.0.9.2");
        let (mut first, mut core) = (Plane::start(&dr, 1), Plane::start(&core, 1));
        first.serve(IN, "in");
        first.learn_core();
        core.serve(IN, "up");
        core.serve(OUT, "out");
        core.apply(Change::LocalAddresses(vec![CORE]));
        core.root(GROUP, &[OUT]);
        Self { a, b, first, core: Some(core) }
    }

    pub fn both(net: &Net, mtu: u32) -> [Self; 2] {
        [Self::native(net, mtu), Self::encapsulated(net, mtu)]
    }

    /// The router next to `b`.
    pub fn last(&self) -> &Plane {
        self.core.as_ref().unwrap_or(&self.first)
    }
}

/// An IP packet with TTL 32.
pub fn ip_packet(from: Ipv4Addr, to: Ipv4Addr, protocol: u8, id: u16, payload: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 20], payload].concat();
    let length = bytes.len() as u16;
    let mut packet = MutableIpv4Packet::new(&mut bytes).unwrap();
    packet.set_version(4);
    packet.set_header_length(5);
    packet.set_total_length(length);
    packet.set_identification(id);
    packet.set_ttl(32);
    packet.set_next_level_protocol(IpNextHeaderProtocol(protocol));
    packet.set_source(from);
    packet.set_destination(to);
    packet.set_checksum(ipv4::checksum(&packet.to_immutable()));
    bytes
}

/// A UDP packet from [`SENDER`] to `GROUP:PORT`.
pub fn udp_packet(to: &str, id: u16, payload: &[u8]) -> Vec<u8> {
    let to: SocketAddrV4 = to.parse().unwrap();
    let mut bytes = [&[0; 8], payload].concat();
    let length = bytes.len() as u16;
    let mut datagram = MutableUdpPacket::new(&mut bytes).unwrap();
    datagram.set_source(4000);
    datagram.set_destination(to.port());
    datagram.set_length(length);
    datagram.set_checksum(udp::ipv4_checksum(&datagram.to_immutable(), &SENDER, to.ip()));
    ip_packet(SENDER, *to.ip(), 17, id, &bytes)
}

/// An Ethernet frame from 02:00:00:00:00:01.
pub fn frame(to: [u8; 6], packet: &[u8]) -> Vec<u8> {
    [&to[..], &[2, 0, 0, 0, 0, 1, 8, 0], packet].concat()
}

/// A frame to [`GROUP`]'s MAC.
pub fn group_frame(packet: &[u8]) -> Vec<u8> {
    frame(group(GROUP).mac(), packet)
}
