//! Kernels that do not pass on what routers send to a distant router.

use serde_json::json;

use crate::support::row::*;
use crate::support::shapes::CORE;
use crate::support::{sandbox, wait_until};

#[test]
fn with_ip_forward_off_even_a_non_members_first_packet_arrives() {
    sandbox(|net| {
        let row = Row::new(net);
        let routers = row.start(UNCONFIGURED);
        row.nodes.iter().for_each(|node| node.sysctl("net.ipv4.ip_forward", "0"));
        wait_for_cores(&routers, 3);
        let [h1, h3] = &row.hosts;
        let flows = flows(h1, h3, 9);
        wait_until("r3 is on every tree", || {
            let rows = routers[2].show("groups");
            let rows = rows.as_array().unwrap().iter();
            rows.filter(|row| row["state"] == "on-tree" || row["state"] == "core").count() == 16
        });
        flows.iter().for_each(|(sender, receiver)| receiver.expect(&sender.send(100)));
        assert_all_cross(&routers, &row.hosts);
    });
}

/// As Docker's FORWARD policy does, the rule drops what r2 would forward, without a word.
#[test]
fn where_a_firewall_drops_ip_in_ip_the_senders_router_joins_the_tree() {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[1].ip("rule add iif eth1 blackhole");
        let routers = row.start(&with_core());
        let [h1, h3] = &row.hosts;
        assert_flows(&flows(h1, h3, 1));
        wait_for_finding(&routers[0], "239.1.0.0", (false, "ipip_lost"), CORE);
        assert_no_fault(&routers[0], "239.1.0.0");
    });
}

#[test]
fn candidates_reach_the_bsr_through_a_firewall() {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[1].batch("rule add iif eth1 blackhole\nrule add iif eth3 blackhole");
        assert_all_cross(&row.start(UNCONFIGURED), &row.hosts);
    });
}

#[test]
fn a_core_whose_rp_filter_has_no_way_back_still_gets_a_non_members_data() {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[2].ip("route del 10.0.12.0/24");
        row.nodes[2].sysctl("net.ipv4.conf.all.rp_filter", "1");
        let _routers = row.start(&with_core());
        assert_flows(&flows(&row.hosts[0], &row.hosts[1], 1));
    });
}

#[test]
#[ignore = "needs nft"]
fn where_a_firewall_drops_fragments_full_size_data_takes_the_tree() {
    sandbox(|net| {
        let row = Row::new(net);
        let rules = "add table ip t; add chain ip t c { type filter hook prerouting priority 0; }; \
                     add rule ip t c ip frag-off & 0x1fff != 0 drop";
        crate::support::finish(row.nodes[1].command("nft").arg(rules)).success();
        let routers = row.start(&with_core());
        let (sender, member) =
            (row.hosts[0].sender("eth0", GROUP), row.hosts[1].receiver("eth0", GROUP));
        wait_until("r1 joins, although small packets arrive", || {
            sender.send(64);
            routers[0].row("groups", "state", "on-tree").is_some()
        });
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 20, 1472);
    });
}

#[test]
fn a_senders_router_names_the_router_that_has_no_route_to_the_core() {
    lost_in_transit("route del");
}

#[test]
fn and_the_one_whose_route_discards() {
    lost_in_transit("route replace blackhole");
}

fn lost_in_transit(command: &str) {
    sandbox(|net| {
        let row = Row::new(net);
        row.nodes[1].ip(&format!("{command} {CORE}"));
        let routers = row.start(&with_core());
        let sender = row.hosts[0].sender("eth0", GROUP);
        wait_until("r1 has asked", || {
            sender.send(64);
            findings(&routers[0], "239.1.1.1").iter().any(|one| one["code"] == "ipip_lost")
        });
        wait_for_finding(&routers[0], "239.1.1.1", (true, "ipip_lost"), "At the router 10.0.");
    });
}

#[test]
fn a_border_learns_of_members_through_a_kernel_that_forwards_nothing() {
    sandbox(|net| {
        let row = Row::new(net);
        let border = row.nodes[0]
            .router(&format!("{}\nborder: {{upstream: eth0, designated: true}}", with_core()));
        let _others = [1, 2].map(|n| row.nodes[n].router(&with_core()));
        row.nodes[1].sysctl("net.ipv4.ip_forward", "0");
        let _member = row.hosts[1].receiver("eth0", GROUP);
        border.wait_for_row("border", "upstream", "eth0", json!({"joined": ["239.1.1.1"]}));
    });
}
