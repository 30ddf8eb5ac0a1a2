//! One router, under any sequence of messages, link changes, reroutes, reloads and waits.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;
use std::time::Duration;

use cbtd::config::Config;
use cbtd::forward::{Arrival, Decision, DropReason, DropSample, Header, Upcall, decide};
use cbtd::protocol::{LinkSpec, Route, RouteTable, Router};
use cbtd::types::{Family, IfId, Net, Time};
use cbtd::wire::cbt::{ALL_CBT_ROUTERS, border_group};
use cbtd::wire::ip::{CBT, IGMP, IPIP, PIM, Packet};
use cbtd::wire::{Malformed, cbt, dvmrp, igmp, mtrace, pim};

use super::Choices;
use super::messages::{lift, prefix};

const LINKS: u8 = 5;

const LOOPBACK: [u8; 4] = [10, 255, 0, 5];

fn mtu<A: Family>() -> u32 {
    A::either(576, 1280)
}

/// What a station with this address speaks from.
fn on_link<A: Family>(address: A) -> A {
    A::either(address, A::made_up((address.bits() as u8).into()))
}

static CONFIGS: LazyLock<Vec<Config<IpAddr>>> = LazyLock::new(|| {
    let tunnel = "{name: eth3, type: tunnel, local: 10.0.3.5, remote: 10.0.3.9}";
    let cores = "cores: [{groups: 239.1.0.0/16, address: 10.255.0.1}, \
                 {groups: 239.0.0.0/8, address: 10.255.0.5}, \
                 {groups: 'ff05::/16', address: '2001:db8::aff:5'}]";
    let limits = "limits: {groups: 2, memberships: 2, sources: 2, pending_joins: 1, neighbors: 1, \
                  msnip_hosts: 1, interest_subscribers: 1, bootstrap_set: 2}";
    let rps = "rps: {groups: 239.0.0.0/8, address: 10.0.0.9}";
    let variants = [
        ("{name: eth2, hosts_only: true}", cores),
        (
            "{name: eth1, boundary: [239.2.0.0/16, admin], static_groups: 239.1.1.1}",
            "ssm_ranges: []",
        ),
        ("{name: eth0, preference: 1, igmp: {version: 2}}", "border: {upstream: eth4}"),
        ("{name: eth1, igmp: {fast_leave: true}}", &format!("border: {{upstream: eth2}}\n{cores}")),
        ("{name: eth4}", limits),
        (
            "{name: eth4}",
            &format!("border: {{upstream: eth0, protocol: pim, designated: true, {rps}}}\n{cores}"),
        ),
        (
            "{name: eth4}",
            &format!("border: {{upstream: eth0, protocol: dvmrp, designated: true}}\n{cores}"),
        ),
    ];
    let config = |(interface, rest)| {
        let common = "timers: {profile: fast, pulse_interval: 100ms}\nmsnip: {ranges: 224.0.0.0/4}";
        let text =
            format!("interfaces: [{interface}, {tunnel}, {{name: 'eth*'}}]\n{common}\n{rest}");
        Config::parse(&text).unwrap()
    };
    variants.map(config).into()
});

/// What the daemon does around a router.
struct Driver<'a, A: Family> {
    router: &'a mut Router<A>,
    now: Time,
    /// The last byte of each link's address, while it is up.
    links: [Option<u8>; LINKS as usize],
}

impl<'a, A: Family> Driver<'a, A> {
    fn start(router: &'a mut Router<A>) -> Self {
        let mut driver = Self { router, now: Time::ZERO, links: [Some(5); _] };
        driver.router.set_loopback_addresses(Time::ZERO, vec![lift(LOOPBACK)]);
        driver.set_links();
        driver.set_routes(&mut Choices(&[]));
        driver
    }

    fn set_links(&mut self) {
        let address = |link, own: Option<u8>| Some(lift::<A>([10, 0, link, own?]));
        let addresses = (0..).zip(self.links).filter_map(|(link, own)| address(link, own));
        self.router.set_addresses(self.now, addresses.chain([lift(LOOPBACK)]).collect());
        for (link, own) in (0..).zip(self.links) {
            let name = format!("eth{link}");
            let spec = address(link, own).zip(self.router.config().interface(&name));
            let spec = spec.map(|(address, settings)| {
                let subnet = prefix(address, 24);
                let subnets = settings.remote.is_none().then_some(subnet).into_iter().collect();
                let addresses =
                    A::IS_V6.then(|| on_link(address)).into_iter().chain([address]).collect();
                LinkSpec {
                    local_joins: Vec::new(),
                    addresses,
                    ..LinkSpec::new(name, address, subnets, mtu::<A>(), settings)
                }
            });
            self.router.set_link(self.now, IfId(link.into()), spec);
        }
    }

