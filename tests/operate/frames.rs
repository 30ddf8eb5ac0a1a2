//! Control packets and captures, made to order.

use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use cbtd::types::Group;
use cbtd::wire::ip::Packet;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use serde_json::Value;

use crate::support::{cbtd, finish};

/// An IP packet with TTL 1.
pub fn packet(source: &str, destination: &str, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [source, destination] =
        [source, destination].map(|text| text.parse::<std::net::Ipv4Addr>().unwrap());
    Packet { source, destination, protocol, ttl: 1, payload }.encode()
}

/// `packet` in an Ethernet frame, to its group or else to all.
pub fn ethernet(packet: &[u8]) -> Vec<u8> {
    let group = <Group>::new(<[u8; 4]>::try_from(&packet[16..20]).unwrap().into());
    [&group.map_or([0xff; 6], Group::mac)[..], &[2, 0, 0, 0, 0, 9, 8, 0], packet].concat()
}

/// Writes a pcap file with one frame each second.
pub fn write_pcap(path: &Path, datalink: DataLink, frames: &[Vec<u8>]) {
    let header = PcapHeader { datalink, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(File::create(path).unwrap(), header).unwrap();
    for (second, frame) in (0..).zip(frames) {
        let packet = PcapPacket::new(Duration::from_secs(second), frame.len() as u32, &frame[..]);
        writer.write_packet(&packet.unwrap()).unwrap();
    }
}

/// The lines of `cbtd decode --json`.
pub fn decoded(file: &Path) -> Vec<Value> {
    let lines = finish(cbtd("decode --json").arg(file)).success();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// For each packet that passes `filter`, all values of each of `fields`, joined by commas.
pub fn tshark(file: &Path, options: &[&str], filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.arg("-nr").arg(file).args(options).args(["-Y", filter, "-T", "fields"]);
    command.args(fields.iter().flat_map(|field| ["-e", field]));
    let lines = finish(&mut command).success();
    lines.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
}

/// A value as tshark prints a field.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => join(items.iter().map(text)),
        other => other.to_string(),
    }
}

/// Joins with commas those that are not empty.
pub fn join(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().filter(|item| !item.is_empty()).collect::<Vec<_>>().join(",")
}
