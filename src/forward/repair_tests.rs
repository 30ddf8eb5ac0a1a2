//! Both ends of a link and a sequencer, on lines that lose, delay and fill up, in virtual time.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::link::{Budget, LinkReceiver, LinkSender, OVERHEAD, Outgoing, Patience};
use super::mesh::Spread;
use super::sequencer::{Arrived, Sequencer};
use crate::types::{Channel, Group, IfId, Time};
use crate::wire::mesh::{Assembler, Content, Label, PeerId, Report, Sequence, Stage};

const STEP: Duration = Duration::from_micros(500);
const BUDGET: Budget = Budget { room: 1444, memory: 8 << 20, repairs: true };

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// One direction of the path.
#[derive(Clone, Default)]
struct Line {
    delay: Duration,
    /// The chance that a datagram begins a loss, and how many are then lost in a row.
    loss: (f64, u32),
    /// In bytes a second, and how long a datagram may wait for it.
    rate: Option<(f64, Duration)>,
    /// Whether the rate is a policer's, which delays nothing.
    is_policed: bool,
    losing: u32,
    busy_until: Time,
    datagrams: VecDeque<(Time, Vec<u8>)>,
    bytes: usize,
}

impl Line {
    fn new(round_trip: u64, loss: f64) -> Self {
        Self { delay: ms(round_trip) / 2, loss: (loss, 1), ..Self::default() }
    }

    /// 2 Mbit/s, 40 ms away.
    fn slow(queue: u64) -> Self {
        Self { rate: Some((250e3, ms(queue))), ..Self::new(40, 0.0) }
    }

    fn add(&mut self, now: Time, rng: &mut fastrand::Rng, records: &[u8]) {
        self.bytes += records.len() + OVERHEAD;
        if self.losing == 0 && rng.f64() < self.loss.0 {
            self.losing = self.loss.1;
        }
        if let Some(left) = self.losing.checked_sub(1) {
            return self.losing = left;
        }
        let mut leaves_at = now;
        if let Some((rate, queue)) = self.rate {
            if self.busy_until - now > queue {
                return;
            }
            let time = Duration::from_secs_f64((records.len() + OVERHEAD) as f64 / rate);
            self.busy_until = self.busy_until.max(now) + time;
            leaves_at = if self.is_policed { now } else { self.busy_until };
        }
        self.datagrams.push_back((leaves_at + self.delay, records.to_vec()));
    }

    fn take(&mut self, now: Time) -> Option<Vec<u8>> {
        self.datagrams.pop_front_if(|(at, _)| *at <= now).map(|(_, records)| records)
    }
}

/// A sender's packets, and what has become of them.
#[derive(Default)]
struct Flow {
    size: usize,
    /// How many packets in a row are the fragments of one datagram.
    fragments: usize,
    sent: Vec<Time>,
    /// Each packet's number and delay.
    arrived: Vec<(usize, Duration)>,
}

impl Flow {
    /// The share that has arrived. None may have come twice or out of order.
    fn share(&self) -> f64 {
        assert!(self.arrived.is_sorted_by(|a, b| a.0 < b.0), "a packet came twice or too late");
        self.arrived.len() as f64 / self.sent.len() as f64
    }

    fn longest_delay(&self) -> Duration {
        self.arrived.iter().map(|(_, delay)| *delay).max().unwrap()
    }
}

struct Rig {
    now: Time,
    rng: fastrand::Rng,
    /// To the receiver, and back.
    lines: [Line; 2],
    sender: LinkSender,
    receiver: LinkReceiver,
    patience: Patience,
    assembler: Assembler,
    sequencer: Sequencer<Ipv4Addr, (usize, u32)>,
    flows: Vec<Flow>,
}

