//! The pcapng format. Only what finds and dates a packet is read, so no comment, name or statistic
//! can be in the way, however it is written.

use std::time::Duration;

use anyhow::Result;

use super::input::{Input, Record, Sink};

const SECTION: u64 = 0x0a0d_0d0a;
const INTERFACE: u64 = 1;
const OBSOLETE_PACKET: u64 = 2;
const SIMPLE_PACKET: u64 = 3;
const ENHANCED_PACKET: u64 = 6;
/// Journal entries, system calls and custom blocks, which Wireshark numbers among the packets.
const NUMBERED: [u64; 6] = [9, 0x204, 0x216, 0x221, 0xbad, 0x4000_0bad];

const END_OF_OPTIONS: u64 = 0;
const RESOLUTION: u64 = 9;
const OFFSET: u64 = 14;

struct Interface {
    link: u16,
    /// Zero means no limit.
    snapshot_length: usize,
    ticks_per_second: u128,
    /// Seconds to add to each time.
    offset: i64,
}

impl Interface {
    fn parse(input: &Input, body: &[u8]) -> Result<Self> {
        let link = input.number::<2>(body, 0)? as u16;
        let snapshot_length = input.number::<4>(body, 4)? as usize;
        let mut interface = Self { link, snapshot_length, ticks_per_second: 1_000_000, offset: 0 };
        let mut at = 8;
        while at + 4 <= body.len() {
            let (code, length) = (input.number::<2>(body, at)?, input.number::<2>(body, at + 2)?);
            match (code, body[at + 4..].get(..length as usize)) {
                (END_OF_OPTIONS, _) | (_, None) => break,
                (RESOLUTION, Some(&[exponent])) => {
                    let base: u128 = if exponent & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow((exponent & 0x7f).into());
                }
                (OFFSET, Some(value)) if length == 8 => {
                    interface.offset = input.number::<8>(value, 0)?.cast_signed();
                }
                _ => {}
            }
            at += 4 + (length as usize).next_multiple_of(4);
        }
        Ok(interface)
    }

    fn time(&self, ticks: u64) -> Duration {
        let (ticks, rate) = (u128::from(ticks), self.ticks_per_second);
        let seconds = ((ticks / rate) as u64).saturating_add_signed(self.offset);
        Duration::new(seconds, (ticks % rate * 1_000_000_000 / rate) as u32)
    }
}

/// Reads what follows the type of the first block.
pub fn read(input: &mut Input, sink: &mut Sink) -> Result<()> {
    let (mut kind, mut interfaces) = (SECTION, Vec::new());
    loop {
        let body = &body(input, kind)?;
        match kind {
            SECTION => interfaces.clear(),
            INTERFACE => interfaces.push(Interface::parse(input, body)?),
            OBSOLETE_PACKET | SIMPLE_PACKET | ENHANCED_PACKET => {
                let record = packet(input, kind, body, &interfaces)?;
                input.emit(sink, record)?;
            }
            _ if NUMBERED.contains(&kind) => input.skip_number(),
            _ => {}
        }
        let Some(next) = input.next(4)? else { return Ok(()) };
        kind = input.number::<4>(&next, 0)?;
    }
}

/// What lies between a block's two lengths. A section's mark of byte order is taken off.
fn body(input: &mut Input, kind: u64) -> Result<Vec<u8>> {
    let head = input.exactly(if kind == SECTION { 8 } else { 4 })?;
    match head[4..] {
        [] => {}
        [0x1a, 0x2b, 0x3c, 0x4d] => input.is_big_endian = true,
        [0x4d, 0x3c, 0x2b, 0x1a] => input.is_big_endian = false,
        _ => return Err(input.damage("a section has no byte order")),
    }
    // Some writers leave the padding out of the length.
    let padded = |input: &Input, field: &[u8]| {
        anyhow::Ok(input.number::<4>(field, 0)?.next_multiple_of(4) as usize)
    };
    let length = padded(input, &head)?;
    let rest = length.checked_sub(8 + head.len());
    let body = input.exactly(rest.ok_or_else(|| input.damage("a block is too short"))?)?;
    let tail = input.exactly(4)?;
    if padded(input, &tail)? != length {
        return Err(input.damage("a block's two lengths differ"));
    }
    Ok(body)
}

fn packet<'a>(input: &Input, kind: u64, body: &'a [u8], all: &[Interface]) -> Result<Record<'a>> {
    let field = |index: usize| input.number::<4>(body, 4 * index);
    let id = match kind {
        ENHANCED_PACKET => field(0)?,
        OBSOLETE_PACKET => input.number::<2>(body, 0)?,
        _ => 0,
    };
    let interface = all.get(id as usize);
    let interface = interface.ok_or_else(|| input.damage("a packet's interface is not there"))?;
    let (time, length, bytes) = if kind == SIMPLE_PACKET {
        let length = field(0)?;
        let bytes = &body[4..];
        let most =
            if interface.snapshot_length == 0 { usize::MAX } else { interface.snapshot_length };
        (Duration::ZERO, length, Some(&bytes[..bytes.len().min(most).min(length as usize)]))
    } else {
        let (time, length) = (interface.time(field(1)? << 32 | field(2)?), field(4)?);
        (time, length, body[20..].get(..field(3)? as usize))
    };
    let bytes = bytes.ok_or_else(|| input.damage("a packet is longer than its block"))?;
    Ok(Record { link: interface.link, time, bytes, length: length as u32 })
}
