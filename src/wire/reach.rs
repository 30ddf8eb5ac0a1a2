//! The messages with which routers find out whether a core is reachable, and the envelope that
//! carries a message to a distant router.

use std::net::Ipv4Addr;

use super::Malformed;
use super::reader::{Reader, put};
use crate::types::{Family, named_counters};

named_counters! {
    /// Why a router cannot use an address as a core's.
    Obstacle {
        /// no route to it leads over a link that speaks CBT
        NoRoute = "no_route",
        /// the next hop towards it does not speak CBT
        NoRouter = "no_router",
        /// the routes to it run in a circle
        Loop = "loop",
        /// another router has the same address
        Duplicate = "duplicate",
    }
}

named_counters! {
    /// The answer to an inquiry about IP-in-IP.
    Verdict {
        /// It reaches the core.
        Arrives = "arrives",
        /// Something on the way drops it.
        Missing = "missing",
        /// Something on the way drops it, or the core's `decapsulate_from` refuses it.
        Restricted = "restricted",
        /// A router on the way has no route to the core.
        NoRoute = "no_route",
        /// The routes to the core run in a circle.
        Loop = "loop",
    }
}

/// A message for a distant router, which cbtd routers forward hop by hop without their kernels.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForwardedMessage<A: Family = Ipv4Addr> {
    /// How many routers may still forward the message.
    pub hops_left: u8,
    /// Identifies the message, so that each router forwards it once.
    pub nonce: u32,
    pub source: A,
    pub destination: A,
    /// A whole CBT message.
    pub payload: Vec<u8>,
}

/// The answer to an inquiry. It retraces the path of the inquiry's [`ForwardedMessage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt<A: Family = Ipv4Addr> {
    pub verdict: Verdict,
    /// The nonce of the forwarded message.
    pub nonce: u32,
    /// The router that answers.
    pub reporter: A,
}

// Each `parse` takes the three bytes after the subtype first. Each `encode` starts with them.

impl<A: Family> ForwardedMessage<A> {
    pub(super) fn parse([hops_left, ..]: [u8; 3], body: &mut Reader) -> Result<Self, Malformed> {
        let (nonce, source, destination) = (body.u32()?, body.unicast()?, body.unicast()?);
        Ok(Self { hops_left, nonce, source, destination, payload: body.0.to_vec() })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend([self.hops_left, 0, 0]);
        bytes.extend(self.nonce.to_be_bytes());
        put(bytes, [self.source, self.destination]);
        bytes.extend(&self.payload);
    }
}

impl<A: Family> Receipt<A> {
    pub(super) fn parse([verdict, ..]: [u8; 3], body: &mut Reader) -> Result<Self, Malformed> {
        let verdict = Reader(&[verdict]).listed(Verdict::ALL)?;
        Ok(Self { verdict, nonce: body.u32()?, reporter: body.unicast()? })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend([self.verdict as u8, 0, 0]);
        bytes.extend(self.nonce.to_be_bytes());
        put(bytes, [self.reporter]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::assert_layout;
    use crate::wire::cbt::Message;

    const A: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const B: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

    #[test]
    fn the_layouts_are_the_documented_ones() {
        let (source, destination, payload) = (A, B, vec![1, 2]);
        let forwarded = ForwardedMessage { hops_left: 64, nonce: 8, source, destination, payload };
        assert_layout(
            Message::Forwarded(forwarded.into()),
            "15 40 0000 00000008 0a000001 0a000002 0102",
        );
        assert_layout(Message::Inquiry { sender: A }, "16 000000 0a000001");
        let receipt = Receipt { verdict: Verdict::Missing, nonce: 8, reporter: B };
        assert_layout(Message::Receipt(receipt), "17 01 0000 00000008 0a000002");
    }
}
