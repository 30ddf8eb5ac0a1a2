//! `cbtd show`: its tables, and what a large answer costs the router.

use std::io::{BufRead, BufReader, Write};
use std::net::Ipv4Addr;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use cbtd::wire::{igmp, msnip};
use serde_json::{Value, json};

use crate::GROUP;
use crate::counters::count;
use crate::frames::{ethernet, packet};
use crate::support::shapes::{ALL, CORE, Chain, DEFAULT, SLOW_TICKS, config};
use crate::support::{Node, Router, Stream, cbtd, finish, sandbox, sandbox_for};
use crate::support::{wait_until, wait_within};

/// Makes `host` an MSNIP sender for a minute.
pub fn solicit(host: &Node) {
    let message =
        <igmp::Message>::Msnip(msnip::Message::Solicitation { holdtime: 60, generation: 1 });
    let source = host.address("eth0").to_string();
    host.inject("eth0", &ethernet(&packet(&source, "224.0.0.22", 2, &message.encode())));
}

/// An entry of `interfaces` with `count` static groups, from 239.16.0.0 up.
pub fn crowded(name: &str, count: u32) -> String {
    let groups = (0..count).map(|number| Ipv4Addr::from_bits(0xef10_0000 + number).to_string());
    format!("{{name: {name}, static_groups: [{}]}}", groups.collect::<Vec<_>>().join(","))
}

fn table(router: &Router, what: &str) -> String {
    finish(cbtd(&format!("show {what} --socket")).arg(&router.socket)).success()
}

fn rows(router: &Router, what: &str) -> Value {
    finish(cbtd(&format!("show --json {what} --socket")).arg(&router.socket)).json()
}

#[test]
fn every_table_fits_80_columns_and_has_the_rows_of_its_json() {
    sandbox(|net| {
        let usual = config(ALL, SLOW_TICKS);
        let first = format!("{usual}\nmsnip: {{ranges: 239.0.0.0/8}}");
        let second = format!("{usual}\nborder: {{upstream: wan0, designated: true}}");
        let Chain { hosts: [h1, _, h3], routers: [r1, r2, _r3] } =
            Chain::with(net, [first, second, usual], 1500);
        net.link((&r2.node, "wan0", "192.0.2.2/24"), (&net.node("isp"), "eth0", "192.0.2.1/24"));
        let (receiver, _member) = (h3.receiver("eth0", GROUP), h1.receiver("eth0", GROUP));
        let _channel = h1.source_receiver("eth0", "232.1.1.1:5000", &[h3.address("eth0")]);
        r1.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "on-tree"}));
        h1.sender("eth0", GROUP).wait_for_path(&[&receiver]);
        h1.sender("eth0", GROUP)
            .with_ttl(1)
            .assert_stopped(&[&receiver], || r1.dropped("ttl_expired"));
        solicit(&h1);

        let sender = json!({"role": "host", "state": "transmit", "transmit": ["239.1.1.1"]});
        r1.wait_for_row("msnip", "address", "10.0.1.2", sender);
        r1.wait_for_row("msnip", "address", CORE, json!({"role": "core", "state": "answering"}));
        let border = json!({"state": "forwarding", "version": 3, "joined": ["239.1.1.1"]});
        r2.wait_for_row("border", "upstream", "wan0", border);
        assert_eq!(r1.show("border"), json!([]));
        assert_eq!(rows(&r1, "members 232.1.1.1").as_array().unwrap().len(), 1);
        finish(&mut cbtd("show counters 239.1.1.1")).assert_failure(2, "take a GROUP");

        let members = table(&r1, "members");
        assert!(
            members.contains(" any ")
                && members.contains(" only 10.0.3.2 ")
                && !members.contains("exclude"),
            "{members}"
        );
        let counters = table(&r1, "counters");
        assert!(counters.lines().count() < 12 && counters.contains("ttl_expired"), "{counters}");
        assert!(counters.lines().all(|line| line.len() <= 80), "{counters}");
        let status = finish(cbtd("status --socket").arg(&r1.socket)).success();
        for part in [
            "up: eth0, eth2",
            "eth2: 10.0.12.2",
            CORE,
            "on-tree",
            "ttl_expired: 10.0.1.2 to 239.1.1.1",
        ] {
            assert!(status.contains(part) && status.lines().count() < 24, "{part}: {status}");
        }

        let topics =
            "groups members interfaces neighbors cores counters traffic drops msnip border";
        for topic in topics.split(' ') {
            let router = if topic == "border" { &r2 } else { &r1 };
            let mut text = String::new();
            // A counter may gain its row between the two.
            wait_until(&format!("{topic} has the same rows as text and as JSON"), || {
                text = table(router, &format!("{topic} --all"));
                text.lines().count() == router.show(topic).as_array().unwrap().len() + 1
            });
            println!("{text}");
            assert!(text.lines().all(|line| line.len() <= 80) && !text.contains('\x1b'), "{text}");
        }
    });
}

