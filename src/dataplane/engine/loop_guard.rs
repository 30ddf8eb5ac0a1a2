//! Applies the [`LoopGuard`] to real packets: to each datagram of a GSO frame, and to fragments.

use std::ops::Range;

use crate::dataplane::packet::{Packet, Segments, identity, ip};
use crate::forward::{Header, Identity, LoopGuard, PreviousHop};
use crate::types::{Family, Time};

/// What the guard admits of a packet, which may stand for several datagrams.
pub enum Admitted {
    All,
    /// The datagrams with these indices, if any. The others have looped.
    Only(Vec<Range<usize>>),
}

/// Checks and records a packet that would leave with the IP ID `next_id`.
#[inline]
pub fn admit<A: Family>(
    guard: &mut LoopGuard,
    now: Time,
    hop: PreviousHop,
    header: &Header<A>,
    packet: &Packet<'_>,
    next_id: u16,
) -> Admitted {
    let mut admit = |identity| guard.admit_packet(now, hop, header, identity);
    if packet.offload.segments == Segments::One {
        let content = identity::content(packet.bytes);
        return match admit(Identity { content, id: packet.id(), next_id }) {
            true => Admitted::All,
            false => Admitted::Only(Vec::new()),
        };
    }
    let (mut new, mut start, mut end) = (Vec::new(), 0, 0);
    for (id, content) in identity::datagrams(packet.bytes, packet.offload.segments) {
        if !admit(Identity { content, id, next_id: id }) {
            new.extend((start < end).then_some(start..end));
            start = end + 1;
        }
        end += 1;
    }
    if start == 0 {
        return Admitted::All;
    }
    new.extend((start < end).then_some(start..end));
    Admitted::Only(new)
}

/// The identity of a fragment that this router has made. A loop would bring back the fragments,
/// and not the whole packet, so the guard must record them too.
pub fn fragment_identity(fragment: &[u8]) -> Identity {
    let id = ip::nth_id(fragment, 0);
    Identity { content: identity::content(fragment), id, next_id: id }
}
