//! Socket filters, which part data from control in the kernel and keep everything else out.

use std::io;
use std::os::fd::AsFd;

use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_LEN, BPF_RET, BPF_W};

use super::{Device, set_option};

const IGMP: u32 = libc::IPPROTO_IGMP as u32;
pub(super) const CBT: u32 = 7;
const HOP_BY_HOP: u32 = 0;
const ICMPV6: u32 = libc::IPPROTO_ICMPV6 as u32;

/// Where a comparison leads.
#[derive(Clone, Copy)]
enum Then {
    Next,
    Accept,
    Reject,
}
use Then::{Accept, Next, Reject};

enum Step {
    /// Loads the byte at this offset.
    Byte(u32),
    /// Loads a fact that the kernel keeps beside the frame.
    Fact(i32),
    /// Loads the frame's length.
    Length,
    /// Compares with a constant, and goes the first way if the comparison holds.
    If(u32, u32, Then, Then),
}
use Step::{Byte, Fact, If, Length};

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

/// Multicast other than IGMP and CBT, whose IP header is at offset `ip`. Runts pass, to be counted.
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
        If(BPF_JEQ, CBT, Reject, Accept),
    ];
    attach(socket, ours(ifindex).into_iter().chain(steps).collect())
}

/// IGMP and CBT, on a socket that sees no link-layer header.
pub(super) fn control(socket: &impl AsFd, Device { ifindex, is_v6, .. }: Device) -> io::Result<()> {
    // MLD is the ICMPv6 that has a hop-by-hop header.
    if is_v6 {
        let steps = [
            Length,
            If(BPF_JGE, 40, Next, Reject),
            Byte(6),
            If(BPF_JEQ, CBT, Accept, Next),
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
        If(BPF_JEQ, CBT, Accept, Reject),
    ];
    attach(socket, ours(ifindex).into_iter().chain(steps).collect())
}

/// Nothing at all.
pub(super) fn nothing(socket: &impl AsFd) -> io::Result<()> {
    attach(socket, Vec::new())
}

fn attach(socket: &impl AsFd, steps: Vec<Step>) -> io::Result<()> {
    let plain = |code: u32, k| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let assemble = |(index, step): (usize, &Step)| {
        let distance = |then| match then {
            Next => 0,
            Reject => (steps.len() - index - 1) as u8,
            Accept => (steps.len() - index) as u8,
        };
        match *step {
            Byte(offset) => plain(BPF_LD | BPF_B | BPF_ABS, offset),
            Fact(fact) => plain(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + fact) as u32),
            Length => plain(BPF_LD | BPF_W | BPF_LEN, 0),
            If(test, k, yes, no) => libc::sock_filter {
                jt: distance(yes),
                jf: distance(no),
                ..plain(BPF_JMP | test, k)
            },
        }
    };
    let mut code: Vec<_> = steps.iter().enumerate().map(assemble).collect();
    code.extend([plain(BPF_RET, 0), plain(BPF_RET, u32::MAX)]);
    let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}
