//! The files of the release 9cf8bf1, which added IPv6, the mesh, relays and more kinds of border.

use std::fs;
use std::path::{Path, PathBuf};

use cbtd::config::{Config, Direction, Encapsulation, InterfaceType, Poll, Protocol};
use cbtd::wire::igmp::Version;

use crate::files::{limits, timers, words};
use crate::support::{cbtd, finish};

/// A file as that release knew it.
pub fn later(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release/9cf8bf1").join(path)
}

#[test]
fn every_key_of_an_interface_keeps_its_meaning() {
    let config = Config::load(&later("every-key.yml")).unwrap();
    let [eth, lan, wlan, tap, far, near] = ["eth1", "lan0", "wlan0", "tap0", "far", "near"]
        .map(|name| config.interface(name).unwrap());
    assert_eq!((eth.kind, eth.preference, eth.ttl_threshold), (InterfaceType::Packet, 11, 12));
    assert_eq!((eth.hosts_only, eth.coalesce, eth.masquerade), (true, false, true));
    assert_eq!(
        (eth.any_ttl, lan.local_apps, wlan.kind),
        (Some(true), Some(true), InterfaceType::Local)
    );
    assert!(words(&eth.boundary).starts_with("239.255.0.0/16 ff00::/14 ff10::/14 "));
    for (read, written) in [
        (words(&eth.groups), "239.0.0.0/8 232.0.0.0/8 ff0e::/16"),
        (words(&eth.static_groups), "239.1.1.1 239.2.0.0/16 232.1.1.1"),
        (words(eth.static_groups.iter().filter_map(|entry| entry.source)), "10.7.7.7"),
        (words(&*eth.relay), "224.0.0.251/32 ff02::fb/128 239.255.0.1/32"),
        (words(&eth.neighbors), "10.0.0.0/29"),
        (words(&tap.address), "10.9.0.1/24 fd00:9::1/64"),
        (words([far.local, far.remote].into_iter().flatten()), "192.0.2.1 192.0.2.2"),
    ] {
        assert_eq!(read, written);
    }
    let igmp = eth.igmp;
    assert_eq!((igmp.version, igmp.mld_version, igmp.robustness), (Version::V2, Version::V2, 3));
    assert_eq!((igmp.fast_leave, igmp.track_hosts, igmp.fall_back), (true, Some(true), false));
    let times = [igmp.query_interval, igmp.response_interval(), igmp.last_member_query_interval];
    assert_eq!(times.map(|time| time.as_millis()), [61_000, 7000, 300]);
    assert_eq!((far.udp_port(), far.remote_port), (Some(4000), Some(4001)));
    assert_eq!((tap.kind, near.encapsulation), (InterfaceType::Tap, Some(Encapsulation::Ipip)));
}

#[test]
fn every_other_key_keeps_its_meaning() {
    finish(cbtd("check").arg(later("every-key.yml"))).success();
    let config = Config::load(&later("every-key.yml")).unwrap();
    let first = Config::load(&crate::frozen("every-key.yml")).unwrap();
    // These sections are written as in the first release's file, whose tests spell them out.
    assert_eq!((&config.routes, config.bootstrap()), (&first.routes, first.bootstrap()));
    assert_eq!((&config.ssm_ranges, &config.msnip), (&first.ssm_ranges, &first.msnip));
    assert_eq!((timers(config.timers), limits(&config)), (timers(first.timers), limits(&first)));
    assert_eq!(config.decapsulate_from, first.decapsulate_from);
    assert_eq!((&config.control_socket, &config.metrics), (&first.control_socket, &first.metrics));

    let ([pim, dvmrp], [v4, v6]) = (&config.border[..], &config.cores[..]) else {
        panic!("two of each")
    };
    let (most, time) = (&config.limits, config.timers);
    for (read, written) in [
        (words(v4.groups.iter().chain(&v6.groups)), "239.0.0.0/8 238.0.0.0/8 ff05::/16"),
        (
            words([v4.address, v6.address].into_iter().chain(v4.backup)),
            "10.255.0.1 fd00::1 10.255.0.9",
        ),
        (words([&pim.upstream, &dvmrp.upstream]), "wan0 wan1"),
        (
            words([&pim.groups, &pim.rps[0].groups, &pim.advertise].map(words)),
            "236.0.0.0/8 236.0.0.0/8 10.1.0.0/16",
        ),
        (words([pim.rps[0].address]), "198.51.100.1"),
        (
            words([most.peers, most.relay_rate, most.border_flows, most.border_routes]),
            "111 112 113 114",
        ),
        (words([time.pulse_interval.as_secs(), time.election_time.as_secs()]), "16 17"),
    ] {
        assert_eq!(read, written);
    }
    assert_eq!(
        (config.ipv6, time.max_rtx, pim.preference, pim.designated),
        (true, 5, 41, Some(true))
    );
    assert_eq!((pim.protocol, pim.direction), (Protocol::Pim, Direction::Out));
    assert_eq!((dvmrp.protocol, dvmrp.direction), (Protocol::Dvmrp, Direction::In));
    let threads = &config.dataplane;
    assert_eq!((threads.shards, threads.helpers, threads.poll), (Some(3), Some(2), Poll::Busy));
}

#[test]
fn every_key_of_a_mesh_keeps_its_meaning() {
    let config = Config::load(&later("every-mesh-key.yml")).unwrap();
    let mesh = config.mesh.as_ref().unwrap();
    assert_eq!(words(&mesh.peers), "seed.example.com 192.0.2.7:4000 [2001:db8::7]:4001");
    assert_eq!((mesh.port, mesh.name.as_deref()), (4002, Some("attic")));
    assert_eq!((mesh.plaintext, mesh.local_apps), (false, false));
    assert_eq!(mesh.key_file, Some(later("two.key")));
    assert_eq!(words(&mesh.boundary), "239.255.0.0/16");
    let open = Config::load(&later("plaintext.yml")).unwrap();
    assert!(open.mesh.unwrap().plaintext && open.timers == config.timers);
}

#[test]
fn key_files_give_the_keys_that_they_hold_in_their_order() {
    for (name, count) in [("one.key", 1), ("two.key", 2), ("labs/mesh/key", 1)] {
        let file = later(name);
        let text = fs::read_to_string(&file).unwrap();
        let written = Vec::from_iter(text.lines().filter(|line| line.len() == 64));
        assert_eq!(written.len(), count);
        let config = Config::parse(&format!("mesh: {{key_file: {file:?}}}")).unwrap();
        let keys = config.keys().unwrap();
        let read = [0, 1].map(|attempt| keys.for_attempt(attempt).unwrap().reveal());
        assert_eq!(read, [written[0], written[count - 1]]);
    }
}

#[test]
fn every_key_of_a_lab_keeps_its_meaning() {
    let mut lab = cbtd::lab::load(&later("every-key.clab.yml")).unwrap();
    assert_eq!(std::mem::take(&mut lab.ignored).len(), 18);
    assert_eq!(lab.nodes[1].env.remove("GROUP").as_deref(), Some("routers"));
    // The rest is written as in the first release's file.
    assert_eq!(lab, cbtd::lab::load(&crate::frozen("every-key.clab.yml")).unwrap());
}
