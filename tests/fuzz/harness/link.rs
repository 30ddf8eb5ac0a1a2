//! Both ends of a mesh's link, whose peer has the key and sends any numbers and reports.

use std::time::Duration;

use cbtd::forward::{Budget, LinkReceiver, LinkSender, Outgoing, Patience};
use cbtd::types::Time;
use cbtd::wire::mesh::{Content, Report, Sequence};

use super::Choices;

const BUDGET: Budget = Budget { room: 520, memory: 20_000, repairs: true };

pub fn check(input: &[u8]) {
    if let Ok(Some(report)) = Report::parse(input) {
        assert_eq!(Report::parse(&report.encode()), Ok(Some(report)));
    }
    let (mut sender, mut receiver) = (LinkSender::new(u32::MAX), LinkReceiver::default());
    let (mut now, mut input) = (Time::ZERO, Choices(input));
    let (mut newest, mut theirs, mut clock, mut bytes) = (0, 0_u32, 0_u32, 0_u32);
    // The bytes of first copies, and of repeats.
    let mut sent = [0; 2];
    while !input.is_empty() {
        let mut report = Report { next: newest, clock, bytes, missing: Vec::new() };
        let mut emit = |_, records: &[u8]| {
            let sequence = Sequence::parse(records).expect("each datagram has a number");
            assert!(records.len() <= BUDGET.room);
            sent[usize::from(sequence.is_repeat)] += records.len() + 70;
            newest = if sequence.is_repeat { newest } else { sequence.number };
        };
        now = now + Duration::from_millis(input.pick(&[0, 1, 40, 40, 300, 3000]));
        let body = &vec![0; input.pick(&[0, 30, 500, 5000])];
        let packet = Outgoing {
            content: Content::Packet,
            bytes: body,
            flow: input.byte().into(),
            tos: input.pick(&[0, 8]),
            continues: input.flag(),
        };
        sender.send((now, BUDGET), std::iter::repeat_n(packet, input.pick(&[0, 1, 9])), &mut emit);

        clock = clock.wrapping_add(input.pick(&[0, 40_000, 90_000, 1 << 31]));
        bytes = bytes.wrapping_add(input.pick(&[0, 100, 5000, 1 << 31]));
        let start = u16::from(input.byte() % 8) + 1;
        report.missing.push(start..start + input.pick(&[1, 5, 60_000]));
        let mut records = report.encode();
        input.damage(&mut records);
        if let Ok(Some(report)) = Report::parse(&records) {
            sender.handle_report(now, &report);
        }
        sender.poll((now, BUDGET), &mut emit);
        assert!(sender.deadline() > now, "the sender would spin");
        assert!(sender.memory() <= BUDGET.memory * 4 && sent[1] <= sent[0] / 2 + (64 << 10));

        theirs = theirs.wrapping_add_signed(input.pick(&[1, 1, 2, 300, -1, -5, 20_000, i32::MIN]));
        let mut records = Sequence {
            number: theirs,
            is_kept: true,
            is_repeat: input.flag(),
            ..Sequence::default()
        }
        .encode()
        .to_vec();
        input.damage(&mut records);
        let patience =
            Patience { wait: Duration::from_millis(input.pick(&[250, 0])), ..Patience::default() };
        if let Some(sequence) = Sequence::parse(&records) {
            receiver.accept((now, patience), sequence, records.len());
        }
        if let Some(report) = receiver.poll(now) {
            assert_eq!(Report::parse(&report.encode()), Ok(Some(report)));
        }
        assert!(receiver.deadline() > now && receiver.holes() <= 1 << 14);
    }
}
