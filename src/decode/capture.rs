//! Reads pcap and pcapng as a stream, and finds the IP packet in each frame.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

/// One frame of a capture.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// Its place in the file, from 1, as Wireshark counts.
    pub number: u64,
    /// Since 1970.
    pub time: Duration,
    /// What follows the link's header, if that announces IPv4.
    pub packet: Option<&'a [u8]>,
}

/// Hands each whole frame to `each`, as soon as it has been read. An error of `each` ends the
/// reading and is returned as it is.
pub fn read(mut input: impl Read, mut each: impl FnMut(Frame) -> io::Result<()>) -> Result<()> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic).context("cannot read it")?;
    let input = magic.as_slice().chain(input);
    // A file may mix link types, so an unknown one is an error only if there is no other.
    let (mut number, mut unknown, mut has_known) = (0, None, false);
    let mut emit = |link, time, bytes: &[u8]| {
        number += 1;
        let packet = ip_packet(link, bytes).map_err(|error| unknown = Some(error));
        has_known |= packet.is_ok();
        each(Frame { number, time, packet: packet.unwrap_or(None) })?;
        anyhow::Ok(number)
    };
    let mut done = 0;
    match magic[..] {
        [0x0a, 0x0d, 0x0d, 0x0a] => {
            let mut reader = PcapNgReader::new(input).map_err(|error| damage(error, 0))?;
            while let Some(block) = reader.next_block() {
                let (block, state) = block.map_err(|error| damage(error, done))?;
                let (interface, time, bytes) = match block {
                    Block::EnhancedPacket(one) => (one.interface_id, one.timestamp, one.data),
                    Block::Packet(one) => (one.interface_id.into(), one.timestamp, one.data),
                    Block::SimplePacket(one) => (0, Duration::ZERO, one.data),
                    _ => continue,
                };
                let interface = state.interfaces().get(interface as usize);
                let interface =
                    interface.context("a packet names an interface that is not there")?;
                done = emit(interface.linktype, time, &bytes)?;
            }
        }
        [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => {
            let mut reader = PcapReader::new(input).map_err(|error| damage(error, 0))?;
            let header = reader.header();
            let unit = match header.ts_resolution {
                PcapTsResolution::MicroSecond => Duration::from_micros(1),
                PcapTsResolution::NanoSecond => Duration::from_nanos(1),
            };
            // Raw, because real files break the rules on lengths, and other tools read them.
            while let Some(packet) = reader.next_raw_packet() {
                let packet = packet.map_err(|error| damage(error, done))?;
                let time = Duration::from_secs(packet.ts_sec.into()) + unit * packet.ts_frac;
                done = emit(header.datalink, time, &packet.data)?;
            }
        }
        [] => bail!("it is empty"),
        [0x1f, 0x8b, ..] => bail!("it is compressed; try `zcat FILE | cbtd decode -`"),
        _ => bail!("it is neither pcap nor pcapng; write one with `tcpdump -w FILE`"),
    }
    unknown.filter(|_| !has_known).map_or(Ok(()), Err)
}

fn damage(error: impl std::error::Error + Send + Sync + 'static, done: u64) -> anyhow::Error {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    match cause.map(io::Error::kind) {
        Some(ErrorKind::UnexpectedEof) => anyhow!("it is cut short after {done} whole packets"),
        _ => anyhow::Error::new(error).context(format!("it is damaged after {done} packets")),
    }
}

fn ip_packet(link: DataLink, frame: &[u8]) -> Result<Option<&[u8]>> {
    // Where the EtherType is, and where the header ends.
    let (kind, end) = match link {
        DataLink::RAW | DataLink::IPV4 => return Ok(Some(frame)),
        DataLink::ETHERNET => (12, 14),
        DataLink::LINUX_SLL => (14, 16),
        DataLink::LINUX_SLL2 => (0, 20),
        other => bail!("its link type is {other:?}, not Ethernet, raw IP or Linux cooked"),
    };
    Ok(frame.get(end..).and_then(|rest| untagged([frame[kind], frame[kind + 1]], rest)))
}

/// Skips VLAN tags.
fn untagged(mut kind: [u8; 2], mut rest: &[u8]) -> Option<&[u8]> {
    while matches!(u16::from_be_bytes(kind), 0x8100 | 0x88a8) {
        let ([_, _, high, low], after) = rest.split_first_chunk()?;
        (kind, rest) = ([*high, *low], after);
    }
    (kind == [8, 0]).then_some(rest)
}
