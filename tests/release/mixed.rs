//! Released routers and today's in one domain, each on its own default timers.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::RELEASE;
use crate::support::shapes::{ALL, CORE};
use crate::support::{CBTD, Net, Node, Router, finish, is_sandboxed, sandbox_for, wait_until};

/// The released binary. It is built once, outside the sandbox, where cargo can fetch crates.
fn released() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("release-{RELEASE}"));
    let binary = folder.join("cbtd");
    if is_sandboxed() {
        return binary;
    }
    fs::create_dir_all(&folder).unwrap();
    let lock = File::create(folder.join("lock")).unwrap();
    lock.lock().unwrap();
    if !binary.exists() {
        let (archive, work) = (folder.join("source.tar"), folder.join("work"));
        fs::create_dir_all(&work).unwrap();
        let mut git = Command::new("git");
        git.current_dir(env!("CARGO_MANIFEST_DIR")).args(["archive", RELEASE, "-o"]).arg(&archive);
        let outcome = finish(&mut git);
        assert_eq!(outcome.code, Some(0), "this needs the git history: {}", outcome.stderr);
        finish(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&work)).success();
        // In a target folder of its own: in ours, it would replace the binary under test.
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(&work).args(["build", "--locked", "--target-dir", "target"]);
        cargo.env("CARGO_PROFILE_DEV_OPT_LEVEL", "0").env("CARGO_PROFILE_DEV_DEBUG", "false");
        // Outside cargo, rustup would obey the toolchain files that some crates ship.
        let rustc = Path::new(env!("CARGO")).with_file_name("rustc");
        cargo.envs(rustc.exists().then_some(("RUSTC", rustc)));
        finish(&mut cargo).success();
        fs::rename(work.join("target/debug/cbtd"), &binary).unwrap();
        fs::remove_dir_all(work).and_then(|()| fs::remove_file(archive)).unwrap();
    }
    binary
}

/// ```text
/// h1    h2    h3          h1    h2    h3      rN has 10.255.0.N, and hN is 10.0.N.2.
/// |     |     |           |     |     |       The LAN is 10.0.0.0/24, and h4 is on it.
/// r1 -- r2 -- r3    or    r1    r2    r3
///                         +-----+-----+-- h4
/// ```
fn draw(net: &Net, is_lan: bool) -> ([Node; 3], Vec<Node>) {
    let nodes = [1, 2, 3].map(|n| net.node(&format!("r{n}")));
    let mut hosts = Vec::new();
    for (n, node) in (1..).zip(&nodes) {
        let host = net.node(&format!("h{n}"));
        let [near, far] = [1, 2].map(|end| format!("10.0.{n}.{end}/24"));
        net.link((node, "eth0", &near), (&host, "eth0", &far));
        node.ip(&format!("address add 10.255.0.{n}/32 dev lo"));
        hosts.push(host);
    }
    let [r1, r2, r3] = &nodes;
    let route = |node: &Node, n, via: &str| {
        node.batch(&format!("route add 10.255.0.{n} via {via}\nroute add 10.0.{n}.0/24 via {via}"));
    };
    if is_lan {
        let lan = net.lan("lan", false);
        for (n, node) in (1..).zip(&nodes) {
            lan.attach((node, "eth1", &format!("10.0.0.{n}/24")));
            for other in (1..=3).filter(|other| *other != n) {
                route(node, other, &format!("10.0.0.{other}"));
            }
        }
        hosts.push(net.host_on(&lan, "h4", "10.0.0.4/24"));
    } else {
        net.link((r1, "eth2", "10.0.12.1/24"), (r2, "eth1", "10.0.12.2/24"));
        net.link((r2, "eth3", "10.0.23.2/24"), (r3, "eth2", "10.0.23.3/24"));
        r1.ip("route add default via 10.0.12.2");
        r3.ip("route add default via 10.0.23.2");
        route(r2, 1, "10.0.12.1");
        route(r2, 3, "10.0.23.3");
    }
    (nodes, hosts)
}

/// Waits until all know the same BSR and three cores, so that no group moves later.
fn wait_for_one_set(routers: &[Router]) {
    wait_until("all routers have the same three cores", || {
        let set = |router: &Router| {
            let rows = router.show("cores");
            let rows = rows.as_array().unwrap().iter();
            let mut set: Vec<_> =
                rows.map(|row| format!("{}{}", row["role"], row["address"])).collect();
            set.sort();
            set
        };
        let sets: Vec<_> = routers.iter().map(set).collect();
        sets.iter().all(|set| set.len() == 4 && *set == sets[0])
    });
}

