//! Pulses and roll calls, with which routers find out soon that one of them is gone.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Malformed;
use super::reader::{Reader, put};
use crate::types::{Family, RouterId};

/// Tells a link that a router lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pulse {
    /// Whether the sender has heard a router that is new to it, and wants the others' pulses now.
    pub asks: bool,
    /// Whether it is the sender's last word on the link.
    pub leaves: bool,
    /// Whether the sender has filters, which its kernel alone would not apply to IP-in-IP.
    pub filters: bool,
    /// As in a HELLO: zero for the DR.
    pub preference: u8,
    /// The sender.
    pub router: RouterId,
    /// How long it may be silent. Zero says that it sends no more pulses, and stays.
    pub holdtime: Duration,
}

impl Pulse {
    /// `first` is the three bytes after the subtype.
    pub(super) fn parse(
        [flags, preference, _]: [u8; 3],
        body: &mut Reader,
    ) -> Result<Self, Malformed> {
        let (router, holdtime) = (RouterId(body.u32()?), Duration::from_millis(body.u32()?.into()));
        let [asks, leaves, filters] = [1, 2, 4].map(|bit| flags & bit != 0);
        Ok(Self { asks, leaves, filters, preference, router, holdtime })
    }

    /// Appends what follows the subtype.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        let flags = u8::from(self.asks) | u8::from(self.leaves) << 1 | u8::from(self.filters) << 2;
        bytes.extend([flags, self.preference, 0]);
        let holdtime = u32::try_from(self.holdtime.as_millis()).unwrap_or(u32::MAX);
        bytes.extend([self.router.0, holdtime].map(u32::to_be_bytes).as_flattened());
    }
}

/// Tells the whole domain that a router's addresses are still there, and may ask for the others'.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roll<A: Family = Ipv4Addr> {
    /// Whether it asks.
    pub calls: bool,
    /// Whether the sender has a neighbour that takes no part, so that silence proves nothing.
    pub vetoes: bool,
    /// Whether the sender stops, and the addresses are gone.
    pub leaves: bool,
    /// The sender.
    pub router: RouterId,
    /// Rises with each message.
    pub serial: u32,
    /// The sender's pulse interval, which sets the pace of its calls and unasked answers.
    pub interval: Duration,
    /// Those with which it is a core, BSR or border router, or stands for that.
    pub addresses: Vec<A>,
}

impl<A: Family> Roll<A> {
    /// The most addresses in one.
    pub const ADDRESSES: usize = 64;

    /// `first` is the three bytes after the subtype.
    pub(super) fn parse([flags, count, _]: [u8; 3], body: &mut Reader) -> Result<Self, Malformed> {
        if usize::from(count) > Self::ADDRESSES {
            return Err(Malformed::BadField);
        }
        let [calls, vetoes, leaves] = [1, 2, 4].map(|bit| flags & bit != 0);
        let (router, serial) = (RouterId(body.u32()?), body.u32()?);
        let interval = Duration::from_millis(body.u32()?.into());
        Ok(Self {
            calls,
            vetoes,
            leaves,
            router,
            serial,
            interval,
            addresses: body.repeat(count, Reader::unicast)?,
        })
    }

    /// Appends what follows the subtype.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        let flags = u8::from(self.calls) | u8::from(self.vetoes) << 1 | u8::from(self.leaves) << 2;
        bytes.extend([flags, self.addresses.len() as u8, 0]);
        let interval = u32::try_from(self.interval.as_millis()).unwrap_or(u32::MAX);
        bytes.extend([self.router.0, self.serial, interval].map(u32::to_be_bytes).as_flattened());
        put(bytes, self.addresses.iter().copied());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::cbt::Message;
    use crate::wire::is_laid_out;

    #[test]
    fn the_layouts_are_the_documented_ones() {
        let (router, holdtime) = (RouterId(0xaabb_ccdd), Duration::from_secs(3));
        let pulse =
            Pulse { asks: false, leaves: true, filters: true, preference: 9, router, holdtime };
        is_laid_out(Message::Pulse(pulse), "18 06 09 00 aabbccdd 00000bb8");
        let addresses = vec![[10, 0, 0, 1].into()];
        let roll = Roll {
            calls: true,
            vetoes: false,
            leaves: true,
            router,
            serial: 7,
            interval: holdtime,
            addresses,
        };
        is_laid_out(Message::Roll(roll.into()), "19 05 01 00 aabbccdd 00000007 00000bb8 0a000001");
    }
}
