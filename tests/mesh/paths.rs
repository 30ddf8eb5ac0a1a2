//! Flows go only where they are wanted, by the short way, and once to each site. `cbtd sim --mesh`
//! holds the times.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use cbtd::lab::Impairment;
use serde_json::{Value, json};

use crate::support::regions::{EAST, Regions, WAN_DELAY, WEST};
use crate::support::{
    Capture, Node, PATIENCE, Receiver, Router, SILENCE, Sender, Stream, sandbox, sandbox_for,
    wait_until, wait_within,
};
use crate::{CHANNEL, GROUP, sender, settle};

/// No two datagrams of this size share one of the mesh's.
const SIZE: usize = 1000;

/// Waits until each datagram arrives, and passes `wire` this many times.
#[track_caller]
pub fn wait_for_copies(wire: &Capture, copies: usize, sender: &Sender, receivers: &[&Receiver]) {
    settle(sender, receivers);
    wait_until(&format!("each datagram passes {copies} times"), || {
        wire.clear();
        for _ in 0..3 {
            sender.assert_delivery(receivers, 1, SIZE);
        }
        wire.count(|frame| frame.is_mesh_data(SIZE)) == copies * 3
    });
}

/// Sends 200 datagrams a second until `is_done`. Each must arrive, once and in order.
#[track_caller]
fn stream_until(sender: &Sender, receivers: &[&Receiver], mut is_done: impl FnMut() -> bool) {
    let (start, mut owed) = (Instant::now(), vec![VecDeque::new(); receivers.len()]);
    while !is_done() {
        assert!(start.elapsed() < PATIENCE, "the flow never took its way");
        for _ in 0..40 {
            let sent = sender.send(SIZE);
            for (receiver, owed) in receivers.iter().zip(&mut owed) {
                owed.push_back(sent.clone());
                while let Some(got) = receiver.recv(Duration::ZERO) {
                    assert_eq!(got[..4], owed.pop_front().expect("no duplicate")[..4]);
                }
            }
            sleep(Duration::from_millis(5));
        }
    }
    for (receiver, owed) in receivers.iter().zip(owed) {
        owed.iter().for_each(|datagram| receiver.expect(datagram));
        assert_eq!(receiver.recv(SILENCE), None);
    }
}

fn join_all(regions: &Regions, nodes: &[&Node]) -> Vec<Router> {
    let routers = Vec::from_iter(nodes.iter().map(|node| regions.join(node, "")));
    Router::wait_for_mesh(&routers, nodes.len());
    routers
}

pub fn path(router: &Router) -> Value {
    router.row("paths", "group", "239.1.1.1").unwrap_or_default()
}

pub fn trace(router: &Router, arguments: &str) -> Value {
    let words = Vec::from_iter(["trace", "--json"].into_iter().chain(arguments.split(' ')));
    serde_json::from_slice(&router.cbtd(&words).stdout).unwrap()
}

#[test]
fn a_flow_that_nobody_has_joined_stays_on_its_machine_until_somebody_does() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let (seed, robot) = (regions.machine(WEST, "seed"), regions.machine(EAST, "robot"));
        let routers = [regions.join(&seed, ""), regions.join(&robot, "transit: false")];
        Router::wait_for_mesh(&routers, 1);
        let (uplink, camera) = (robot.capture("eth0"), sender(&robot, GROUP));
        wait_for_copies(&uplink, 0, &camera, &[]);
        assert_eq!(trace(&routers[1], "239.1.1.1")["verdict"]["code"], "no_members");
        let viewer = seed.receiver("eth0", GROUP);
        wait_for_copies(&uplink, 1, &camera, &[&viewer]);
        drop(viewer);
        wait_for_copies(&uplink, 0, &camera, &[]);
    });
}