impl Rig {
    fn new(seed: u64, line: Line, sizes: &[usize]) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (receiver, assembler, sequencer) = Default::default();
        Self {
            now: Time::ZERO + ms(rng.u64(1000..1 << 32)),
            sender: LinkSender::new(rng.u32(..)),
            patience: Patience { wait: ms(250), round_trip: line.delay * 2 },
            flows: sizes
                .iter()
                .map(|&size| Flow { size, fragments: 1, ..Flow::default() })
                .collect(),
            lines: [line.clone(), line],
            rng,
            receiver,
            assembler,
            sequencer,
        }
    }

    fn send(&mut self, index: usize) {
        let Self { now, rng, lines, sender, flows, .. } = self;
        let label = Label::new(PeerId::new(1), Stage::Moved, flows[index].sent.len() as u32);
        let continues = !flows[index].sent.len().is_multiple_of(flows[index].fragments);
        flows[index].sent.push(*now);
        // The headers of IP and UDP are part of a packet.
        let (content, bytes) =
            (Content::Labeled(label), &vec![index as u8; flows[index].size + 28]);
        let packet = Outgoing { content, bytes, flow: index as u32, tos: 0, continues };
        sender.send((*now, BUDGET), [packet].into_iter(), |_, records| {
            lines[0].add(*now, rng, records)
        });
    }

    fn step(&mut self) {
        self.now = self.now + STEP;
        let Self { now, rng, lines, sender, receiver, assembler, sequencer, flows, .. } = self;
        let (now, mut ready) = (*now, Vec::new());
        let spread = &Spread::new(PeerId::new(1), Stage::Moved);
        while let Some(records) = lines[0].take(now) {
            let Some(sequence) = Sequence::parse(&records) else { continue };
            receiver.hear(now);
            let Some(holes) = receiver.accept((now, self.patience), sequence, records.len()) else {
                continue;
            };
            assembler.expect_repairs(receiver.holes(), || BUDGET.memory);
            let take = |content, body: &[u8]| {
                let (Content::Labeled(label), index) = (content, body[0]) else { unreachable!() };
                assert!(body.iter().all(|byte| *byte == index));
                let channel =
                    Channel { group: Group::v4([239, 0, 0, index].into()), ..Channel::FIRST };
                let copy = Arrived { channel, link: IfId(1), label, holes, spread };
                let packet = (index.into(), label.number);
                match sequencer.admit(now, &copy, 1) {
                    true => ready.push(packet),
                    false => _ = sequencer.offer(now, &copy, (1, || packet), &mut ready),
                }
            };
            assembler.read(&records, take).unwrap();
        }
        sequencer.expire(now, &mut ready);
        for (index, number) in ready {
            let Flow { sent, arrived, .. } = &mut flows[index];
            arrived.push((number as usize, now - sent[number as usize]));
        }
        if receiver.deadline() <= now {
            receiver.poll(now).inspect(|report| lines[1].add(now, rng, &report.encode()));
        }
        let mut is_due = sender.deadline() <= now;
        while let Some(records) = lines[1].take(now) {
            sender.handle_report(now, &Report::parse(&records).unwrap().unwrap());
            is_due = true;
        }
        if is_due {
            sender.poll((now, BUDGET), |_, records| lines[0].add(now, rng, records));
            sender.take_dropped();
        }
        assert!(sender.deadline() > now && receiver.deadline() > now, "an end would spin");
    }

    /// Each flow sends this many packets a second.
    fn run(&mut self, span: Duration, rates: &[f64]) {
        for step in 0..span.div_duration_f64(STEP) as u32 {
            for (index, rate) in rates.iter().enumerate() {
                let [before, after] =
                    [step, step + 1].map(|n| ((STEP * n).as_secs_f64() * rate).ceil());
                (before as u32..after as u32).for_each(|_| self.send(index));
            }
            self.step();
        }
    }

    /// [`run`](Self::run), and then lets all arrive.
    fn play(mut self, seconds: u64, rates: &[f64]) -> Self {
        self.run(ms(seconds * 1000), rates);
        self.run(ms(1500), &[]);
        self
    }
}

#[test]
fn random_loss_and_bursts_are_repaired_in_order_and_within_the_budget() {
    let cases = [((0.02, 1), 0.999), ((0.1, 1), 0.99), ((0.002, 20), 0.99)];
    for (seed, (loss, least)) in (0..).zip(cases) {
        for (size, rate) in [(1316, 500.0), (8000, 200.0), (1316, 100.0)] {
            let line = Line { loss, ..Line::new(40, 0.0) };
            let rig = Rig::new(seed, line, &[size]).play(20, &[rate]);
            let (flow, stats) = (&rig.flows[0], rig.receiver.stats());
            assert!(flow.share() >= least, "{} of {size} B at {rate} with {loss:?}", flow.share());
            assert!(stats.repaired > 0 && rig.sender.memory() < 1000, "{stats:?}");
            let in_order = flow.arrived.iter().map(|(_, delay)| *delay).filter(|_| loss.1 == 1);
            assert!(in_order.max().is_none_or(|delay| delay <= ms(20 + 250 + 20)));
        }
    }
}

