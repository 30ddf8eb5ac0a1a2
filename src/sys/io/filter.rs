//! Classic BPF socket filters, which separate data from control in the kernel and drop the rest.

use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::os::fd::AsFd;

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_LEN,
    BPF_RET, BPF_W,
};

use super::{Device, set_option};

const IGMP: u32 = libc::IPPROTO_IGMP as u32;
pub(super) const CBT: u32 = 7;
pub(super) const PIM: u32 = libc::IPPROTO_PIM as u32;
const REGISTER: u32 = crate::wire::pim::REGISTER as u32;
const UDP: u32 = libc::IPPROTO_UDP as u32;
const FRAGMENT: u32 = libc::IPPROTO_FRAGMENT as u32;
const HOP_BY_HOP: u32 = 0;
const ICMPV6: u32 = libc::IPPROTO_ICMPV6 as u32;

/// The source of frames that are [redirected](crate::sys::netlink::redirect) to the programs. It is
/// a group address, which no station has and no bridge forwards from.
pub const REDIRECTED_FROM: [u8; 6] = *b"\x03cbtd\0";

/// Where a conditional jump leads.
#[derive(Clone, Copy)]
enum Target {
    Next,
    Accept,
    Reject,
    /// Skips this many instructions.
    Skip(u8),
}
use Target::{Accept, Next, Reject, Skip};

enum Instruction {
    /// Loads the byte at this offset.
    Byte(u32),
    /// Loads a field of the kernel's metadata for the frame (`SKF_AD_*`).
    Ancillary(i32),
    /// Loads the frame's length.
    Length,
    /// Compares with a constant, and jumps to the first target if true, or else to the second.
    If(u32, u32, Target, Target),
    /// Loads four bytes from this offset.
    Word(u32),
    /// Masks the loaded value.
    And(u32),
    /// Skips this many instructions. It reaches farther than a conditional jump.
    Jump(usize),
    /// Ends with this verdict: as a rule, how many bytes to keep.
    Return(u32),
}
use Instruction::{Ancillary, And, Byte, If, Jump, Length, Return, Word};

/// Where the IP header starts, whatever comes before it.
const IP: u32 = libc::SKF_NET_OFF.cast_unsigned();
/// With more addresses of one family than this, a filter lets any source pass.
const MAX_SOURCES: usize = 64;
const WHOLE_FRAME: u32 = u32::MAX;

/// A socket on a parent device also receives the frames of its VLANs and macvlans, under their
/// index. Frames with an unknown tag, or for another MAC, are marked as for another host.
fn for_this_device(ifindex: u32) -> [Instruction; 4] {
    [
        Ancillary(libc::SKF_AD_IFINDEX),
        If(BPF_JEQ, ifindex, Next, Reject),
        Ancillary(libc::SKF_AD_PKTTYPE),
        If(BPF_JGT, libc::PACKET_MULTICAST.into(), Reject, Next),
    ]
}

/// [`for_this_device`], without what a router here has itself handed to the programs.
fn from_the_link(device: Device) -> impl Iterator<Item = Instruction> {
    let [a, b, c, d, ..] = REDIRECTED_FROM;
    let redirected = [Word(6), If(BPF_JEQ, u32::from_be_bytes([a, b, c, d]), Reject, Next)];
    let has_macs = device.header != 0;
    for_this_device(device.ifindex)
        .into_iter()
        .chain(redirected.into_iter().filter(move |_| has_macs))
}

/// Accepts multicast other than IGMP, MLD, CBT and PIM, and UDP broadcast. Runts pass too, so that
/// they are counted.
pub(super) fn data(socket: &impl AsFd, device: Device) -> io::Result<()> {
    let Device { header, is_v6, .. } = device;
    let ip = header as u32;
    if is_v6 {
        let program = [
            Length,
            If(BPF_JGE, ip + 40, Next, Accept),
            Byte(ip + 24),
            If(BPF_JEQ, 0xff, Next, Reject),
            Byte(ip + 6),
            If(BPF_JEQ, CBT, Reject, Next),
            If(BPF_JEQ, PIM, Reject, Next),
            If(BPF_JEQ, HOP_BY_HOP, Next, Accept),
            Length,
            If(BPF_JGT, ip + 40, Next, Accept),
            Byte(ip + 40),
            If(BPF_JEQ, ICMPV6, Reject, Accept),
        ];
        return attach(socket, from_the_link(device).chain(program).collect());
    }
    let program = [
        Length,
        If(BPF_JGE, ip + 20, Next, Accept),
        Byte(ip + 16),
        If(BPF_JGE, 224, Next, Skip(5)),
        If(BPF_JGE, 240, Skip(4), Next),
        Byte(ip + 9),
        If(BPF_JEQ, IGMP, Reject, Next),
        If(BPF_JEQ, PIM, Reject, Next),
        If(BPF_JEQ, CBT, Reject, Accept),
        If(BPF_JEQ, 255, Skip(2), Next),
        Ancillary(libc::SKF_AD_PKTTYPE),
        If(BPF_JEQ, libc::PACKET_BROADCAST.into(), Next, Reject),
        Byte(ip + 9),
        If(BPF_JEQ, UDP, Accept, Reject),
    ];
    attach(socket, from_the_link(device).chain(program).collect())
}