#[test]
fn two_machines_of_one_rack_talk_directly_although_all_cores_are_far() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let [seed, a, b] =
            [(WEST, "seed"), (EAST, "a"), (EAST, "b")].map(|(at, name)| regions.machine(at, name));
        let routers = [(&seed, ""), (&a, "transit: false"), (&b, "transit: false")]
            .map(|(node, keys)| regions.join(node, keys));
        Router::wait_for_mesh(&routers, 1);
        let wan = regions.nodes[EAST].capture("wan");
        wait_for_copies(&wan, 0, &sender(&a, GROUP), &[&b.receiver("eth0", GROUP)]);
        wait_for_copies(
            &wan,
            0,
            &sender(&a, CHANNEL),
            &[&b.source_receiver("eth0", CHANNEL, &[a.address("eth0")])],
        );
        wait_for_copies(&wan, 1, &sender(&a, GROUP), &[&seed.receiver("eth0", GROUP)]);
    });
}

/// A sender in the west, and four members in the east.
pub fn two_sites(regions: &Regions) -> (Vec<Router>, Vec<Receiver>) {
    let places =
        [(WEST, "seed"), (WEST, "studio"), (EAST, "e1"), (EAST, "e2"), (EAST, "e3"), (EAST, "e4")];
    let nodes = places.map(|(region, name)| regions.machine(region, name));
    let routers = join_all(regions, &nodes.each_ref());
    let members = Vec::from_iter(nodes[2..].iter().map(|node| node.receiver("eth0", GROUP)));
    for router in &routers[2..] {
        wait_until("it has joined", || {
            router
                .row("groups", "group", "239.1.1.1")
                .is_some_and(|row| row["state"] == "on-tree" || row["state"] == "core")
        });
    }
    (routers, members)
}

pub fn sharing(routers: &[Router]) -> usize {
    routers.iter().map(path).filter(|row| row["why"] == "site" && row["state"] == "on-tree").count()
}

#[test]
fn a_far_site_shares_one_copy_and_no_move_shows_from_the_first_datagram_on() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let (mut routers, mut members) = two_sites(&regions);
        let (wan, sender) = (regions.nodes[WEST].capture("wan"), sender(&routers[1].node, GROUP));
        stream_until(&sender, &Vec::from_iter(&members), || sharing(&routers) == 3);
        wait_for_copies(&wan, 1, &sender, &Vec::from_iter(&members));

        // The member that took the site's copy leaves, and is then only a bystander.
        let leader = (2..6).find(|at| path(&routers[*at])["why"] == "direct").unwrap();
        members.remove(leader - 2);
        let members = Vec::from_iter(&members);
        stream_until(&sender, &members, || {
            path(&routers[leader]).is_null() && sharing(&routers) == 2
        });
        wait_for_copies(&wan, 1, &sender, &members);

        // Whichever of the bystanders is the group's core or a member's home, nothing is lost.
        let mut survivors = routers.split_off(1);
        [routers.remove(0), survivors.remove(leader - 1)].iter_mut().for_each(Router::kill);
        stream_until(&sender, &members, || {
            survivors.iter().all(|router| router.peers(&["lost"]).len() == 2)
        });
    });
}