    fn set_routes(&mut self, input: &mut Choices) {
        let mut table = RouteTable::default();
        let over = |link: u8, gateway| Route { interface: Some(IfId(link.into())), gateway };
        for link in 0..LINKS {
            table.add(prefix(lift([10, 0, link, 0]), 24), over(link, None));
        }
        let link = input.byte() % (LINKS + 1);
        table.add(Net::default(), over(link, Some(on_link(input.station::<A>(link)).ip())));
        self.router.set_routes(self.now, table);
    }

    fn receive(&mut self, input: &mut Choices, protocol: u8) {
        let link = input.byte() % LINKS;
        let own = on_link(lift::<A>([10, 0, link, 5]));
        let others = [border_group().address(), lift(LOOPBACK), lift([10, 255, 0, 9])];
        let destination =
            input.pick(&[&[ALL_CBT_ROUTERS.get(), own].repeat(2), &others[..]].concat());
        let source =
            if input.byte() % 8 == 7 { input.address() } else { on_link(input.station(link)) };
        let (ttl, payload) = (input.pick(&[1, 64]), &input.message::<A>(protocol == CBT));
        let packet = Packet { source, destination, protocol, ttl, payload }.encode();
        self.router.handle_packet(self.now, IfId(link.into()), &packet);
    }

    /// A message on link 0, which is the upstream where there is PIM or DVMRP.
    fn receive_from_outside(&mut self, input: &mut Choices) {
        let (own, source) = (on_link(lift::<A>([10, 0, 0, 5])), on_link(input.station::<A>(0)));
        let (protocol, routers, payload) = match A::IS_V6 || input.flag() {
            true => (PIM, pim::ALL_PIM_ROUTERS, &input.pim(own)),
            false => (IGMP, dvmrp::ALL_DVMRP_ROUTERS, &input.dvmrp(own)),
        };
        let destination = input.pick(&[routers.get(), routers.get(), own]);
        let packet = Packet { source, destination, protocol, ttl: 1, payload }.encode();
        self.router.handle_packet(self.now, IfId(0), &packet);
    }

    /// A packet never leaves where it came in, or twice by one link, or by one that is down.
    fn forward(&mut self, input: &mut Choices) {
        let link = IfId((input.byte() % (LINKS + 1)).into());
        let arrival =
            if link.0 < LINKS.into() { Arrival::Native(link) } else { Arrival::Encapsulated };
        let (source, group) = (input.address(), input.group());
        let header = Header { source, group, ttl: 9 };
        let decision = decide(self.router.table(), arrival, &header);
        let upcalls = Upcall::for_packet(self.router.table(), arrival, &header, &decision);
        let reason = match decision {
            Decision::Drop(reason) => reason,
            Decision::Encapsulate(_) | Decision::Relay(_) | Decision::Mesh(_) => DropReason::Looped,
            Decision::Replicate(outputs) => {
                let mut seen = vec![link];
                for output in outputs {
                    assert!(!seen.contains(&output) && self.router.link(output).is_some());
                    seen.push(output);
                }
                DropReason::Looped
            }
        };
        let sample =
            DropSample { reason, interface: arrival.interface(), source, group, mac: None };
        self.router.handle_drop_sample(self.now, sample);
        upcalls.for_each(|upcall| self.router.handle_upcall(self.now, upcall));
    }

    fn wait(&mut self, span: Duration) {
        let (end, mut wakes) = (self.now + span, 0);
        while self.router.poll_timeout() <= end {
            let at = self.router.poll_timeout().max(self.now);
            wakes = if at == self.now { wakes + 1 } else { 0 };
            assert!(wakes < 1000, "the router spins");
            self.now = at;
            self.router.handle_timeout(at);
            self.drain();
        }
        self.now = end;
    }

