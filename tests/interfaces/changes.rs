//! Interfaces that come, change and go while the router runs.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{Stream, sandbox, wait_for_wire, wait_until};
use crate::{ADDRESS, GROUP};

/// ```text
/// source --- lan1 --- eth1  r  eth2 --- lan2 --- member
/// ```
#[test]
fn delivery_resumes_after_every_change_to_an_interface() {
    sandbox(|net| {
        let often = "igmp: {query_interval: 1s}";
        let mut router =
            net.router("r", &format!("{{name: eth1, {often}}}, {{name: eth2, {often}}}"));
        let r = router.node.clone();
        r.become_core();
        let lans = ["lan1", "lan2"].map(|name| net.lan(name, false));
        let sender = net.host_on(&lans[0], "source", "10.0.1.10/24").sender("eth0", GROUP);
        let receiver = net.host_on(&lans[1], "member", "10.0.2.10/24").receiver("eth0", GROUP);
        let stream = Stream::start(sender, receiver);

        let plug =
            |n: usize| lans[n - 1].attach((&r, &format!("eth{n}"), &format!("10.0.{n}.1/24")));
        plug(1);
        plug(2);
        stream.wait_for_flow();
        for n in [1, 2] {
            let name = format!("eth{n}");
            let becomes = |row| router.wait_for_row("interfaces", "name", &name, row);

            r.batch(&format!("link set {name} down\nlink set {name} name spare up"));
            becomes(json!({"state": "absent"}));
            r.batch(&format!("link set spare down\nlink set spare name {name}"));
            becomes(json!({"state": "down"}));
            r.ip(&format!("link set {name} up"));
            stream.wait_for_flow();

            r.ip(&format!("address flush dev {name}"));
            becomes(json!({"address": crate::support::shapes::CORE}));
            stream.wait_for_flow();
            r.ip(&format!("address add 10.0.{n}.2/24 dev {name}"));
            becomes(json!({"dr": format!("10.0.{n}.2")}));
            stream.wait_for_flow();

            r.ip(&format!("link delete {name}"));
            becomes(json!({"state": "absent"}));
            plug(n);
            stream.wait_for_flow();
        }
        stream.assert_no_duplicates();
        assert!(router.is_running());
    });
}

#[test]
fn a_static_group_is_pending_until_its_interface_exists() {
    sandbox(|net| {
        let interfaces = format!("{{name: eth0}}, {{name: eth1, static_groups: [{ADDRESS}]}}");
        let (router, listener) = (net.router("r", &interfaces), net.node("listener"));
        router.node.become_core();
        router.wait_for_row(
            "members",
            "group",
            ADDRESS,
            json!({"state": "pending", "static": true}),
        );

        let sender = net.host_behind(&router, 1).sender("eth0", GROUP);
        net.link((&router.node, "eth1", "10.0.2.1/24"), (&listener, "eth0", "10.0.2.2/24"));
        router.wait_for_row("members", "group", ADDRESS, json!({"state": "active"}));
        wait_for_wire(&listener.capture("eth0"), [&sender], [true]);
    });
}

#[test]
fn an_interface_that_leaves_the_namespace_and_comes_back_works_again() {
    sandbox(|net| {
        let [r, away, source, member] =
            ["r", "away", "source", "member"].map(|name| net.node(name));
        net.link((&r, "eth1", "10.0.1.1/24"), (&source, "eth0", "10.0.1.2/24"));
        net.link((&r, "eth2", "10.0.2.1/24"), (&member, "eth0", "10.0.2.2/24"));
        let router = r.router("interfaces: [{name: eth1}, {name: eth2, local_apps: true}]");
        // `ip` names a namespace by a process in it.
        let mut holder = away.command("sleep").arg("60").spawn().unwrap();
        let sender = source.sender("eth0", GROUP);
        for (n, is_seen) in [(1, true), (1, false), (2, true), (2, false)] {
            let name = format!("eth{n}");
            if !is_seen {
                router.signal(Signal::SIGSTOP);
            }
            r.ip(&format!("link set {name} netns {}", holder.id()));
            if is_seen {
                router.wait_for_row("interfaces", "name", &name, json!({"state": "absent"}));
            }
            away.ip(&format!("link set {name} netns {}", router.pid()));
            r.batch(&format!("address add 10.0.{n}.1/24 dev {name}\nlink set {name} up"));
            wait_until("the link has carrier", || r.has_carrier(&name));
            router.signal(Signal::SIGCONT);
            sender.wait_for_path(&[&member.receiver("eth0", GROUP), &r.receiver("eth2", GROUP)]);
        }
        holder.kill().and_then(|()| holder.wait()).unwrap();
    });
}

#[test]
fn interfaces_that_come_and_go_leave_no_descriptor_open() {
    sandbox(|net| {
        let r = net.node("r");
        net.link((&r, "steady", "10.0.1.1/24"), (&net.node("host"), "eth0", ""));
        let router = r.router_with("-i pod* -i named -i steady");
        router.wait_for_row("interfaces", "name", "steady", json!({"state": "up"}));
        let descriptors =
            || std::fs::read_dir(format!("/proc/{}/fd", router.pid())).unwrap().count();
        let before = descriptors();
        let names = (0..20).map(|n| format!("pod{n}")).chain(["named".to_owned()]);
        let add = |name| {
            format!(
                "link add {name} group 7 up type veth peer far-{name}\nlink set far-{name} up\n"
            )
        };
        r.batch(&String::from_iter(names.clone().map(add)));
        names.for_each(|name| {
            router.wait_for_row("interfaces", "name", &name, json!({"state": "up"}))
        });
        assert!(descriptors() >= before + 2 * 21);
        r.ip("link delete group 7");
        wait_until("their descriptors are closed", || descriptors() <= before);
        let openings = router.log().matches(r#"interface is up interface="steady""#).count();
        assert_eq!(openings, 1, "the interface that stayed kept its sockets");
    });
}
