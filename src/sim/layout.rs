//! Makes plans: random topologies, the topologies of lab files, and random settings for either.

use std::collections::BTreeMap;

use anyhow::ensure;
use fastrand::Rng;

use super::numbers;
use super::plan::{Plan, RouterId, SegmentKind};
use crate::config::Profile;
use crate::lab::topology::{Kind, Node, Topology};
use crate::types::Family;

/// With more routers than this, a network has static cores and shared trees only.
pub(super) const LARGE: usize = 40;

/// Overrides of a random network's size.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    pub routers: Option<usize>,
    /// How many groups with shared trees.
    pub groups: Option<usize>,
}

/// A chain, ring, mesh or string of LANs, with some parallel links and tunnels, and hosts.
pub(super) fn random_shape<A: Family>(rng: &mut Rng, size: Size) -> Plan<A> {
    let usual = if rng.u32(..500) == 0 { rng.usize(100..300) } else { rng.usize(2..=12) };
    let count = size.routers.unwrap_or(usual).max(1);
    let mut plan = Plan::<A>::new(Profile::Fast, count);
    let connect = |plan: &mut Plan<A>, rng: &mut Rng, mut routers: Vec<RouterId>| {
        routers.sort_unstable();
        routers.dedup();
        rng.shuffle(&mut routers);
        let is_tunnel = routers.len() == 2 && rng.u8(..10) == 0;
        if routers.len() > 1 {
            plan.link(if is_tunnel { SegmentKind::Tunnel } else { SegmentKind::Shared }, &routers);
        }
    };
    // A long chain would outgrow the TTL.
    let shape = if count > LARGE { rng.u8(2..4) } else { rng.u8(..4) };
    let mut next = 1;
    while next < count {
        let added = if shape == 3 { rng.usize(2..=7).min(count - next) } else { 1 };
        let anchor = if shape < 2 { next - 1 } else { rng.usize(..next) };
        connect(&mut plan, rng, (next..next + added).chain([anchor]).collect());
        next += added;
    }
    if shape == 1 {
        connect(&mut plan, rng, vec![0, count - 1]);
    }
    for _ in 0..rng.usize(..=if shape < 2 { 1 } else { count / 2 + 1 }) {
        let routers = match (rng.u8(..4), plan.segments.len()) {
            (0, links @ 1..) => plan.segments[rng.usize(..links)]
                .ports
                .iter()
                .map(|port| plan.ports[*port].router)
                .collect(),
            (1, _) => (0..rng.usize(3..=8)).map(|_| rng.usize(..count)).collect(),
            _ => vec![rng.usize(..count), rng.usize(..count)],
        };
        connect(&mut plan, rng, routers);
    }
    let shared: Vec<_> = (0..plan.segments.len())
        .filter(|id| plan.segments[*id].kind == SegmentKind::Shared)
        .collect();
    for _ in 0..rng.usize(2..=6).max(count / 2) {
        let segment = match rng.choice(&shared).filter(|_| rng.bool()) {
            Some(segment) => *segment,
            None => plan.link(
                if rng.bool() { SegmentKind::Shared } else { SegmentKind::HostsOnly },
                &[rng.usize(..count)],
            ),
        };
        plan.host(segment);
    }
    plan
}

/// The shape of a lab: its routers, its links with bridges as LANs, and its hosts.
pub fn from_lab(topology: &Topology) -> anyhow::Result<Plan> {
    let is_router = |node: &&Node| {
        node.cmd.iter().chain(&node.exec).any(|words| words.join(" ").contains("cbtd run"))
    };
    let routers: Vec<_> =
        topology.nodes.iter().filter(is_router).map(|node| node.name.clone()).collect();
    ensure!(!routers.is_empty(), "no node of this lab runs `cbtd run`");
    // Each link starts as a LAN of its own, and a bridge merges those that it touches.
    let mut lans: Vec<usize> = (0..topology.links.len()).collect();
    for bridge in topology.nodes.iter().filter(|node| node.kind == Kind::Bridge) {
        let touches =
            |link: &usize| topology.links[*link].ends.iter().any(|end| end.node == bridge.name);
        let merged: Vec<_> = (0..lans.len()).filter(touches).map(|link| lans[link]).collect();
        lans.iter_mut().filter(|lan| merged.contains(lan)).for_each(|lan| *lan = merged[0]);
    }
    let mut stations = BTreeMap::<usize, (Vec<RouterId>, usize)>::new();
    for (link, lan) in topology.links.iter().zip(&lans) {
        let (on_lan, hosts) = stations.entry(*lan).or_default();
        for end in &link.ends {
            match routers.iter().position(|name| *name == end.node) {
                Some(router) if !on_lan.contains(&router) => on_lan.push(router),
                None if topology.node(&end.node)?.kind != Kind::Bridge => *hosts += 1,
                _ => {}
            }
        }
    }
    let mut plan = Plan::new(Profile::Fast, routers.len());
    plan.routers.iter_mut().zip(routers).for_each(|(router, name)| router.name = name);
    for (on_lan, hosts) in stations.values().filter(|(on_lan, _)| !on_lan.is_empty()) {
        let segment = plan.link(SegmentKind::Shared, on_lan);
        (0..*hosts).for_each(|_| _ = plan.host(segment));
    }
    // A node that runs no cbtd, and stands between routers, is crossed by tunnels.
    let is_plain = |node: &&Node| node.kind != Kind::Bridge && !is_router(node);
    for node in topology.nodes.iter().filter(is_plain) {
        let links = topology.links.iter().zip(&lans);
        let own = links.filter(|(link, _)| link.ends.iter().any(|end| end.node == node.name));
        let ends: Vec<_> = own.filter_map(|(_, lan)| stations[lan].0.first().copied()).collect();
        for pair in ends.windows(2).filter(|pair| pair[0] != pair[1]) {
            plan.link(SegmentKind::Tunnel, pair);
        }
    }
    ensure!(!plan.hosts.is_empty(), "this lab has no host on a router's link");
    Ok(plan)
}

