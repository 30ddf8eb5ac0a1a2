//! Property tests of the path from a received batch to finished packets, checked against pnet.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use pnet::packet::Packet as _;
use pnet::packet::ip::IpNextHeaderProtocols::Udp;
use pnet::packet::ipv4::{self, Ipv4Packet, MutableIpv4Packet};
use pnet::packet::udp::{self, MutableUdpPacket};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::coalesce::{Coalescer, MAX_SEGMENTS};
use super::frames::Frames;
use crate::dataplane::packet::{Amount, Checksum, Offload, Packet, Received, Segments, ip};

/// How a datagram differs from the one before it in its flow.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Quirk {
    None,
    Size(usize),
    Corrupt,
    NoChecksum,
    SkippedId,
    Ttl,
    Tos,
    Df,
    Options,
    Fragment,
    ShortUdpLength,
}

fn quirk() -> impl Strategy<Value = Quirk> {
    use Quirk::*;
    let odd = [Corrupt, NoChecksum, SkippedId, Ttl, Tos, Df, Options, Fragment, ShortUdpLength];
    prop_oneof![20 => Just(None), 1 => (0..1473_usize).prop_map(Size), 3 => prop::sample::select(odd.to_vec())]
}

/// Bits 0 to 3 of `flow` choose the source, group, port and DF.
fn datagram(flow: u8, id: u16, size: usize, quirk: Quirk) -> Vec<u8> {
    let bit = |index: u8| flow >> index & 1;
    let (from, to) = (Ipv4Addr::new(10, 0, 0, 1 + bit(0)), Ipv4Addr::new(239, 1, 1, bit(1)));
    let size = if let Quirk::Size(size) = quirk { size } else { size };
    // Record route, which only a first fragment keeps, and router alert, which all do.
    let options: &[u8] = if quirk == Quirk::Options { &[7, 3, 4, 1, 148, 4, 0, 0] } else { &[] };
    let header = 20 + options.len();
    let mut bytes = vec![0; header + 8 + size];
    bytes[20..header].copy_from_slice(options);
    fastrand::Rng::with_seed(u64::from(id) << 8 | u64::from(flow)).fill(&mut bytes[header + 8..]);

    let mut datagram = MutableUdpPacket::new(&mut bytes[header..]).unwrap();
    datagram.set_source(4000 + u16::from(flow >> 2));
    datagram.set_destination(5000);
    datagram.set_length(8 + size as u16 - u16::from(quirk == Quirk::ShortUdpLength));
    let sum = match udp::ipv4_checksum(&datagram.to_immutable(), &from, &to) {
        0 => 0xffff,
        sum => sum,
    };
    datagram.set_checksum(match quirk {
        Quirk::NoChecksum => 0,
        Quirk::Corrupt => sum ^ 0x10,
        _ => sum,
    });

    let mut packet = MutableIpv4Packet::new(&mut bytes).unwrap();
    packet.set_version(4);
    packet.set_header_length(header as u8 / 4);
    packet.set_dscp(u8::from(quirk == Quirk::Tos));
    packet.set_total_length((header + 8 + size) as u16);
    packet.set_identification(id);
    let dont_fragment = bit(3) ^ u8::from(quirk == Quirk::Df);
    packet.set_flags(if quirk == Quirk::Fragment { 1 } else { dont_fragment << 1 });
    packet.set_ttl(32 + u8::from(quirk == Quirk::Ttl));
    packet.set_next_level_protocol(Udp);
    packet.set_source(from);
    packet.set_destination(to);
    packet.set_checksum(ipv4::checksum(&packet.to_immutable()));
    bytes
}

/// What leaves a port without offloads, and how many frames a port with them would send.
fn forward(coalescer: &mut Coalescer, batch: &[Received<'_>], mtu: usize) -> (Vec<Vec<u8>>, usize) {
    let packets: Vec<_> =
        batch.iter().filter_map(|received| Packet::parse(received).ok()).collect();
    let (mut frames, mut sent, mut merged) = (Frames::default(), Vec::new(), 0);
    for mut run in coalescer.runs(&packets) {
        let whole = frames.add(run.next().unwrap(), run);
        for frame in whole.clone().map(|index| frames.get(index)) {
            assert!(Amount::of(frame.packet, frame.offload).packets <= MAX_SEGMENTS as u64);
            merged += 1;
        }
        let finished = frames.finish(whole);
        sent.extend(frames.fit(finished, mtu).0.map(|index| frames.get(index).packet.to_vec()));
    }
    (sent, merged)
}

fn plain(packet: &[u8]) -> Received<'_> {
    Received { packet, sender: None, offload: Offload::default() }
}