#[test]
fn explain_trace_and_the_counters_show_the_way_and_it_stays_while_round_trips_wobble() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let (routers, mut members) = two_sites(&regions);
        let stream = Stream::start(sender(&routers[1].node, GROUP), members.remove(0));
        wait_until("three members follow one", || sharing(&routers) == 3);
        let follower = routers.iter().find(|router| path(router)["why"] == "site").unwrap();
        let (row, wan_ms) = (path(follower), WAN_DELAY.as_secs_f64() * 1000.0);
        let leader = row["parent"].as_str().unwrap();
        assert!(
            row["origin"] == "studio" && row["delay_ms"].as_f64().unwrap() >= wan_ms - 0.1,
            "{row}"
        );
        let said = String::from_utf8(follower.cbtd(&["explain", "239.1.1.1"]).stdout).unwrap();
        assert!(said.contains(&format!("from studio: through {leader}, which is near")), "{said}");
        let said = String::from_utf8(routers[1].cbtd(&["explain", "239.1.1.1"]).stdout).unwrap();
        assert!(
            !said.contains("Start a receiver") && !said.contains(" 0 packets forwarded"),
            "{said}"
        );
        assert!(routers[1].row("traffic", "group", "239.1.1.1").is_some());
        let found = trace(follower, "239.1.1.1");
        let hops =
            Vec::from_iter(found["hops"].as_array().unwrap().iter().map(|hop| &hop["router"]));
        assert!(
            hops == [&follower.node.name, leader, "studio"]
                && found["verdict"]["code"] == "delivered",
            "{found}"
        );
        assert!(found["hops"][1]["delay_ms"].as_f64().unwrap() >= wan_ms - 0.1, "{found}");

        let from = |peer: &str| {
            follower.sum_counters(|row| {
                row["interface"] == format!("mesh:{peer}") && row["counter"] == "received"
            })
        };
        let before = (
            [from(leader), from("studio")],
            Vec::from_iter(routers.iter().map(|router| path(router)["parent"].clone())),
        );
        for step in 0..24 {
            let delay = WAN_DELAY + Duration::from_millis(step * 7 % 25);
            regions.wan.set([Impairment { delay, ..Impairment::default() }; 2]);
            stream.run_for(Duration::from_millis(150));
            assert!(
                routers.iter().map(|router| path(router)["parent"].clone()).eq(before.1.clone())
            );
        }
        assert!(from(leader) > before.0[0] + 500 && from("studio") == before.0[1]);
        stream.assert_unbroken();
    });
}

#[test]
fn the_only_core_is_a_bystander_on_a_slow_line_and_a_fast_flow_loses_nothing() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let slow = regions.machine_behind(
            WEST,
            "slow",
            Impairment { rate: Some(500), ..Impairment::default() },
        );
        let [a, b] = ["a", "b"].map(|name| regions.machine(EAST, name));
        let routers = [(&slow, ""), (&a, "transit: false"), (&b, "transit: false")]
            .map(|(node, keys)| regions.join(node, keys));
        Router::wait_for_mesh(&routers, 1);
        let (sender, member) = (sender(&a, GROUP), b.receiver("eth0", GROUP));
        wait_for_copies(&slow.capture("eth0"), 0, &sender, &[&member]);
        let mut rounds = 0..5;
        stream_until(&sender, &[&member], || rounds.next().is_none());
    });
}

#[test]
fn a_range_in_static_groups_gets_flows_after_they_have_moved() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let [seed, a, b] =
            [(WEST, "seed"), (EAST, "a"), (EAST, "b")].map(|(at, name)| regions.machine(at, name));
        let recorder = net.node("recorder");
        net.link((&b, "lan", "10.9.0.1/24"), (&recorder, "eth0", "10.9.0.2/24"));
        let listed = "mesh: {peers: 10.1.1.2, key_file: key, transit: false}\ninterfaces: [{name: lan, static_groups: [239.1.0.0/16]}]";
        let routers =
            [regions.join(&seed, ""), regions.join(&a, "transit: false"), b.router(listed)];
        Router::wait_for_mesh(&routers, 1);
        let (wan, lan, sender) =
            (regions.nodes[EAST].capture("wan"), recorder.capture("eth0"), sender(&a, GROUP));
        wait_for_copies(&wan, 0, &sender, &[]);
        let sent = sender.send(SIZE);
        lan.wait_for("the datagram", |frame| frame.bytes.ends_with(&sent));
        assert_eq!(routers[2].show("paths"), json!([]));
    });
}

#[test]
fn a_leader_that_is_reloaded_as_no_transit_hands_its_site_on() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let (routers, members) = two_sites(&regions);
        let (wan, sender) = (regions.nodes[WEST].capture("wan"), sender(&routers[1].node, GROUP));
        wait_for_copies(&wan, 1, &sender, &Vec::from_iter(&members));
        let leader = routers[2..].iter().find(|router| path(router)["why"] == "direct").unwrap();
        let name = &leader.node.name;
        leader.write_config(&format!(
            "mesh: {{peers: 10.1.1.2, key_file: key, name: {name}, transit: false}}"
        ));
        assert!(leader.cbtd(&["reload"]).status.success());
        wait_until("none follows it", || {
            routers.iter().all(|router| path(router)["parent"] != **name)
        });
        wait_for_copies(&wan, 1, &sender, &Vec::from_iter(&members));
    });
}

