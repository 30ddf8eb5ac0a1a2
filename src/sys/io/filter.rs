//! Socket filters, which part data from control in the kernel and keep everything else out.

use std::io;
use std::net::IpAddr;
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
const HOP_BY_HOP: u32 = 0;
const ICMPV6: u32 = libc::IPPROTO_ICMPV6 as u32;

/// Where a comparison leads.
#[derive(Clone, Copy)]
enum Then {
    Next,
    Accept,
    Reject,
    /// Past this many steps.
    Skip(u8),
}
use Then::{Accept, Next, Reject, Skip};

enum Step {
    /// Loads the byte at this offset.
    Byte(u32),
    /// Loads a fact that the kernel keeps beside the frame.
    Fact(i32),
    /// Loads the frame's length.
    Length,
    /// Compares with a constant, and goes the first way if the comparison holds.
    If(u32, u32, Then, Then),
    /// Loads four bytes from this offset.
    Word(u32),
    /// Keeps these bits.
    And(u32),
    /// Goes past this many steps, which may be too many for a comparison.
    Jump(usize),
    /// Ends with this verdict: as a rule, how many bytes to keep.
    Return(u32),
}
use Step::{And, Byte, Fact, If, Jump, Length, Return, Word};

/// Where the IP header starts, whatever comes before it.
const IP: u32 = libc::SKF_NET_OFF.cast_unsigned();
/// With more addresses of one family than this, a filter lets any source pass.
const MOST_SOURCES: usize = 64;
const ALL: u32 = u32::MAX;

/// A socket on a parent device also hears its VLANs and macvlans, under their index. Frames with
/// an unknown tag, or for another MAC, are marked as another host's.
fn ours(ifindex: u32) -> [Step; 4] {
    [
        Fact(libc::SKF_AD_IFINDEX),
        If(BPF_JEQ, ifindex, Next, Reject),
        Fact(libc::SKF_AD_PKTTYPE),
        If(BPF_JGT, libc::PACKET_MULTICAST.into(), Reject, Next),
    ]
}

