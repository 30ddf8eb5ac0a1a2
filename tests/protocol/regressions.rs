//! Rare meetings of faults and settings, each in the smallest network that has it.

mod strays;
mod verdicts;

use std::net::{Ipv4Addr, Ipv6Addr};

use cbtd::config::{self, Config, Interface};
use cbtd::forward::{Arrival, Decision, DropReason, DropSample, Header, decide};
use cbtd::protocol::mesh::Map;
use cbtd::protocol::{LinkSpec, LocalJoin, RouteTable, Router};
use cbtd::sim::{Kernel, NextHops};
use cbtd::types::{IfId, Time, border_group};
use cbtd::wire::extension::{Role, TreeList};
use cbtd::wire::ip::{CBT, Packet};
use cbtd::wire::mesh::PeerId;

use crate::story::*;

/// The address that Docker gives every machine.
const DOCKER: Ipv4Addr = Ipv4Addr::new(172, 17, 0, 1);

/// Starts the routers, and lets their elections end.
fn started(plan: Plan) -> Story {
    let mut story = Story::cold(plan);
    story.run_for(seconds(20));
    story
}

fn configure(plan: &mut Plan, router: RouterId, link: SegmentId, setting: &str) {
    let port = plan.port(router, link);
    plan.ports[port].settings.push(setting.into());
}

#[test]
fn an_ack_and_a_flush_do_not_chase_each_other_round_a_loop() {
    // r2's joins go to the LAN's DR r1, whose own way leads over a second link to r2.
    let mut plan = routers(3);
    plan.link(Shared, &[1, 0, 2]);
    let second = plan.link(Shared, &[2, 1]);
    plan.ports[0].cost = 9;
    let [sender, members @ ..] = [0, 1, 2].map(|router| behind(&mut plan, router));
    let mut story = Story::new(plan);
    members.into_iter().for_each(|member| story.join(member));
    story.talk();
    story.forge(
        second,
        2,
        1,
        true,
        &Message::Ack { tree: TREE, originator: story.address(1, second) },
    );
    story.forge(second, 2, 1, true, &Message::Flush(vec![TREE]));
    story.run_for(seconds(1));
    let flushes = story.talk().iter().filter(|line| line.contains("flush")).count();
    assert!(flushes < 10, "{flushes} flushes");
    story.settles();
    assert_eq!(members.map(|member| story.copies(sender, member)), [1, 1]);
}

#[test]
fn an_ack_is_ignored_while_the_join_is_held_back_after_a_flush() {
    let mut story = Story::new(in_a_row(routers(3)));
    story.join(1);
    story.join(2);
    // The second flush in quick succession holds r1's join back.
    let flush = Message::Flush(vec![TREE]);
    story.forge(0, 0, 1, true, &flush);
    story.run_for(MOMENT);
    story.forge(0, 0, 1, true, &flush);
    story.forge(0, 0, 1, true, &Message::Ack { tree: TREE, originator: story.address(1, 0) });
    assert_eq!(story.parent(1), None);
    story.run_for(MOMENT);
    assert_eq!((story.parent(1), story.copies(0, 2)), (Some(0), 1));
}

#[test]
fn a_join_for_a_neighbour_is_left_to_it_by_a_router_that_has_the_same_address() {
    // r1 has no address on the LAN, so it speaks from Docker's, which r2 has too.
    let mut plan = routers(4);
    let lan = plan.link(Shared, &[1, 2, 3]);
    plan.link(Shared, &[0, 1]);
    plan.link(Shared, &[0, 2]);
    plan.ports[0].addresses.clear();
    (1..3).for_each(|router| plan.routers[router].decoy = Some(DOCKER));
    let mut story = started(plan);
    let (source, payload) = (story.address(3, lan), &story.join_from(3).encode());
    let join = Packet { source, destination: DOCKER, protocol: CBT, ttl: 1, payload }.encode();
    story.inject(lan, 2, &join);
    story.inject(lan, 1, &join);
    story.run_for(MOMENT);
    assert_eq!((story.parent(1), story.talk().contains(&"r2 ack all".into())), (Some(0), false));
}

