//! Reads a pcap or pcapng capture as a stream, and finds the IP packet in each frame.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use pcap_parser::nom::{self, Needed};
use pcap_parser::traits::PcapNGPacketBlock;
use pcap_parser::{Block, PcapBlockOwned, PcapError, PcapHeader, pcap, pcapng};

use super::link_layer;

/// Keeps a damaged length field from taking all memory.
const MAX_BLOCK_LENGTH: usize = 128 << 20;
/// The parser asks for a sound block in fewer steps. It asks forever if a field overruns its block.
const MAX_READS_PER_BLOCK: usize = 8;
/// The pcapng block type that the Enhanced Packet Block has replaced.
const OBSOLETE_PACKET_BLOCK: u32 = 2;
/// The pcapng block types of system calls, which Wireshark numbers among the packets.
const SYSCALL_BLOCKS: [u32; 3] = [0x204, 0x216, 0x221];

/// One frame of a capture.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// The frame's place in the file, from 1, as Wireshark counts.
    pub number: u64,
    /// The time since 1970.
    pub time: Duration,
    /// What follows the link-layer header, if that header announces IP.
    pub packet: Option<&'a [u8]>,
    /// Whether the capture kept only the frame's first bytes.
    pub is_cut: bool,
}

/// Hands each whole frame to `on_frame`, as soon as it has been read. An error of `on_frame` ends
/// the reading and is returned unchanged.
pub fn read(input: impl Read, mut on_frame: impl FnMut(Frame) -> io::Result<()>) -> Result<()> {
    let mut input = BufReader::new(input);
    ensure!(!input.fill_buf().context("cannot read it")?.is_empty(), "it is empty");
    let (mut input, _) = niffler::get_reader(Box::new(input)).map_err(|error| match error {
        niffler::Error::FeatureDisabled => {
            anyhow!("it is compressed; try `zstdcat FILE | cbtd decode -`, or xzcat or bzcat")
        }
        _ => anyhow!("it is cut short after 0 whole packets"),
    })?;
    let (mut capture, mut buffer) = (Capture::default(), Vec::new());
    // A file may mix link types, so an unknown type is an error only if no other is known.
    let (mut unknown_link, mut has_known_link) = (None, false);
    while let Some(block) = capture.read_block(&mut input, &mut buffer)? {
        let Some(Record { link_type, time, bytes, length }) = capture.record(&block)? else {
            continue;
        };
        capture.frames += 1;
        let packet = link_layer::ip_packet(link_type, bytes);
        let packet = packet.map_err(|name| unknown_link = Some(name));
        has_known_link |= packet.is_ok();
        let is_cut = bytes.len() < length as usize;
        on_frame(Frame { number: capture.frames, time, packet: packet.unwrap_or(None), is_cut })?;
    }
    match unknown_link.filter(|_| !has_known_link) {
        Some(name) => {
            bail!("its link type is {name}; try `tshark -r FILE -U IP -w - | cbtd decode -`")
        }
        None => Ok(()),
    }
}

/// A frame with its link-layer header, as either format stores it.
struct Record<'a> {
    link_type: u16,
    time: Duration,
    bytes: &'a [u8],
    /// The length on the wire, which may exceed the captured `bytes`.
    length: u32,
}

/// What a pcapng Interface Description Block says about the frames of its interface.
struct Interface {
    link_type: u16,
    snapshot_length: usize,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn time(&self, ticks: u64) -> Duration {
        let (ticks, rate) = (u128::from(ticks), self.ticks_per_second);
        let seconds = ((ticks / rate) as u64).saturating_add_signed(self.offset_seconds);
        Duration::new(seconds, (ticks % rate * 1_000_000_000 / rate) as u32)
    }
}

/// What the blocks so far have said. A file has either a pcap header or pcapng sections.
#[derive(Default)]
struct Capture {
    pcap_header: Option<PcapHeader>,
    is_section_big_endian: Option<bool>,
    interfaces: Vec<Interface>,
    frames: u64,
}

type ParseError<'a> = nom::Err<PcapError<&'a [u8]>>;

