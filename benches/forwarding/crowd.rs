//! Memberships by the hundred thousand.

use std::net::Ipv4Addr;

use cbtd::wire::checksum;

use crate::support::Node;

/// The `index`th group of a crowd. No case sends to these.
pub fn crowd_group(index: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xef10_0000 + index as u32)
}

/// The frames of IGMPv3 reports in which `eth0` joins a crowd of groups. A Linux host would take
/// longer over so many than the routers do.
pub fn crowd_reports(node: &Node, groups: usize) -> Vec<Vec<u8>> {
    let (mac, address) = (node.mac("eth0"), node.address("eth0").octets());
    let report = |indices: &[usize]| {
        let mut igmp = vec![0x22, 0, 0, 0, 0, 0, 0, indices.len() as u8];
        for index in indices {
            igmp.extend([2, 0, 0, 0].into_iter().chain(crowd_group(*index).octets()));
        }
        checksum::fill(&mut igmp, 2);
        let [high, low] = (24 + igmp.len() as u16).to_be_bytes();
        let start = [0x46, 0xc0, high, low, 0, 0, 0x40, 0, 1, 2, 0, 0];
        let mut header = [&start[..], &address, &[224, 0, 0, 22, 148, 4, 0, 0]].concat();
        checksum::fill(&mut header, 10);
        [&[1, 0, 0x5e, 0, 0, 22], &mac[..], &[8, 0], &header, &igmp].concat()
    };
    Vec::from_iter(0..groups).chunks(183).map(report).collect()
}
