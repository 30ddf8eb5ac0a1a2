//! A cure is possible for the router as it was started, and a finding is about today.

use std::fs;

use serde_json::Value;

use crate::GROUP;
use crate::support::{Cloud, Home, Net, Node, Router, Stream, cbtd, finish, sandbox, wait_until};

fn explain(router: &Router, question: &str) -> Value {
    finish(cbtd(&format!("explain --json {question} --socket")).arg(&router.socket)).json()
}

/// Waits for a finding with this code that is `wanted`.
#[track_caller]
fn finding_where(
    router: &Router,
    question: &str,
    code: &str,
    wanted: impl Fn(&Value) -> bool,
) -> Value {
    let mut found = None;
    wait_until(&format!("explain {question} finds {code}"), || {
        let findings = explain(router, question)["findings"].as_array().unwrap().clone();
        found = findings.into_iter().find(|finding| finding["code"] == code && wanted(finding));
        found.is_some()
    });
    found.unwrap()
}

#[track_caller]
fn cure(router: &Router, question: &str, code: &str) -> String {
    finding_where(router, question, code, |_| true)["cure"].as_str().unwrap().to_owned()
}

/// What a cure quotes that starts with these words.
#[track_caller]
fn quoted<'a>(cure: &'a str, start: &str) -> &'a str {
    cure.split('`').skip(1).step_by(2).find(|quote| quote.starts_with(start)).expect(cure)
}

/// A node with hosts 10.0.N.2 on its ethN.
fn between(net: &Net) -> [Node; 3] {
    let [node, h1, h2] = ["r", "h1", "h2"].map(|name| net.node(name));
    net.link((&node, "eth1", "10.0.1.1/24"), (&h1, "eth0", "10.0.1.2/24"));
    net.link((&node, "eth2", "10.0.2.1/24"), (&h2, "eth0", "10.0.2.2/24"));
    [node, h1, h2]
}

#[test]
fn relay_is_advised_exactly_for_the_groups_that_check_takes() {
    sandbox(|net| {
        let [node, h1, _] = between(net);
        let (router, file) =
            (node.router("interfaces: 'eth*'\nipv6: true"), net.folder().join("try.yml"));
        router.wait_for_elections(&["eth1"]);
        let local =
            "224.0.0.1 224.0.0.18 224.0.0.102 224.0.0.251 ff01::7 ff02::12 ff02::1:2 ff02::fb";
        let local = local.split(' ').map(|group| (group, "link_local"));
        for (group, code) in
            local.chain([("224.0.1.39", "ttl_expired"), ("239.255.255.250", "ttl_expired")])
        {
            if code == "ttl_expired" {
                h1.sender("eth0", &format!("{group}:5000")).with_ttl(1).send(64);
            }
            let entry = std::net::SocketAddr::new(group.parse().unwrap(), 5000);
            fs::write(&file, format!("interfaces: {{name: eth1, relay: '{entry}'}}")).unwrap();
            let is_valid = finish(cbtd("check").arg(&file)).code == Some(0);
            assert_eq!(cure(&router, group, code).contains("`relay`"), is_valid, "{group}");
        }
    });
}

#[test]
fn a_router_with_flags_is_given_the_file_that_it_lacks_and_is_not_told_to_reload() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let node = cloud.machine();
        for name in ["lan", "spare"] {
            net.link((&node, name, ""), (&net.node(name), "eth0", ""));
        }
        node.ip("address add 192.168.9.1/24 dev spare");
        let (file, _member) = (net.folder().join("advised.yml"), node.receiver("spare", GROUP));
        let mesh = format!("--peer 10.1.0.2 --key-file {}", cloud.key.display());
        for flags in ["-i l*", "-i lan --upstream eth0 --ipv6", "--plaintext --port 4000", &mesh] {
            let mut router = node.router_with(flags);
            let advice = cure(&router, "239.1.1.1", "local_member");
            assert!(!advice.contains("reload"), "{advice}");
            let traced =
                router.cbtd(&["trace", "239.1.1.1", "--interval", "10ms", "--json"]).stdout;
            let traced = String::from_utf8(traced).unwrap();
            assert!(traced.contains("local_member") && !traced.contains("reload"), "{traced}");

            let names = |router: &Router| {
                let rows = router.show("interfaces").as_array().unwrap().clone();
                Vec::from_iter(rows.iter().map(|row| row["name"].to_string()))
            };
            let before = names(&router);
            router.stop();
            fs::write(&file, advice.rsplit('`').nth(3).unwrap()).unwrap();
            let run = format!("-c {}", file.display());
            assert_eq!(names(&node.router_with(&run)), before, "{advice}");

            let entry: serde_yaml::Value = serde_yaml::from_str(quoted(&advice, "{name")).unwrap();
            let mut text: serde_yaml::Value =
                serde_yaml::from_slice(&fs::read(&file).unwrap()).unwrap();
            let listed = text["interfaces"].as_sequence().cloned().unwrap_or_default();
            text["interfaces"] = [vec![entry], listed].concat().into();
            fs::write(&file, serde_yaml::to_string(&text).unwrap()).unwrap();
            let cured = node.router_with(&run);
            wait_until("the program is served", || {
                explain(&cured, "239.1.1.1")["members"].as_str().unwrap().contains("spare")
            });
        }
    });
}