impl Capture {
    fn parse<'a>(&self, bytes: &'a [u8]) -> Result<PcapBlockOwned<'a>, ParseError<'a>> {
        let is_section = bytes.starts_with(&pcapng::SHB_MAGIC.to_be_bytes());
        Ok(match (&self.pcap_header, self.is_section_big_endian) {
            (Some(header), _) if header.is_modified_format() => {
                pcap::parse_pcap_frame_modified(bytes)?.1.into()
            }
            (Some(header), _) if header.is_bigendian() => {
                pcap::parse_pcap_frame_be(bytes)?.1.into()
            }
            (Some(_), _) => pcap::parse_pcap_frame(bytes)?.1.into(),
            (None, None) if !is_section => pcap::parse_pcap_header(bytes)?.1.into(),
            (None, Some(true)) => pcapng::parse_block_be(bytes)?.1.into(),
            (None, _) => pcapng::parse_block_le(bytes)?.1.into(),
        })
    }

    /// Reads no more than the parser asks for. The library's own readers need a whole file header
    /// from a single read, which neither a pipe nor a decompressor promises.
    fn read_block<'a>(
        &self,
        input: &mut impl Read,
        buffer: &'a mut Vec<u8>,
    ) -> Result<Option<PcapBlockOwned<'a>>> {
        let frames = self.frames;
        buffer.clear();
        for _ in 0..MAX_READS_PER_BLOCK {
            let Err(nom::Err::Incomplete(Needed::Size(missing))) = self.parse(buffer) else {
                break;
            };
            if missing.get() > MAX_BLOCK_LENGTH {
                return Err(self.damaged("a record has an impossible length"));
            }
            match input.take(missing.get() as u64).read_to_end(buffer) {
                Ok(count) if count == missing.get() => {}
                Ok(_) if buffer.is_empty() => return Ok(None),
                Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
                    return Err(error).context("cannot read it");
                }
                _ => bail!("it is cut short after {frames} whole packets"),
            }
        }
        match self.parse(buffer) {
            Ok(block) => Ok(Some(block)),
            Err(nom::Err::Error(PcapError::HeaderNotRecognized)) if frames == 0 => bail!(
                "it is neither pcap nor pcapng; write one with `tcpdump -w FILE`, or convert it \
                 with `editcap FILE NEW`"
            ),
            Err(_) => Err(self.damaged("a block does not fit its length")),
        }
    }

    /// Returns the frame in a block. Notes what any other block says about later frames.
    fn record<'a>(&mut self, block: &'a PcapBlockOwned) -> Result<Option<Record<'a>>> {
        match (block, &self.pcap_header) {
            (PcapBlockOwned::NG(block), _) => self.pcapng_record(block),
            (PcapBlockOwned::Legacy(frame), Some(header)) => {
                let tick =
                    Duration::from_nanos(if header.is_nanosecond_precision() { 1 } else { 1000 });
                let time = Duration::from_secs(frame.ts_sec.into()) + tick * frame.ts_usec;
                // The upper half announces a frame check sequence, which lies beyond the IP packet.
                let link_type = header.network.0 as u16;
                Ok(Some(Record { link_type, time, bytes: frame.data, length: frame.origlen }))
            }
            (PcapBlockOwned::LegacyHeader(header), _) => {
                self.pcap_header = Some(header.clone());
                Ok(None)
            }
            (PcapBlockOwned::Legacy(_), None) => {
                unreachable!("frames are parsed only after a header")
            }
        }
    }

    fn pcapng_record<'a>(&mut self, block: &'a Block) -> Result<Option<Record<'a>>> {
        // The library reads block types and time offsets as little-endian in any section.
        let is_swapped = self.is_section_big_endian == Some(true);
        match block {
            Block::SectionHeader(section) => {
                self.is_section_big_endian = Some(section.big_endian());
                self.interfaces.clear();
            }
            Block::InterfaceDescription(block) => {
                let (resolution, offset) = (block.if_tsresol, block.if_tsoffset);
                let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                self.interfaces.push(Interface {
                    link_type: block.linktype.0 as u16,
                    snapshot_length: if block.snaplen == 0 {
                        usize::MAX
                    } else {
                        block.snaplen as usize
                    },
                    ticks_per_second: base.saturating_pow((resolution & 0x7f).into()),
                    offset_seconds: if is_swapped { offset.swap_bytes() } else { offset },
                });
            }
            Block::EnhancedPacket(packet) => {
                let interface = self.interface(packet.if_id)?;
                let time =
                    interface.time(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low));
                let (bytes, length) = (packet.packet_data(), packet.origlen);
                return Ok(Some(Record { link_type: interface.link_type, time, bytes, length }));
            }
            Block::SimplePacket(packet) => {
                let &Interface { link_type, snapshot_length, .. } = self.interface(0)?;
                let (padded, length) = (packet.packet_data(), packet.origlen);
                let bytes = padded.get(..snapshot_length).unwrap_or(padded);
                return Ok(Some(Record { link_type, time: Duration::ZERO, bytes, length }));
            }
            // Wireshark numbers these among the packets.
            Block::SystemdJournalExport(_) | Block::Custom(_) => self.frames += 1,
            Block::Unknown(block) => {
                let kind =
                    if is_swapped { block.block_type.swap_bytes() } else { block.block_type };
                ensure!(
                    kind != OBSOLETE_PACKET_BLOCK,
                    "it has obsolete packet blocks; convert it with `editcap FILE NEW`"
                );
                if block.block_len1 != block.block_len2 {
                    return Err(self.damaged("a block's two lengths differ"));
                }
                self.frames += u64::from(SYSCALL_BLOCKS.contains(&kind));
            }
            _ => {}
        }
        Ok(None)
    }

    fn interface(&self, id: u32) -> Result<&Interface> {
        let interface = self.interfaces.get(id as usize);
        interface.ok_or_else(|| self.damaged("a packet's interface is not there"))
    }

    fn damaged(&self, how: &str) -> anyhow::Error {
        anyhow!("it is damaged after {} packets: {how}", self.frames)
    }
}
