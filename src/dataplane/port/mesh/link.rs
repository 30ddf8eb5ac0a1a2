//! The link with one peer, as the RX thread serves it: what arrives, and the timers of both ends.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::MeshPorts;
use super::writer::Outbound;
use crate::dataplane::engine::Intake;
use crate::dataplane::packet::{Offload, Received, ip};
use crate::forward::{DropReason, Holes, LinkCondition, LinkHealth, LinkReceiver, Patience};
use crate::types::Time;
use crate::wire::mesh::{Assembler, Content, Label, PeerId, Rejection, Report, Sequence};

/// A paced link sends no oftener on its own timer.
const PACING_STEP: Duration = Duration::from_millis(1);

/// The packets that one peer has sent in a row.
#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    packets: Vec<Range<usize>>,
    labeled: Vec<(Label, Holes, Range<usize>)>,
}

struct Inbound {
    intake: Intake,
    receiver: LinkReceiver,
    assembler: Assembler,
    /// The number of the last datagram that brought a packet without a label.
    unlabeled_at: u32,
    /// What the counters and the control thread have been told.
    unrepaired: u64,
    condition: LinkCondition,
}

pub struct Link {
    pub peer: PeerId,
    pub outbound: Arc<Outbound>,
    inbound: Mutex<Inbound>,
}

impl Link {
    pub fn new(peer: PeerId, outbound: Arc<Outbound>, intake: Intake) -> Self {
        let (receiver, assembler, unlabeled_at, unrepaired, condition) = Default::default();
        let inbound = Inbound { intake, receiver, assembler, unlabeled_at, unrepaired, condition };
        Self { peer, outbound, inbound: Mutex::new(inbound) }
    }

    /// The RX thread is awake, so it needs no signal.
    #[inline]
    fn schedule(&self, ports: &MeshPorts, at: Time) {
        if self.outbound.due.advance(at) {
            ports.due.advance(at);
        }
    }

    /// Takes the records of an authentic datagram of the data lane.
    #[inline]
    pub fn receive(
        &self,
        ports: &MeshPorts,
        (now, patience): (Time, Patience),
        records: &[u8],
        batch: &mut Batch,
    ) -> Result<(), Rejection> {
        let Inbound { intake, receiver, assembler, unlabeled_at, condition, .. } =
            &mut *self.inbound.lock();
        receiver.hear(now);
        if condition.is_silent {
            self.schedule(ports, now);
        }
        let Some(sequence) = Sequence::parse(records) else {
            if let Some(report) = Report::parse(records)? {
                self.schedule(ports, self.outbound.poll(ports, Some(&report)));
            }
            return Ok(());
        };
        let holes = receiver.accept((now, patience), sequence, records.len());
        self.schedule(ports, receiver.deadline());
        let Some(holes) = holes else { return Ok(()) };
        assembler.expect_repairs(receiver.holes(), || ports.memory_of_a_link());
        assembler.read(records, |content, body| {
            let range = batch.bytes.len()..batch.bytes.len() + body.len();
            let is_overtaken =
                || (1..1 << 16).contains(&unlabeled_at.wrapping_sub(sequence.number));
            match content {
                Content::Labeled(label) => batch.labeled.push((label, holes, range)),
                // Nothing puts these back in order.
                Content::Packet if sequence.is_repeat && is_overtaken() => {
                    return intake.count_dropped(DropReason::Unrepaired, 1);
                }
                Content::Packet => {
                    *unlabeled_at = sequence.number;
                    batch.packets.push(range);
                }
                Content::Control => return,
            }
            batch.bytes.extend_from_slice(body);
        })
    }

    /// Hands a batch to the engine.
    pub fn forward(&self, Batch { bytes, packets, labeled }: &mut Batch) {
        let Inbound { intake, assembler, .. } = &mut *self.inbound.lock();
        intake
            .accept_labeled(labeled.drain(..).map(|(label, holes, at)| (label, holes, &bytes[at])));
        if !packets.is_empty() {
            let packets = packets.iter().map(|range| &bytes[range.clone()]);
            let native = packets.clone().filter(|packet| !ip::is_ipip(packet));
            let received = |packet| Received { packet, sender: None, offload: Offload::default() };
            intake.accept(native.map(received));
            intake.take_ipip(packets.filter(|packet| ip::is_ipip(packet)));
        }
        intake.count_dropped(DropReason::Incomplete, assembler.take_losses());
        bytes.clear();
        packets.clear();
    }

    /// Acts on the timers of both ends, and counts their losses. Returns whether the link is busy.
    pub fn poll(&self, ports: &MeshPorts) -> bool {
        self.outbound.due.clear();
        let (deadline, now) = (self.outbound.poll(ports, None), ports.now());
        let (dropped, is_full, is_sending) = {
            let mut sender = self.outbound.sender.lock();
            (sender.take_dropped(), sender.full_rate(now).is_some(), sender.is_busy())
        };
        let Inbound { intake, receiver, unrepaired, condition, .. } = &mut *self.inbound.lock();
        receiver.poll(now).inspect(|report| self.outbound.send_report(ports, report));
        self.schedule(ports, deadline.max(now + PACING_STEP).min(receiver.deadline()));
        let total = receiver.stats().unrepaired;
        intake.count_dropped(DropReason::Unrepaired, total - std::mem::replace(unrepaired, total));
        intake.count_unsent(self.outbound.refused.swap(0, Relaxed));
        intake.count_congested(dropped);
        let is_strained = is_full || receiver.is_starved(now);
        let current = LinkCondition { is_silent: receiver.is_silent(), is_strained };
        if std::mem::replace(condition, current) != current {
            ports.conditions.push((self.peer, current));
            intake.wake();
        }
        is_sending || receiver.holes() > 0
    }

    pub fn health(&self, now: Time) -> LinkHealth {
        let full_rate = self.outbound.sender.lock().full_rate(now);
        let receiver = &self.inbound.lock().receiver;
        LinkHealth { stats: receiver.stats(), full_rate, is_starved: receiver.is_starved(now) }
    }
}
