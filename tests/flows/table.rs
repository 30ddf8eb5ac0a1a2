//! What a router lists, and how the others are asked.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::page::get;
use crate::support::dual_stack::{Chain, config, host, receiver, router_node, sender};
use crate::support::{Cloud, Router, cbtd, finish, rtp, sandbox, wait_until};
use crate::{GROUP, at_each_hop, chain, flows};

#[test]
fn a_router_lists_runs_fragments_non_members_and_dropped_flows_in_both_families() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let cores = "cores: [{groups: 239.0.0.0/8, address: 10.0.23.3}, {groups: 'ff05::/16', address: 'fd00:23::3'}]";
        let routers = chain.start([""; 3], cores);
        for (group, source) in [("239.1.1.1", "10.0.1.2"), ("ff05::1:7", "fd00:1::2")] {
            let (sender, member) =
                (sender(&chain.hosts[0], group), receiver(&chain.hosts[2], group));
            sender.wait_for_path(&[&member]);
            sender.assert_delivery(&[&member], 1, 64);
            let before = flows(&routers[2], group).0[0]["packets"].as_u64().unwrap();
            sender.assert_delivery(&[&member], 100, 100);
            sender.assert_delivery(&[&member], 5, 4000);
            let expected = json!({"source": source, "port": 5000, "kind": "udp", "lost": null, "dropped": null});
            routers[0].wait_for_row("flows", "group", group, expected);
            routers[2].wait_for_row(
                "flows",
                "group",
                group,
                json!({"packets": before + 105, "members": ["eth0"], "interface": null}),
            );
            let (rows, notes) = flows(&routers[1], &format!("{group} --all"));
            assert!(rows.len() == 2 && notes.is_empty(), "{rows:?} {notes}");
        }
        sender(&chain.hosts[0], "239.2.2.2").with_ttl(1).send(64);
        routers[0].wait_for_row(
            "flows",
            "group",
            "239.2.2.2",
            json!({"dropped": "ttl_expired", "interface": "eth0"}),
        );
        let screen =
            finish(cbtd("top --interval 100ms --socket").arg(&routers[0].socket)).success();
        assert!(screen.split("Flows: 3").nth(1).unwrap().contains("[ff05::1:7]:5000"), "{screen}");
    });
}

#[test]
fn a_full_table_says_so_and_only_the_busiest_flows_have_metrics() {
    sandbox(|net| {
        let node = router_node(net, "r");
        let a = host(net, &node, "eth1", 1);
        let rest = |flows| {
            format!("limits: {{flows: 64}}\nmetrics: {{listen: '127.0.0.1:9707', flows: {flows}}}")
        };
        let router = node.router(&config("", &rest(0)));
        router.wait_for_elections(&["eth1"]);
        rtp::stream(a.sender("eth0", GROUP), |number| number == 100);
        router.wait_for_row("flows", "group", "239.1.1.1", json!({"kind": "rtp", "lost": 1}));
        assert_eq!(flows(&router, "").1, "");
        let others = a.sender("eth0", GROUP);
        (1..=1000).for_each(|port| _ = others.socket.send_to(b"x", ("239.1.1.1", port)).unwrap());
        wait_until("the table is full", || {
            flows(&router, "").1.contains("more flows than `limits.flows`")
        });
        let rows = flows(&router, "").0;
        assert!(rows.len() <= 64 && rows[0]["port"] == 5004, "{rows:?}");

        let metrics = || get(&node, "127.0.0.1:9707", "localhost", "/metrics").1;
        assert!(!metrics().contains("cbtd_flow_"));
        router.write_config(&config("", &rest(2)));
        assert!(router.cbtd(&["reload"]).status.success());
        let lost = r#"cbtd_flow_lost_packets{source="10.0.1.2",group="239.1.1.1",port="5004"} 1"#;
        wait_until("the flow has metrics", || metrics().contains(lost));
        assert_eq!(metrics().matches("\ncbtd_flow_packets_total{").count(), 2);
    });
}

#[test]
fn a_survey_names_the_router_that_does_not_answer_and_a_long_list_that_is_cut() {
    sandbox(|net| {
        let (grid, host) = chain(net);
        let (member, sender) = (host.receiver("eth0", GROUP), grid.sender.sender("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        assert_eq!(
            at_each_hop(&grid.routers[2], 5004, "router"),
            ["r0", "r1", "r2", "r3", "r4", "r5"]
        );

        for port in 1..=1500 {
            sender.socket.send_to(b"x", ("239.9.9.9", port)).unwrap();
        }
        wait_until("the first router has them all", || flows(&grid.routers[0], "").0.len() == 1501);
        let (rows, notes) = flows(&grid.routers[5], "--all");
        assert!(
            rows.len() > 200
                && notes.contains(&format!("r0 has {} quieter flows", 1506 - rows.len())),
            "{notes}"
        );
        assert_eq!(flows(&grid.routers[5], "239.1.1.1 --all").1, "");

        // Only the answers are lost, so the two stay neighbours.
        grid.wire.lose(|frame| {
            frame.payload().is_some_and(|cbt| frame.protocol() == Some(7) && cbt[4] == 27)
        });
        let (rows, notes) = flows(&grid.routers[5], "239.1.1.1 --all");
        assert!(
            rows.len() == 3
                && notes.contains("10.1.3.1, which is next to r3 on west, does not answer"),
            "{notes}"
        );
    });
}

#[test]
fn a_mesh_is_surveyed_and_its_runs_are_counted_datagram_by_datagram() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let machines: [_; 3] = cloud.machines();
        let routers = [0, 1, 2].map(|n| cloud.join(&machines[n], &format!("--name m{n}")));
        Router::wait_for_mesh(&routers, 1);
        let (sender, member) =
            (machines[1].sender("eth0", GROUP), machines[2].receiver("eth0", GROUP));
        let row = |router: &Router| flows(router, "").0.pop().unwrap_or_default();
        sender.wait_for_path(&[&member]);
        routers[2].wait_for_row("paths", "group", "239.1.1.1", json!({"state": "on-tree"}));
        sender.assert_delivery(&[&member], 1, 64);
        routers[1].signal(Signal::SIGSTOP);
        let sent = Vec::from_iter(
            (0..60).filter(|number| number % 20 != 10).map(|number| rtp::packet(7, number)),
        );
        sent.iter().for_each(|packet| _ = sender.socket.send(packet).unwrap());
        routers[1].signal(Signal::SIGCONT);
        sent.iter().for_each(|packet| member.expect(packet));
        for router in &routers[1..] {
            assert_eq!([&row(router)["kind"], &row(router)["lost"]], [&json!("rtp"), &json!(3)]);
        }
        assert!(at_each_hop(&routers[0], 5004, "router").ends_with(&[json!("m1"), json!("m2")]));
    });
}