/// Draws costs, preferences, groups, cores and features for a shape.
pub(super) fn configure<A: Family>(
    plan: &mut Plan<A>,
    rng: &mut Rng,
    size: Size,
    needs_border: bool,
) {
    let count = plan.routers.len();
    let is_even = rng.bool();
    for port in &mut plan.ports {
        port.cost = if is_even { 1 } else { rng.u32(1..=10) };
        port.preference = rng.bool().then(|| rng.u8(1..=4));
    }
    // The groups lie far apart, so that the hash spreads them.
    let group = numbers::group;
    let is_crowded = plan.profile == Profile::Auto && count <= 5 && rng.u8(..40) == 0;
    let usual = if is_crowded { rng.usize(1000..3000) } else { rng.usize(1..=3) };
    let groups = 0..size.groups.unwrap_or(usual) as u32;
    let base = |index| if index % 2 == 0 { 0xef01_0001 } else { 0xee01_0001 };
    plan.groups = groups.map(|index| group(base(index) + index * 4)).collect();
    plan.hosts.iter_mut().for_each(|host| host.is_v2 = rng.u8(..4) == 0);

    let is_small = count <= LARGE;
    let has_border = is_small && (rng.u8(..4) == 0 || needs_border);
    match rng.u8(..5) {
        0 if is_small => plan.hides_loopbacks = rng.u8(..4) == 0,
        1 if is_small => candidates(plan, rng),
        _ => {
            let cores = [rng.usize(..count), rng.usize(..count)];
            let backup = (is_small && plan.profile == Profile::Auto && rng.bool())
                .then(|| rng.usize(..count));
            plan.set_cores(&[("239.0.0.0/8", cores[0]), ("238.0.0.0/8", cores[1])], backup);
            plan.only_routes_to = if is_small { Vec::new() } else { cores.to_vec() };
        }
    }
    if is_small && rng.bool() {
        plan.groups.push(group(0xe801_0001));
    }
    if is_small && rng.u8(..3) == 0 {
        let (map, report) =
            if plan.profile == Profile::Fast { ("500ms", "200ms") } else { ("60s", "1s") };
        plan.configure_all(&format!("msnip: {{ranges: [232.0.0.0/8, 239.1.0.0/16], group_map_interval: {map}, unsolicited_report_interval: {report}}}"));
        plan.hosts.iter_mut().for_each(|host| host.uses_msnip = rng.bool() && !A::IS_V6);
    }
    if has_border {
        let mut borders: Vec<_> = (0..count).collect();
        rng.shuffle(&mut borders);
        borders.truncate(rng.usize(1..=3));
        let outside = plan.link(SegmentKind::Outside, &borders);
        plan.host(outside);
        for border in borders {
            plan.routers[border].settings +=
                &format!("border: {{upstream: s{outside}, preference: {}}}\n", rng.u8(1..=2));
        }
    }
}

fn candidates<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    let always = rng.usize(..plan.routers.len());
    for (id, router) in plan.routers.iter_mut().enumerate() {
        let bsr = format!("candidate_bsr: {{priority: {}}}", rng.u8(..3) * 64);
        let groups = if id == always || rng.bool() { "224.0.0.0/4" } else { "239.0.0.0/8" };
        let groups = plan.families.list(|write| write(groups));
        let core = format!("candidate_core: {{priority: {}, groups: [{groups}]}}", rng.u8(1..3));
        let roles: Vec<_> =
            [bsr, core].into_iter().filter(|_| id == always || rng.u8(..3) == 0).collect();
        router.settings += &format!("bootstrap: {{{}}}\n", roles.join(", "));
    }
}

/// The routers, links and hosts of a bare plan, in any family.
pub(super) fn copy_shape<A: Family>(shape: &Plan) -> Plan<A> {
    let mut plan = Plan::new(shape.profile, shape.routers.len());
    for (new, old) in plan.routers.iter_mut().zip(&shape.routers) {
        new.name.clone_from(&old.name);
    }
    for segment in &shape.segments {
        let routers = segment.ports.iter().map(|port| shape.ports[*port].router);
        plan.link(segment.kind, &Vec::from_iter(routers));
    }
    shape.hosts.iter().for_each(|host| _ = plan.host(host.segment));
    plan
}
