//! Reads big-endian fields off the front of a message.

use super::Malformed;
use crate::types::{Family, Group, Net, is_unicast};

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

    pub fn address<A: Family>(&mut self) -> Result<A, Malformed> {
        let field = self.0;
        self.skip(A::LENGTH).map(|()| A::read(field))
    }

    pub fn unicast<A: Family>(&mut self) -> Result<A, Malformed> {
        Some(self.address::<A>()?)
            .filter(|address| is_unicast(*address))
            .ok_or(Malformed::BadAddress)
    }

    pub fn group<A: Family>(&mut self) -> Result<Group<A>, Malformed> {
        Group::new(self.address::<A>()?).ok_or(Malformed::BadGroup)
    }

    /// An address and one byte of length.
    pub fn prefix<A: Family>(&mut self) -> Result<Net<A>, Malformed> {
        let prefix = Net::new(self.address()?, self.u8()?);
        prefix.map(|prefix| prefix.trunc()).ok_or(Malformed::BadField)
    }

    /// Reads one byte as an index into `choices`.
    pub fn listed<T: Copy>(&mut self, choices: &[T]) -> Result<T, Malformed> {
        choices.get(usize::from(self.u8()?)).copied().ok_or(Malformed::BadField)
    }

    /// Reads `count` items. Memory grows with the items present, so a false count costs none.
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
pub(super) fn put<A: Family>(bytes: &mut Vec<u8>, addresses: impl IntoIterator<Item = A>) {
    bytes.extend(addresses.into_iter().flat_map(A::bytes));
}

/// Appends what [`Reader::prefix`] reads.
pub(super) fn put_prefix<A: Family>(bytes: &mut Vec<u8>, prefix: Net<A>) {
    bytes.extend(prefix.addr().bytes().chain([prefix.prefix_len()]));
}