#[test]
fn a_flows_first_and_last_packets_are_repaired_and_another_flow_does_not_wait() {
    let mut rig = Rig::new(1, Line::new(40, 0.0), &[1000, 1000]);
    for is_lost in [true, false, true] {
        rig.lines[0].losing = is_lost.into();
        rig.send(0);
        rig.run(ms(5), &[0.0, 200.0]);
    }
    rig.run(ms(500), &[]);
    assert_eq!([0, 1].map(|index| rig.flows[index].share()), [1.0; 2]);
    assert_eq!(rig.flows[1].longest_delay(), ms(20));
    rig.lines[0].losing = 2;
    rig.send(0);
    rig.run(ms(500), &[]);
    assert_eq!(rig.flows[0].share(), 1.0);
}

#[test]
fn nothing_waits_on_a_clean_path_or_where_no_repair_can_come_in_time() {
    for (round_trip, loss, wait) in [(40, 0.0, 250), (300, 0.05, 250), (40, 0.05, 0)] {
        let mut rig = Rig::new(1, Line::new(round_trip, loss), &[1316]);
        rig.patience.wait = ms(wait);
        let rig = rig.play(5, &[500.0]);
        assert_eq!(rig.flows[0].longest_delay(), ms(round_trip / 2));
        assert!((rig.flows[0].share() - (1.0 - loss)).abs() < 0.02);
        assert!(
            rig.lines[0].bytes + rig.lines[1].bytes < 2500 * 1460
                && rig.receiver.stats().repaired == 0
        );
    }
}

#[test]
fn a_full_line_carries_most_of_what_unicast_would_and_all_of_a_light_flow() {
    let policer = Line { is_policed: true, ..Line::slow(20) };
    let far = Line { delay: ms(80), ..Line::slow(100) };
    let lossy = Line { loss: (0.02, 1), ..Line::slow(100) };
    let lines =
        [Line::slow(100), Line::slow(40), Line::slow(15), Line::slow(5000), policer, far, lossy];
    for (kind, line) in lines.into_iter().enumerate() {
        for (size, load) in [(64, 1.75), (700, 1.75), (1316, 10.0), (1472, 1.75), (8000, 1.75)] {
            let capacity = 250e3 / (size + 42) as f64;
            let rig = Rig::new(1, line.clone(), &[size, 200]).play(20, &[capacity * load, 50.0]);
            let [heavy, light] = [0, 1].map(|index| rig.flows[index].share());
            // The light flow takes its part of unicast's line too.
            let of_unicast = (heavy * load * 250e3 + light * 50.0 * 242.0) / 250e3;
            let case = format!("line {kind}, {size} B: {of_unicast} of unicast, light {light}");
            assert!(of_unicast >= 0.8 && light >= 0.99, "{case}");
        }
    }
}

#[test]
fn a_full_line_drops_all_fragments_of_a_datagram_or_none() {
    let mut rig = Rig::new(1, Line::slow(100), &[1472]);
    rig.flows[0].fragments = 6;
    for _ in 0..600 {
        (0..6).for_each(|_| rig.send(0));
        rig.run(ms(17), &[]);
    }
    let arrived = &rig.play(0, &[]).flows[0].arrived;
    let whole =
        arrived.chunk_by(|a, b| a.0 / 6 == b.0 / 6).filter(|fragments| fragments.len() == 6);
    assert!(
        whole.count() * 6 > arrived.len() * 97 / 100 && arrived.len() > 1300,
        "{}",
        arrived.len()
    );
}

#[test]
fn a_link_keeps_its_part_of_a_line_that_another_sender_overloads() {
    let mut rig = Rig::new(1, Line::slow(100), &[1316]);
    for _ in 0..40_000 {
        if rig.rng.f64() < 0.15 {
            rig.lines[0].add(rig.now, &mut rig.rng, &[0; 1400]);
        }
        if rig.rng.f64() < 0.05 {
            rig.send(0);
        }
        rig.step();
    }
    // Plain UDP would get 0.43 through.
    let share = rig.play(0, &[]).flows[0].share();
    assert!(share > 0.35, "{share}");
}

