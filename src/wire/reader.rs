//! Reads big-endian fields off the front of a message.

use std::net::Ipv4Addr;

use super::Malformed;
use crate::types::{Group, is_unicast};

/// The unread rest of a message.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl Reader<'_> {
    pub fn take<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (field, rest) = self.0.split_first_chunk().ok_or(Malformed::Truncated)?;
        self.0 = rest;
        Ok(*field)
    }

    pub fn skip(&mut self, length: usize) -> Result<(), Malformed> {
        self.0 = self.0.get(length..).ok_or(Malformed::Truncated)?;
        Ok(())
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.take().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.take().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.take().map(u32::from_be_bytes)
    }

    pub fn address(&mut self) -> Result<Ipv4Addr, Malformed> {
        self.take::<4>().map(Ipv4Addr::from)
    }

    pub fn unicast(&mut self) -> Result<Ipv4Addr, Malformed> {
        Some(self.address()?).filter(|address| is_unicast(*address)).ok_or(Malformed::BadAddress)
    }

    pub fn group(&mut self) -> Result<Group, Malformed> {
        Group::new(self.address()?).ok_or(Malformed::BadGroup)
    }

    /// Reads `count` items. Memory grows with the items that are there, not with the claim.
    pub fn repeat<T>(
        &mut self,
        count: impl Into<usize>,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..count.into()).map(|_| item(self)).collect()
    }

    /// Reads items until the message ends.
    pub fn rest<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| item(self))).collect()
    }
}

/// Appends addresses to a message.
pub(super) fn put(bytes: &mut Vec<u8>, addresses: impl IntoIterator<Item = Ipv4Addr>) {
    bytes.extend(addresses.into_iter().flat_map(|address| address.octets()));
}
