//! Captures that tshark reads, however odd. They are written byte by byte, from the formats' figures.

use std::fs;
use std::io::Write;
use std::process::Command;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::decode::join;
use crate::frames::{decoded, packet, text, tshark};
use crate::support::{CBTD, cbtd, finish};

const RAW: u32 = 101;
/// When each packet passed.
const SECONDS: u64 = 1000;

/// An IGMPv2 report for 239.1.2.3, which tshark knows without a dissector.
fn report() -> Vec<u8> {
    packet("10.0.1.2", "239.1.2.3", 2, &[0x16, 0, 0xf8, 0xfa, 239, 1, 2, 3])
}

fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// True is big-endian.
#[derive(Clone, Copy)]
struct ByteOrder(bool);
const BIG: ByteOrder = ByteOrder(true);
const LITTLE: ByteOrder = ByteOrder(false);

impl ByteOrder {
    /// Numbers, each with its size.
    fn numbers(self, fields: &[(u64, usize)]) -> Vec<u8> {
        let field = |&(number, size): &(u64, usize)| match self.0 {
            true => number.to_be_bytes()[8 - size..].to_vec(),
            false => number.to_le_bytes()[..size].to_vec(),
        };
        fields.iter().flat_map(field).collect()
    }

    fn words(self, words: &[u64]) -> Vec<u8> {
        self.numbers(&Vec::from_iter(words.iter().map(|word| (*word, 4))))
    }

    fn pcap_header(self, magic: u64, snapshot: u64, link: u32) -> Vec<u8> {
        self.numbers(&[(magic, 4), (2, 2), (4, 2), (0, 8), (snapshot, 4), (link.into(), 4)])
    }

    /// A pcap file that keeps the first `snapshot` bytes of each frame.
    fn cut_pcap(self, link: u32, frames: &[Vec<u8>], snapshot: usize) -> Vec<u8> {
        let record = |frame: &Vec<u8>| {
            let kept = &frame[..frame.len().min(snapshot)];
            [&self.words(&[SECONDS, 0, kept.len() as u64, frame.len() as u64]), kept].concat()
        };
        let header = self.pcap_header(0xa1b2_c3d4, snapshot as u64, link);
        [header, frames.iter().flat_map(record).collect()].concat()
    }

    fn pcap(self, link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
        self.cut_pcap(link, frames, 65_535)
    }

    fn block(self, kind: u64, body: &[u8]) -> Vec<u8> {
        let length = 12 + padded(body).len() as u64;
        [self.words(&[kind, length]), padded(body), self.words(&[length])].concat()
    }

    fn option(self, code: u64, value: &[u8]) -> Vec<u8> {
        [self.numbers(&[(code, 2), (value.len() as u64, 2)]), padded(value)].concat()
    }

    fn section(self, options: &[u8]) -> Vec<u8> {
        let fields = self.numbers(&[(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)]);
        self.block(0x0a0d_0d0a, &[&fields, options].concat())
    }

    fn interface(self, link: u32, options: &[u8]) -> Vec<u8> {
        self.block(1, &[&self.numbers(&[(link.into(), 2), (0, 2), (0, 4)]), options].concat())
    }

    /// An enhanced packet block with the [`report`].
    fn packet(self, ticks: u64, options: &[u8]) -> Vec<u8> {
        let length = report().len() as u64;
        let fields = self.words(&[0, ticks >> 32, ticks & 0xffff_ffff, length, length]);
        self.block(6, &[&fields, &report(), options].concat())
    }
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    [bytes, &vec![0; bytes.len().next_multiple_of(4) - bytes.len()]].concat()
}

fn file_with(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    file
}

/// What is odd, the file, and the number of the frame that has its one [`report`].
type Case = (String, Vec<u8>, u64);