#[test]
fn a_site_leaves_a_leader_whose_line_is_full() {
    sandbox_for(PATIENCE * 8, |net| {
        let regions = Regions::new(net);
        let [seed, studio, fast] = [(WEST, "seed"), (WEST, "studio"), (EAST, "fast")]
            .map(|(at, name)| regions.machine(at, name));
        let line = Impairment { rate: Some(2000), ..Impairment::default() };
        let slow = regions.machine_behind(EAST, "slow", line);
        let routers = [(&seed, ""), (&studio, ""), (&slow, ""), (&fast, "transit: false")]
            .map(|(node, keys)| regions.join(node, keys));
        Router::wait_for_mesh(&routers, 3);
        let (sender, members) =
            (sender(&studio, GROUP), [&slow, &fast].map(|node| node.receiver("eth0", GROUP)));
        wait_for_copies(&regions.nodes[WEST].capture("wan"), 1, &sender, &members.each_ref());
        assert_eq!(path(&routers[3])["parent"], "slow");
        let has_left = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                for _ in (0..40_000).take_while(|_| !has_left.load(Ordering::Relaxed)) {
                    sender.send(SIZE);
                    sleep(Duration::from_millis(2));
                }
            });
            // The full line drops most of the probes that would show its queue.
            wait_within(PATIENCE * 5, "it goes to the origin", || {
                path(&routers[3])["why"] == "direct"
            });
            has_left.store(true, Ordering::Relaxed);
        });
        settle(&sender, &[&members[1]]);
        let mut rounds = 0..5;
        stream_until(&sender, &[&members[1]], || rounds.next().is_none());
    });
}

#[test]
fn a_hosts_ttl_of_two_reaches_every_member_by_any_way() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let (routers, members) = two_sites(&regions);
        let (gateway, camera) = (regions.machine(WEST, "gateway"), net.node("camera"));
        net.link((&gateway, "lan", "10.9.0.1/24"), (&camera, "eth0", "10.9.0.2/24"));
        let entry = gateway.router("mesh: {peers: 10.1.1.2, key_file: key}\ninterfaces: [lan]");
        entry.wait_for_row("interfaces", "name", "lan", json!({"state": "up"}));
        let (sender, members) =
            (camera.sender("eth0", GROUP).with_ttl(2), Vec::from_iter(&members));
        wait_for_copies(&regions.nodes[WEST].capture("wan"), 1, &sender, &members);
        assert_eq!(sharing(&routers), 3);
    });
}

#[test]
fn in_ipv6_too_a_far_site_shares_one_copy() {
    sandbox(|net| {
        let (regions, group) = (Regions::new(net), "[ff05::7]:5000");
        let nodes = [(WEST, "studio"), (EAST, "e1"), (EAST, "e2")]
            .map(|(at, name)| regions.machine(at, name));
        for (number, node) in nodes.iter().enumerate() {
            node.sysctl("net.ipv6.conf.eth0.disable_ipv6", "0");
            node.ip(&format!("address add fd00:{number}::2/64 dev eth0 nodad"));
        }
        let routers = nodes
            .each_ref()
            .map(|node| node.router("mesh: {peers: 10.1.1.2, key_file: key}\nipv6: true"));
        Router::wait_for_mesh(&routers, 2);
        let members = [1, 2].map(|at| nodes[at].receiver6("eth0", group, &[]));
        let (wan, sender) = (regions.nodes[WEST].capture("wan"), nodes[0].sender6("eth0", group));
        wait_for_copies(&wan, 1, &sender, &members.each_ref());
    });
}
