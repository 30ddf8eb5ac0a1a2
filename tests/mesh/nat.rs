//! Machines in homes behind Linux's NAT.

use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::paths::{trace, wait_for_copies};
use crate::support::regions::{EAST, Regions, WEST};
use crate::support::{Router, Stream, sandbox, sandbox_for, wait_until};
use crate::{GROUP, sender};

#[test]
#[ignore = "needs nft"]
fn machines_behind_ordinary_nats_talk_directly_and_a_lans_own_flow_stays_there() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let seed = regions.machine(WEST, "seed");
        let [first, second] = ["first", "second"].map(|name| regions.home(EAST, name, ""));
        // The second machine of a home gets another port from its NAT.
        let nodes = [
            first.machine("a", 10),
            first.machine("b", 11),
            second.machine("c", 12),
            second.machine("d", 13),
        ];
        let routers =
            Vec::from_iter([&seed].into_iter().chain(&nodes).map(|node| regions.join(node, "")));
        Router::wait_for_mesh(&routers, 1);
        let (uplink, wan) = (first.gateway.capture("eth0"), regions.nodes[EAST].capture("wan"));
        wait_for_copies(
            &uplink,
            0,
            &sender(&nodes[0], GROUP),
            &[&nodes[1].receiver("eth0", GROUP)],
        );
        for (from, to) in [(0, 2), (3, 1)] {
            wait_for_copies(
                &wan,
                0,
                &sender(&nodes[from], GROUP),
                &[&nodes[to].receiver("eth0", GROUP)],
            );
        }
        assert!(routers[1..].iter().all(|router| router.peers(&["self"])[0]["is_core"] == false));
    });
}

#[test]
#[ignore = "needs nft"]
fn where_no_link_can_be_made_a_member_relays_or_else_a_bystander_unless_it_is_no_transit() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let [seed, cloud] =
            [(WEST, "seed"), (EAST, "cloud")].map(|(at, name)| regions.machine(at, name));
        let homes = ["first", "second"].map(|name| regions.home(EAST, name, "fully-random"));
        let (a, b) = (homes[0].machine("a", 10), homes[1].machine("b", 11));
        let routers = [&seed, &cloud, &a, &b].map(|node| regions.join(node, ""));
        Router::wait_for_mesh(&routers, 2);
        let (wan, sender, member) =
            (regions.nodes[EAST].capture("wan"), sender(&a, GROUP), b.receiver("eth0", GROUP));
        let wait_for_parent = |name| {
            routers[3].wait_for_row("paths", "origin", "a", json!({"parent": name, "why": "relay"}))
        };
        wait_for_copies(&wan, 0, &sender, &[&member]);
        wait_for_parent("cloud");
        routers[3].wait_for_finding("239.1.1.1", "no_direct_link", false);

        let far_member = seed.receiver("eth0", GROUP);
        wait_for_parent("seed");
        wait_for_copies(&cloud.capture("eth0"), 0, &sender, &[&member, &far_member]);

        let near_member = cloud.receiver("eth0", GROUP);
        wait_for_parent("cloud");
        drop((far_member, near_member));
        for router in &routers[..2] {
            router.write_config(&format!(
                "mesh: {{peers: 10.1.1.2, key_file: key, name: {}, transit: false}}",
                router.node.name
            ));
            assert!(router.cbtd(&["reload"]).status.success());
        }
        routers[3].wait_for_finding("239.1.1.1", "no_path", true);
        let control = cloud.receiver("eth0", GROUP);
        sender.wait_for_path(&[&control]);
        member.drain();
        sender.assert_delivery_only(&[&control], &[&member], 5, 64);
    });
}

#[test]
#[ignore = "needs nft"]
fn trace_tells_a_distant_sender_from_a_local_one_with_its_address() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let seed = regions.machine(WEST, "seed");
        let [near, far] = ["near", "far"]
            .map(|name| regions.home(EAST, &format!("{name}-home"), "").machine(name, 10));
        let routers = [&seed, &near, &far].map(|node| regions.join(node, ""));
        Router::wait_for_mesh(&routers, 1);
        let streams = [(&near, GROUP), (&far, "239.1.1.1:5001")]
            .map(|(node, group)| Stream::start(sender(node, group), seed.receiver("eth0", group)));
        streams.iter().for_each(Stream::wait_for_flow);
        let _member = near.receiver("eth0", GROUP);
        wait_until("the distant sender is traced", || {
            let found = trace(&routers[1], "239.1.1.1 --source 192.168.1.10");
            let hops =
                Vec::from_iter(found["hops"].as_array().unwrap().iter().map(|hop| &hop["router"]));
            hops == ["near", "far"] && found["verdict"]["code"] == "delivered"
        });
    });
}

#[test]
#[ignore = "needs nft, and takes two minutes"]
fn an_idle_machine_behind_nat_uses_under_300_bytes_a_second() {
    // This spans a change of each link's session.
    const SPAN: Duration = Duration::from_secs(125);
    sandbox_for(SPAN * 2, |net| {
        let regions = Regions::new(net);
        let mut nodes = Vec::from_iter(
            (0..12).map(|number| regions.machine(number % 2, &format!("m{number}"))),
        );
        let home = regions.home(EAST, "home", "");
        nodes.push(home.machine("idle", 10));
        let routers = Vec::from_iter(nodes.iter().map(|node| regions.join(node, "")));
        Router::wait_for_mesh(&routers, 8);
        sleep(Duration::from_secs(10));
        let uplink = home.gateway.capture("eth0");
        let sizes = (0..SPAN.as_secs()).flat_map(|_| {
            sleep(Duration::from_secs(1));
            uplink.take().into_iter().map(|frame| frame.bytes.len() as u64)
        });
        let rate = sizes.sum::<u64>() / SPAN.as_secs();
        println!("{rate} bytes a second, in both directions together");
        assert!((100..300).contains(&rate) && routers[12].peers(&["direct"]).len() == 8);
    });
}