#[test]
fn lost_ip_in_ip_is_found_although_that_of_a_router_with_the_same_address_arrives() {
    let mut plan = routers(4);
    for pair in [[0, 1], [0, 2], [2, 3]] {
        plan.link(Shared, &pair);
    }
    plan.routers[2].kernel = Kernel::Filters;
    [1, 3].into_iter().for_each(|router| plan.routers[router].decoy = Some(DOCKER));
    let [member, heard, filtered] = [0, 1, 3].map(|router| behind(&mut plan, router));
    let mut story = started(plan);
    story.join(member);
    let mut send_for_a_second = |sender| {
        for _ in 0..10 {
            story.copies(sender, member);
            story.run_for(seconds(1) / 10);
        }
        story.copies(sender, member)
    };
    assert_eq!([send_for_a_second(heard), send_for_a_second(filtered)], [1, 1]);
}

#[test]
fn the_borders_election_has_one_root_where_no_range_covers_its_group() {
    // The border r1 is beside the core, and the border r2 behind r3.
    let mut plan = Plan::new(Profile::Fast, 4);
    plan.configure_all(&format!(
        "cores: {{groups: 239.1.0.0/16, address: {}}}",
        <Plan>::loopback(0)
    ));
    let [_, _, link] = [[0, 1], [0, 3], [3, 2]].map(|pair| plan.link(Shared, &pair));
    let outside = plan.link(Outside, &[1, 2]);
    for border in [1, 2] {
        plan.routers[border].settings += &format!("border: {{upstream: s{outside}}}");
    }
    let mut story = Story::cold(plan);
    let tree = TreeKey::Group(border_group());
    story.lose(move |frame| {
        frame.segment == link
            && matches!(frame.cbt(), Some(Message::Join(join)) if join.tree == tree)
    });
    story.run_for(seconds(2));
    // An old join makes r3 a root, and r2 takes its ack.
    let stale = Join { tree, target: <Plan>::loopback(3), originator: <Plan>::loopback(2) };
    story.forge(link, 2, 3, true, &Message::Join(stale));
    story.run_for(MOMENT);
    story.lose(|_| false);
    let is_root = |story: &Story, router| {
        matches!(story.router(router).unwrap().tree(tree).unwrap().progress, Progress::Root(_))
    };
    assert!(is_root(&story, 0) && is_root(&story, 3));
    story.run_for(seconds(10));
    let is_designated = |id: &RouterId| story.router(*id).unwrap().border().unwrap().is_designated;
    assert_eq!((is_root(&story, 3), (1..3).filter(is_designated).count()), (false, 1));
}

/// Whether r1 takes r0 for the BSR at every look in a span.
fn keeps_its_bsr(story: &mut Story, span: std::time::Duration) -> bool {
    (0..200).all(|_| {
        story.run_for(span / 200);
        let bsr = story.router(1).unwrap().bootstrap().bsr;
        bsr.and_then(|bsr| story.plan.owner(bsr.address)) == Some(0)
    })
}

#[test]
fn a_router_behind_a_tunnel_keeps_a_bsr_that_it_has_no_route_to() {
    let mut plan = Plan::new(Profile::Rfc, 2);
    plan.link(Tunnel, &[0, 1]);
    plan.routers[1].settings += "bootstrap: {}";
    let mut story = started(plan);
    story.with_router(1, |router, now| router.set_routes(now, RouteTable::default()));
    assert!(keeps_its_bsr(&mut story, seconds(600)));
}

#[test]
fn a_fast_router_keeps_a_slow_bsr_that_knows_no_core() {
    let mut plan = in_a_row(Plan::new(Profile::Rfc, 2));
    plan.routers[0].settings += "bootstrap: {candidate_bsr: {}}";
    plan.routers[1].settings += "bootstrap: {}";
    plan.routers[1].timers = Some("{profile: fast}".into());
    let mut story = started(plan);
    story.run_for(seconds(120));
    assert!(keeps_its_bsr(&mut story, seconds(200)));
}

/// IPv6 routers without links, with router 0 as the core, and a group of that core.
fn ipv6_routers(count: usize) -> (Plan<Ipv6Addr>, Group<Ipv6Addr>) {
    let (mut plan, core) = (Plan::new(Profile::Rfc, count), Plan::<Ipv6Addr>::loopback(0));
    plan.configure_all(&format!("cores: {{groups: 'ff05::/16', address: '{core}'}}"));
    (plan, "ff05::1:1".parse().unwrap())
}

