//! The mesh's parsers, and a router that a peer with the key tells anything at all.

use std::time::Duration;

use cbtd::protocol::mesh::{Mesh, Settings};
use cbtd::types::Time;
use cbtd::wire::mesh::{
    Assembler, Content, Initiation, Keys, Lane, MeshMessage, MeshRecord, Name, Path, PeerId,
};

use super::Choices;

const LIMIT: usize = 6;

/// Takes the input as a datagram, as records, as a note, and as the choices for a peer's deeds.
pub fn check(input: &[u8]) -> usize {
    let _ = Assembler::default().read(input, |_, body| assert!(body.len() <= u16::MAX.into()));
    if let Ok(note) = MeshMessage::parse(input) {
        assert_eq!(MeshMessage::parse(&note.encode()), Ok(note));
    }
    let _ = Keys::parse(&String::from_utf8_lossy(input));
    let keys = Keys::parse(&"7".repeat(64)).unwrap();
    assert!(Initiation::open(&keys, input).is_err(), "a stranger's call was taken");

    // In plaintext, the input reaches all that lies behind the cipher.
    let settings =
        Settings { name: Name::new("a"), port: 2189, keys: Keys::default(), limit: LIMIT };
    let (mut now, mut input) = (Time::ZERO, Choices(input));
    let mut mesh = Mesh::new(now, settings, 1);
    let paths = ["192.0.2.1:2189", "192.0.2.1:7", "[2001:db8::1]:2189"]
        .map(|one| Path { remote: one.parse().unwrap(), local: None });
    let call = Initiation {
        index: 1,
        initiator: PeerId::new(1),
        responder: None,
        timestamp: 1,
        to: paths[0].remote,
        name: Name::new("b"),
    };
    let (mut calling, datagram) = call.initiate(None).unwrap();
    mesh.handle_datagram(now, paths[0], &datagram).unwrap();
    let answer = calling.read(&mesh.poll_datagrams()[0].1).unwrap();
    let (session, mut taken) = (calling.finish(&answer).unwrap(), 0);
    while !input.is_empty() {
        let mut note = note(&mut input, mesh.id(), &paths).encode();
        input.damage(&mut note);
        let mut datagrams = vec![];
        let (size, records) = (
            input.pick(&[1472, 60]),
            [(input.pick(&[Content::Control, Content::Control, Content::Packet]), &note[..])],
        );
        session.pack((Lane::Control, size), records.into_iter(), &mut vec![], |one| {
            datagrams.push(std::mem::take(one))
        });
        datagrams.extend((input.byte() % 8 == 7).then(|| datagram.clone()));
        for mut datagram in datagrams {
            input.damage(&mut datagram);
            taken += usize::from(mesh.handle_datagram(now, input.pick(&paths), &datagram).is_ok());
        }
        now = now + Duration::from_millis(input.pick(&[0, 20, 250, 250, 6000]));
        mesh.handle_timeout(now);
        assert!(mesh.poll_timeout() > now, "it would spin");
        assert!(mesh.poll_datagrams().iter().all(|(_, one)| one.len() <= 1472));
        while mesh.poll_event().is_some() {}
        assert!(mesh.view(now, &[]).routers.len() <= LIMIT);
    }
    taken
}

fn note(input: &mut Choices, own: PeerId, paths: &[Path]) -> MeshMessage {
    let ids: Vec<_> = (1..10).map(PeerId::new).chain([own, own, PeerId::new(1)]).collect();
    let number = u32::from(input.byte());
    match input.byte() % 8 {
        0 => MeshMessage::Keepalive {
            wants_reply: input.flag(),
            digest: number,
            to: input.pick(paths).remote,
        },
        1 => MeshMessage::Probe(number),
        2 => MeshMessage::Echo(input.pick(&[1500, 576, 1 << 31])),
        3 => MeshMessage::Summary(input.list(0, |input| (input.pick(&ids), input.byte().into()))),
        4 if number < 8 => input.pick(&[MeshMessage::Bye, MeshMessage::IdTaken]),
        4 if number < 128 => {
            input.pick(&[MeshMessage::DialBack, MeshMessage::DialBackRequest(number as u16)])
        }
        _ => {
            let mut links = input.list(0, |input| input.pick(&ids));
            links.sort_unstable();
            MeshMessage::Record(Box::new(MeshRecord {
                id: input.pick(&ids),
                serial: input.pick(&[number, u32::MAX]),
                accepts_inbound: input.flag(),
                name: Name::new(input.pick(&["a", "b", ""])),
                port: input.word(),
                public: input.list(0, |input| input.pick(paths).remote),
                addresses: input.list(0, |input| input.pick(paths).remote.ip()),
                prefixes: input.list(0, |input| {
                    input.pick(&["0.0.0.0/0", "240.0.0.1/32", "::/0"]).parse().unwrap()
                }),
                links,
            }))
        }
    }
}
