//! Carries data over one link of the mesh: it repairs loss, and shares a full line fairly.
//! `docs/mesh-protocol.md` describes it.
//!
//! The unit here is the mesh's own datagram, which holds several small packets or a piece of a
//! large one. The receiver hands each on at once. Only the [`Sequencer`](super::Sequencer) holds
//! packets back, so a flow waits for no other flow's loss.
//!
//! Like the protocol core, this has no I/O, clock or threads.

mod history;
mod pacer;
mod queue;
mod receiver;
mod sender;

use std::time::Duration;

pub use receiver::{Holes, LinkReceiver, LinkStats, Patience};
pub use sender::{Budget, LinkSender, Outgoing};

/// What a datagram costs on the line beyond its records: about the headers of Ethernet, IP, UDP and
/// the session, and the tag.
pub(super) const OVERHEAD: usize = 70;
/// A link's first number is a multiple of this, so that the loss of its first datagrams shows.
const FIRST_NUMBER_STEP: u32 = 1 << 16;
/// The longest that a datagram is kept for a repair, or waits in a queue.
const MAX_AGE: Duration = Duration::from_secs(1);
/// A line counts as full for this long after a drop.
const SHEDDING_TIME: Duration = Duration::from_secs(2);

/// What the control plane must know of a link's data at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkCondition {
    /// Whether a stream from the peer has broken off.
    pub is_silent: bool,
    /// Whether either end drops data because the line is full.
    pub is_strained: bool,
}

/// What users are shown of a link's data.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkHealth {
    pub stats: LinkStats,
    /// While this router drops data for the peer, the line's rate in bytes a second.
    pub full_rate: Option<f64>,
    /// Whether the peer drops data for this router.
    pub is_starved: bool,
}
