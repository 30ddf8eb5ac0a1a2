//! The label that a multicast datagram carries through the mesh.

use std::num::NonZeroU32;

use super::PeerId;
use crate::types::MESH_IDS;

const STAGE_SHIFT: u32 = 30;
/// Between the stage and the origin, two bits count the routers that have passed a copy on.
const HOP: u32 = 1 << 28;
const HOPS: u32 = 3 * HOP;

/// Which tree a copy travels on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stage {
    /// The group's shared tree, which carries a flow's first datagrams.
    Shared = 1,
    /// The source tree, while the shared tree still carries the flow too.
    Moving = 2,
    /// The source tree alone.
    Moved = 3,
}

/// A datagram's *origin*, the router where it entered the mesh, and its number in its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The stage above the origin. Every packet has room for a label, so it is kept small.
    head: NonZeroU32,
    pub number: u32,
}

impl Label {
    pub const LENGTH: usize = 8;

    #[inline]
    pub fn new(origin: PeerId, stage: Stage, number: u32) -> Self {
        let head = NonZeroU32::new((stage as u32) << STAGE_SHIFT | origin.0);
        Self { head: head.expect("no stage is zero"), number }
    }

    #[inline]
    pub fn origin(self) -> PeerId {
        PeerId(self.head.get() & (HOP - 1))
    }

    #[inline]
    pub fn stage(self) -> Stage {
        match self.head.get() >> STAGE_SHIFT {
            0 | 1 => Stage::Shared,
            2 => Stage::Moving,
            _ => Stage::Moved,
        }
    }

    /// The label for the next hop on the shared tree, unless it has had three. That ends any loop,
    /// since a hop in the mesh costs no TTL. That tree keeps no order, so a copy says whether it
    /// `is_early`: whether an earlier one may yet be repaired.
    #[inline]
    pub fn passed_on(self, is_early: bool) -> Option<Self> {
        let head = Some(self.head.get()).filter(|head| head & HOPS != HOPS)? + HOP;
        let head = if is_early { head & ((1 << STAGE_SHIFT) - 1) } else { head };
        Some(Self { head: NonZeroU32::new(head)?, ..self })
    }

    /// See [`passed_on`](Self::passed_on).
    #[inline]
    pub fn is_early(self) -> bool {
        self.head.get() >> STAGE_SHIFT == 0
    }

    /// The label of the datagram that comes `count` places later.
    #[inline]
    pub fn after(self, count: u32) -> Self {
        Self { number: self.number.wrapping_add(count), ..self }
    }

    #[inline]
    pub(super) fn encode(self) -> [u8; Self::LENGTH] {
        (u64::from(self.head.get()) << 32 | u64::from(self.number)).to_be_bytes()
    }

    #[inline]
    pub(super) fn parse(bytes: [u8; Self::LENGTH]) -> Option<Self> {
        let bits = u64::from_be_bytes(bytes);
        let label = Self { head: NonZeroU32::new((bits >> 32) as u32)?, number: bits as u32 };
        (label.head.get() >= HOP && label.origin().0 < MESH_IDS).then_some(label)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_passed_on_three_times_and_keeps_its_origin_and_stage() {
        let origin = PeerId::new(MESH_IDS - 1);
        let first = Some(Label::new(origin, Stage::Shared, 7));
        let labels = Vec::from_iter(std::iter::successors(first, |label| {
            label.passed_on(label.head.get() & HOPS == HOP)
        }));
        assert!(labels.iter().map(|label| label.is_early()).eq([false, false, true, true]));
        for label in labels {
            assert_eq!(Label::parse(label.encode()), Some(label));
            assert_eq!((label.origin(), label.stage(), label.number), (origin, Stage::Shared, 7));
        }
    }
}
