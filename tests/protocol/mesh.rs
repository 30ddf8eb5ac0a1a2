//! Routers of a mesh on a network without delay, whose datagrams a story may copy or keep back.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use cbtd::config::{self, Config, Interface};
use cbtd::protocol::mesh::{Map, Mesh, MeshView, Reach, Settings};
use cbtd::protocol::{LinkSpec, LocalJoin, Router};
use cbtd::types::{IfId, Time};
use cbtd::wire::ip::{CBT, Packet};
use cbtd::wire::mesh::{
    Content, Envelope, Keys, Kind, Lane, Name, Path, PeerId, Rejection, SessionTable,
};

use crate::story::{GROUP, Message, Progress, TREE, seconds};

const STEP: Duration = Duration::from_millis(10);
const ANSWER: u8 = 0xb1;

fn endpoint(host: u8) -> SocketAddr {
    ([192, 0, 2, host], 2189).into()
}

fn settings(keys: &[char]) -> Settings {
    let lines: String =
        keys.iter().map(|digit| format!("{}\n", digit.to_string().repeat(64))).collect();
    Settings {
        name: Name::new("m"),
        port: 2189,
        keys: Keys::parse(&lines).unwrap(),
        limit: 16,
        is_transit: true,
    }
}

#[derive(Default)]
struct Network {
    now: Time,
    machines: BTreeMap<SocketAddr, Mesh>,
    boards: BTreeMap<SocketAddr, SessionTable>,
    /// A copy of every datagram comes from here, just before the datagram itself.
    copier: Option<SocketAddr>,
    /// The first byte of each datagram that was sent to the copier.
    copier_got: Vec<u8>,
    /// The machine whose firewall lets only replies in.
    firewalled: Option<SocketAddr>,
    /// Longer datagrams vanish.
    longest: Option<usize>,
}

impl Network {
    fn start(&mut self, at: SocketAddr, seed: u64, peers: &[SocketAddr]) {
        let mut mesh = Mesh::new(self.now, settings(&['1']), seed);
        mesh.set_addresses(vec![at.ip()], Vec::new());
        mesh.set_seeds(peers.iter().copied());
        self.machines.insert(at, mesh);
    }

    fn machine(&mut self, at: SocketAddr) -> &mut Mesh {
        self.machines.get_mut(&at).unwrap()
    }

    fn deliver(&mut self, from: SocketAddr, to: SocketAddr, datagram: &[u8]) {
        self.copier_got.extend((self.copier == Some(to)).then_some(datagram[0]));
        let fits = self.longest.is_none_or(|longest| datagram.len() <= longest);
        let Some(mesh) = self.machines.get_mut(&to).filter(|_| fits) else { return };
        let Envelope { kind, index, .. } = Envelope::parse(datagram).unwrap();
        if kind == Kind::Lane(Lane::Data) {
            if let Some(Some((_, session))) =
                self.boards.get(&to).and_then(|it| it.indexes.get(&index))
            {
                let _ = session.open(datagram, &mut Vec::new());
            }
            return;
        }
        for remote in self.copier.into_iter().chain([from]) {
            let outcome = mesh.handle_datagram(self.now, Path { remote, local: None }, datagram);
            if outcome == Err(Rejection::WrongKey) {
                mesh.note_rejected_sender(self.now, remote, Rejection::WrongKey);
            }
        }
    }

    fn run_for(&mut self, span: Duration) {
        for _ in 0..span.div_duration_f64(STEP) as u32 {
            self.now = self.now + STEP;
            for from in Vec::from_iter(self.machines.keys().copied()) {
                let mesh = self.machines.get_mut(&from).unwrap();
                mesh.handle_timeout(self.now);
                self.boards.extend(mesh.poll_session_table().map(|sessions| (from, sessions)));
                let (datagrams, dial_backs) = (mesh.poll_datagrams(), mesh.poll_dial_backs());
                for (path, datagram) in datagrams.into_iter().chain(mesh.poll_openers()) {
                    self.deliver(from, path.remote, &datagram);
                }
                for (path, datagram) in dial_backs {
                    if self.firewalled != Some(path.remote) {
                        self.deliver(SocketAddr::new(from.ip(), 40_000), path.remote, &datagram);
                    }
                }
            }
        }
    }

