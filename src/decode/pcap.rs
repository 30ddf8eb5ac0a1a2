//! The pcap format. Its snapshot length is not read, since real files exceed it.

use std::time::Duration;

use anyhow::Result;

use super::input::{Input, Record, Sink};

/// Reads what follows the magic number, whose less significant half is `variant`.
pub fn read(input: &mut Input, variant: [u8; 2], sink: &mut Sink) -> Result<()> {
    let (unit, head_length) = match variant {
        [0xc3, 0xd4] => (Duration::from_micros(1), 16),
        [0x3c, 0x4d] => (Duration::from_nanos(1), 16),
        // The "modified" format, which some home routers write, has more in each record's head.
        [0xcd, 0x34] => (Duration::from_micros(1), 24),
        _ => return Err(input.damage("its magic number is unknown")),
    };
    let header = input.exactly(20)?;
    // The upper half tells of a frame check sequence, which lies beyond the IP packet.
    let link = input.number::<4>(&header, 16)? as u16;
    while let Some(head) = input.next(head_length)? {
        let field = |index: usize| input.number::<4>(&head, 4 * index);
        let time = Duration::from_secs(field(0)?) + unit * field(1)? as u32;
        let (captured, length) = (field(2)? as usize, field(3)? as u32);
        let bytes = &input.exactly(captured)?;
        input.emit(sink, Record { link, time, bytes, length })?;
    }
    Ok(())
}
