//! The parsers of mDNS, SSDP and WS-Discovery: no panic, and what has passed a filter passes it whole.

use cbtd::types::Time;
use cbtd::wire::discovery::{HostNames, Message, Protocol, Services};

use super::Choices;

const NAMES: [&[u8]; 6] = [
    b"\x04_ipp\x04_tcp\x05local\0",
    b"\x01p\x04_ipp\x04_tcp\x05local\0",
    b"\x01c\x05_rtsp\x04_tcp\x05local\0",
    b"\x09_services\x07_dns-sd\x04_udp\x05local\0",
    b"\x01p\x05local\0",
    b"\xc0\x0c",
];

fn dns(input: &mut Choices) -> Vec<u8> {
    let questions = input.list(0, |input| [input.pick(&NAMES), &[0, 12, 0, 1]].concat());
    let records = input.list(0, |input| {
        let (owner, target) = (input.pick(&NAMES), input.pick(&NAMES));
        let (kind, data) = input.pick(&[
            (1, vec![169, 254, 0, 1]),
            (1, vec![10, 0, 0, 1]),
            (12, target.to_vec()),
            (16, b"\x03a=b".to_vec()),
            (33, [&[0; 6], target].concat()),
            (47, [target, &[0, 1, 0x40]].concat()),
        ]);
        [owner, &[0, kind, 0x80, 1, 0, 0, 0, 120, 0, data.len() as u8], &data].concat()
    });
    let header = [
        0,
        0,
        input.pick(&[0, 0x84]),
        0,
        0,
        questions.len() as u8,
        0,
        records.len() as u8,
        0,
        0,
        0,
        0,
    ];
    [&header[..], &questions.concat(), &records.concat()].concat()
}

fn ssdp(input: &mut Choices) -> Vec<u8> {
    let start = input.pick(&["M-SEARCH * HTTP/1.1", "NOTIFY * HTTP/1.1", "HTTP/1.1 200 OK"]);
    let headers = [
        "ST: ssdp:all",
        "NT: urn:a:1",
        "st: urn:b",
        "NTS: ssdp:byebye",
        "LOCATION: http://[fe80::1%2]/",
    ];
    format!("{start}\r\n{}\r\n", input.list(0, |input| input.pick(&headers)).join("\r\n")).into()
}

fn wsd(input: &mut Choices) -> Vec<u8> {
    let action = input.pick(&["Probe", "Hello", "Bye", "ProbeMatches"]);
    let nesting = "<a>".repeat(input.pick(&[0, 0, 0, 2000]));
    format!("<E xmlns:w='w'><w:Action>a/{action}</w:Action>{nesting}<XAddrs>http://10.0.0.1/</XAddrs></E>").into()
}

/// Takes the input as a message of each protocol, and as the choices for one.
pub fn check(input: &[u8]) -> usize {
    let mut parsed = 0;
    for (protocol, build) in
        [Protocol::Mdns, Protocol::Ssdp, Protocol::Wsd].into_iter().zip([dns, ssdp, wsd])
    {
        let mut choices = Choices(input);
        let mut built = build(&mut choices);
        choices.damage(&mut built);
        parsed += [input, &built]
            .into_iter()
            .filter_map(|bytes| Message::parse(protocol, bytes))
            .map(check_message)
            .count();
    }
    parsed
}

fn check_message(message: Message) {
    let listed = ["_ipp._tcp", "urn:a", "wsd"];
    let (services, mut hosts) = (Services(listed.map(String::from).into()), HostNames::default());
    message.announced();
    let left = message
        .without_link_local()
        .and_then(|message| message.entering(&services, &hosts, Time::ZERO));
    let Some(left) = left.and_then(|message| message.leaving(&services, &mut hosts, Time::ZERO))
    else {
        return;
    };
    let Some(bytes) = left.payload() else { return };
    let again = Message::parse(left.protocol, &bytes).expect("what leaves can be parsed");
    for (kind, _) in again.announced() {
        let is_listed = |listed: &&str| kind.to_ascii_lowercase().starts_with(listed);
        assert!(listed.iter().any(is_listed) || kind == "_dns-sd._udp", "{kind} has passed");
    }
}
