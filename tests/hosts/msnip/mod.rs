//! Channels and MSNIP, with real routers, the `cbtd::msnip` API and the commands on top of it.

mod api;
mod channels;
mod commands;
mod senders;

use std::net::{Ipv4Addr, SocketAddrV4};

use cbtd::msnip::{Client, Event};

use crate::support::{Node, PATIENCE, Receiver, SILENCE};

const CHANNEL: &str = "232.1.1.1:5000";
const GROUP: &str = "239.1.1.1:5000";

const GROUP_MAP: u8 = 0x23;
const SOLICITATION: u8 = 0x24;
const REPORT: u8 = 0x25;

fn address(group: &str) -> Ipv4Addr {
    *group.parse::<SocketAddrV4>().expect("GROUP:PORT").ip()
}

/// Joins a group, or the channel of `source` if it is in 232.0.0.0/8.
fn listen(host: &Node, group: &str, source: &Node) -> Receiver {
    if group.starts_with("232.") {
        host.source_receiver("eth0", group, &[source.address("eth0")])
    } else {
        host.receiver("eth0", group)
    }
}

/// A client on `eth0` that has registered these groups.
fn client(host: &Node, groups: &[&str]) -> Client {
    let client = host.run(|| Client::open("eth0")).unwrap();
    groups.iter().for_each(|group| client.register(address(group)).unwrap());
    client
}

/// Fails unless exactly these events come, in any order.
#[track_caller]
fn expect(client: &Client, events: impl IntoIterator<Item = Event>) {
    let mut expected = Vec::from_iter(events);
    let next = || client.next_event(PATIENCE).unwrap();
    let mut got: Vec<_> = std::iter::from_fn(next).take(expected.len()).collect();
    got.extend(client.next_event(SILENCE).unwrap());
    [&mut got, &mut expected].into_iter().for_each(|events| events.sort());
    assert_eq!(got, expected);
}
