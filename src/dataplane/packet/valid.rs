//! A multicast data packet that has passed validation.

use std::ops::{AddAssign, Range, Sub};

use super::frame::{Frame, Received};
use super::ip;
use super::offload::{Checksum, Offload, Segments, udp_partial};
use crate::forward::{DropReason, Header, Holes};
use crate::types::{Family, Group, IfId};
use crate::wire::ipv6::Chain;
use crate::wire::mesh::Label;
use crate::wire::{Malformed, checksum};

/// A number of packets as a wire would carry them, and their bytes from the IP header on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Amount {
    pub packets: u64,
    pub bytes: u64,
}

impl Amount {
    /// The datagrams and bytes of a valid packet, once segmented.
    #[inline]
    pub fn of(packet: &[u8], offload: Offload) -> Self {
        let Segments::Udp(size) = offload.segments else {
            return Self { packets: 1, bytes: packet.len() as u64 };
        };
        let headers = ip::header_length(packet) + ip::UDP_HEADER;
        let packets = (packet.len() - headers).div_ceil(size.into());
        Self { packets: packets as u64, bytes: (packet.len() + (packets - 1) * headers) as u64 }
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { packets: self.packets - other.packets, bytes: self.bytes - other.bytes }
    }
}

/// A packet whose header is valid, and whose offload offsets lie within it.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// From the IP header on, without padding.
    pub bytes: &'a [u8],
    pub offload: Offload,
    /// The source MAC, or another value that tells the previous hop from others on its link.
    pub sender: [u8; 6],
    pub is_v6: bool,
    /// Set if a peer of the mesh has sent it with one.
    pub label: Option<Label>,
    /// With a label, what that peer's link still missed.
    pub holes: Holes,
    /// The interface by which its IP-in-IP has come.
    pub wrapped_by: Option<IfId>,
}

impl<'a> Packet<'a> {
    #[inline]
    pub fn parse(received: &Received<'a>) -> Result<Self, DropReason> {
        let bytes = ip::validate(received.packet).ok_or(DropReason::Malformed)?;
        let is_v6 = ip::is_v6(bytes);
        match is_v6.then(|| Chain::walk(bytes)) {
            Some(Err(Malformed::BadField)) => return Err(DropReason::HeaderChain),
            Some(Err(_)) => return Err(DropReason::Malformed),
            _ if !ip::destination(bytes).is_multicast() || ip::is_control(bytes) => {
                return Err(DropReason::NotMulticast);
            }
            _ => {}
        }
        let offload = check_offload(received.offload, bytes)?;
        let (sender, label, holes) = (received.sender.unwrap_or_default(), None, Holes::default());
        Ok(Self { bytes, offload, sender, is_v6, label, holes, wrapped_by: None })
    }

    #[inline]
    pub fn id(&self) -> u16 {
        ip::nth_id(self.bytes, 0)
    }

    /// The fields that forwarding depends on. `A` must be the packet's family.
    #[inline]
    pub fn header<A: Family>(&self) -> Header<A> {
        let [source, group] = ip::ends_of(self.bytes);
        let group = Group::new(group).expect("it was checked");
        // The mesh counts as one router, so that no change of a flow's way changes its reach.
        let refund = u8::from(self.label.is_some());
        Header { source, group, ttl: ip::ttl(self.bytes).saturating_add(refund) }
    }

    /// The packet as it would leave unchanged.
    pub fn frame(&self) -> Frame<'a> {
        Frame { packet: self.bytes, offload: self.offload, label: None }
    }

    #[inline]
    pub fn amount(&self) -> Amount {
        Amount::of(self.bytes, self.offload)
    }

    /// A range of a GSO frame's datagrams, built as a packet of their own in `buffer`.
    pub fn part<'b>(&self, datagrams: Range<usize>, buffer: &'b mut Vec<u8>) -> Packet<'b> {
        buffer.clear();
        let Segments::Udp(size) = self.offload.segments else {
            buffer.extend_from_slice(self.bytes);
            return Packet { bytes: buffer, ..*self };
        };
        let (headers, payload) =
            self.bytes.split_at(ip::header_length(self.bytes) + ip::UDP_HEADER);
        buffer.extend_from_slice(headers);
        let payloads = payload.chunks(size.into()).skip(datagrams.start).take(datagrams.len());
        payloads.for_each(|payload| buffer.extend_from_slice(payload));
        ip::set_id(buffer, ip::nth_id(headers, datagrams.start));
        ip::update_udp_headers(buffer);
        let segments = if datagrams.len() > 1 { self.offload.segments } else { Segments::One };
        let offload = Offload { checksum: udp_partial(buffer), segments };
        Packet { bytes: buffer, offload, ..*self }
    }

    /// Whether this is one whole UDP datagram that segmentation could reproduce: it has a payload
    /// and a checksum, and no IP options.
    #[inline]
    pub fn is_plain_udp(&self) -> bool {
        let (bytes, udp) = (self.bytes, ip::fixed_length(self.bytes));
        bytes.len() > udp + ip::UDP_HEADER
            && ip::header_length(bytes) == udp
            && ip::protocol(bytes) == ip::UDP
            && !ip::is_fragment(bytes)
            && usize::from(ip::word(bytes, udp + ip::UDP_LENGTH)) == bytes.len() - udp
            && ip::word(bytes, udp + ip::UDP_CHECKSUM) != 0
            && self.offload.segments == Segments::One
    }

    /// Whether a receiver would accept the checksum of a [plain](Self::is_plain_udp) datagram.
    #[inline]
    pub fn is_intact(&self) -> bool {
        let (bytes, udp) = (self.bytes, &self.bytes[ip::fixed_length(self.bytes)..]);
        match self.offload.checksum {
            Checksum::Verified => true,
            Checksum::Unverified => {
                let total = u64::from(checksum::sum(udp)) + u64::from(ip::pseudo_sum(bytes));
                checksum::fold(total) == 0xffff
            }
            partial => {
                partial == udp_partial(bytes)
                    && ip::word(udp, ip::UDP_CHECKSUM) == ip::pseudo_sum(bytes)
            }
        }
    }
}

/// A virtual machine or a packet socket can claim any offload, so none is taken on trust.
#[inline]
fn check_offload(mut offload: Offload, packet: &[u8]) -> Result<Offload, DropReason> {
    let header = ip::header_length(packet);
    if let Checksum::Partial { start, field } = offload.checksum {
        let (start, field) = (usize::from(start), usize::from(field));
        if start < header || start + field + 2 > packet.len() {
            return Err(DropReason::Malformed);
        }
    }
    match offload.segments {
        Segments::One => {}
        Segments::Other => return Err(DropReason::UnsupportedOffload),
        Segments::Udp(size) => {
            // A checksum that starts further in belongs to a datagram inside a UDP tunnel.
            let tunnelled = matches!(offload.checksum, Checksum::Partial { .. })
                && offload.checksum != udp_partial(packet);
            if tunnelled || ip::protocol(packet) != ip::UDP {
                return Err(DropReason::UnsupportedOffload);
            }
            if size == 0 || ip::is_fragment(packet) || packet.len() < header + ip::UDP_HEADER {
                return Err(DropReason::Malformed);
            }
            if packet.len() - header - ip::UDP_HEADER <= size.into() {
                offload.segments = Segments::One;
            }
        }
    }
    Ok(offload)
}

/// An empty vector on the allocation of `items`, for items that borrow from something else.
#[inline]
pub fn recycle<T, U>(mut items: Vec<T>) -> Vec<U> {
    items.clear();
    // The standard library collects in place when both types have the same layout.
    items.into_iter().filter_map(|_| None).collect()
}
