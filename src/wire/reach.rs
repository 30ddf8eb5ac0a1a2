//! The messages with which routers find out whether a core is really reached.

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

/// A message for a distant router, which neighbours pass on without their kernels' help.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForwardedMessage<A: Family = Ipv4Addr> {
    /// How many routers may still pass it on.
    pub hops_left: u8,
    /// Tells it from others.
    pub nonce: u32,
    /// The sender.
    pub source: A,
    /// The receiver.
    pub destination: A,
    /// A whole CBT message.
    pub payload: Vec<u8>,
}

/// Retraces the way of the [`ForwardedMessage`] that brought an inquiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt<A: Family = Ipv4Addr> {
    /// The answer.
    pub verdict: Verdict,
    /// That of the relay.
    pub nonce: u32,
    /// The router that answers.
    pub witness: A,
}

// In each `parse`, `first` is the three bytes after the subtype. Each `encode` starts with them.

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
        Ok(Self { verdict, nonce: body.u32()?, witness: body.unicast()? })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend([self.verdict as u8, 0, 0]);
        bytes.extend(self.nonce.to_be_bytes());
        put(bytes, [self.witness]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::cbt::Message;
    use crate::wire::is_laid_out;

    const A: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const B: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

    #[test]
    fn the_layouts_are_the_documented_ones() {
        let relay = ForwardedMessage {
            hops_left: 64,
            nonce: 8,
            source: A,
            destination: B,
            payload: vec![1, 2],
        };
        is_laid_out(Message::Forwarded(relay.into()), "15 40 0000 00000008 0a000001 0a000002 0102");
        is_laid_out(Message::Inquiry { sender: A }, "16 000000 0a000001");
        let receipt = Receipt { verdict: Verdict::Missing, nonce: 8, witness: B };
        is_laid_out(Message::Receipt(receipt), "17 01 0000 00000008 0a000002");
    }
}