/// Multicast other than IGMP, CBT and PIM, whose IP header is at offset `ip`. Runts pass, to be counted.
pub(super) fn data(
    socket: &impl AsFd,
    Device { ifindex, header, is_v6 }: Device,
) -> io::Result<()> {
    let ip = header as u32;
    if is_v6 {
        let steps = [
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
        return attach(socket, ours(ifindex).into_iter().chain(steps).collect());
    }
    let steps = [
        Length,
        If(BPF_JGE, ip + 20, Next, Accept),
        Byte(ip + 16),
        If(BPF_JGE, 224, Next, Reject),
        If(BPF_JGE, 240, Reject, Next),
        Byte(ip + 9),
        If(BPF_JEQ, IGMP, Reject, Next),
        If(BPF_JEQ, PIM, Reject, Next),
        If(BPF_JEQ, CBT, Reject, Accept),
    ];
    attach(socket, ours(ifindex).into_iter().chain(steps).collect())
}

/// IGMP, CBT and PIM, on a socket that sees no link-layer header. Registers are left out: they are
/// other routers' data, and come at its rate.
pub(super) fn control(socket: &impl AsFd, Device { ifindex, is_v6, .. }: Device) -> io::Result<()> {
    // MLD is the ICMPv6 that has a hop-by-hop header.
    if is_v6 {
        let steps = [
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
        return attach(socket, ours(ifindex).into_iter().chain(steps).collect());
    }
    let steps = [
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
    attach(socket, ours(ifindex).into_iter().chain(steps).collect())
}

/// Goes on only if the `load`ed value lies in this range.
fn require(load: Step, least: u32, most: u32) -> [Step; 4] {
    [load, If(BPF_JGE, least, Next, Skip(1)), If(BPF_JGT, most, Next, Skip(1)), Return(0)]
}

/// Runs the steps that `rest` gives for its family on a multicast packet, and rejects all else.
fn multicast(has_ipv6: bool, rest: impl Fn(bool) -> Vec<Step>) -> Vec<Step> {
    let family = |is_v6| {
        let (kind, group) = match is_v6 {
            true => (libc::ETH_P_IPV6, require(Byte(IP + 24), 0xff, 0xff)),
            false => (libc::ETH_P_IP, require(Byte(IP + 16), 224, 239)),
        };
        let body: Vec<_> = group.into_iter().chain(rest(is_v6)).chain([Return(0)]).collect();
        let test = If(BPF_JEQ, kind.cast_unsigned(), Skip(1), Next);
        [Fact(libc::SKF_AD_PROTOCOL), test, Jump(body.len())].into_iter().chain(body)
    };
    [false].into_iter().chain(has_ipv6.then_some(true)).flat_map(family).collect()
}

/// Goes on only if the frame belongs to no VLAN. A socket for every protocol gets a VLAN's frames under
/// the parent's index, with the tag beside them.
fn untagged() -> [Step; 6] {
    [
        Fact(libc::SKF_AD_VLAN_TAG_PRESENT),
        If(BPF_JEQ, 0, Skip(4), Next),
        Fact(libc::SKF_AD_VLAN_TAG),
        And(0xfff),
        If(BPF_JEQ, 0, Skip(1), Next),
        Return(0),
    ]
}

/// The IGMP and MLD that a device with this MAC sends, and at least its multicast from these sources.
/// What its VLANs and macvlans send through it is left out.
pub(super) fn outgoing(
    socket: &impl AsFd,
    mac: Option<[u8; 6]>,
    sources: &[IpAddr],
    has_ipv6: bool,
) -> io::Result<()> {
    // Accepts the packet if each of these loads gives its value.
    let accept = |facts: Vec<(Step, u32)>| {
        let left = (0..facts.len() as u8).rev();
        let tests = facts
            .into_iter()
            .zip(left)
            .map(|((load, value), left)| [load, If(BPF_JEQ, value, Next, Skip(left * 2 + 1))]);
        tests.flatten().chain([Return(ALL)])
    };
    let words = |at: u32, bytes: &[u8]| {
        let words = bytes.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word));
        (IP + at..).step_by(4).map(Word).zip(words).collect()
    };
    let rest = |is_v6| {
        let sources = sources.iter().filter(|source| source.is_ipv6() == is_v6);
        if sources.clone().count() > MOST_SOURCES {
            return vec![Return(ALL)];
        }
        let own = sources.map(|source| match source {
            IpAddr::V4(source) => words(12, &source.octets()),
            IpAddr::V6(source) => words(8, &source.octets()),
        });
        let reports = match is_v6 {
            true => vec![(Byte(IP + 6), HOP_BY_HOP), (Byte(IP + 40), ICMPV6), (Byte(IP + 7), 1)],
            false => vec![(Byte(IP + 9), IGMP)],
        };
        own.chain([reports]).flat_map(accept).collect()
    };
    let sent = libc::PACKET_OUTGOING.into();
    let mut steps = Vec::from(require(Fact(libc::SKF_AD_PKTTYPE), sent, sent));
    steps.extend(untagged());
    if let Some([a, b, c, d, e, f]) = mac {
        for (offset, word) in [(6, [a, b, c, d]), (8, [c, d, e, f])] {
            let word = u32::from_be_bytes(word);
            steps.extend(require(Word(offset), word, word));
        }
    }
    steps.extend(multicast(has_ipv6, rest));
    attach(socket, steps)
}

/// The multicast that arrives on a device.
pub(super) fn incoming(socket: &impl AsFd, ifindex: u32) -> io::Result<()> {
    let steps = ours(ifindex).into_iter().chain(untagged());
    attach(socket, steps.chain(multicast(true, |_| vec![Return(ALL)])).collect())
}

/// Of the sockets that share the mesh's port, gives the second its data and the first all else.
pub(super) fn steer_lanes(socket: &impl AsFd) -> io::Result<()> {
    let steps = vec![Byte(0), And(3), If(BPF_JEQ, 3, Next, Reject), Return(1)];
    attach_as(socket, libc::SO_ATTACH_REUSEPORT_CBPF, steps)
}

/// Nothing at all.
pub(super) fn nothing(socket: &impl AsFd) -> io::Result<()> {
    attach(socket, Vec::new())
}

fn attach(socket: &impl AsFd, steps: Vec<Step>) -> io::Result<()> {
    attach_as(socket, libc::SO_ATTACH_FILTER, steps)
}

fn attach_as(socket: &impl AsFd, option: libc::c_int, steps: Vec<Step>) -> io::Result<()> {
    let plain = |code: u32, k| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let assemble = |(index, step): (usize, &Step)| {
        let distance = |then| match then {
            Next => 0,
            Skip(steps) => steps,
            Reject => (steps.len() - index - 1) as u8,
            Accept => (steps.len() - index) as u8,
        };
        match *step {
            Byte(offset) => plain(BPF_LD | BPF_B | BPF_ABS, offset),
            Fact(fact) => plain(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + fact) as u32),
            Length => plain(BPF_LD | BPF_W | BPF_LEN, 0),
            Word(offset) => plain(BPF_LD | BPF_W | BPF_ABS, offset),
            And(bits) => plain(BPF_ALU | BPF_AND, bits),
            Jump(steps) => plain(BPF_JMP | BPF_JA, steps as u32),
            Return(verdict) => plain(BPF_RET, verdict),
            If(test, k, yes, no) => libc::sock_filter {
                jt: distance(yes),
                jf: distance(no),
                ..plain(BPF_JMP | test, k)
            },
        }
    };
    let mut code: Vec<_> = steps.iter().enumerate().map(assemble).collect();
    code.extend([plain(BPF_RET, 0), plain(BPF_RET, ALL)]);
    let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    set_option(socket, libc::SOL_SOCKET, option, &program)
}
