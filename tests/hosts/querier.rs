//! Who sends the IGMP queries on a LAN.

use std::net::Ipv4Addr;

use serde_json::json;

use crate::frames::{Igmp, QUERY};
use crate::support::shapes::{ALL, ALL_QUERYING_OFTEN};
use crate::support::{Stream, sandbox, wait_until};
use crate::{ADDRESS, GROUP};

/// ```text
/// r1   r2   r3 --- h1      r3 is the core and the LAN's DR.
/// |    |    |
/// +----+----+--- member
/// ```
#[test]
fn the_survivors_agree_on_the_next_querier_before_memberships_expire() {
    sandbox(|net| {
        let lan = net.lan("lan", false);
        let r3 = net.router("r3", ALL_QUERYING_OFTEN);
        r3.node.become_core();
        lan.attach((&r3.node, "eth1", "10.0.0.3/24"));
        let source = net.host_behind(&r3, 1);
        r3.wait_for_elections(&["eth0", "eth1"]);
        let [mut r1, r2] = [1, 2].map(|n| {
            let router = net.router(
                &format!("r{n}"),
                "{name: eth1, preference: 254, igmp: {query_interval: 1s}}",
            );
            lan.attach((&router.node, "eth1", &format!("10.0.0.{n}/24")));
            router
        });
        for router in [&r1, &r2, &r3] {
            let roles = json!({"querier": "10.0.0.1", "dr": "10.0.0.3"});
            router.wait_for_row("interfaces", "name", "eth1", roles);
        }
        let member = net.host_on(&lan, "member", "10.0.0.10/24");
        let stream = Stream::start(source.sender("eth0", GROUP), member.receiver("eth0", GROUP));
        stream.wait_for_flow();

        r1.kill();
        for router in [&r2, &r3] {
            let role = json!({"querier": "10.0.0.2"});
            router.wait_for_row("interfaces", "name", "eth1", role);
        }
        let link = member.capture("eth0");
        let queries_from =
            |n| link.count(|f| f.is_igmp(QUERY) && f.source() == Some(Ipv4Addr::new(10, 0, 0, n)));
        wait_until("r2 has sent three queries", || queries_from(2) >= 3);
        assert_eq!(queries_from(3), 0);
        stream.assert_unbroken();
    });
}

#[test]
fn a_query_from_0_0_0_0_never_wins_and_a_report_from_it_counts() {
    sandbox(|net| {
        let (router, host) = (net.router("r", ALL), net.node("host"));
        net.link((&router.node, "eth0", "10.0.0.5/24"), (&host, "eth0", "10.0.0.10/24"));
        router.wait_for_row("interfaces", "name", "eth0", json!({"querier": "10.0.0.5"}));

        let nobody = Ipv4Addr::UNSPECIFIED;
        host.inject("eth0", &Igmp::query(nobody).frame());
        host.inject("eth0", &Igmp::v2_report(nobody, ADDRESS.parse().unwrap()).frame());
        router.wait_for_row("members", "group", ADDRESS, json!({"interface": "eth0"}));
        assert_eq!(router.row("interfaces", "name", "eth0").unwrap()["querier"], "10.0.0.5");

        // The same query from a real address does win.
        host.inject("eth0", &Igmp::query(Ipv4Addr::new(10, 0, 0, 4)).frame());
        router.wait_for_row("interfaces", "name", "eth0", json!({"querier": "10.0.0.4"}));
    });
}