/// Each flow's packets in order, with `hops` off the TTL, and the ID zeroed where DF is set.
fn by_flow(packets: &[Vec<u8>], hops: u8) -> BTreeMap<Vec<u8>, Vec<Vec<u8>>> {
    let mut flows = BTreeMap::<_, Vec<_>>::new();
    for mut bytes in packets.iter().cloned() {
        let mut packet = MutableIpv4Packet::new(&mut bytes).unwrap();
        assert_eq!(packet.get_checksum(), ipv4::checksum(&packet.to_immutable()));
        packet.set_checksum(0);
        packet.set_ttl(packet.get_ttl() - hops);
        if packet.get_flags() == 2 {
            packet.set_identification(0);
        }
        let flow = [&packet.packet()[12..20], &packet.payload()[..4]].concat();
        flows.entry(flow).or_default().push(bytes);
    }
    flows
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(2189),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn coalescing_is_invisible(
        flows in prop::collection::vec(0..16_u8, 1..6),
        size in prop_oneof![1..20_usize, 1..1473_usize],
        stream in prop::collection::vec((any::<prop::sample::Index>(), quirk()), 1..300),
        batch in 1..300_usize,
    ) {
        let mut ids = [65_500_u16; 16];
        let input: Vec<_> = stream.iter().map(|(flow, quirk)| {
            let flow = *flow.get(&flows);
            let id = &mut ids[usize::from(flow)];
            *id = id.wrapping_add(1 + u16::from(*quirk == Quirk::SkippedId));
            datagram(flow, *id, size, *quirk)
        }).collect();
        let (mut coalescer, mut output) = (Coalescer::default(), Vec::new());
        for batch in input.chunks(batch) {
            let batch: Vec<_> = batch.iter().map(|packet| plain(packet)).collect();
            output.extend(forward(&mut coalescer, &batch, 9000).0);
        }
        prop_assert_eq!(by_flow(&output, 0), by_flow(&input, 1));
    }

    #[test]
    fn fragments_fit_and_add_up(size in 0..9000_usize, mtu in 68..2000_usize, quirk in quirk()) {
        prop_assume!(quirk != Quirk::Df);
        let input = datagram(0, 7, size, quirk);
        let whole = Ipv4Packet::new(&input).unwrap();
        let (pieces, _) = forward(&mut Coalescer::default(), &[plain(&input)], mtu);
        let mut payload = Vec::new();
        for (index, bytes) in pieces.iter().enumerate() {
            let piece = Ipv4Packet::new(bytes).unwrap();
            prop_assert!(bytes.len() <= mtu);
            prop_assert_eq!(piece.get_checksum(), ipv4::checksum(&piece));
            prop_assert_eq!(usize::from(piece.get_fragment_offset()) * 8, payload.len());
            let more = index + 1 < pieces.len() || quirk == Quirk::Fragment;
            prop_assert_eq!(piece.get_flags(), u8::from(more));
            if quirk == Quirk::Options {
                let route: &[u8] = if index == 0 { &[7, 3, 4] } else { &[1, 1, 1] };
                prop_assert_eq!(&bytes[20..28], [route, &[1, 148, 4, 0, 0]].concat());
            }
            payload.extend_from_slice(piece.payload());
        }
        prop_assert_eq!(payload, whole.payload());
    }

    #[test]
    fn no_header_and_no_claimed_offload_causes_a_panic(
        batch in prop::collection::vec((
            0..300_usize,
            prop::collection::vec((0..28_usize, any::<u8>()), 0..3),
            prop::option::of(prop_oneof![Just((20, 6)), (0..340_u16, 0..40_u16)]),
            prop::option::of(0..40_u16),
        ), 1..50),
        mtu in 0..400_usize,
    ) {
        let inputs: Vec<_> = batch.into_iter().map(|(size, edits, partial, segment)| {
            let mut bytes = datagram(0, 1, size, Quirk::None);
            // The decision drops a TTL of zero before any frame is built.
            edits.into_iter().filter(|edit| *edit != (8, 0)).for_each(|(at, to)| bytes[at] = to);
            let header = (usize::from(bytes[0] & 15) * 4).clamp(20, bytes.len());
            crate::wire::checksum::fill(&mut bytes[..header], 10);
            let checksum =
                partial.map_or(Checksum::Unverified, |(start, field)| Checksum::Partial { start, field });
            (bytes, Offload { checksum, segments: segment.map_or(Segments::One, Segments::Udp) })
        }).collect();
        let batch: Vec<_> =
            inputs.iter().map(|(bytes, offload)| Received { offload: *offload, ..plain(bytes) }).collect();
        for packet in forward(&mut Coalescer::default(), &batch, mtu).0 {
            prop_assert!(packet.len() <= mtu);
            prop_assert_eq!(ip::validate(&packet), Some(&packet[..]));
        }
    }
}

#[test]
fn interleaved_flows_merge_up_to_the_limits_of_a_frame() {
    for (size, per_frame) in [(18, 64), (1472, 44)] {
        let flow = |id| (0..16).map(move |flow| datagram(flow, id, size, Quirk::None));
        let input: Vec<_> = (0..2 * per_frame).flat_map(flow).collect();
        let batch: Vec<_> = input.iter().map(|packet| plain(packet)).collect();
        assert_eq!(forward(&mut Coalescer::default(), &batch, 1500).1, 2 * 16);
    }
}