#[test]
fn cores_tells_the_bsr_the_set_and_why_a_group_maps_to_its_core() {
    sandbox(|net| {
        let candidate = |address: &str, groups: &str| {
            format!(
                "interfaces: [{ALL}]\ntimers: {{profile: fast, bootstrap_timeout: 5s}}\n\
                 cores: [{{groups: 239.9.0.0/16, address: 10.9.9.9}}]\n\
                 bootstrap: {{candidate_bsr: {{address: {address}}}, \
                 candidate_core: {{address: {address}, groups: [{groups}]}}}}"
            )
        };
        let r1 = net.node("r1").router(&candidate("10.0.0.1", "239.0.0.0/8, 239.5.0.0/16"));
        let r2 = net.node("r2").router(&candidate("10.0.0.2", "239.0.0.0/8"));
        net.link((&r1.node, "eth0", "10.0.0.1/24"), (&r2.node, "eth0", "10.0.0.2/24"));
        wait_until("r1 has the BSR and all four ranges", || {
            let rows = r1.show("cores");
            rows[4].is_object() && rows[0]["address"] == "10.0.0.2"
        });

        // The hashes are the check values for mask length 30.
        let expected = "\
ROLE  ADDRESS   GROUPS       ORIGIN     PRIORITY        HASH  CHOSEN_BY
bsr   10.0.0.2  -            -                64           -  -
core  10.0.0.1  239.0.0.0/8  bootstrap       192   917740049  -
core  10.0.0.2  239.0.0.0/8  bootstrap       192  2080802136  hash
";
        assert_eq!(table(&r1, "cores 239.1.2.3"), expected);
        let chosen = |group: &str| {
            let rows = rows(&r1, &format!("cores {group}"));
            let row = rows.as_array().unwrap().iter().find(|row| row["chosen_by"].is_string());
            row.map(|row| json!([row["address"], row["chosen_by"]]))
        };
        assert_eq!(chosen("239.5.0.1"), Some(json!(["10.0.0.1", "prefix"])));
        assert_eq!(chosen("239.9.0.1"), Some(json!(["10.9.9.9", "static"])));
        assert_eq!(rows(&r1, "cores 238.1.1.1")[1]["role"], "no-core");
        assert_eq!(rows(&r1, "cores 232.1.1.1")[0]["origin"], "ssm_ranges");
        let answer = finish(cbtd("explain --json 239.1.2.3 --socket").arg(&r1.socket)).json();
        let origin = "10.0.0.2, learned from the BSR 10.0.0.2 for 239.0.0.0/8; chosen by hash";
        assert_eq!(answer["core"], origin);
    });
}

#[test]
fn a_reader_that_leaves_after_one_line_is_no_error() {
    sandbox(|net| {
        let router = net.router("r", &crowded("eth0", 10_000));
        for arguments in ["show groups", "show members --json"] {
            let mut command = cbtd(&format!("{arguments} --socket"));
            command.arg(&router.socket).stdout(Stdio::piped()).stderr(Stdio::piped());
            let mut child = command.spawn().unwrap();
            BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
            let output = child.wait_with_output().unwrap();
            assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        }
    });
}

/// h1 - r1 - r2 - h2, where r2 is the core and r1 has joined `groups` groups.
fn large_answers_cost_no_tree(groups: u32) {
    sandbox_for(Duration::from_secs(240), |net| {
        let r1 =
            net.node("r1").router(&config(&format!("{}, {ALL}", crowded("eth0", groups)), DEFAULT));
        let r2 = net.node("r2").router(&config(ALL, DEFAULT));
        r2.node.become_core();
        net.link((&r1.node, "eth2", "10.0.12.1/24"), (&r2.node, "eth1", "10.0.12.2/24"));
        r1.node.ip("route add default via 10.0.12.2");
        let [h1, h2] = [net.host_behind(&r1, 1), net.host_behind(&r2, 2)];
        let stream = Stream::start(h2.sender("eth0", GROUP), h1.receiver("eth0", GROUP));
        wait_within(Duration::from_secs(60), "every tree is built", || {
            r1.show("neighbors")[0]["parent_of"] == groups + 1
        });
        stream.run_for(Duration::from_secs(1));
        let joins = || count(&r1, "messages_sent", Some("join_request"));
        let (mark, before) = (stream.mark(), joins());

        let routers = [&r1, &r2];
        let _stalled = [routers; 4]
            .as_flattened()
            .iter()
            .map(|router| {
                let mut client = UnixStream::connect(&router.socket).unwrap();
                client.write_all(b"{\"show\":\"groups\"}\n").unwrap();
                client
            })
            .collect::<Vec<_>>();
        for router in routers {
            thread::scope(|scope| {
                let lines = || table(router, "groups").lines().count();
                for reader in [scope.spawn(lines), scope.spawn(lines)] {
                    assert_eq!(reader.join().unwrap(), groups as usize + 2);
                }
            });
            assert!(router.cbtd(&["explain", "239.1.1.1"]).status.success());
            assert!(router.cbtd(&["reload"]).status.success());
        }
        stream.run_for(Duration::from_secs(1));
        stream.assert_unbroken_since(mark);
        assert_eq!(joins(), before, "a tree had to be joined again");
    });
}

#[test]
fn clients_that_read_10_000_groups_or_stop_reading_cost_no_tree() {
    large_answers_cost_no_tree(10_000);
}

#[test]
#[ignore = "keeps two CPUs busy"]
fn clients_that_read_100_000_groups_or_stop_reading_cost_no_tree() {
    large_answers_cost_no_tree(100_000);
}
