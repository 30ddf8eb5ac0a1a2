//! `cbtd decode`, on captures that the tests write.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use serde_json::json;
use tempfile::NamedTempFile;

use crate::frames::{decoded, ethernet, packet, write_pcap};
use crate::support::{cbtd, finish};

const JOIN: &str = "10.0.1.2 > 224.0.0.15 CBT join_request tree=239.1.2.3 target=10.255.0.1 \
                    originator=10.0.1.2";

/// RFC 2189's figure 3.
pub fn join() -> Vec<u8> {
    let words = [0x2104_d7f4_u32, 0xef01_0203, 0x0aff_0001, 0x0a00_0102, 0];
    packet("10.0.1.2", "224.0.0.15", 7, words.map(u32::to_be_bytes).as_flattened())
}

fn pcap(link: DataLink, frames: &[Vec<u8>]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    write_pcap(file.path(), link, frames);
    file
}

fn pcapng(link: DataLink, frames: &[Vec<u8>]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    let mut writer = PcapNgWriter::new(File::create(&file).unwrap()).unwrap();
    writer.write_pcapng_block(InterfaceDescriptionBlock::new(link, 65_535)).unwrap();
    for (second, frame) in (0..).zip(frames) {
        let block = EnhancedPacketBlock {
            interface_id: 0,
            timestamp: Duration::from_secs(second),
            original_len: frame.len() as u32,
            data: frame.into(),
            options: Vec::new(),
        };
        writer.write_pcapng_block(block).unwrap();
    }
    file
}

#[test]
fn every_file_format_and_link_type_gives_the_same_lines() {
    for (link, header) in [
        (DataLink::ETHERNET, [&[0; 12][..], &[8, 0]].concat()),
        (DataLink::ETHERNET, [&[0; 12][..], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0]].concat()),
        (DataLink::RAW, Vec::new()),
        (DataLink::IPV4, Vec::new()),
        (DataLink::LINUX_SLL, [&[0; 14][..], &[8, 0]].concat()),
        (DataLink::LINUX_SLL2, [&[8, 0][..], &[0; 18]].concat()),
    ] {
        let udp = packet("10.0.1.2", "239.1.2.3", 17, &[0; 8]);
        let frames = [udp, join(), vec![0x45]].map(|packet| [header.clone(), packet].concat());
        for file in [pcap(link, &frames), pcapng(link, &frames)] {
            let outcome = finish(cbtd("decode").arg(file.path()));
            assert_eq!(
                outcome.stderr,
                "1 of 3 packets are CBT, IGMP, MLD, MSNIP, PIM, DVMRP or IP-in-IP\n"
            );
            assert_eq!(outcome.success(), format!("   2   1.000000 {JOIN}\n"), "{link:?}");
        }
    }
}

#[test]
fn ip_in_ip_shows_its_inner_packet_and_a_bad_message_its_fault() {
    let mut damaged = join();
    damaged[30] ^= 1;
    let wrapped = packet("10.0.1.1", "10.255.0.1", 4, &join());
    let lines = decoded(pcap(DataLink::RAW, &[wrapped, damaged]).path());
    assert_eq!((&lines[0]["protocol"], &lines[0]["sender"]), (&json!("IPIP"), &json!("10.0.1.2")));
    assert_eq!(lines[0]["inner"]["tree"], "239.1.2.3");
    let expected = json!({
        "frame": 2, "time": 1.0, "source": "10.0.1.2", "destination": "224.0.0.15",
        "protocol": "CBT", "type": "malformed", "reason": "bad_checksum",
        "reads_as": {
            "type": "join_request", "tree": "239.1.2.3", "target": "10.255.1.1",
            "originator": "10.0.1.2",
        },
    });
    assert_eq!(lines[1], expected);
}

#[test]
fn a_truncated_file_yields_its_whole_packets_and_an_error() {
    let frames = vec![ethernet(&join()); 3];
    for file in [pcap(DataLink::ETHERNET, &frames), pcapng(DataLink::ETHERNET, &frames)] {
        file.as_file().set_len(file.as_file().metadata().unwrap().len() - 9).unwrap();
        let outcome = finish(cbtd("decode").arg(file.path()));
        outcome.assert_failure(1, "cut short after 2 whole packets");
        assert_eq!(outcome.stdout.matches(JOIN).count(), 2);
    }
}

#[test]
fn what_is_no_capture_is_named() {
    let file = NamedTempFile::new().unwrap();
    for (bytes, complaint) in [
        (&b""[..], "empty"),
        (b"\x28\xb5\x2f\xfd\x04", "zstdcat"),
        (b"\x1f\x8b\x08\x00", "cut short"),
        (b"hello", "neither pcap nor pcapng"),
    ] {
        fs::write(&file, bytes).unwrap();
        finish(cbtd("decode").arg(file.path())).assert_failure(1, complaint);
    }
    let radio = pcap(DataLink::IEEE802_11, &[join()]);
    finish(cbtd("decode").arg(radio.path())).assert_failure(1, "link type is IEEE802_11");
}

#[test]
fn a_pipe_is_decoded_as_it_comes_and_a_reader_may_leave() {
    let bytes = fs::read(pcap(DataLink::RAW, &[join()])).unwrap();
    let mut command = cbtd("decode -");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (mut input, mut line) = (child.stdin.take().unwrap(), String::new());
    input.write_all(&bytes).unwrap();
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
    assert!(line.contains(JOIN), "{line}");

    // The same packet again, without the file's header, now that nobody reads.
    input.write_all(&bytes[24..]).unwrap();
    drop(input);
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn a_damaged_capture_never_panics() {
    let frames =
        [join(), packet("10.0.1.1", "10.255.0.1", 4, &join())].map(|packet| ethernet(&packet));
    let mut rng = fastrand::Rng::with_seed(9);
    let mut refused = 0;
    for file in [pcap(DataLink::ETHERNET, &frames), pcapng(DataLink::ETHERNET, &frames)] {
        let clean = fs::read(file).unwrap();
        for _ in 0..300 {
            let mut bytes = clean.clone();
            for _ in 0..3 {
                bytes[rng.usize(..clean.len())] = rng.u8(..);
            }
            let outcome = cbtd::decode::read(&bytes[..], |frame| {
                let line =
                    frame.packet.and_then(cbtd::decode::decode).map(|decoded| decoded.to_string());
                assert!(line.is_none_or(|line| !line.contains(char::is_control)));
                Ok(())
            });
            refused += usize::from(outcome.is_err());
        }
    }
    assert!((1..600).contains(&refused), "{refused} were refused");
}
