//! Every parser of control packets: no panic, and what parses survives being encoded.

use std::time::Duration;

use cbtd::protocol::msnip::{Application, Host, HostTimers};
use cbtd::types::Time;
use cbtd::wire::ipv4::{CBT, HEADER, IGMP, Packet};
use cbtd::wire::{cbt, checksum, igmp};

use super::Choices;

/// Takes the input as a message, as an IP packet, and as the choices for a message.
pub fn check(input: &[u8]) -> usize {
    let mut message = input.to_vec();
    if message.len() >= 4 {
        checksum::fill(&mut message, 2);
    }
    let mut packet = input.to_vec();
    if packet.len() >= HEADER {
        let header = usize::from(packet[0] & 15) * 4;
        checksum::fill(&mut packet[..header.clamp(HEADER, input.len())], 10);
    }
    check_packet(&packet);
    let built = [false, true].map(|is_cbt| Choices(input).message(is_cbt));
    built.iter().chain([&message]).map(|message| check_message(message)).sum()
}

fn check_packet(bytes: &[u8]) {
    if let Ok(packet) = Packet::parse(bytes) {
        assert_eq!(Packet::parse(&packet.encode()), Ok(packet));
    }
    if let Some(decoded) = cbtd::decode::decode(bytes) {
        assert!(!decoded.to_string().contains(char::is_control));
    }
}

fn check_message(payload: &[u8]) -> usize {
    for protocol in [CBT, IGMP] {
        let (source, destination) = ([10, 0, 0, 1].into(), cbt::ALL_CBT_ROUTERS);
        check_packet(&Packet { source, destination, protocol, ttl: 1, payload }.encode());
    }
    let cbt = cbt::Message::parse(payload).inspect(|message| {
        assert_eq!(cbt::Message::parse(&message.encode()).as_ref(), Ok(message));
    });
    let igmp = igmp::Message::parse(payload).inspect(|message| {
        assert_eq!(igmp::Message::parse(&message.encode()).as_ref(), Ok(message));
        let mut host = Host::new(Time::ZERO, HostTimers::default(), 1);
        host.register(Application(1), Choices(&[]).group());
        host.handle_message(Time::ZERO, [10, 0, 0, 1].into(), message);
        host.handle_timeout(Time::ZERO + Duration::from_secs(100));
    });
    usize::from(cbt.is_ok()) + usize::from(igmp.is_ok())
}