fn link_types() -> Vec<Case> {
    let macs = "01005e010203 020000000009";
    let headers = [
        ("NULL", 0, "02000000".to_owned()),
        ("NULL from a big-endian machine", 0, "00000002".into()),
        ("LOOP", 108, "00000002".into()),
        ("raw IP as 12", 12, String::new()),
        ("raw IP as 14", 14, String::new()),
        ("PPP", 9, "ff03 0021".into()),
        ("PPP without an address", 9, "0021".into()),
        ("PPP with a short protocol", 9, "21".into()),
        ("PPP in HDLC", 50, "ff03 0021".into()),
        ("PPP with a direction", 204, "01 ff03 0021".into()),
        ("bare PPPoE", 51, "1100 0001 0022 0021".into()),
        ("Cisco HDLC", 104, "0f00 0800".into()),
        ("an old outer VLAN tag", 1, format!("{macs} 9100 0001 8100 0002 0800")),
        ("SNAP", 1, format!("{macs} 0028 aaaa03 000000 0800")),
        ("PPPoE on a VLAN", 1, format!("{macs} 8100 0007 8864 1100 0001 0022 0021")),
        ("MPLS", 1, format!("{macs} 8847 00010040 00011140")),
        (
            "SNAP in a cooked capture",
            113,
            "0002 0001 0006 0200000000090000 0004 aaaa03000000 0800".into(),
        ),
    ];
    let mut cases = Vec::new();
    for (order, name) in [(LITTLE, "little"), (BIG, "big")] {
        let nflog = [hex("0200 0000"), order.numbers(&[(6, 2), (10, 2)]), hex("7800 0000")];
        let nflog = [nflog.concat(), order.numbers(&[(36, 2), (9, 2)])].concat();
        let headers = headers.iter().map(|(what, link, header)| (*what, *link, hex(header)));
        for (what, link, header) in headers.chain([("NFLOG", 239, nflog)]) {
            let file = order.pcap(link, &[[header, report()].concat()]);
            cases.push((format!("{what}, {name}-endian"), file, 1));
        }
        let frame = [hex(macs), hex("0800"), report(), hex("deadbeef")].concat();
        cases.push((format!("FCS bits, {name}-endian"), order.pcap(0x2400_0001, &[frame]), 1));
    }
    cases
}