/// Accepts IGMP, MLD, CBT and PIM, on a socket that sees no link-layer header. PIM Registers are
/// rejected: they carry other routers' data, and arrive at its rate.
pub(super) fn control(socket: &impl AsFd, Device { ifindex, is_v6, .. }: Device) -> io::Result<()> {
    // MLD is the ICMPv6 that has a hop-by-hop header.
    if is_v6 {
        let program = [
            Length,
            If(BPF_JGE, 40, Next, Reject),
            Byte(6),
            If(BPF_JEQ, CBT, Accept, Next),
            If(BPF_JEQ, PIM, Next, Skip(2)),
            Byte(40),
            If(BPF_JEQ, REGISTER, Reject, Accept),
            If(BPF_JEQ, HOP_BY_HOP, Next, Reject),
            Byte(40),
            If(BPF_JEQ, ICMPV6, Accept, Reject),
        ];
        return attach(socket, for_this_device(ifindex).into_iter().chain(program).collect());
    }
    let program = [
        Length,
        If(BPF_JGE, 20, Next, Reject),
        Byte(9),
        If(BPF_JEQ, IGMP, Accept, Next),
        If(BPF_JEQ, CBT, Accept, Next),
        If(BPF_JEQ, PIM, Next, Reject),
        Word(4),
        And(0x3fff),
        If(BPF_JEQ, 0, Next, Reject),
        Byte(20),
        If(BPF_JEQ, REGISTER, Reject, Accept),
    ];
    attach(socket, for_this_device(ifindex).into_iter().chain(program).collect())
}

/// Accepts unicast UDP to these ports, and fragments of UDP, on a socket that sees no link-layer
/// header.
pub(super) fn answers(socket: &impl AsFd, is_v6: bool, ports: Range<u16>) -> io::Result<()> {
    let mut program =
        vec![Ancillary(libc::SKF_AD_PKTTYPE), If(BPF_JEQ, libc::PACKET_HOST.into(), Next, Reject)];
    program.extend(match is_v6 {
        true => [
            Byte(6),
            If(BPF_JEQ, FRAGMENT, Next, Skip(2)),
            Byte(40),
            If(BPF_JEQ, UDP, Accept, Reject),
            If(BPF_JEQ, UDP, Next, Reject),
            Word(40),
        ],
        false => [
            Byte(9),
            If(BPF_JEQ, UDP, Next, Reject),
            Word(4),
            And(0x3fff),
            If(BPF_JEQ, 0, Next, Accept),
            Word(20),
        ],
    });
    program.extend([
        And(0xffff),
        If(BPF_JGE, ports.start.into(), Next, Reject),
        If(BPF_JGE, ports.end.into(), Reject, Accept),
    ]);
    attach(socket, program)
}

/// Rejects the frame unless the loaded value lies in this range.
fn require(load: Instruction, min: u32, max: u32) -> [Instruction; 4] {
    [load, If(BPF_JGE, min, Next, Skip(1)), If(BPF_JGT, max, Next, Skip(1)), Return(0)]
}

/// Runs the `family_checks` on multicast and on UDP broadcast, and rejects every other frame.
fn multicast(has_ipv6: bool, family_checks: impl Fn(bool) -> Vec<Instruction>) -> Vec<Instruction> {
    let family = |is_v6| {
        let (kind, group) = match is_v6 {
            true => (libc::ETH_P_IPV6, Vec::from(require(Byte(IP + 24), 0xff, 0xff))),
            false => {
                // Without an Ethernet header, the first word is never all ones.
                let broadcast = [
                    Word(0),
                    If(BPF_JEQ, u32::MAX, Next, Skip(2)),
                    Byte(IP + 9),
                    If(BPF_JEQ, UDP, Skip(4), Next),
                ];
                (
                    libc::ETH_P_IP,
                    broadcast.into_iter().chain(require(Byte(IP + 16), 224, 255)).collect(),
                )
            }
        };
        let body: Vec<_> =
            group.into_iter().chain(family_checks(is_v6)).chain([Return(0)]).collect();
        let test = If(BPF_JEQ, kind.cast_unsigned(), Skip(1), Next);
        [Ancillary(libc::SKF_AD_PROTOCOL), test, Jump(body.len())].into_iter().chain(body)
    };
    [false].into_iter().chain(has_ipv6.then_some(true)).flat_map(family).collect()
}

/// Rejects the frames of VLANs. An `ETH_P_ALL` socket receives them under the parent's index, with
/// the tag in the metadata.
fn untagged() -> [Instruction; 6] {
    [
        Ancillary(libc::SKF_AD_VLAN_TAG_PRESENT),
        If(BPF_JEQ, 0, Skip(4), Next),
        Ancillary(libc::SKF_AD_VLAN_TAG),
        And(0xfff),
        If(BPF_JEQ, 0, Skip(1), Next),
        Return(0),
    ]
}

