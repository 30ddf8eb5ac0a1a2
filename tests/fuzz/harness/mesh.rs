//! The mesh's parsers, and a router that a peer with the key tells anything at all.

use std::net::Ipv4Addr;
use std::time::Duration;

use cbtd::config::{self, Config, Interface};
use cbtd::forward::{Arrived, Decision, Header, Holes, Sequencer, Upcall, decide_labeled};
use cbtd::protocol::mesh::{Mesh, MeshEvent, Settings};
use cbtd::protocol::{LinkSpec, LocalJoin, Router};
use cbtd::types::{Channel, Group, IfId, Time};
use cbtd::wire::cbt::{Join, Message};
use cbtd::wire::ip::{CBT, Packet};
use cbtd::wire::mesh::{
    Assembler, Content, FlowMessage, FlowRequest, Initiation, Keys, Label, Lane, LinkUse,
    MeshMessage, MeshRecord, Motive, Name, Path, PeerId, Placement, Stage,
};

use super::Choices;

const LIMIT: usize = 6;
const GROUP: Group = Group::v4(Ipv4Addr::new(239, 1, 1, 1));
/// The link with the peer.
const PEER: IfId = IfId(1);

/// A router whose programs have joined [`GROUP`], and the part of its data plane that has state.
struct Member {
    router: Router,
    sequencer: Sequencer<Ipv4Addr, u32>,
}

impl Member {
    fn new(own: PeerId) -> Self {
        let mut router: Router =
            Router::new(Time::ZERO, Config::for_mesh(config::Mesh::default(), []).only(), 1);
        router.set_addresses(Time::ZERO, vec![own.address()]);
        let settings = Interface::of_mesh(Some([own, PeerId::new(1)]), Vec::new());
        router.set_link(Time::ZERO, PEER, LinkSpec::of_peer("mesh:b", &settings));
        let settings = Interface {
            kind: config::InterfaceType::Local,
            ..Interface::new(config::Pattern::literal("eth0").unwrap())
        };
        let programs =
            LinkSpec::new("eth0".into(), [10, 0, 0, 1].into(), Vec::new(), 1500, settings);
        let local_joins = vec![LocalJoin { group: GROUP, is_any: true, sources: Vec::new() }];
        router.set_link(Time::ZERO, IfId(0), Some(LinkSpec { local_joins, ..programs }));
        Self { router, sequencer: Sequencer::default() }
    }

    /// The peer sends a datagram with any label, and a join or an ack for that origin's tree.
    fn hear(&mut self, now: Time, own: PeerId, input: &mut Choices) {
        let (origin, stage) = (
            PeerId::new((input.byte() % 3).into()),
            input.pick(&[Stage::Shared, Stage::Moving, Stage::Moved]),
        );
        let label = Label::new(
            origin,
            stage,
            u32::from(input.byte()).wrapping_mul(input.pick(&[1, 1 << 24, u32::MAX])),
        );
        let header = Header { source: [10, 0, 0, 2].into(), group: GROUP, ttl: 9 };
        let decision = decide_labeled(self.router.table(), (PEER, label), &header);
        let upcalls = Upcall::for_labeled(self.router.table(), (PEER, label), &header, &decision);
        if let Decision::Mesh(spread) = &decision {
            assert!(!spread.outputs.contains(&PEER) && !spread.shared.contains(&PEER));
            let (copy, mut ready) = (
                Arrived {
                    channel: header.channel(),
                    link: PEER,
                    label,
                    holes: Holes::default(),
                    spread,
                },
                Vec::new(),
            );
            if !self.sequencer.admit(now, &copy, 1) {
                self.sequencer.offer(now, &copy, (1, || label.number), &mut ready);
            }
            self.sequencer.expire(now, &mut ready);
            assert!(self.sequencer.deadline() > now);
        }
        upcalls.for_each(|upcall| self.router.handle_upcall(now, upcall));
        let (source, target) = (PeerId::new(1).address(), origin.address());
        let tree = cbtd::types::TreeKey::Channel(Channel { source: target, group: GROUP });
        let message: Message = match input.flag() {
            true => Message::Ack { tree, originator: own.address() },
            false => Message::Join(Join { tree, target, originator: source }),
        };
        let packet = Packet {
            source,
            destination: own.address(),
            protocol: CBT,
            ttl: 64,
            payload: &message.encode(),
        };
        self.router.handle_packet(now, PEER, &packet.encode());
    }