fn progress_of(
    world: &World<Ipv6Addr>,
    router: RouterId,
    group: Group<Ipv6Addr>,
) -> Option<Progress<Ipv6Addr>> {
    Some(world.router(router)?.tree(TreeKey::Group(group))?.progress)
}

#[test]
fn a_childs_join_is_no_sign_of_a_cycle_where_link_local_addresses_repeat() {
    // r1 and r2 each have fe80::2 on the link to their parent.
    let (mut plan, group) = ipv6_routers(3);
    plan.link(Shared, &[0, 1]);
    plan.link(Shared, &[1, 2]);
    let link = plan.link(HostsOnly, &[2]);
    let member = plan.host(link);
    let mut world = World::new(plan, 1, false);
    world.apply(Action::Membership(member, TreeKey::Group(group), true));
    world.run_for(seconds(20));
    assert!(matches!(progress_of(&world, 2, group), Some(Progress::OnTree { .. })));
    // A packet that seems to loop makes each send a join up to the core.
    let (before, source) = (world.changed_at, world.plan.hosts[member].address);
    let (reason, interface) = (DropReason::Looped, Some(IfId(0)));
    let sample = DropSample { reason, interface, source, group, mac: None };
    (1..3)
        .for_each(|id| world.with_router(id, |router, now| router.handle_drop_sample(now, sample)));
    world.run_for(seconds(1));
    assert_eq!(world.changed_at, before);
}

#[test]
fn a_router_with_only_link_local_addresses_joins_for_its_sender() {
    let (mut plan, group) = ipv6_routers(2);
    plan.link(Shared, &[0, 1]);
    let link = plan.link(HostsOnly, &[1]);
    let sender = plan.host(link);
    plan.ports[1..].iter_mut().for_each(|port| port.addresses.clear());
    plan.hides_loopbacks = true;
    let mut world = World::new(plan, 1, false);
    world.with_router(1, |router, now| router.set_addresses(now, Vec::new()));
    for _ in 0..20 {
        world.run_for(seconds(1));
        world.probe(sender, group).unwrap();
    }
    assert!(matches!(progress_of(&world, 1, group), Some(Progress::OnTree { .. })));
}

#[test]
fn an_ipv6_border_whose_only_link_inside_is_a_tunnel_is_elected() {
    let (mut plan, _) = ipv6_routers(2);
    plan.link(Tunnel, &[0, 1]);
    let outside = plan.link(Outside, &[1]);
    plan.routers[1].settings += &format!("border: {{upstream: s{outside}}}");
    plan.hides_loopbacks = true;
    let mut world = World::new(plan, 1, false);
    world.run_for(seconds(20));
    assert!(world.router(1).unwrap().border().unwrap().is_designated);
}

const RELAY: &str = "relay: [239.1.0.0/24]";

#[test]
fn a_routed_packet_is_not_relayed_because_a_route_without_a_next_hop_covers_its_source() {
    let mut plan = routers(2);
    let (transit, listed) = (plan.link(Shared, &[1, 0]), plan.link(HostsOnly, &[1]));
    plan.segments[transit].next_hops = NextHops::Unnamed;
    // r0 offers the two subnets as one prefix, so r1 cannot tell that its route to either leads to r0.
    let [sender, _, member] = [0, 0, 1].map(|router| behind(&mut plan, router));
    for (router, link) in [(0, transit), (1, transit), (1, listed)] {
        configure(&mut plan, router, link, RELAY);
    }
    let mut story = started(plan);
    story.join(member);
    assert_eq!(story.probe(sender, GROUP).unwrap().relayed, [].into());
    assert_eq!(story.copies(sender, member), 1);
}

#[test]
fn a_link_without_addresses_relays_for_the_hosts_that_a_route_leads_to() {
    let mut plan = routers(2);
    let (bare, listed) = (plan.link(Shared, &[0, 1]), plan.link(HostsOnly, &[0]));
    plan.ports[..2].iter_mut().for_each(|port| port.addresses.clear());
    let sender = plan.host(bare);
    for (router, link) in [(0, bare), (1, bare), (0, listed)] {
        configure(&mut plan, router, link, RELAY);
    }
    assert_eq!(started(plan).probe(sender, GROUP).unwrap().relayed, [(listed, 1)].into());
}

/// One router of a mesh, with the id 9. Its link `n` leads to peer `n`, and peer 1 is the core.
struct Machine {
    router: Router,
    now: Time,
}

