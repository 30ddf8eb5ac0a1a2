//! The data path, from received frames with any claimed offload to finished packets.

use std::time::Instant;

use cbtd::dataplane::stages::{
    Coalescer, Frames, Packet, Reassembly, answer_ping, parse_arp, parse_ndp,
};
use cbtd::dataplane::{Offload, Received};
use cbtd::wire::{checksum, ipv6};
use pnet::packet::ipv4::{self, Ipv4Packet};

use super::Choices;

/// A UDP datagram whose headers may be damaged, with a vnet header that may claim anything.
fn frame(input: &mut Choices, id: u16) -> (Vec<u8>, Offload) {
    let size = input.pick(&[8_u16, 8, 8, 0, 1, 100, 1472, 9000]);
    let mut bytes = vec![0x45, 0, 0, 0, 0, 0, 0, 0, 9, 17, 0, 0, 10, 0, 0, 1, 239, 1, 1, 1];
    bytes.resize(28 + usize::from(size), input.byte() % 2);
    let fragment = input.pick(&[0, 0, 0x4000, 0x4000, 0x2000, 2, 0x2002, 4, 0x1fff]);
    for (at, value) in [(2, 28 + size), (4, id), (6, fragment), (24, 8 + size), (26, 0)] {
        bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
    }
    let pseudo = [&bytes[12..20], &[0, 17], &bytes[24..26], &bytes[20..]].concat();
    bytes[26..28].copy_from_slice(&(!checksum::sum(&pseudo)).to_be_bytes());
    input.damage(&mut bytes);
    let header = (usize::from(bytes[0] & 15) * 4).clamp(20, bytes.len());
    checksum::fill(&mut bytes[..header], 10);

    let [plain, partial, segmented] =
        [[0; 10], [1, 0, 0, 0, 0, 0, 34, 0, 6, 0], [1, 5, 42, 0, 50, 0, 34, 0, 6, 0]];
    let mut vnet = input.pick(&[plain, plain, plain, partial, segmented]);
    input.damage(&mut vnet);
    (bytes, Offload::from_vnet(&vnet, 14))
}

/// The same in IPv6, behind any extension headers.
fn frame_v6(input: &mut Choices) -> (Vec<u8>, Offload) {
    let size = input.pick(&[8_u16, 8, 0, 100, 1452, 9000]);
    let kinds =
        if input.flag() { input.list(1, |input| input.pick(&[0, 43, 44, 60])) } else { Vec::new() };
    let mut payload = Vec::new();
    for next in kinds.iter().copied().chain([17]).skip(1) {
        payload.extend([next, 0, 0, input.pick(&[0, 1, 16, 17]), 0, 0, 0, 7]);
    }
    let udp = payload.len();
    payload.extend([4000, 5000, 8 + size, 0].map(u16::to_be_bytes).as_flattened());
    payload.resize(udp + 8 + usize::from(size), input.byte() % 2);
    let ends = ["2001:db8::1", "ff05::1"].map(|end| end.parse().unwrap());
    let mut bytes = ipv6::encode(ends, 0, 9, kinds.first().copied().unwrap_or(17), &payload);
    let sum = !ipv6::sum(&bytes, 17, &payload[udp..]);
    bytes[46 + udp..48 + udp].copy_from_slice(&sum.to_be_bytes());
    input.damage(&mut bytes);
    let start = 54 + udp as u8;
    let mut vnet = input.pick(&[
        [0; 10],
        [1, 0, 0, 0, 0, 0, start, 0, 6, 0],
        [1, 5, 62, 0, 50, 0, start, 0, 6, 0],
    ]);
    input.damage(&mut vnet);
    (bytes, Offload::from_vnet(&vnet, 14))
}

fn assert_sound(bytes: &[u8]) {
    if bytes[0] >> 4 == 6 {
        return assert_eq!(usize::from(u16::from_be_bytes([bytes[4], bytes[5]])) + 40, bytes.len());
    }
    let packet = Ipv4Packet::new(bytes).unwrap();
    assert_eq!(usize::from(packet.get_total_length()), bytes.len());
    // One's complement has two zeros.
    assert_eq!(packet.get_checksum() % 0xffff, ipv4::checksum(&packet) % 0xffff);
}

/// Whatever arrives, what leaves is sound and fits, and no datagram goes missing uncounted.
pub fn check(input: &[u8]) -> usize {
    parse_arp(input);
    parse_ndp(input);
    let input = &mut Choices(input);
    let mtu = usize::from(input.word() % 2000);
    let (mut id, mut arrivals) = (u16::MAX - 2, Vec::new());
    while !input.is_empty() && arrivals.len() < 100 {
        id = id.wrapping_add(input.pick(&[1, 1, 1, 0, 2]));
        arrivals.push(if input.byte() % 4 == 3 { frame_v6(input) } else { frame(input, id) });
    }
    let packets = arrivals.iter().filter_map(|(packet, offload)| {
        Packet::parse(&Received { packet, sender: None, offload: *offload }).ok()
    });
    // The decision drops these before any frame is built.
    let packets: Vec<_> =
        packets.filter(|packet| packet.bytes[if packet.is_v6 { 7 } else { 8 }] > 1).collect();

    let (mut reassembly, now) = (Reassembly::default(), Instant::now());
    for Packet { bytes, is_v6, .. } in &packets {
        let is_fragment = if *is_v6 {
            ipv6::Chain::walk(bytes).unwrap().is_fragment
        } else {
            bytes[6] & 0x3f != 0 || bytes[7] != 0
        };
        let answer = if is_fragment { reassembly.add(now, bytes, 4) } else { answer_ping(bytes) };
        answer.inspect(|packet| assert_sound(packet));
    }

    let mut datagrams = 0;
    for mut run in Coalescer::default().runs(&packets) {
        let mut frames = Frames::default();
        let merged = frames.add(run.next().unwrap(), run);
        let finished = frames.finish(merged);
        datagrams += finished.len() as u64;
        for frame in frames.fit(finished, mtu).0.map(|index| frames.get(index)) {
            assert!(frame.packet.len() <= mtu && frame.offload.is_finished());
            assert_sound(frame.packet);
        }
    }
    assert_eq!(datagrams, packets.iter().map(|packet| packet.amount().packets).sum::<u64>());
    packets.len()
}
