use super::*;

const PASSAGE: Passage = Passage { arrival: Some(IfId(1)), fate: Fate::Forwarded, joins: 0 };

fn key(index: u32) -> FlowKey {
    let group = std::net::Ipv4Addr::from_bits(0xef00_0000 + index).into();
    FlowKey { group, port: Some(5000), source: [10, 0, 0, 1].into() }
}

/// One flow, whose datagrams come 10 ms apart.
struct Feed {
    flows: Flows,
    now: Time,
    passage: Passage,
    port: u16,
}

impl Feed {
    fn new() -> Self {
        Self {
            flows: Flows { limit: 100, ..Flows::default() },
            now: Time::ZERO,
            passage: PASSAGE,
            port: 1,
        }
    }

    fn pause(&mut self, milliseconds: u64) {
        self.now = self.now + Duration::from_millis(milliseconds);
    }

    fn send(&mut self, payload: &[u8]) {
        self.send_part(payload, Part::WHOLE);
    }

    fn send_part(&mut self, payload: &[u8], part: Part) {
        self.pause(10);
        if let Some(flow) = self.flows.enter(self.now, key(0), self.passage) {
            flow.inspect(self.port, payload, part);
            flow.add(1, payload.len() as u64);
        }
    }

    fn rtp(&mut self, ssrc: u32, numbers: impl IntoIterator<Item = u32>) {
        numbers.into_iter().for_each(|number| self.send(&rtp(33, ssrc, number, number * 900)));
    }

    fn view(&self) -> FlowView {
        self.flows.read(self.now, None).next().unwrap()
    }

    fn lost(&self) -> Option<u64> {
        self.view().losses.map(|losses| losses.total)
    }
}

fn rtp(payload_type: u8, ssrc: u32, number: u32, timestamp: u32) -> Vec<u8> {
    let start = [0x80, payload_type, (number >> 8) as u8, number as u8];
    [start, timestamp.to_be_bytes(), ssrc.to_be_bytes()].concat()
}

/// Packets of three PIDs and null packets, in turn.
fn transport_stream(packets: std::ops::Range<usize>) -> Vec<u8> {
    let packet = |index: usize| {
        let ([high, low], counter) =
            ([0, 256, 257, 0x1fff_u16][index % 4].to_be_bytes(), (index / 4 % 16) as u8);
        [&[0x47, high, low, 0x10 | counter][..], &[0xff; 184]].concat()
    };
    packets.flat_map(packet).collect()
}

#[test]
fn rtp_counts_gaps_and_neither_wraps_repeats_reordering_nor_restarts() {
    let mut feed = Feed::new();
    feed.rtp(7, (65_500..65_600).chain([65_601, 65_600, 65_600, 65_602]));
    feed.rtp(8, 100..110);
    feed.rtp(8, 40_000..40_010);
    feed.rtp(8, 45_000..45_010);
    (0..50).for_each(|n| [1, 2].into_iter().for_each(|ssrc| feed.rtp(ssrc, [ssrc * 1000 + n])));
    assert_eq!((feed.view().kind, feed.lost()), (Kind::Rtp, Some(0)));
    feed.rtp(8, [45_012, 45_013, 45_213]);
    assert_eq!(feed.lost(), Some(2 + 199));
    (46_000..46_010).for_each(|number| feed.send(&rtp(33, 8, number, number * 900 + (1 << 30))));
    assert_eq!(feed.lost(), Some(2 + 199), "a restart with the same SSRC");

    let mut feed = Feed::new();
    feed.rtp(7, 0..100);
    feed.pause(50_000);
    feed.rtp(7, [5100]);
    assert_eq!(feed.lost(), Some(5000), "an outage");
    feed.passage.joins += 1;
    feed.rtp(7, 5200..5210);
    assert_eq!(feed.lost(), Some(5000), "a new join");
}

#[test]
fn an_rtp_packet_is_lost_if_any_of_its_fragments_is() {
    let mut feed = Feed::new();
    for number in 0..50 {
        let packet = [rtp(33, 7, number, number * 900), vec![0; 36]].concat();
        let fragments: &[usize] = match number {
            10 => &[1, 2],
            20 => &[0, 2],
            30 => &[0, 1],
            40 => &[0, 2, 1],
            _ => &[0, 1, 2],
        };
        for index in fragments {
            feed.send_part(
                &packet[index * 16..][..16],
                Part { offset: index * 16, is_last: *index == 2 },
            );
        }
    }
    assert_eq!((feed.view().kind, feed.lost()), (Kind::Rtp, Some(3)));
}

