//! Reads a capture as a stream, whatever its format, and finds the IP packet in each frame.

use std::io::{self, BufReader, Read};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use flate2::read::MultiGzDecoder;

use super::input::{Input, Record};
use super::{link_layer, pcap, pcapng};

const GZIP: [u8; 2] = [0x1f, 0x8b];

/// One frame of a capture.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// Its place in the file, from 1, as Wireshark counts.
    pub number: u64,
    /// Since 1970.
    pub time: Duration,
    /// What follows the link's header, if that announces IPv4.
    pub packet: Option<&'a [u8]>,
    /// Whether the capture kept only its first bytes.
    pub is_cut: bool,
}

/// Hands each whole frame to `each`, as soon as it has been read. An error of `each` ends the
/// reading and is returned as it is.
pub fn read(input: impl Read, mut each: impl FnMut(Frame) -> io::Result<()>) -> Result<()> {
    let mut input = Input::new(BufReader::new(input));
    let mut magic = input.up_to(4)?;
    if magic.starts_with(&GZIP) {
        input = Input::new(MultiGzDecoder::new(io::Cursor::new(magic).chain(input.into_rest())));
        magic = input.up_to(4)?;
    }
    // A file may mix link types, so an unknown one is an error only if there is no other.
    let (mut unknown, mut has_known) = (None, false);
    let mut emit = |number, record: Record| {
        let packet =
            link_layer::ip_packet(record.link, record.bytes).map_err(|name| unknown = Some(name));
        has_known |= packet.is_ok();
        let is_cut = record.bytes.len() < record.length as usize;
        each(Frame { number, time: record.time, packet: packet.unwrap_or(None), is_cut })
    };
    match magic[..] {
        [0x0a, 0x0d, 0x0d, 0x0a] => pcapng::read(&mut input, &mut emit)?,
        [0xa1, 0xb2, c, d] | [d, c, 0xb2, 0xa1] => {
            input.is_big_endian = magic[..2] == [0xa1, 0xb2];
            pcap::read(&mut input, [c, d], &mut emit)?;
        }
        [] => bail!("it is empty"),
        [0x1f, 0x8b, ..] => bail!("it is compressed twice; try `zcat FILE | cbtd decode -`"),
        [0x28, 0xb5, 0x2f, 0xfd] => bail!("it is compressed; try `zstdcat FILE | cbtd decode -`"),
        [0x04, 0x22, 0x4d, 0x18] => bail!("it is compressed; try `lz4cat FILE | cbtd decode -`"),
        _ => bail!(
            "it is neither pcap nor pcapng; write one with `tcpdump -w FILE`, or convert it with \
             `editcap FILE NEW`"
        ),
    }
    unknown.filter(|_| !has_known).map_or(Ok(()), |name| {
        Err(anyhow!("its link type is {name}; try `tshark -r FILE -U IP -w - | cbtd decode -`"))
    })
}