#[test]
fn a_burst_passes_a_slow_line_whole() {
    let mut rig = Rig::new(1, Line::slow(5000), &[1316]);
    for _ in 0..5 {
        rig.run(ms(50), &[2000.0]);
        rig.run(ms(950), &[]);
    }
    assert_eq!(rig.play(1, &[]).flows[0].share(), 1.0);
}

#[test]
fn a_limit_follows_a_line_that_narrows_and_is_lifted_when_it_widens() {
    let mut rig = Rig::new(1, Line::slow(100), &[1316]);
    for rate in [250e3, 60e3] {
        rig.lines[0].rate = Some((rate, ms(100)));
        rig.run(ms(5000), &[400.0]);
        let found = rig.sender.full_rate(rig.now).unwrap();
        assert!(
            (0.8..1.3).contains(&(found / rate)) && rig.receiver.is_starved(rig.now),
            "{found}"
        );
    }
    rig.lines[0].rate = None;
    rig.run(ms(7000), &[400.0]);
    assert!(rig.sender.full_rate(rig.now).is_none() && !rig.receiver.is_starved(rig.now));
}

#[test]
fn neither_heavy_random_loss_nor_another_senders_queue_throttles_a_link() {
    let rig = Rig::new(1, Line::new(40, 0.3), &[1316]).play(20, &[500.0]);
    assert!(rig.flows[0].share() > 0.9, "{}", rig.flows[0].share());
    for loss in [0.0, 0.05] {
        // As beside a TCP upload, the queue grows for five seconds and then halves.
        let mut rig = Rig::new(1, Line::new(40, loss), &[1316]);
        rig.patience.wait = ms(1000);
        for step in 0..1500 {
            rig.lines[0].delay = ms(if step < 100 { 20 } else { 90 + step % 250 / 4 });
            rig.run(ms(20), &[500.0]);
        }
        let share = rig.play(0, &[]).flows[0].share();
        assert!(share > 0.999 - loss * 0.75, "{share} with a loss of {loss}");
    }
}

#[test]
fn only_a_stream_that_breaks_off_is_silent_and_only_until_it_is_heard() {
    let mut rig = Rig::new(1, Line::new(40, 0.1), &[100]);
    for rate in [0.5, 4.0, 100.0, 0.0] {
        rig.run(ms(2000), &[rate]);
        for _ in 0..4000 {
            rig.step();
            assert!(!rig.receiver.is_silent());
        }
    }
    rig.run(ms(1000), &[100.0]);
    rig.lines[0].losing = u32::MAX;
    rig.run(ms(200), &[100.0]);
    assert!(!rig.receiver.is_silent());
    rig.run(ms(80), &[100.0]);
    assert!(rig.receiver.is_silent());
    rig.lines[0].losing = 0;
    rig.run(ms(100), &[100.0]);
    assert!(!rig.receiver.is_silent());
}

#[test]
fn a_peer_that_asks_for_everything_gets_half_as_much_again_and_fills_no_memory() {
    let (mut sender, mut bytes) = (LinkSender::new(0), [0; 2]);
    let mut count = |_, records: &[u8]| {
        bytes[usize::from(Sequence::parse(records).unwrap().is_repeat)] += records.len() + OVERHEAD
    };
    let budget = Budget { memory: 100_000, ..BUDGET };
    for next in 1..=5000_u32 {
        let now = Time::ZERO + STEP * next;
        let packet = Outgoing {
            content: Content::Packet,
            bytes: &[0; 1400],
            flow: next,
            tos: 0,
            continues: false,
        };
        sender.send((now, budget), [packet].into_iter(), &mut count);
        let missing = Vec::from_iter(std::iter::once(1..u16::MAX));
        sender.handle_report(now, &Report { next, missing, ..Report::default() });
        sender.poll((now, budget), &mut count);
        assert!(sender.memory() <= budget.memory * 2);
    }
    assert!((bytes[0] / 3..=bytes[0] / 2 + (64 << 10)).contains(&bytes[1]), "{bytes:?}");
}

#[test]
fn a_receiver_follows_a_sender_that_starts_again() {
    let mut rig = Rig::new(1, Line::new(40, 0.02), &[3000]);
    for _ in 0..10 {
        rig = rig.play(1, &[100.0]);
        rig.sender = LinkSender::new(rig.rng.u32(..));
    }
    assert_eq!(rig.flows[0].share(), 1.0);
}