#[test]
fn jitter_converges_on_the_difference_between_arrivals_and_timestamps() {
    // The second type's clock has to be found.
    for (payload_type, step) in [(33, 900), (96, 480)] {
        let mut feed = Feed::new();
        (0..600).for_each(|n| feed.send(&rtp(payload_type, 7, n, n * step)));
        assert_eq!(feed.view().jitter_ms, Some(0.0));
        for n in 600..900 {
            feed.pause(2);
            feed.send(&rtp(payload_type, 7, n, n * step));
        }
        assert_eq!(feed.view().jitter_ms, Some(2.0));
    }
}

#[test]
fn mpegts_counts_missing_packets_wherever_datagrams_are_cut() {
    let stream = transport_stream(0..700);
    for (size, missing) in [(188, 1), (1316, 5), (1472, 6), (1000, 5)] {
        let mut feed = Feed::new();
        stream.chunks(size).for_each(|datagram| feed.send(datagram));
        // One packet alone does not show that its stream has begun anew.
        feed.pause(if size == 188 { 1000 } else { 0 });
        stream.chunks(size).for_each(|datagram| feed.send(datagram));
        assert_eq!((feed.view().kind, feed.lost()), (Kind::Mpegts, Some(0)), "{size}");
        feed.port += 1;
        let datagrams = stream.chunks(size).enumerate().filter(|(index, _)| *index != 9);
        datagrams.for_each(|(_, datagram)| feed.send(datagram));
        assert_eq!(feed.lost(), Some(missing), "{size}");
    }
}

#[test]
fn noise_and_repeats_are_plain_udp_with_their_rates() {
    let (mut feed, mut rng) = (Feed::new(), fastrand::Rng::with_seed(1));
    for _ in 0..5000 {
        feed.send(&Vec::from_iter((0..rng.usize(..1500)).map(|_| rng.u8(..))));
    }
    (0..5000).for_each(|_| feed.send(&[rng.u8(..); 188]));
    (0..1000).for_each(|_| feed.send(&rtp(33, 7, 1, 1)));
    let view = feed.view();
    assert_eq!((view.kind, view.losses), (Kind::Udp, None));
    assert!(
        (view.packets_per_second - 100.0).abs() < 1.0 && view.bits_per_second.abs_diff(9600) < 100,
        "{view:?}"
    );
}

#[test]
fn a_dropped_copy_by_another_interface_is_not_counted() {
    let mut feed = Feed::new();
    feed.rtp(7, 0..10);
    feed.passage =
        Passage { arrival: Some(IfId(2)), fate: Fate::Dropped(DropReason::NoMembers), joins: 0 };
    feed.rtp(7, 20..30);
    assert_eq!((feed.view().packets, feed.lost()), (10, Some(0)));
}

#[test]
fn only_a_loss_that_the_router_before_lacks_is_blamed_on_the_link() {
    let [mut first, mut second, mut third] = [0, 400, 1700].map(|clock| {
        let mut feed = Feed::new();
        feed.pause(clock);
        feed
    });
    for n in 0..3000 {
        let pass =
            |feed: &mut Feed, passes: bool| if passes { feed.rtp(7, [n]) } else { feed.pause(10) };
        pass(&mut first, true);
        pass(&mut second, n % 100 != 50);
        pass(&mut third, n % 100 != 50);
        assert_eq!(
            third.view().lost_since(&second.view()) + first.view().lost_since(&second.view()),
            0
        );
    }
    let losses = second.view().losses.unwrap();
    assert_eq!(
        (second.view().lost_since(&first.view()), losses.percent(losses.settled)),
        (10, 1.0)
    );
}

#[test]
fn a_full_table_says_so_and_keeps_the_busiest_however_late_they_come() {
    let (mut flows, mut rng) =
        (Flows { limit: 1000, ..Flows::default() }, fastrand::Rng::with_seed(1));
    let mut now = Time::ZERO;
    for step in 0..200_000 {
        now = now + Duration::from_micros(100);
        let index =
            if step > 50_000 && step % 10 == 0 { rng.u32(..20) } else { rng.u32(20..100_000) };
        flows.enter(now, key(index), PASSAGE).into_iter().for_each(|flow| flow.add(1, 100));
        assert!(flows.flows.len() <= 1000);
        assert!(step > 900 || !flows.is_full(now));
    }
    assert!(flows.is_full(now) && (0..20).all(|index| flows.flows.contains_key(&key(index))));
}
