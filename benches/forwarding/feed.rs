//! A feed's sender. It puts finished frames on the link itself, at a third of a UDP socket's cost,
//! so that it leaves the CPUs to the forwarder.

use std::io::IoSlice;
use std::os::fd::AsRawFd;

use cbtd::types::Group;
use cbtd::wire::checksum;
use nix::sys::socket::{LinkAddr, MsgFlags, MultiHeaders, sendmmsg};
use socket2::Socket;

use crate::cases::{Case, HEADERS, destination};
use crate::generator::{BATCH, udp_packet};
use crate::support::Node;

/// Mixed sizes repeat after this many datagrams to each group.
const SIZES: usize = 1021;
const ETHERNET: usize = 14;
const PAYLOAD: [u8; 1500] = [0x5a; _];

pub struct Feed {
    socket: Socket,
    messages: MultiHeaders<LinkAddr>,
    /// The headers of each frame in turn, and the size of its payload.
    frames: Vec<([u8; HEADERS], usize)>,
    groups: usize,
    turn: usize,
}

impl Feed {
    pub fn new(node: &Node, case: &Case) -> Self {
        let (source, mac) = (node.address("eth0"), node.mac("eth0"));
        let frame = |number: usize| {
            let (to, size) = (destination(number % case.groups), case.size(number));
            let packet = udp_packet(source, to, &PAYLOAD[..size]);
            let frame = [&Group::new(*to.ip()).unwrap().mac()[..], &mac, &[8, 0], &packet].concat();
            (*frame.first_chunk().unwrap(), size)
        };
        let count = case.groups * if case.is_mixed { SIZES } else { 1 };
        Self {
            socket: node.injector("eth0"),
            messages: MultiHeaders::preallocate(BATCH, None),
            frames: (0..count).map(frame).collect(),
            groups: case.groups,
            turn: 0,
        }
    }

    /// Sends `count` frames, a batch at most, and returns how many.
    pub fn burst(&mut self, count: usize) -> usize {
        let frames = Vec::from_iter((self.turn..).take(count.min(BATCH)).map(|number| {
            let (mut headers, size) = self.frames[number % self.frames.len()];
            let (ip, id) = (&mut headers[ETHERNET..ETHERNET + 20], (number / self.groups) as u16);
            ip[4..6].copy_from_slice(&id.to_be_bytes());
            checksum::fill(ip, 10);
            (headers, size)
        }));
        let parts = frames.iter().map(|(head, size)| [head, &PAYLOAD[..*size]].map(IoSlice::new));
        let (parts, to) = (Vec::from_iter(parts), &[None; BATCH][..frames.len()]);
        let fd = self.socket.as_raw_fd();
        let sent = sendmmsg(fd, &mut self.messages, &parts, to, [], MsgFlags::empty());
        let sent = sent.unwrap().count();
        self.turn += sent;
        sent
    }
}
