//! Messages of mDNS and SSDP, built byte by byte, and sockets that exchange them.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

use crate::support::{Node, PATIENCE, Receiver};

pub const PTR: u8 = 12;

pub fn name(text: &str) -> Vec<u8> {
    let labels = text.split('.').map(|label| [&[label.len() as u8], label.as_bytes()].concat());
    labels.flatten().chain([0]).collect()
}

pub fn record(owner: &str, kind: u8, data: &[u8]) -> Vec<u8> {
    [&name(owner)[..], &[0, kind, 0, 1, 0, 0, 0, 120, 0, data.len() as u8], data].concat()
}

pub fn address(host: &str, address: &str) -> Vec<u8> {
    match address.parse().unwrap() {
        IpAddr::V4(address) => record(host, 1, &address.octets()),
        IpAddr::V6(address) => record(host, 28, &address.octets()),
    }
}

/// The PTR, SRV and A records of one service on the host `INSTANCE.local`.
pub fn service(instance: &str, kind: &str, at: &str) -> [Vec<u8>; 3] {
    let (full, host) = (format!("{instance}.{kind}.local"), format!("{instance}.local"));
    [
        record(&format!("{kind}.local"), PTR, &name(&full)),
        record(&full, 33, &[&[0, 0, 0, 0, 2, 119][..], &name(&host)].concat()),
        address(&host, at),
    ]
}

pub fn response(records: &[Vec<u8>]) -> Vec<u8> {
    [&[0, 0, 0x84, 0, 0, 0, 0, records.len() as u8, 0, 0, 0, 0][..], &records.concat()].concat()
}

pub fn query(names: &[&str]) -> Vec<u8> {
    let questions = names.iter().flat_map(|text| [name(text), vec![0, PTR, 0, 1]].concat());
    [0, 0, 0, 0, 0, names.len() as u8, 0, 0, 0, 0, 0, 0].into_iter().chain(questions).collect()
}

pub fn search(target: &str) -> Vec<u8> {
    let fixed = "HOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 1";
    format!("M-SEARCH * HTTP/1.1\r\n{fixed}\r\nST: {target}\r\n\r\n").into()
}

pub fn found(target: &str, host: &str) -> Vec<u8> {
    format!("HTTP/1.1 200 OK\r\nST: {target}\r\nLOCATION: http://{host}:8200/\r\n\r\n").into()
}

pub fn notify(target: &str, host: &str) -> Vec<u8> {
    let start = "NOTIFY * HTTP/1.1\r\nNTS: ssdp:alive";
    format!("{start}\r\nNT: {target}\r\nLOCATION: http://{host}:8200/\r\n\r\n").into()
}

pub fn contains(message: &[u8], part: impl AsRef<[u8]>) -> bool {
    message.windows(part.as_ref().len()).any(|window| window == part.as_ref())
}

/// A socket on a host's `eth0` that is not connected, and so takes answers from anybody.
pub struct Talker(pub UdpSocket);

impl Talker {
    pub fn new(node: &Node, own: &str) -> Self {
        let own: SocketAddr = own.parse().unwrap();
        let socket = node.run(|| Socket::new(Domain::for_address(own), Type::DGRAM, None)).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.set_broadcast(true).unwrap();
        socket.bind(&own.into()).unwrap();
        match own {
            SocketAddr::V4(_) => socket.set_multicast_loop_v4(false).unwrap(),
            SocketAddr::V6(_) => socket.set_multicast_loop_v6(false).unwrap(),
        }
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket.into())
    }

    pub fn send(&self, message: &[u8], to: impl ToString) {
        self.0.send_to(message, to.to_string()).unwrap();
    }

    /// The next datagram must be this one. Returns its source.
    #[track_caller]
    pub fn expect(&self, message: &[u8]) -> SocketAddr {
        let mut buffer = [0; 9000];
        let (length, from) = self.0.recv_from(&mut buffer).expect("a datagram arrives");
        assert_eq!(buffer[..length].escape_ascii().to_string(), message.escape_ascii().to_string());
        from
    }
}

/// Waits for this message among others, and returns its source.
#[track_caller]
pub fn source_of(member: &Receiver, message: &[u8]) -> SocketAddr {
    member.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut buffer = [0; 9000];
    loop {
        let (length, from) = member.socket.recv_from(&mut buffer).expect("the message arrives");
        if buffer[..length] == *message {
            return from;
        }
    }
}