    /// The router sends only valid messages that fit.
    fn drain(&mut self) {
        while self.router.poll_event().is_some() {}
        while let Some(transmit) = self.router.poll_transmit() {
            assert!(transmit.packet.len() <= mtu::<A>() as usize);
            // The test of a core's IP-in-IP goes in fragments on purpose.
            if Packet::<A>::parse(&transmit.packet) == Err(Malformed::Fragment) {
                assert_eq!(transmit.packet[A::either(9, 40)], A::either(IPIP, 41));
                continue;
            }
            let Packet { protocol, payload, .. } = Packet::<A>::parse(&transmit.packet).unwrap();
            match protocol {
                CBT => drop(cbt::Message::<A>::parse(payload).unwrap()),
                PIM => drop(pim::Message::<A>::parse(payload).unwrap()),
                _ if payload[0] == dvmrp::TYPE => {
                    drop(dvmrp::Message::<A>::parse(payload).unwrap())
                }
                _ if matches!(payload[0], mtrace::REQUEST | mtrace::RESPONSE) => {
                    drop(mtrace::Trace::<A>::parse(payload).unwrap())
                }
                _ => drop(igmp::Message::<A>::parse(payload).unwrap()),
            }
        }
    }

    fn step(&mut self, input: &mut Choices) {
        match input.byte() % 44 {
            32.. => self.receive_from_outside(input),
            0..14 => self.receive(input, CBT),
            14..21 => self.receive(input, IGMP),
            21..26 => self.wait(Duration::from_millis(input.pick(&[1, 30, 120, 350, 1500]))),
            26..29 => self.forward(input),
            29 => self.set_routes(input),
            30 => {
                let link = usize::from(input.byte() % LINKS);
                self.links[link] = input.pick(&[Some(5), None, Some(5), Some(6)]);
                self.set_links();
            }
            _ => {
                self.router.set_config(self.now, input.pick(&CONFIGS).only());
                self.set_links();
            }
        }
        self.drain();
    }

    fn finish(mut self) {
        let router = &*self.router;
        router.bootstrap();
        router.borders().for_each(drop);
        router.trees().for_each(|tree| drop(router.tree_peers(tree.key)));
        _ = (router.members().count(), router.neighbors().count());
        _ = (router.senders().count(), router.interest().count());
        self.router.shut_down(self.now);
        self.drain();
    }
}

/// Gives a router of any configuration links, a few seconds and a few messages.
pub fn exercise<A: Family>(router: &mut Router<A>) {
    let mut driver = Driver::start(router);
    for step in 0..21 {
        driver.step(&mut Choices(&[step, step, 0, 0, 0, 0, step]));
        driver.wait(Duration::from_millis(200));
    }
    driver.finish();
}

/// The trees, the memberships that hosts made, and the neighbours and MSNIP hosts of the fullest link.
fn sizes<A: Family>(router: &Router<A>) -> [usize; 4] {
    let fullest = |links: Vec<IfId>| {
        links.iter().map(|id| links.iter().filter(|one| *one == id).count()).max().unwrap_or(0)
    };
    [
        router.trees().count(),
        router.members().filter(|member| !member.is_static).count(),
        fullest(router.neighbors().map(|neighbor| neighbor.hop.interface).collect()),
        fullest(router.senders().map(|sender| sender.host.interface).collect()),
    ]
}

/// Returns the most trees that the router had.
pub fn check(input: &[u8]) -> usize {
    check_family::<Ipv4Addr>(input).max(check_family::<Ipv6Addr>(input))
}

fn check_family<A: Family>(input: &[u8]) -> usize {
    let input = &mut Choices(input);
    let mut router =
        Router::<A>::new(Time::ZERO, input.pick(&CONFIGS).only(), super::messages::SEED);
    let (mut driver, mut trees) = (Driver::start(&mut router), 0);
    while !input.is_empty() {
        let mut before = sizes(driver.router);
        // A static membership may become an ordinary one.
        before[1] = driver.router.members().count();
        driver.step(input);
        let (after, limits) = (sizes(driver.router), &driver.router.config().limits);
        let limits = [limits.groups, limits.memberships, limits.neighbors, limits.msnip_hosts];
        // A reload may lower a limit below what exists.
        assert!(
            (0..4).all(|at| after[at] <= before[at].max(limits[at])),
            "{before:?} to {after:?}"
        );
        trees = trees.max(after[0]);
    }
    driver.wait(Duration::from_secs(3));
    driver.finish();
    trees
}