    fn follow(&mut self, now: Time, mesh: &mut Mesh) {
        while let Some(event) = mesh.poll_event() {
            match event {
                MeshEvent::Map(map) => self.router.set_mesh(now, &map),
                MeshEvent::Flow(from, message) => {
                    self.router.handle_flow_message(now, mesh, from, &message)
                }
                _ => {}
            }
        }
        self.router.handle_timeout(now);
        self.router.follow_mesh(now, mesh);
        assert!(self.router.mesh_deadline() > now, "the router would spin");
        while self.router.poll_transmit().is_some() {}
    }
}

/// Takes the input as a datagram, as records, as a note, and as the choices for a peer's deeds.
pub fn check(input: &[u8]) -> usize {
    super::link::check(input);
    let _ = Assembler::default().read(input, |_, body| assert!(body.len() <= u16::MAX.into()));
    if let Ok(note) = MeshMessage::parse(input) {
        assert_eq!(MeshMessage::parse(&note.encode()), Ok(note));
    }
    let _ = Keys::parse(&String::from_utf8_lossy(input));
    let keys = Keys::parse(&"7".repeat(64)).unwrap();
    assert!(Initiation::open(&keys, input).is_err(), "a stranger's call was taken");

    // In plaintext, the input reaches all that lies behind the cipher.
    let settings = Settings {
        name: Name::new("a"),
        port: 2189,
        keys: Keys::default(),
        limit: LIMIT,
        is_transit: true,
    };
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
    let (own, mut member) = (mesh.id(), Member::new(mesh.id()));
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
        member.hear(now, own, &mut input);
        member.follow(now, &mut mesh);
        assert!(mesh.poll_datagrams().iter().all(|(_, one)| one.len() <= 1472));
        assert!(mesh.view(now, &[]).routers.len() <= LIMIT);
    }
    taken
}

fn note(input: &mut Choices, own: PeerId, paths: &[Path]) -> MeshMessage {
    let ids: Vec<_> = (1..10).map(PeerId::new).chain([own, own, PeerId::new(1)]).collect();
    let number = u32::from(input.byte());
    let span = Duration::from_micros(u64::from(number) << 16);
    match input.byte() % 12 {
        8 => input.pick(&[
            MeshMessage::Punch,
            MeshMessage::Measure(ids[1]),
            MeshMessage::Measured(ids[1], Some(span)),
        ]),
        9 | 10 => {
            let placement = Placement {
                parent: input.pick(&ids),
                motive: input.pick(&[Motive::Site, Motive::FanOut, Motive::NoLink]),
                upstream: span,
                hop: span,
            };
            let requests = [
                FlowRequest::Prune,
                FlowRequest::Reminder,
                FlowRequest::Release,
                FlowRequest::Redirect(placement),
                FlowRequest::Relaying,
                FlowRequest::Listening,
                FlowRequest::Detoured(input.pick(&ids)),
            ];
            let tree = Channel { source: input.pick(&ids).addresses()[0], group: GROUP.any() };
            let message = MeshMessage::Flow(FlowMessage { tree, request: input.pick(&requests) });
            match input.flag() {
                true => MeshMessage::Routed {
                    from: input.pick(&ids),
                    to: input.pick(&ids),
                    hops_left: input.byte(),
                    message: message.into(),
                },
                false => message,
            }
        }
        0 => MeshMessage::Keepalive {
            wish: input.pick(&LinkUse::ALL),
            echo: input.pick(&LinkUse::ALL),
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
                is_transit: input.flag(),
                groups: input.list(0, |input| {
                    input.pick(&["239.0.0.0/8", "0.0.0.0/0", "ff05::/16"]).parse().unwrap()
                }),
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