/// Each host in turn sends to all others: as a member, as no member, and on its channel.
fn assert_everyone_reaches_everyone(hosts: &[Node]) {
    for (n, host) in hosts.iter().enumerate() {
        let others = || hosts.iter().filter(|other| other.name != host.name);
        let source: Ipv4Addr = host.address("eth0");
        // Four apart, so that the groups hash to different cores.
        let [joined, unjoined, channel] =
            ["239.1.1", "239.1.2", "232.1.1"].map(|net| format!("{net}.{}:5000", 4 * n + 1));
        // Its own branch comes first, or native datagrams could overtake those in IP-in-IP.
        let member = host.receiver("eth0", &joined);
        others().next().unwrap().sender("eth0", &joined).wait_for_path(&[&member]);
        for group in [&joined, &unjoined, &channel] {
            println!("{} sends to {group}", host.name);
            let join = |other: &Node| match *group == channel {
                true => other.source_receiver("eth0", group, &[source]),
                false => other.receiver("eth0", group),
            };
            let receivers: Vec<_> = others().map(join).collect();
            let (sender, all) = (host.sender("eth0", group), Vec::from_iter(&receivers));
            sender.wait_for_path(&all);
            sender.assert_delivery(&all, 20, 1000);
        }
    }
}

fn every_mixture_delivers_once(is_lan: bool, is_unconfigured: bool) {
    let old = released();
    sandbox_for(Duration::from_secs(600), |net| {
        let cores = format!("cores: [{{groups: 239.0.0.0/8, address: {CORE}}}]");
        let cores = if is_unconfigured { "" } else { &cores };
        let config = format!("interfaces: [{ALL}]\n{cores}");
        for mixture in ["Ott", "tOt", "ttO", "tOO", "OtO", "OOt"] {
            println!("r1 to r3 are {mixture}, where O is old and t is today's");
            let (nodes, hosts) = draw(net, is_lan);
            let binary = |letter| if letter == 'O' { &*old } else { Path::new(CBTD) };
            let start = |(node, letter): (&Node, char)| node.router_from(binary(letter), &config);
            let routers: Vec<_> = nodes.iter().zip(mixture.chars()).map(start).collect();
            for router in &routers {
                wait_until("every link has its DR", || {
                    let rows = router.show("interfaces");
                    let rows = rows.as_array().unwrap();
                    rows.len() >= 2 && rows.iter().all(|row| row["dr"].is_string())
                });
            }
            if is_unconfigured {
                wait_for_one_set(&routers);
            }
            assert_everyone_reaches_everyone(&hosts);
        }
    });
}

#[test]
#[ignore = "builds the release from git history"]
fn a_mixed_chain_with_a_static_core_delivers_once() {
    every_mixture_delivers_once(false, false);
}

#[test]
#[ignore = "builds the release from git history"]
fn a_mixed_chain_that_elects_its_cores_delivers_once() {
    every_mixture_delivers_once(false, true);
}

#[test]
#[ignore = "builds the release from git history"]
fn a_mixed_lan_with_a_static_core_delivers_once() {
    every_mixture_delivers_once(true, false);
}

#[test]
#[ignore = "builds the release from git history"]
fn a_mixed_lan_that_elects_its_cores_delivers_once() {
    every_mixture_delivers_once(true, true);
}

#[test]
#[ignore = "builds the release from git history"]
fn a_trace_names_the_release_as_an_earlier_version() {
    let old = released();
    sandbox_for(Duration::from_secs(60), |net| {
        let (nodes, hosts) = draw(net, false);
        let config =
            format!("interfaces: [{ALL}]\ncores: [{{groups: 239.0.0.0/8, address: 10.255.0.3}}]");
        let routers = [
            nodes[0].router(&config),
            nodes[1].router(&config),
            nodes[2].router_from(&old, &config),
        ];
        let receiver = hosts[0].receiver("eth0", "239.1.1.1:5000");
        hosts[2].sender("eth0", "239.1.1.1:5000").wait_for_path(&[&receiver]);
        let output = routers[0].cbtd(&["trace", "239.1.1.1"]);
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && text.contains("earlier_version at 10.0.23.3"), "{text}");
    });
}
