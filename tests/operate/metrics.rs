//! The HTTP pages `/metrics` and `/healthz` of a running router.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::json;

use crate::GROUP;
use crate::support::shapes::{ALL, SLOW_TICKS, config};
use crate::support::{Net, Node, PATIENCE, Router, finish, sandbox, wait_until};

const LISTEN: &str = "127.0.0.1:9707";

fn exporter(net: &Net) -> Router {
    let text = config("{name: '*'}", SLOW_TICKS);
    let router = net.node("r").router(&format!("{text}\nmetrics: {{listen: '{LISTEN}'}}"));
    router.node.become_core();
    router
}

fn connect(router: &Router) -> TcpStream {
    router.node.run(|| TcpStream::connect(LISTEN)).unwrap()
}

/// The status and the body.
fn ask(router: &Router, request: &str) -> (u16, String) {
    let (mut stream, mut answer) = (connect(router), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // A server that refuses may reset the connection.
    let _ = stream.write_all(request.as_bytes());
    let _ = stream.read_to_string(&mut answer);
    let (head, body) = answer.split_once("\r\n\r\n").unwrap_or(("HTTP/1.1 000", ""));
    (head[9..12].parse().unwrap(), body.to_owned())
}

fn get(router: &Router, path: &str) -> (u16, String) {
    ask(router, &format!("GET {path} HTTP/1.1\r\nHost: router\r\n\r\n"))
}

#[track_caller]
fn wait_for_series(router: &Router, series: &str) -> String {
    let mut text = String::new();
    wait_until(series, || {
        text = get(router, "/metrics").1;
        text.lines().any(|line| line == series)
    });
    text
}

/// Gives the router traffic, drops, and an interface whose name needs escaping.
fn busy_exporter(net: &Net) -> (Router, Node, String) {
    let router = exporter(net);
    let (h1, h2) = (net.host_behind(&router, 1), net.node("h2"));
    net.link((&router.node, r#"a"b\c"#, "10.0.2.1/24"), (&h2, "eth0", "10.0.2.2/24"));
    router.wait_for_elections(&["eth0", r#"a"b\c"#]);
    let receiver = h2.receiver("eth0", GROUP);
    router.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "core"}));
    h1.sender("eth0", GROUP).assert_delivery(&[&receiver], 12, 100);
    h1.sender("eth0", GROUP)
        .with_ttl(1)
        .assert_stopped(&[&receiver], || router.dropped("ttl_expired"));
    let drops = r#"cbtd_dropped_total{interface="eth0",reason="ttl_expired"} 5"#;
    let text = wait_for_series(&router, drops);
    (router, h1, text)
}

#[test]
fn metrics_tell_the_traffic_and_do_not_grow_with_the_groups() {
    sandbox(|net| {
        let (router, host, text) = busy_exporter(net);
        for series in [
            r#"cbtd_forwarded_total{interface="eth0"} 12"#,
            r#"cbtd_sent_total{interface="a\"b\\c"} 12"#,
            r#"cbtd_trees{state="core"} 1"#,
            r#"cbtd_interface_is_dr{interface="eth0"} 1"#,
        ] {
            assert!(text.lines().any(|line| line == series), "{series} is not in\n{text}");
        }
        for name in ["process_cpu_seconds_total ", "process_resident_memory_bytes "] {
            let value = text.lines().find_map(|line| line.strip_prefix(name)).expect(name);
            assert!(value.parse::<f64>().unwrap() > 0.0, "{name}{value}");
        }
        let _crowd = host.crowd("eth0", 300);
        let crowded = wait_for_series(&router, r#"cbtd_trees{state="core"} 300"#);
        assert!(crowded.lines().count() < text.lines().count() + 10, "{crowded}");

        let manual = fs::read_to_string(crate::project("docs/operating.md")).unwrap();
        for line in crowded.lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
            let name = line.split(' ').next().unwrap();
            assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual");
        }
    });
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    sandbox(|net| {
        let file = net.folder().join("metrics");
        fs::write(&file, busy_exporter(net).2).unwrap();
        let mut promtool = Command::new("promtool");
        finish(promtool.args(["check", "metrics"]).stdin(File::open(file).unwrap())).success();
    });
}

#[test]
fn health_follows_the_interfaces_and_odd_requests_get_their_status() {
    sandbox(|net| {
        let router = exporter(net);
        assert_eq!(get(&router, "/healthz"), (503, "no interface is up\n".into()));
        net.host_behind(&router, 1);
        wait_until("it is healthy", || get(&router, "/healthz?probe=1") == (200, "ok\n".into()));

        assert_eq!(ask(&router, "HEAD /metrics HTTP/1.0\n\n"), (200, String::new()));
        assert_eq!(get(&router, "/").0, 404);
        assert_eq!(ask(&router, "POST /metrics HTTP/1.1\r\n\r\n").0, 405);
        assert_eq!(ask(&router, "hello\r\n\r\n").0, 400);
        assert_eq!(ask(&router, &"x".repeat(16 << 10)).0, 400);
    });
}

#[test]
fn idle_clients_are_bounded_in_number_and_time() {
    sandbox(|net| {
        let router = exporter(net);
        router.show("interfaces");
        let threads = || fs::read_dir(format!("/proc/{}/task", router.pid())).unwrap().count();
        let before = threads();
        let _idle: Vec<_> = (0..60).map(|_| connect(&router)).collect();
        assert_eq!(ask(&router, "").0, 503);
        assert!(threads() <= before + 16);
        assert_eq!(router.show("groups"), json!([]), "the control socket has its own clients");
        wait_until("they are dismissed", || get(&router, "/metrics").0 == 200);
    });
}

#[test]
fn nothing_listens_by_default_and_a_port_in_use_is_named() {
    sandbox(|net| {
        let router = net.router("r", ALL);
        router.show("interfaces");
        let sockets = fs::read_to_string(format!("/proc/{}/net/tcp", router.pid())).unwrap();
        assert_eq!(sockets.lines().count(), 1, "only the heading");

        let (first, file) = (exporter(net), net.folder().join("second.sock"));
        let mut second = first.node.cbtd("run --socket");
        finish(second.arg(&file).arg("-c").arg(&first.config))
            .assert_failure(1, "metrics.listen: cannot listen on 127.0.0.1:9707");
        assert!(!file.exists());
    });
}
