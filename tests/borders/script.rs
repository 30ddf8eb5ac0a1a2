//! A router outside that says what it is told to. Messages are written in hexadecimal, with a
//! checksum of zero.

use std::net::{Ipv4Addr, SocketAddrV4};

use socket2::{Domain, Socket, Type};

use crate::support::{Capture, Frame, Net, Node, Router, Stub, wait_until};

pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

/// The message with its checksum.
pub fn sealed(text: &str) -> Vec<u8> {
    let mut bytes = hex(text);
    let sum = pnet::util::checksum(&bytes, 1);
    bytes[2..4].copy_from_slice(&sum.to_be_bytes());
    bytes
}

/// Whether `bytes` start as `pattern` does, in which a dot stands for any digit.
pub fn starts_as(bytes: &[u8], pattern: &str) -> bool {
    let digits = String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    let pattern = pattern.replace(' ', "");
    digits.len() >= pattern.len()
        && digits.chars().zip(pattern.chars()).all(|(a, b)| b == '.' || a == b)
}

pub struct Script {
    pub node: Node,
    pub link: Capture,
    protocol: u8,
    socket: Socket,
}

impl Script {
    /// Stands at 192.0.2.`last`, and speaks this IP protocol.
    pub fn new(net: &Net, stub: &Stub, last: u8, protocol: u8) -> Self {
        let node =
            net.host_on(&stub.outside, &format!("peer{last}"), &format!("192.0.2.{last}/24"));
        node.ip("route add 10.0.0.0/16 via 192.0.2.1");
        Self::at(node, protocol)
    }

    /// Speaks on the node's `eth0`.
    pub fn at(node: Node, protocol: u8) -> Self {
        let open = || Socket::new(Domain::IPV4, Type::RAW, Some(i32::from(protocol).into()));
        let socket = node.run(open).unwrap();
        socket.set_multicast_if_v4(&node.address("eth0")).unwrap();
        Self { link: node.capture("eth0"), node, protocol, socket }
    }

    pub fn send(&self, to: &str, payload: &[u8]) {
        self.socket.send_to(payload, &SocketAddrV4::new(to.parse().unwrap(), 0).into()).unwrap();
    }

    pub fn say(&self, to: &str, message: &str) {
        self.send(to, &sealed(message));
    }

    /// Gives the node another address to send data from.
    pub fn adopt(&self, address: &str) -> Ipv4Addr {
        self.node.ip(&format!("address add {address}/32 dev eth0"));
        address.parse().unwrap()
    }

    /// The messages from others that have started as `pattern`.
    pub fn heard(&self, pattern: &str) -> Vec<Frame> {
        let mut frames = self.link.frames();
        frames.retain(|frame| {
            !frame.outgoing
                && frame.protocol() == Some(self.protocol)
                && frame.payload().is_some_and(|payload| starts_as(payload, pattern))
        });
        frames
    }

    /// Waits for the first of them.
    #[track_caller]
    pub fn expect(&self, pattern: &str) -> Frame {
        wait_until(&format!("{} hears {pattern}", self.node.name), || {
            !self.heard(pattern).is_empty()
        });
        self.heard(pattern).remove(0)
    }
}

/// Waits until the router has counted something under this reason.
#[track_caller]
pub fn wait_for_count(router: &Router, reason: &str) {
    wait_until(&format!("{} counts {reason}", router.node.name), || {
        router.sum_counters(|row| row["reason"] == reason) > 0
    });
}
