//! Machines on a unicast network: a mesh or VXLAN between them, how fast a mesh heals, and its rest.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::cpus;
use crate::peers::Peer;
use crate::scale::{Facts, cpu_time};
use crate::support::overlay::{Tinc, start_vxlan};
use crate::support::{Cloud, Net, Node, Receiver, Router, SILENCE};

const GROUP: &str = "239.1.1.1:5000";
const RUNS: usize = 5;

/// Machines whose programs hear each other: on `eth0` in a mesh, and else on `over`.
pub fn build(
    net: &Net,
    count: usize,
    peer: Peer,
    is_encrypted: bool,
) -> (Vec<Node>, Vec<Router>, Option<Tinc>) {
    cpus::confine(cpus::all());
    let cloud = Cloud::new(net);
    let nodes: Vec<_> = (0..count).map(|_| cloud.machine()).collect();
    let Some(binary) = peer.binary() else {
        let tinc = (peer == Peer::Tinc).then(|| Tinc::start(net, &nodes));
        if tinc.is_none() {
            start_vxlan(&nodes);
        }
        return (nodes, Vec::new(), tinc);
    };
    let secret = if is_encrypted {
        format!("--key-file {}", cloud.key.display())
    } else {
        "--plaintext".into()
    };
    let start = |node: &Node| node.router_from_with(&binary, &format!("--peer 10.1.0.2 {secret}"));
    let routers: Vec<_> = nodes.iter().map(start).collect();
    Router::wait_for_mesh(&routers, count - 1);
    (nodes, routers, None)
}

/// The seconds from `start` to the last round in which some machine missed another.
fn until_all_hear(start: Instant, machines: &[(&Node, &Receiver)]) -> f64 {
    let senders: Vec<_> =
        machines.iter().map(|(node, _)| node.sender("eth0", GROUP).with_ttl(1)).collect();
    let mut failed_at = Instant::now();
    while failed_at.elapsed() < Duration::from_secs(2) {
        assert!(start.elapsed().as_secs() < 60, "the machines never hear each other");
        let sent: Vec<_> = senders.iter().map(|sender| sender.send(1472)).collect();
        let (sent_at, mut is_whole) = (Instant::now(), true);
        for (_, receiver) in machines {
            let all =
                std::iter::from_fn(|| receiver.recv(SILENCE.saturating_sub(sent_at.elapsed())));
            is_whole &=
                all.filter(|one| sent.contains(one)).take(sent.len() - 1).count() == sent.len() - 1;
        }
        if !is_whole {
            failed_at = Instant::now();
        }
        sleep(Duration::from_millis(30));
    }
    (failed_at - start).as_secs_f64()
}

/// The worst of a few meshes of five.
pub fn times(net: &Net) -> Facts {
    cpus::confine(cpus::all());
    let run = |run: usize| {
        let cloud = Cloud::new(net);
        let mut nodes: [_; 5] = cloud.machines();
        nodes.rotate_left(run);
        let members = nodes.each_ref().map(|node| node.receiver("eth0", GROUP));
        let mut machines: Vec<_> = nodes.iter().zip(&members).collect();
        let mut routers = nodes.each_ref().map(|node| {
            sleep(Duration::from_millis(700));
            cloud.join(node, "")
        });
        let start = until_all_hear(Instant::now(), &machines);

        let (subnet, now) = (nodes[0].address("eth0").octets()[1], Instant::now());
        nodes[0].batch(&format!("address flush dev eth0\naddress add 10.{subnet}.0.77/24 dev eth0\nroute add default via 10.{subnet}.0.1"));
        let moved = until_all_hear(now, &machines);

        let is_core = |router: &Router| router.row("groups", "state", "core").is_some();
        let core = routers.iter().position(is_core).expect("the group has a core");
        routers[core].kill();
        machines.remove(core);
        [start, moved, until_all_hear(Instant::now(), &machines)]
    };
    let worst = (0..RUNS)
        .map(run)
        .fold([0.0_f64; 3], |worst, one| [0, 1, 2].map(|at| worst[at].max(one[at])));
    let names = [
        "five machines hear each other after the last start",
        "and after one changes its address",
        "and after the group's core is killed",
    ];
    names.into_iter().zip(worst).map(|(name, seconds)| (name, seconds, "s")).collect()
}

/// The router with the most links, among 51 that each have a member.
pub fn idle(net: &Net) -> Facts {
    const SPAN: Duration = Duration::from_secs(20);
    cpus::confine(cpus::all());
    let cloud = Cloud::new(net);
    let nodes: [_; 51] = cloud.machines();
    let members = nodes.each_ref().map(|node| node.receiver("eth0", GROUP));
    let routers: Vec<_> = nodes.iter().rev().map(|node| cloud.join(node, "")).collect();
    let seconds =
        until_all_hear(Instant::now(), &Vec::from_iter(nodes.iter().zip(&members).step_by(10)));
    Router::wait_for_mesh(&routers, 8);
    sleep(Duration::from_secs(5));
    let before: Vec<_> = routers.iter().map(cpu_time).collect();
    sleep(SPAN);
    let spent =
        routers.iter().zip(before).map(|(router, before)| (cpu_time(router) - before, router));
    let (time, busiest) = spent.max_by_key(|(time, _)| *time).unwrap();
    vec![
        ("51 routers carry a group after the last start", seconds, "s"),
        ("the busiest of them has links with", busiest.peers(&["direct"]).len() as f64, "peers"),
        ("and, while idle, uses", time.div_duration_f64(SPAN) * 100.0, "% of a CPU"),
    ]
}