#[test]
fn a_full_queue_in_a_mesh_is_looked_for_on_a_device_that_exists() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [m1, m2] = cloud.machines();
        let routers = [cloud.join(&m1, ""), cloud.join(&m2, "")];
        Router::wait_for_mesh(&routers, 1);
        let member = m2.receiver("eth0", GROUP);
        m1.sender("eth0", GROUP).wait_for_path(&[&member]);
        let shaper = "qdisc add dev eth0 root tbf rate 2mbit burst 5k limit 5k";
        finish(m1.command("tc").args(shaper.split(' '))).success();
        let mut flood = m1.cbtd(&format!("send {GROUP} -i eth0 -s 1000 -r 1000 -d 20s"));
        let _flood = crate::support::Background::start(&mut flood, "sending");
        let advice = cure(&routers[0], "239.1.1.1", "send_failed");
        assert!(!advice.contains("dev mesh:") && advice.contains("`ip route get`"), "{advice}");
    });
}

#[test]
fn drops_that_have_been_mended_are_no_fault_and_keep_the_mtu_of_their_time() {
    sandbox(|net| {
        let [node, h1, h2] = between(net);
        node.ip("link set eth2 mtu 1000");
        let (router, member) = (node.router_with("-i eth*"), h2.receiver("eth0", GROUP));
        let sender = h1.sender("eth0", GROUP);
        sender.wait_for_path(&[&member]);
        sender.send(1400);
        h1.sender("eth0", GROUP).with_ttl(1).send(64);
        h1.sender("eth0", "239.1.1.2:5000").with_ttl(1).send(64);
        router.wait_for_finding("239.1.1.1", "too_big", true);
        router.wait_for_finding("239.1.1.1", "ttl_expired", true);

        node.ip("link set eth2 mtu 1500");
        let _stream = Stream::start(sender, member);
        router.wait_for_no_fault("239.1.1.1");
        let past = finding_where(&router, "239.1.1.1", "too_big", |_| true);
        assert!(past["cause"].as_str().unwrap().contains("The MTU of eth2 was 1000."), "{past}");
        // Nothing shows that the other group's sender was mended.
        router.wait_for_finding("239.1.1.2", "ttl_expired", true);
    });
}

#[test]
fn an_unused_interface_is_named_when_only_the_default_route_leads_there() {
    sandbox(|net| {
        let [node, ..] = between(net);
        node.ip("route add default via 10.0.2.2");
        let (router, question) = (node.router_with("-i eth1"), "239.1.1.1 --source 198.51.100.7");
        let advice = cure(&router, question, "interface_unused");
        let gateway = node.router_with(&format!("-i eth1 {}", quoted(&advice, "--upstream")));
        assert!(gateway.findings(question).iter().all(|(code, _)| code != "interface_unused"));
    });
}

#[test]
fn a_gateways_upstream_is_no_branch_and_one_packet_is_one() {
    sandbox(|net| {
        let home = Home::new(net, true);
        let (router, _member) = (home.start(), home.boxes[0].receiver("eth0", GROUP));
        wait_until("the LAN is the only branch", || {
            explain(&router, "239.1.1.1")["role"] == "the core; branches: br0"
        });
        home.provider.sender("eth0", GROUP).send(64);
        wait_until("it is counted", || {
            explain(&router, "239.1.1.1")["traffic"] == "1 packet forwarded, 0 dropped"
        });
    });
}