    fn view(&self, at: SocketAddr) -> MeshView {
        self.machines[&at].view(self.now, &[])
    }

    /// Whether each router reaches every other.
    fn is_whole(&self) -> bool {
        self.machines.keys().all(|at| {
            let routers = self.view(*at).routers.into_iter();
            routers.filter(|it| !matches!(it.reach, Reach::Lost(_))).count() == self.machines.len()
        })
    }

    fn is_core(&self, at: SocketAddr, asked: SocketAddr) -> bool {
        self.view(asked).routers.iter().any(|it| it.id == self.machines[&at].id() && it.is_core)
    }
}

#[test]
fn copies_that_always_come_first_get_an_answer_to_the_call_and_no_link() {
    let v6 = |host| SocketAddr::from(([0x2001, 0xdb8, 0, 0, 0, 0, 0, host], 2189));
    for [a, b, copier] in [[1, 2, 66].map(endpoint), [1, 2, 66].map(v6)] {
        let mut network = Network { copier: Some(copier), ..Network::default() };
        network.start(a, 1, &[]);
        network.start(b, 2, &[a]);
        network.run_for(seconds(20));
        assert!(network.is_whole());
        assert_eq!(network.copier_got, [ANSWER]);
    }
}

#[test]
fn a_core_behind_a_new_firewall_gives_up_the_role_and_gets_it_back_without() {
    let (mut network, [a, b, c]) = (Network::default(), [1, 2, 3].map(endpoint));
    network.start(a, 1, &[]);
    network.start(b, 2, &[]);
    network.start(c, 3, &[a, b]);
    for (firewalled, span) in [(None, 20), (Some(b), 10), (None, 31)] {
        network.firewalled = firewalled;
        network.run_for(seconds(span));
        assert!(network.is_whole() && network.is_core(a, c));
        assert_eq!(network.is_core(b, c), firewalled.is_none());
    }
}

#[test]
fn a_seed_is_called_again_when_its_router_has_moved_and_another_has_the_address() {
    let (mut network, [seed, caller, elsewhere]) = (Network::default(), [1, 2, 3].map(endpoint));
    network.start(seed, 1, &[]);
    network.start(caller, 2, &[seed]);
    network.run_for(seconds(2));
    let mut moved = network.machines.remove(&seed).unwrap();
    moved.set_addresses(vec![elsewhere.ip()], Vec::new());
    network.machines.insert(elsewhere, moved);
    network.run_for(seconds(2));
    assert!(network.is_whole());
    network.start(seed, 3, &[]);
    network.run_for(seconds(30));
    assert!(network.is_whole());
}

/// Two seeds of the random numbers that give one id.
fn colliding_seeds() -> [u64; 2] {
    let (mut seen, settings) = (BTreeMap::new(), settings(&['1']));
    let collides =
        |seed| Some([seen.insert(Mesh::new(Time::ZERO, settings.clone(), seed).id(), seed)?, seed]);
    (10..1_000_000).find_map(collides).unwrap()
}

#[test]
fn of_two_routers_with_one_id_one_draws_another_however_they_meet() {
    let ([first, second], [a, b, c, d]) = (colliding_seeds(), [1, 2, 3, 4].map(endpoint));
    // At first `a` has a link with `c`, and `b` with `d`.
    for (caller, callee) in [(a, b), (b, c), (c, b), (c, d)] {
        for seeds in [[first, second], [second, first]] {
            let mut network = Network::default();
            network.start(a, seeds[0], &[c]);
            network.start(b, seeds[1], &[d]);
            network.start(c, 1, &[]);
            network.start(d, 2, &[]);
            network.run_for(seconds(2));
            network.machine(caller).set_seeds([callee]);
            network.run_for(seconds(8));
            assert!(network.is_whole(), "{caller} has called {callee}");
        }
    }
}