fn pcapng_oddities() -> Vec<Case> {
    let mut cases = Vec::new();
    for (order, name) in [(LITTLE, "little"), (BIG, "big")] {
        let (section, interface) = (order.section(&[]), order.interface(RAW, &[]));
        let (start, ticks) = ([&section[..], &interface].concat(), SECONDS * 1_000_000);
        let packet = order.packet(ticks, &[]);
        let described = |options: Vec<u8>, ticks| {
            [section.clone(), order.interface(RAW, &options), order.packet(ticks, &[])].concat()
        };
        let annotated = |options: Vec<u8>| [start.clone(), order.packet(ticks, &options)].concat();
        let after = |block: Vec<u8>| [&start[..], &block, &packet].concat();
        let latin = |code| order.option(code, b"B\xfcro");
        let other = ByteOrder(!order.0);
        let second = [other.section(&[]), other.interface(1, &other.option(9, &[3]))].concat();
        let statistics = [order.words(&[0, 0, 0]), latin(1)].concat();
        let names = [order.option(1, b"\x0a\0\x01\x02b\xfcro\0"), order.option(0, &[])].concat();
        let offset = order.option(14, &order.numbers(&[((-500_i64).cast_unsigned(), 8)]));
        let files = [
            (
                "Latin-1 in the section",
                [&order.section(&latin(1))[..], &interface, &packet].concat(),
                1,
            ),
            ("Latin-1 in the interface", described(latin(2), ticks), 1),
            ("Latin-1 in a packet's comment", annotated(latin(1)), 1),
            ("Latin-1 in statistics", after(order.block(5, &statistics)), 1),
            ("Latin-1 in a host's name", after(order.block(4, &names)), 1),
            ("picoseconds", described(order.option(9, &[12]), ticks * 1_000_000), 1),
            ("whole seconds", described(order.option(9, &[0]), SECONDS), 1),
            ("binary fractions", described(order.option(9, &[0x80 | 32]), SECONDS << 32), 1),
            ("a negative offset", described(offset, ticks + 500_000_000), 1),
            ("a speed of the wrong size", described(order.option(8, &[1; 4]), ticks), 1),
            ("an empty hash", annotated(order.option(3, &[])), 1),
            ("an unknown block", after(order.block(0x1234, &[1; 8])), 1),
            ("a custom block", after(order.block(0xbad, &order.words(&[32_473, 0]))), 2),
            ("a section of the other order first", [&second[..], &start, &packet].concat(), 1),
        ];
        cases.extend(
            files.map(|(what, file, frame)| (format!("{what}, {name}-endian"), file, frame)),
        );
    }
    cases
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

fn file_oddities() -> Vec<Case> {
    let (order, length) = (LITTLE, report().len() as u64);
    let plain = order.pcap(RAW, &[report()]);
    let record = order.words(&[SECONDS, 0, length, length, 1, 0]);
    let modified = [order.pcap_header(0xa1b2_cd34, 65_535, RAW), record, report()].concat();
    let beyond = [&order.pcap_header(0xa1b2_c3d4, 8, RAW), &plain[24..]].concat();
    let files = [
        ("the modified pcap format", modified),
        ("a frame beyond the snapshot length", beyond),
        ("gzip", gzip(&plain)),
        ("gzip in two parts", [gzip(&plain[..10]), gzip(&plain[10..])].concat()),
    ];
    files.map(|(what, file)| (what.to_owned(), file, 1)).into()
}

fn changed(mut packet: Vec<u8>, changes: &[(usize, u16)]) -> Vec<u8> {
    for (offset, word) in changes {
        packet[*offset..][..2].copy_from_slice(&word.to_be_bytes());
    }
    packet
}

fn header_oddities() -> Vec<Case> {
    let both = [(2, 0), (10, 0)];
    let packets = [
        ("a zero IP checksum", changed(report(), &[(10, 0)])),
        ("a wrong IP checksum", changed(report(), &[(10, 1)])),
        ("a zero length", changed(report(), &both)),
        (
            "zeros in IP-in-IP",
            changed(packet("10.0.1.1", "10.0.0.1", 4, &changed(report(), &both)), &both),
        ),
    ];
    packets.map(|(what, packet)| (what.to_owned(), LITTLE.pcap(RAW, &[packet]), 1)).into()
}

/// Fails with all the cases in which `read` does not give the report's frame, time and group.
fn assert_all_read(cases: Vec<Case>, read: fn(&NamedTempFile) -> Vec<Vec<String>>) {
    let check = |(what, bytes, frame): Case| {
        let rows = read(&file_with(&bytes));
        let expected = [frame.to_string(), SECONDS.to_string(), "239.1.2.3".into()];
        (rows != [expected]).then(|| format!("{what}: {rows:?}"))
    };
    let failures: Vec<_> = cases.into_iter().filter_map(check).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn by_cbtd(file: &NamedTempFile) -> Vec<Vec<String>> {
    let outcome = finish(cbtd("decode --json").arg(file.path()));
    if outcome.code != Some(0) {
        return vec![vec![outcome.stderr]];
    }
    let row = |line| {
        let line: Value = serde_json::from_str(line).unwrap();
        let (time, message) = (line["time"].as_f64().unwrap(), line.get("inner").unwrap_or(&line));
        vec![text(&line["frame"]), time.to_string(), text(&message["group"])]
    };
    outcome.stdout.lines().map(row).collect()
}

#[test]
fn every_link_type_is_read() {
    assert_all_read(link_types(), by_cbtd);
}

#[test]
fn no_option_or_block_of_pcapng_is_in_the_way() {
    assert_all_read(pcapng_oddities(), by_cbtd);
}

#[test]
fn a_block_that_cannot_be_read_is_refused_with_the_reason() {
    for order in [LITTLE, BIG] {
        let start = [order.section(&[]), order.interface(RAW, &[])].concat();
        for (block, reason) in [
            (order.words(&[0x1234, 13, 1, 13]), "two lengths differ"),
            (order.block(6, &order.words(&[0, 0, 0, 4, 4])), "does not fit its length"),
            (order.words(&[6, 1 << 30]), "impossible length"),
            (order.block(2, &[0; 20]), "obsolete packet blocks; convert it"),
        ] {
            let file = file_with(&[start.clone(), block, order.packet(0, &[])].concat());
            finish(cbtd("decode").arg(file.path())).assert_failure(1, reason);
        }
    }
}

#[test]
fn compressed_and_unusual_pcap_files_are_read() {
    assert_all_read(file_oddities(), by_cbtd);
}

#[test]
fn an_ip_header_is_read_as_offloads_leave_it_and_a_wrong_checksum_is_told() {
    assert_all_read(header_oddities(), by_cbtd);
    let packets = [0, 1].map(|checksum| changed(join(), &[(10, checksum)]));
    let lines = decoded(file_with(&LITTLE.pcap(RAW, &packets)).path());
    assert_eq!([0, 1].map(|n| text(&lines[n]["ip_checksum"])), ["", "wrong"]);
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_the_same_from_each_odd_capture() {
    let cases = [link_types(), pcapng_oddities(), file_oddities(), header_oddities()].concat();
    assert_all_read(cases, |file| {
        let mut command = Command::new("tshark");
        command.args(
            "-n -Y igmp -T fields -e frame.number -e frame.time_epoch -e igmp.maddr -r".split(' '),
        );
        let lines = finish(command.arg(file.path())).stdout.replace(".000000000", "");
        lines.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
    });
}

#[test]
fn a_short_snapshot_is_not_blamed_on_the_packet() {
    let wrapped = packet("10.0.1.1", "10.255.0.1", 4, &join());
    let lines = decoded(file_with(&LITTLE.cut_pcap(RAW, &[join(), wrapped], 36)).path());
    let summary = |line: &Value| json!([line["type"], line["captured"], line["length"]]);
    assert_eq!(summary(&lines[0]), json!(["partial", 36, 40]));
    assert_eq!(lines[0]["reads_as"]["tree"], "239.1.2.3");
    assert_eq!(summary(&lines[1]), json!(["partial", 36, 60]));
    // The same bytes as a whole frame are the sender's fault.
    let lines = decoded(file_with(&LITTLE.pcap(RAW, &[join()[..36].to_vec()])).path());
    assert_eq!(lines[0]["reason"], "truncated");
}

#[test]
fn a_control_message_in_fragments_is_put_together_in_any_order() {
    const MORE: u16 = 0x2000;
    let piece = |id, flags, bytes: &[u8]| {
        changed(packet("10.0.1.2", "10.0.2.1", 7, bytes), &[(4, id), (6, flags), (10, 0)])
    };
    let body = &join()[20..];
    let (head, tail) = (|id| piece(id, MORE, &body[..8]), |id| piece(id, 1, &body[8..]));
    let file = file_with(&LITTLE.pcap(RAW, &[head(1), tail(2), tail(1), head(2), tail(3)]));
    let kinds: Vec<_> = decoded(file.path()).iter().map(|line| text(&line["type"])).collect();
    assert_eq!(kinds, ["fragment", "fragment", "join_request", "join_request", "fragment"]);
}

#[test]
#[ignore = "needs tshark"]
fn the_cure_for_another_link_type_works_as_written() {
    let wifi = hex("0802 0000 01005e010203 020000000001 020000000009 0000 aaaa03000000 0800");
    let file = file_with(&LITTLE.pcap(105, &[[wifi, report()].concat()]));
    assert_eq!(tshark(file.path(), &[], "igmp", &["igmp.maddr"]), [["239.1.2.3"]]);
    let complaint = finish(cbtd("decode").arg(file.path())).stderr;
    let cure = complaint.split('`').nth(1).expect("a command");
    let cure = cure.replace("FILE", "\"$1\"").replace("cbtd", "\"$0\"");
    let lines = finish(Command::new("sh").args(["-c", &cure, CBTD]).arg(file.path())).success();
    assert!(lines.contains("IGMP report version=2 group=239.1.2.3"), "{lines}");
}

#[test]
fn no_damage_to_an_odd_capture_causes_a_panic() {
    let mut rng = fastrand::Rng::with_seed(13);
    let (mut refused, mut lines) = (0, 0);
    for (_, clean, _) in
        [link_types(), pcapng_oddities(), file_oddities(), header_oddities()].concat()
    {
        for _ in 0..300 {
            let (mut bytes, mut decoder) = (clean.clone(), cbtd::decode::Decoder::default());
            for _ in 0..2 {
                bytes[rng.usize(..clean.len())] =
                    [0, 255, rng.u8(..), rng.u8(..32)][rng.usize(..4)];
            }
            let outcome = cbtd::decode::read(&bytes[..], |frame| {
                lines += decoder.frame(&frame).map(|line| line.to_string()).iter().count();
                Ok(())
            });
            refused += usize::from(outcome.is_err());
        }
    }
    assert!(refused > 1000 && lines > 1000, "{refused} refused, {lines} lines");
}
