//! MSNIP messages (draft-ietf-idmr-msnip-00 §6). They travel as IGMP types.

use std::net::Ipv4Addr;

use super::Malformed;
use super::bootstrap::group_range;
use super::reader::Reader;
use crate::types::{Family, Group, Net};

pub(super) const GROUP_MAP: u8 = 0x23;
const SOLICITATION: u8 = 0x24;
pub(super) const REPORT: u8 = 0x25;

/// What a report tells a sender to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The group has receivers.
    Transmit = 1,
    /// The group has no receivers.
    Hold = 2,
}

/// A valid message. A list has at most 255 items.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<A: Family = Ipv4Addr> {
    /// §6.1: the managed ranges, valid for `holdtime` seconds.
    GroupMap { holdtime: u32, ranges: Vec<Net<A>> },
    /// §6.2: a host asks for reports, for `holdtime` seconds.
    Solicitation { holdtime: u16, generation: u16 },
    /// §6.3: a Receiver Membership Report.
    Report(Vec<(Order, Group<A>)>),
}

/// How many ranges or records fit in one message on a link with this MTU.
pub fn capacity(mtu: u32) -> usize {
    ((mtu.max(68) as usize - 32) / 8).min(255)
}

impl<A: Family> Message<A> {
    /// Parses what follows the checksum.
    pub(super) fn parse(kind: u8, count: u8, mut body: Reader) -> Result<Self, Malformed> {
        Ok(match kind {
            GROUP_MAP => Self::GroupMap {
                holdtime: u32::from_be_bytes(body.take()?),
                ranges: body.repeat(count, |body| {
                    let (prefix, [length, ..]) = (body.address()?, body.take::<4>()?);
                    group_range(prefix, length)
                })?,
            },
            SOLICITATION => Self::Solicitation { holdtime: body.u16()?, generation: body.u16()? },
            _ => Self::Report(body.repeat(count, |body| {
                let order = match body.take()? {
                    [1, _, _, _] => Order::Transmit,
                    [2, _, _, _] => Order::Hold,
                    _ => return Err(Malformed::BadField),
                };
                Ok((order, body.group()?))
            })?),
        })
    }

    /// Appends the whole message, with a zero checksum.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::GroupMap { holdtime, ranges } => {
                bytes.extend([GROUP_MAP, ranges.len() as u8, 0, 0]);
                bytes.extend(holdtime.to_be_bytes());
                for range in ranges {
                    bytes.extend(range.addr().bytes());
                    bytes.extend([range.prefix_len(), 0, 0, 0]);
                }
            }
            Self::Solicitation { holdtime, generation } => {
                bytes.extend([SOLICITATION, 0, 0, 0]);
                bytes.extend(holdtime.to_be_bytes().into_iter().chain(generation.to_be_bytes()));
            }
            Self::Report(records) => {
                bytes.extend([REPORT, records.len() as u8, 0, 0]);
                for (order, group) in records {
                    bytes.extend([*order as u8, 0, 0, 0]);
                    bytes.extend(group.address().bytes());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{hex, igmp};

    #[track_caller]
    fn assert_layout(message: Message, bytes: &str) {
        let message = igmp::Message::Msnip(message);
        assert_eq!(message.encode(), hex(bytes));
        assert_eq!(igmp::Message::parse(&hex(bytes)), Ok(message));
    }

    #[test]
    fn a_group_map_matches_the_figure() {
        let ranges = vec!["232.0.0.0/8".parse().unwrap(), "239.1.0.0/16".parse().unwrap()];
        let bytes = "2302 ed81 00000079 e8000000 08000000 ef010000 10000000";
        assert_layout(Message::GroupMap { holdtime: 121, ranges }, bytes);
    }

    #[test]
    fn an_interest_solicitation_matches_the_figure() {
        let solicitation = Message::Solicitation { holdtime: 121, generation: 0xbeef };
        assert_layout(solicitation, "2400 1c97 0079 beef");
    }

    #[test]
    fn a_receiver_membership_report_matches_the_figure() {
        let records = vec![
            (Order::Transmit, "232.1.2.3".parse().unwrap()),
            (Order::Hold, "239.1.0.9".parse().unwrap()),
        ];
        assert_layout(Message::Report(records), "2502 feed 01000000 e8010203 02000000 ef010009");
    }
}