/// Accepts the IGMP and MLD that the device with this MAC sends, and at least its multicast from
/// these sources. What its VLANs and macvlans send through it is rejected.
pub(super) fn outgoing(
    socket: &impl AsFd,
    mac: Option<[u8; 6]>,
    sources: &[IpAddr],
    has_ipv6: bool,
) -> io::Result<()> {
    // Accepts the packet if every load yields its expected value.
    let accept = |conditions: Vec<(Instruction, u32)>| {
        let remaining = (0..conditions.len() as u8).rev();
        let test = |((load, value), remaining): (_, u8)| {
            [load, If(BPF_JEQ, value, Next, Skip(remaining * 2 + 1))]
        };
        conditions.into_iter().zip(remaining).flat_map(test).chain([Return(WHOLE_FRAME)])
    };
    let words = |offset: u32, bytes: &[u8]| {
        let words = bytes.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word));
        (IP + offset..).step_by(4).map(Word).zip(words).collect()
    };
    let family_checks = |is_v6| {
        let sources = sources.iter().filter(|source| source.is_ipv6() == is_v6);
        if sources.clone().count() > MAX_SOURCES {
            return vec![Return(WHOLE_FRAME)];
        }
        let from_sources = sources.map(|source| match source {
            IpAddr::V4(source) => words(12, &source.octets()),
            IpAddr::V6(source) => words(8, &source.octets()),
        });
        let reports = match is_v6 {
            true => vec![(Byte(IP + 6), HOP_BY_HOP), (Byte(IP + 40), ICMPV6), (Byte(IP + 7), 1)],
            false => vec![(Byte(IP + 9), IGMP)],
        };
        from_sources.chain([reports]).flat_map(accept).collect()
    };
    let sent = libc::PACKET_OUTGOING.into();
    let mut program = Vec::from(require(Ancillary(libc::SKF_AD_PKTTYPE), sent, sent));
    program.extend(untagged());
    if let Some([a, b, c, d, e, f]) = mac {
        for (offset, word) in [(6, [a, b, c, d]), (8, [c, d, e, f])] {
            let word = u32::from_be_bytes(word);
            program.extend(require(Word(offset), word, word));
        }
    }
    program.extend(multicast(has_ipv6, family_checks));
    attach(socket, program)
}

/// Accepts the multicast that arrives on a device.
pub(super) fn incoming(socket: &impl AsFd, device: Device) -> io::Result<()> {
    let program = from_the_link(device).chain(untagged());
    attach(socket, program.chain(multicast(true, |_| vec![Return(WHOLE_FRAME)])).collect())
}

/// Of the two sockets on the mesh's port, steers data to the second and all else to the first.
pub(super) fn steer_mesh_lanes(socket: &impl AsFd) -> io::Result<()> {
    let program = vec![Byte(0), And(3), If(BPF_JEQ, 3, Next, Reject), Return(1)];
    attach_as(socket, (libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF), program)
}

/// Of the sockets in this one's fanout group, steers everything to the second.
pub(super) fn steer_to_second(socket: &impl AsFd) -> io::Result<()> {
    attach_as(socket, (libc::SOL_PACKET, libc::PACKET_FANOUT_DATA), vec![Return(1)])
}

/// Rejects every packet.
pub(super) fn nothing(socket: &impl AsFd) -> io::Result<()> {
    attach(socket, Vec::new())
}

fn attach(socket: &impl AsFd, program: Vec<Instruction>) -> io::Result<()> {
    attach_as(socket, (libc::SOL_SOCKET, libc::SO_ATTACH_FILTER), program)
}

fn attach_as(
    socket: &impl AsFd,
    (level, option): (libc::c_int, libc::c_int),
    program: Vec<Instruction>,
) -> io::Result<()> {
    let encode = |code: u32, k| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let assemble = |(index, step): (usize, &Instruction)| {
        let distance = |then| match then {
            Next => 0,
            Skip(count) => count,
            Reject => (program.len() - index - 1) as u8,
            Accept => (program.len() - index) as u8,
        };
        match *step {
            Byte(offset) => encode(BPF_LD | BPF_B | BPF_ABS, offset),
            Ancillary(field) => encode(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + field) as u32),
            Length => encode(BPF_LD | BPF_W | BPF_LEN, 0),
            Word(offset) => encode(BPF_LD | BPF_W | BPF_ABS, offset),
            And(bits) => encode(BPF_ALU | BPF_AND, bits),
            Jump(count) => encode(BPF_JMP | BPF_JA, count as u32),
            Return(verdict) => encode(BPF_RET, verdict),
            If(test, k, yes, no) => libc::sock_filter {
                jt: distance(yes),
                jf: distance(no),
                ..encode(BPF_JMP | test, k)
            },
        }
    };
    let mut code: Vec<_> = program.iter().enumerate().map(assemble).collect();
    code.extend([encode(BPF_RET, 0), encode(BPF_RET, WHOLE_FRAME)]);
    let descriptor = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    set_option(socket, level, option, &descriptor)
}
