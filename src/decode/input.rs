//! The bytes of a capture, in the byte order of whoever wrote it.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Error, Result, anyhow};

/// No record is longer. A damaged length must not take all memory.
const LONGEST: usize = 128 << 20;

/// One frame, as the file has it.
pub struct Record<'a> {
    /// Its LINKTYPE.
    pub link: u16,
    /// Since 1970.
    pub time: Duration,
    /// What was captured.
    pub bytes: &'a [u8],
    /// How long the frame was.
    pub length: u32,
}

/// Takes each record, with its number.
pub type Sink<'a> = dyn FnMut(u64, Record) -> io::Result<()> + 'a;

/// A capture that is being read. Its errors say how far it was good.
pub struct Input<'a> {
    source: Box<dyn Read + 'a>,
    done: u64,
    /// The order of the numbers that follow.
    pub is_big_endian: bool,
}

impl<'a> Input<'a> {
    /// Starts at the first byte.
    pub fn new(source: impl Read + 'a) -> Self {
        Self { source: Box::new(source), done: 0, is_big_endian: false }
    }

    /// What has not been read.
    pub fn into_rest(self) -> impl Read + 'a {
        self.source
    }

    /// The next `count` bytes, or fewer at the end.
    pub fn up_to(&mut self, count: usize) -> Result<Vec<u8>> {
        if count > LONGEST {
            return Err(self.damage("a record has an impossible length"));
        }
        let mut bytes = Vec::with_capacity(count.min(1 << 16));
        match self.source.by_ref().take(count as u64).read_to_end(&mut bytes) {
            Ok(_) => Ok(bytes),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(self.cut_short()),
            Err(error) => Err(Error::new(error).context("cannot read it")),
        }
    }

    /// The next `count` bytes, or `None` if the file has ended.
    pub fn next(&mut self, count: usize) -> Result<Option<Vec<u8>>> {
        match self.up_to(count)? {
            bytes if bytes.len() == count => Ok(Some(bytes)),
            bytes if bytes.is_empty() => Ok(None),
            _ => Err(self.cut_short()),
        }
    }

    /// The next `count` bytes, which must be there.
    pub fn exactly(&mut self, count: usize) -> Result<Vec<u8>> {
        self.next(count)?.ok_or_else(|| self.cut_short())
    }

    /// The number of `N` bytes at `offset`.
    pub fn number<const N: usize>(&self, bytes: &[u8], offset: usize) -> Result<u64> {
        let field = bytes.get(offset..).and_then(<[u8]>::first_chunk::<N>);
        let mut field = *field.ok_or_else(|| self.damage("a block is too short for its fields"))?;
        if !self.is_big_endian {
            field.reverse();
        }
        Ok(field.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    /// Numbers a record, and passes it on.
    pub fn emit(&mut self, sink: &mut Sink, record: Record) -> Result<()> {
        self.done += 1;
        Ok(sink(self.done, record)?)
    }

    /// Counts an entry that is no packet, but has a number in Wireshark.
    pub fn skip_number(&mut self) {
        self.done += 1;
    }

    /// The error for a file in which the next record cannot be found.
    pub fn damage(&self, how: &str) -> Error {
        anyhow!("it is damaged after {} packets: {how}", self.done)
    }

    fn cut_short(&self) -> Error {
        anyhow!("it is cut short after {} whole packets", self.done)
    }
}
