//! The configuration and lab files of format 1.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cbtd::config::{Config, Encapsulation, InterfaceType, Timers};
use cbtd::lab::topology::Kind;
use serde_yaml::Value;

use crate::frozen;
use crate::later_files::later;
use crate::support::{cbtd, finish};

/// The labs or configurations that both releases shipped, each with its plain YAML.
fn shipped(labs: bool) -> Vec<(PathBuf, Value)> {
    let list = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let folders = |release: fn(&str) -> PathBuf| list(release("labs")).chain([release("configs")]);
    let files = folders(frozen).chain(folders(later)).flat_map(list);
    let files = files.filter(|file| file.extension().is_some_and(|ending| ending == "yml"));
    let files = files.filter(|file| file.to_string_lossy().ends_with(".clab.yml") == labs);
    let read = |file: &Path| serde_yaml::from_slice(&fs::read(file).unwrap()).unwrap();
    files.map(|file| (file.clone(), read(&file))).collect()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_sequence().into_iter().flatten()
}

pub fn words(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

/// In milliseconds, in the order of `every-key.yml`.
pub fn timers(t: Timers) -> Vec<u128> {
    let joining = [t.rtx_interval, t.join_timeout, t.transient_timeout, t.cache_del_timer];
    let echoes = [t.echo_interval, t.echo_rtx_interval, t.group_expire_time, t.expected_reply_time];
    let bsr = [t.bootstrap_period, t.bootstrap_timeout, t.bootstrap_min_interval];
    let rest = [t.bootstrap_override, t.core_advertisement_period];
    let all = [&[t.hello_interval, t.holdtime][..], &joining, &echoes, &bsr, &rest].concat();
    all.iter().map(Duration::as_millis).collect()
}

pub fn limits(Config { limits: l, .. }: &Config<std::net::IpAddr>) -> Vec<usize> {
    let state = [l.groups, l.memberships, l.sources, l.pending_joins, l.neighbors, l.msnip_hosts];
    [&state[..], &[l.interest_subscribers, l.bootstrap_set, l.reassembly, l.control_rate]].concat()
}

#[test]
fn every_shipped_configuration_opens_whole() {
    let files = shipped(false);
    assert_eq!(files.len(), 20 + 21);
    for (file, yaml) in files {
        finish(cbtd("check -c").arg(&file)).success();
        let config = Config::load(&file).unwrap();
        let written = |list, key| words(items(&yaml[list]).map(|one| one[key].as_str().unwrap()));
        let names = config.interfaces.iter().map(|one| &one.name);
        assert_eq!(words(names), written("interfaces", "name"), "{file:?}");
        assert_eq!(words(config.cores.iter().map(|one| one.address)), written("cores", "address"));
        assert_eq!(words(config.routes.iter().map(|one| one.prefix)), written("routes", "prefix"));
        let upstream = config.border.first().map(|border| border.upstream.as_str());
        assert_eq!(upstream, yaml["border"]["upstream"].as_str(), "{file:?}");
        assert_eq!(config.msnip.ranges.is_empty(), yaml["msnip"].is_null(), "{file:?}");
        assert_eq!(config.timers == Timers::default(), yaml["timers"].is_null(), "{file:?}");
    }
}

#[test]
fn every_key_of_an_interface_keeps_its_meaning() {
    let config = Config::load(&frozen("every-key.yml")).unwrap();
    let [eth, tap, far, near] =
        ["eth1", "tap0", "far", "near"].map(|n| config.interface(n).unwrap());
    assert_eq!((eth.kind, eth.preference, eth.ttl_threshold), (InterfaceType::Packet, 11, 12));
    assert_eq!((eth.hosts_only, eth.coalesce), (true, false));
    assert_eq!(words(&eth.boundary), "239.255.0.0/16");
    assert_eq!(words(&eth.static_groups), "239.1.1.1");
    assert_eq!(words(&eth.neighbors), "10.0.0.0/29");
    let igmp = eth.igmp;
    assert_eq!((igmp.version as u8, igmp.robustness, igmp.fast_leave), (2, 3, true));
    let times = [igmp.query_interval, igmp.response_interval(), igmp.last_member_query_interval];
    assert_eq!(times.map(|time| time.as_millis()), [61_000, 7000, 300]);
    assert_eq!((tap.kind, &*words(tap.address)), (InterfaceType::Tap, "10.9.0.1/24"));
    assert_eq!((far.kind, far.udp_port()), (InterfaceType::Tunnel, Some(4000)));
    assert_eq!([words(far.local), words(far.remote)], ["192.0.2.1", "192.0.2.2"]);
    assert_eq!((near.encapsulation, near.udp_port()), (Some(Encapsulation::Ipip), None));
}

#[test]
fn every_other_key_keeps_its_meaning() {
    let config = Config::load(&frozen("every-key.yml")).unwrap();
    let (core, route, roles) = (&config.cores[0], &config.routes[0], config.bootstrap());
    let (bsr, offer) = (roles.candidate_bsr.unwrap(), roles.candidate_core.unwrap());
    let (msnip, border) = (&config.msnip, config.border.first().unwrap());
    for (read, written) in [
        (words(&core.groups), "239.0.0.0/8 238.0.0.0/8"),
        (words([core.address]), "10.255.0.1"),
        (words([route.prefix]), "10.255.0.0/24"),
        (words(&route.interface), "eth1"),
        (words(route.via), "10.0.0.2"),
        (words(bsr.address), "10.255.0.2"),
        (words([bsr.priority, bsr.hash_mask_length, offer.priority]), "21 22 23"),
        (words(offer.address), "10.255.0.3"),
        (words(offer.groups), "237.0.0.0/8"),
        (words(roles.allow_bsrs), "10.255.0.0/24"),
        (words(roles.allow_cores), "10.255.0.0/25"),
        (words(&config.ssm_ranges), "232.1.0.0/16"),
        (words(&msnip.ranges), "232.1.1.0/24"),
        (words([msnip.robustness, config.timers.max_rtx, border.preference]), "4 5 41"),
        (words([msnip.group_map_interval.as_secs()]), "31"),
        (words([msnip.unsolicited_report_interval.as_secs()]), "2"),
        (words([&border.upstream]), "wan0"),
        (words(border.designated), "true"),
        (words(&config.decapsulate_from), "10.0.0.0/8"),
        (words(config.dataplane.shards), "3"),
        (words([config.control_socket.display()]), "/run/other.sock"),
        (words(config.metrics.as_ref().map(|metrics| metrics.listen)), "[::1]:9707"),
    ] {
        assert_eq!(read, written);
    }
    assert_eq!(timers(config.timers), Vec::from_iter((1..=15).map(|seconds| seconds * 1000)));
    assert_eq!(limits(&config), Vec::from_iter(101..=110));
}

#[test]
fn what_a_file_leaves_out_keeps_its_default() {
    let config = Config::load(&frozen("configs/minimal.yml")).unwrap();
    let eth = &config.interfaces[0];
    assert_eq!((eth.preference, eth.ttl_threshold), (255, 1));
    assert_eq!((eth.hosts_only, eth.coalesce, eth.igmp.fast_leave), (false, true, false));
    let igmp = &eth.igmp;
    let times = [igmp.query_interval, igmp.response_interval(), igmp.last_member_query_interval];
    assert_eq!((igmp.version as u8, times.map(|time| time.as_secs())), (3, [125, 10, 1]));
    assert_eq!(words(&config.only::<std::net::Ipv4Addr>().ssm_ranges), "232.0.0.0/8");
    assert_eq!(config.control_socket, Path::new("/run/cbtd/cbtd.sock"));
    let roles = config.bootstrap();
    let (bsr, core) = (roles.candidate_bsr.unwrap(), roles.candidate_core.unwrap());
    assert_eq!((bsr.priority, bsr.hash_mask_length, core.priority), (0, 30, 255));
    assert_eq!(words(limits(&config)), "250000 500000 500000 250000 256 1024 1024 1024 64 200000");

    // Routers of two versions must agree on these.
    let rfc = "60000 3000 5000 17500 7500 4500 60000 2000 90000 70000 60000 130000 1000 5000 60000";
    let fast = "300 200 250 875 375 300 300 100 1000 800 300 900 50 150 300";
    // The default differs only in how soon a BSR speaks.
    let auto = &*rfc.replace("130000 1000 5000", "130000 100 350");
    for (profile, released) in [("", auto), ("profile: rfc", rfc), ("profile: fast", fast)] {
        let config = Config::parse(&format!("interfaces: [{{name: a}}]\ntimers: {{{profile}}}"));
        assert_eq!(words(timers(config.unwrap().timers)), released);
    }
    let tunnel = Config::load(&frozen("configs/tunnel.yml")).unwrap();
    assert_eq!(tunnel.interfaces[1].udp_port(), Some(2189));
}

#[test]
fn every_shipped_lab_opens_whole() {
    let files = shipped(true);
    assert_eq!(files.len(), 10 + 13);
    for (file, yaml) in files {
        let (lab, written) = (cbtd::lab::load(&file).unwrap(), &yaml["topology"]);
        assert_eq!(yaml["name"], *lab.name);
        assert_eq!(lab.nodes.len(), written["nodes"].as_mapping().unwrap().len(), "{file:?}");
        for node in &lab.nodes {
            let own = items(&written["nodes"][&node.name]["exec"]);
            let own =
                own.map(|line| shlex::split(&line.as_str().unwrap().replace("$$", "$")).unwrap());
            assert!(node.exec.ends_with(&own.collect::<Vec<_>>()), "{file:?}: {node:?}");
        }
        let ends = lab.links.iter().flat_map(|link| &link.ends);
        let endpoints = items(&written["links"]).flat_map(|link| items(&link["endpoints"]));
        assert_eq!(
            words(ends.map(|end| format!("{}:{}", end.node, end.interface))),
            words(endpoints.map(|end| end.as_str().unwrap())),
        );
    }
}

#[test]
fn every_key_of_a_lab_keeps_its_meaning() {
    let lab = cbtd::lab::load(&frozen("every-key.clab.yml")).unwrap();
    let (r1, lan) = (lab.node("r1").unwrap(), lab.node("lan").unwrap());
    assert_eq!((&*lab.name, r1.kind, lan.kind), ("every-key", Kind::Linux, Kind::Bridge));
    assert_eq!(r1.image.as_deref(), Some("cbtd:latest"));
    assert_eq!(r1.cmd.as_ref().unwrap(), &["cbtd", "run", "-i", "eth*"]);
    assert_eq!(r1.exec, [&["ip", "link", "set", "lo", "up"][..], &["sh", "-c", "echo $HOME"]]);
    let binds = r1.binds.iter().map(|b| format!("{:?}{:?}{}", b.source, b.target, b.read_only));
    assert_eq!(words(binds), r#""data""/data"false "cbtd.yml""/etc/cbtd/cbtd.yml"true"#);
    let settings = r1.sysctls.iter().chain(&r1.env).map(|(key, value)| format!("{key}={value}"));
    assert_eq!(words(settings), "net.ipv4.ip_forward=1 FROM=defaults NUMBER=7");
    assert_eq!(words(lab.links.iter().map(|link| link.mtu)), "9500 1400");
    assert_eq!(words(lab.links[1].ends[0].mac), "02:00:00:00:00:07");
    assert_eq!(lab.peer("r1", "eth2").unwrap().interface, "port2");
}