#[test]
fn a_caller_that_tries_its_old_key_first_is_no_stranger_and_one_without_the_new_key_is() {
    for (keys, rejected_senders) in [(&['2', '1'][..], 0), (&['2'], 1)] {
        let (mut network, [a, b]) = (Network::default(), [1, 2].map(endpoint));
        network.start(a, 1, &[]);
        network.start(b, 2, &[a]);
        network.machine(b).set_settings(Time::ZERO, settings(keys));
        let look = |_| {
            network.run_for(STEP);
            network.view(a).rejected_senders.len()
        };
        assert_eq!((0..200).map(look).max(), Some(rejected_senders));
        assert_eq!(network.is_whole(), rejected_senders == 0);
    }
}

#[test]
fn large_data_fits_a_path_within_a_second_of_its_narrowing_in_silence() {
    let (mut network, [a, b]) = (Network::default(), [1, 2].map(endpoint));
    network.start(a, 1, &[]);
    network.start(b, 2, &[a]);
    network.run_for(seconds(1));
    let route = network.boards[&a].routes.values().next().unwrap().clone();
    for (longest, mtu) in [(1472, 1500), (1300, 1280)] {
        network.longest = Some(longest);
        for _ in 0..80 {
            let records = [(Content::Packet, &[0; 1400][..])].into_iter();
            route.session.pack((Lane::Data, 1472), records, &mut Vec::new(), Vec::clear);
            network.run_for(STEP);
        }
        assert_eq!(network.boards[&a].routes.values().next().unwrap().mtu, mtu);
    }
}

/// Every core that comes or goes makes a parent flush trees.
#[test]
fn a_peer_that_keeps_flushing_a_tree_is_not_suspected_of_other_timers() {
    let (mut now, [own, peer]) = (Time::ZERO, [1, 2].map(PeerId::new));
    let config = Config::for_mesh(config::Mesh::default(), []);
    let mut router: Router = Router::new(now, config.only(), 1);
    router.set_addresses(now, vec![own.address()]);
    let settings = Interface::of_mesh(Some([own, peer]), Vec::new());
    router.set_link(now, IfId(1), LinkSpec::of_peer("mesh:peer", &settings));
    router.set_mesh(
        now,
        &Map { cores: vec![peer], next_hops: [(peer, None)].into(), ..Map::default() },
    );
    let name = config::Pattern::literal("eth0").unwrap();
    let settings = Interface { kind: config::InterfaceType::Local, ..Interface::new(name) };
    let programs = LinkSpec::new("eth0".into(), [10, 0, 0, 1].into(), Vec::new(), 1500, settings);
    let local_joins = vec![LocalJoin { group: GROUP, is_any: true, sources: Vec::new() }];
    router.set_link(now, IfId(0), Some(LinkSpec { local_joins, ..programs }));

    let (source, destination) = (peer.address(), own.address());
    let ack: Message = Message::Ack { tree: TREE, originator: destination };
    let pulse = cbtd::wire::pulse::Pulse {
        serial: 1,
        introduction: Some(Default::default()),
        ..Default::default()
    };
    let payload = &<Message>::Pulse(pulse.into()).encode();
    router.handle_packet(
        now,
        IfId(1),
        &Packet { source, destination, protocol: CBT, ttl: 64, payload }.encode(),
    );
    for _ in 0..6 {
        for message in [ack.clone(), Message::Flush(vec![TREE])] {
            now = now + STEP * 20;
            let packet =
                Packet { source, destination, protocol: CBT, ttl: 64, payload: &message.encode() };
            router.handle_packet(now, IfId(1), &packet.encode());
            let is_on_tree = matches!(router.tree(TREE).unwrap().progress, Progress::OnTree { .. });
            assert_eq!(is_on_tree, message == ack);
        }
    }
    assert_eq!(Vec::from_iter(router.neighbors().map(|it| it.is_unsteady)), [false]);
}