impl Machine {
    const OWN: u32 = 9;

    /// Its programs, on link 0, have these joins. The core lies behind peer 2.
    fn new(local_joins: Vec<LocalJoin>) -> Self {
        let (now, own) = (Time::ZERO, PeerId::new(Self::OWN));
        let config = Config::for_mesh(config::Mesh::default(), []);
        let mut router: Router = Router::new(now, config.only(), 1);
        router.set_addresses(now, vec![own.address()]);
        let name = config::Pattern::literal("eth0").unwrap();
        let settings = Interface { kind: config::InterfaceType::Local, ..Interface::new(name) };
        let programs = LinkSpec::new("eth0".into(), [10, 0, 0, 1].into(), vec![], 1500, settings);
        router.set_link(now, IfId(0), Some(LinkSpec { local_joins, ..programs }));
        let mut machine = Self { router, now };
        [2, 3].into_iter().for_each(|peer| machine.link_with(peer));
        let [core, next_hop] = [1, 2].map(PeerId::new);
        let map =
            Map { cores: vec![core], next_hops: [(core, Some(next_hop))].into(), ..Map::default() };
        machine.router.set_mesh(now, &map);
        machine
    }

    fn link_with(&mut self, peer: u16) {
        let settings =
            Interface::of_mesh(Some([Self::OWN, peer.into()].map(PeerId::new)), Vec::new());
        self.router.set_link(
            self.now,
            IfId(peer),
            LinkSpec::of_peer(&format!("mesh:{peer}"), &settings),
        );
    }

    fn hear(&mut self, peer: u16, message: &Message) {
        let [source, destination]: [Ipv4Addr; 2] =
            [peer.into(), Self::OWN].map(|id| PeerId::new(id).address());
        let packet =
            Packet { source, destination, protocol: CBT, ttl: 64, payload: &message.encode() };
        self.router.handle_packet(self.now, IfId(peer), &packet.encode());
    }

    fn hear_ack(&mut self, peer: u16) {
        self.hear(peer, &Message::Ack { tree: TREE, originator: PeerId::new(Self::OWN).address() });
    }

    /// Lets a moment pass, and returns the links on which it has sent a quit since the last call.
    fn quits(&mut self) -> Vec<IfId> {
        self.now = self.now + MOMENT;
        self.router.handle_timeout(self.now);
        let sent = std::iter::from_fn(|| self.router.poll_transmit());
        sent.filter_map(|transmit| {
            let message = <Message>::parse(<Packet>::parse(&transmit.packet).ok()?.payload);
            transmit.interface.filter(|_| matches!(message, Ok(Message::Quit { .. })))
        })
        .collect()
    }

    fn takes_data_from(&self, peer: u16) -> bool {
        let header = Header { source: [10, 0, 0, 2].into(), group: GROUP, ttl: 64 };
        let decision = decide(self.router.table(), Arrival::Native(IfId(peer)), &header);
        matches!(decision, Decision::Replicate(_))
    }
}

#[test]
fn a_flush_that_crosses_a_join_in_a_mesh_leaves_no_branch() {
    let mut machine = Machine::new(Vec::new());
    let [target, originator] = [1, 3].map(|id| PeerId::new(id).address());
    machine.hear(3, &Message::Join(Join { tree: TREE, target, originator }));
    // The first flush makes it repeat its join, and the second crosses that.
    let flush = Message::Flush(vec![TREE]);
    machine.hear(2, &flush);
    machine.hear_ack(2);
    machine.hear(2, &flush);
    assert_eq!(machine.quits(), []);
    machine.hear_ack(2);
    let list = TreeList { role: Role::Parent, trees: vec![(TREE, target)] };
    machine.hear(2, &Message::TreeList(list.into()));
    assert_eq!(machine.quits(), [IfId(2)]);
}

#[test]
fn a_member_loses_nothing_when_a_mesh_gets_a_shorter_way() {
    let mut machine = Machine::new(vec![LocalJoin { group: GROUP, is_any: true, sources: vec![] }]);
    machine.hear_ack(2);
    assert!(machine.takes_data_from(2));
    machine.link_with(1);
    assert_eq!((machine.quits(), machine.takes_data_from(2)), (vec![], true));
    machine.hear_ack(1);
    assert_eq!((machine.quits(), machine.takes_data_from(1)), (vec![IfId(2)], true));
}
