//! The JSON and the metrics of running routers and hosts.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use cbtd::msnip::Client;
use cbtd::wire::ip::Packet;
use serde_json::{Value, json};

use crate::GROUP;
use crate::shape::{FLAG, NUMBER, TEXT, assert_holds, holds, lines};
use crate::support::shapes::{ALL, CORE, Chain, SLOW_TICKS, config};
use crate::support::{Background, Node, Router, cbtd, finish, sandbox, wait_until};

#[track_caller]
fn wait_for(router: &Router, arguments: &str, released: Value) {
    let mut last = Value::Null;
    wait_until(&format!("`{arguments}` has {released}"), || {
        let now = finish(cbtd(arguments).args(["--json", "--socket"]).arg(&router.socket)).json();
        if now != last {
            println!("{arguments}: {now}");
        }
        last = now;
        holds(&last, &released)
    });
}

/// Sends a control packet that no host's kernel would.
fn inject(host: &Node, protocol: u8, payload: &[u8]) {
    let (source, destination) = (host.address("eth0"), [224, 0, 0, 15].into());
    let packet = Packet { source, destination, protocol, ttl: 1, payload }.encode();
    host.inject(
        "eth0",
        &[&[1, 0, 0x5e, 0, 0, 15][..], &host.mac("eth0"), &[8, 0], &packet].concat(),
    );
}

#[test]
fn show_and_explain_keep_their_fields() {
    sandbox(|net| {
        let usual = config(ALL, SLOW_TICKS);
        let first = format!("{usual}\nmsnip: {{ranges: 239.0.0.0/8}}");
        let second = format!("{usual}\nborder: {{upstream: wan0, designated: true}}");
        let Chain { hosts: [h1, _, h3], routers: [r1, r2, r3] } =
            &Chain::with(net, [first, second, usual], 1500);
        net.link((&r2.node, "wan0", "192.0.2.2/24"), (&net.node("isp"), "eth0", "192.0.2.1/24"));
        let receiver = h1.receiver("eth0", GROUP);
        let _channel = h1.source_receiver("eth0", "232.1.1.1:5000", &[h3.address("eth0")]);
        let _coreless = h1.receiver("eth0", "238.1.1.1:5000");
        let _sender = h1.run(|| Client::open("eth0")).unwrap();
        h3.sender("eth0", GROUP).wait_for_path(&[&receiver]);
        h1.sender("eth0", GROUP).with_ttl(1).send(64);

        let group = "239.1.1.1";
        let released = json!({
            "show groups": [
                {"group": group, "source": null, "core": CORE, "state": "on-tree",
                 "parent_interface": "eth2", "parent": "10.0.12.2", "children": ["eth0"]},
                {"group": "232.1.1.1", "source": "10.0.3.2", "core": null, "state": "on-tree"},
                {"group": "238.1.1.1", "state": "no-core"},
            ],
            "show members": [
                {"interface": "eth0", "group": group, "mode": "exclude", "sources": [],
                 "version": 3, "static": false, "state": "active", "expires": NUMBER},
                {"mode": "include", "sources": ["10.0.3.2"]},
            ],
            "show interfaces": [
                {"name": "eth0", "state": "up", "address": "10.0.1.1", "mtu": 1500,
                 "dr": "10.0.1.1", "querier": "10.0.1.1", "igmp": 3},
            ],
            "show neighbors": [
                {"interface": "eth2", "address": "10.0.12.2", "is_dr": FLAG, "parent_of": NUMBER,
                 "silent_for": NUMBER},
            ],
            "show cores 239.1.1.1": [
                {"role": "core", "address": CORE, "groups": "239.0.0.0/8", "origin": "static",
                 "priority": null, "hash": null, "chosen_by": "static"},
            ],
            "show cores 232.1.1.1": [{"role": "no-core", "origin": "ssm_ranges"}],
            "show counters": [
                {"interface": "eth0", "counter": "dropped", "reason": "ttl_expired", "value": 1},
                {"interface": "eth2", "counter": "forwarded", "reason": null, "value": NUMBER},
            ],
            "show traffic": [
                {"group": group, "source": null, "forwarded": NUMBER, "bytes": NUMBER,
                 "dropped": NUMBER},
            ],
            "show drops": [
                {"interface": "eth0", "reason": "ttl_expired", "sender": "10.0.1.2",
                 "group": group, "ago": NUMBER},
            ],
            "show msnip": [
                {"role": "host", "address": "10.0.1.2", "interface": "eth0", "state": "transmit",
                 "expires": NUMBER, "groups": NUMBER, "cut_short": null, "transmit": [group]},
                {"role": "core", "address": CORE, "state": "answering"},
            ],
            "explain 238.1.1.1": {
                "group": TEXT, "core": TEXT, "route": TEXT, "role": TEXT, "members": TEXT,
                "packets": [TEXT], "traffic": TEXT,
                "findings": [{"code": "no_core", "is_fault": true, "cause": TEXT, "cure": TEXT}],
            },
        });
        for (arguments, released) in released.as_object().unwrap() {
            wait_for(r1, arguments, released.clone());
        }
        let border = json!([{"upstream": "wan0", "state": "forwarding", "is_designated": true,
            "designated": TEXT, "version": 3, "joined": [group]}]);
        wait_for(r2, "show border", border);
        wait_for(r3, "show groups", json!([{"state": "core"}, {"state": "first-hop"}]));
    });
}

#[test]
fn send_recv_and_watch_keep_their_fields() {
    sandbox(|net| {
        let [a, b] = ["a", "b"].map(|name| net.node(name));
        net.link((&a, "eth0", "10.0.0.1/24"), (&b, "eth0", "10.0.0.2/24"));
        let mut recv = b.cbtd(&format!("recv {GROUP} -n 3 -t 60s --json"));
        let recv = Background::start(&mut recv, "joined");
        let sent = finish(&mut a.cbtd(&format!("send {GROUP} -n 3 -r max --json"))).json();
        let released =
            json!({"group": "239.1.1.1", "port": 5000, "sent": 3, "bytes": 192, "seconds": NUMBER});
        assert_holds(&sent, released);
        let released = json!({
            "group": "239.1.1.1", "port": 5000, "received": 3, "expected": 3, "untracked": 0,
            "seconds": NUMBER,
            "senders": [{
                "source": "10.0.0.1", "port": NUMBER, "received": 3, "bytes": 192,
                "first_sequence": 0, "lost": 0, "duplicates": 0, "reordered": 0, "corrupt": 0,
                "too_late": 0, "longest_gap_us": NUMBER,
                "latency_us": {"min": NUMBER, "p50": NUMBER, "p99": NUMBER, "max": NUMBER},
            }],
        });
        assert_holds(&recv.finish().json(), released);

        let mut watch = a.cbtd("msnip watch 232.1.1.1").stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(watch.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        watch.kill().and_then(|()| watch.wait()).unwrap();
        let released =
            json!([{"time": TEXT, "event": "start", "group": "232.1.1.1", "source": "10.0.0.1"}]);
        assert_holds(&lines(&line), released);
    });
}

#[test]
fn the_json_log_keeps_its_fields() {
    sandbox(|net| {
        let [router, host] = ["r", "h"].map(|name| net.node(name));
        router.become_core();
        net.link((&router, "eth0", "10.0.1.1/24"), (&host, "eth0", "10.0.1.2/24"));
        let [file, log, socket] = ["r.yml", "r.log", "r.sock"].map(|name| net.folder().join(name));
        fs::write(&file, config("{name: eth0, static_groups: [239.1.1.1]}", SLOW_TICKS)).unwrap();
        let mut run = router.cbtd("run --log-format json -c");
        run.arg(&file).arg("--socket").arg(&socket).stderr(File::create(&log).unwrap());
        let mut process = run.spawn().unwrap();
        let wait_for_line = |released: Value| {
            wait_until(&format!("the log has {released}"), || {
                let text = fs::read_to_string(&log).unwrap();
                holds(&lines(&text[..text.rfind('\n').unwrap_or(0)]), &json!([released]))
            });
        };
        wait_for_line(json!({"timestamp": TEXT, "level": "INFO", "message": "started",
            "version": TEXT, "capabilities": TEXT}));
        wait_for_line(json!({"message": "interface is up", "interface": "eth0"}));
        wait_for_line(json!({"message": "root of the tree", "tree": "239.1.1.1", "address": CORE,
            "cause": TEXT}));
        host.sender("eth0", GROUP).with_ttl(1).send(64);
        wait_for_line(
            json!({"level": "WARN", "message": "packet dropped", "reason": "ttl_expired",
            "interface": "eth0", "sender": "10.0.1.2", "group": "239.1.1.1", "cause": TEXT}),
        );
        let reload = || finish(cbtd("reload --socket").arg(&socket));
        reload().success();
        wait_for_line(json!({"message": "reloaded", "changed": TEXT}));
        fs::write(&file, "nonsense").unwrap();
        assert_eq!(reload().code, Some(1));
        wait_for_line(json!({"level": "ERROR", "error": TEXT}));
        process.kill().and_then(|()| process.wait()).unwrap();
    });
}

/// Each metric's type, name and labels.
const METRICS: &str = "
    counter received_total interface
    counter received_bytes_total interface
    counter forwarded_total interface
    counter forwarded_bytes_total interface
    counter dropped_total interface reason
    counter sent_total interface
    counter sent_bytes_total interface
    counter sent_frames_total interface
    counter unsent_total interface reason
    counter control_received_total interface
    counter control_sent_total interface
    counter messages_received_total interface type
    counter messages_sent_total interface type
    counter messages_malformed_total interface reason
    counter messages_refused_total interface reason
    counter reloads_total outcome
    gauge trees state
    gauge memberships
    gauge neighbors
    gauge interface_up interface
    gauge interface_is_dr interface
    gauge uptime_seconds
    gauge build_info version";

#[test]
fn metrics_keep_their_names_types_and_labels() {
    sandbox(|net| {
        let usual = config(ALL, SLOW_TICKS);
        let router =
            net.node("r").router(&format!("{usual}\nmetrics: {{listen: '127.0.0.1:9707'}}"));
        router.node.become_core();
        let [h1, h2, h3] = [1, 2, 3].map(|n| net.node(&format!("h{n}")));
        for (n, host, mtu) in [(1, &h1, 1500), (2, &h2, 1500), (3, &h3, 576)] {
            let (name, [near, far]) =
                (format!("eth{n}"), [1, 2].map(|e| format!("10.0.{n}.{e}/24")));
            net.link_with_mtu((&router.node, &name, &near), (host, "eth0", &far), mtu);
        }
        let (wide, narrow) = (h2.receiver("eth0", GROUP), h3.receiver("eth0", GROUP));
        let sender = h1.sender("eth0", GROUP);
        sender.wait_for_path(&[&wide, &narrow]);
        // One copy is unsent, one packet dropped, one message refused and one malformed.
        sender.send(1000);
        sender.with_ttl(1).send(64);
        let _sourceless = h1.receiver("eth0", "232.1.1.1:5000");
        inject(&h1, 7, &[0x20]);

        let get = |path: &str| {
            let mut stream = router.node.run(|| TcpStream::connect("127.0.0.1:9707")).unwrap();
            stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
            let mut answer = String::new();
            stream.read_to_string(&mut answer).unwrap();
            answer
        };
        assert!(get("/healthz").starts_with("HTTP/1.1 200 "));
        for line in METRICS.trim().lines() {
            let words: Vec<_> = line.split_whitespace().collect();
            let (kind, name, labels) = (words[0], format!("cbtd_{}", words[1]), &words[2..]);
            let is_series = |line: &str| {
                let mut parts = line.split(['{', ',', '}', ' ']);
                parts.next() == Some(&name) && {
                    let keys: Vec<_> = parts.filter_map(|p| Some(p.split_once('=')?.0)).collect();
                    labels.iter().all(|label| keys.contains(label))
                }
            };
            wait_until(&format!("the metrics have the {}", line.trim()), || {
                let text = get("/metrics");
                text.contains(&format!("# TYPE {name} {kind}\n")) && text.lines().any(is_series)
            });
        }
        let text = get("/metrics");
        let states = ["core", "first-hop", "on-tree", "joining", "no-route", "no-core"];
        let states = states.map(|state| format!("state=\"{state}\""));
        let outcomes = ["applied", "refused"].map(|outcome| format!("outcome=\"{outcome}\""));
        for label in states.iter().chain(&outcomes) {
            assert!(text.contains(label), "{label} is not in\n{text}");
        }
    });
}
