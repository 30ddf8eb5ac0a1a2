//! `cbtd trace`, on real routers. Each fault lies two routers from the one that is asked.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::GROUP;
use crate::support::shapes::{ALL, CORE, Chain};
use crate::support::{Cloud, Net, Router, Stream, cbtd, finish, sandbox, wait_until};

const ASKED: &str = "239.1.1.1 --source 10.0.3.2";

fn config(interfaces: &str, rest: &str) -> String {
    format!("interfaces: [{interfaces}]\ncores: {{groups: 239.0.0.0/8, address: {CORE}}}\n{rest}")
}

/// On the default timers, with routes to all hosts.
fn chain(net: &Net) -> Chain {
    let chain = Chain::with(net, [ALL; 3].map(|all| config(all, "")), 1500);
    chain.routers[1].node.ip("route add 10.0.1.0/24 via 10.0.12.1");
    chain
}

/// Traces until the verdict has this code, and checks the exit status.
#[track_caller]
fn verdict(router: &Router, question: &str, code: &str, is_fault: bool) -> Value {
    let mut trace = Value::Null;
    wait_until(&format!("a trace of {question} ends in {code}"), || {
        let outcome = finish(
            cbtd(&format!("trace {question} --json --interval 200ms --socket")).arg(&router.socket),
        );
        trace = serde_json::from_str(&outcome.stdout).expect(&outcome.stderr);
        println!("{}", trace["verdict"]);
        assert_eq!(outcome.code, Some((trace["verdict"]["is_fault"] == true).into()));
        trace["verdict"]["code"] == code && trace["verdict"]["is_fault"] == is_fault
    });
    trace
}

fn column(trace: &Value, key: &str) -> Value {
    trace["hops"].as_array().unwrap().iter().map(|hop| hop[key].clone()).collect()
}

/// The number of the last hop that has the verdict among its findings.
fn culprit(trace: &Value) -> Option<usize> {
    let has_it = |hop: &Value| hop["findings"].as_array().unwrap().contains(&trace["verdict"]);
    trace["hops"].as_array().unwrap().iter().rposition(has_it).map(|at| at + 1)
}

#[test]
fn a_healthy_path_is_followed_to_the_core_and_through_ip_in_ip_to_the_sender() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: [r1, r2, r3] } = chain(net);
        let stream = Stream::start(h3.sender("eth0", GROUP), h1.receiver("eth0", GROUP));
        stream.wait_for_flow();
        let trace = verdict(&r1, ASKED, "delivered", false);
        assert_eq!(column(&trace, "sender_on"), json!([null, null, "eth0"]));
        assert_eq!(trace["hops"][2]["address"], CORE);
        assert!(
            trace["hops"][2]["rtt_ms"].as_f64() > Some(0.0)
                && trace["hops"][0]["packets_out"].as_u64() > Some(0)
        );
        // An interface that the path does not need is no verdict.
        r2.node.ip("link set eth0 down");
        r2.wait_for_finding("239.1.1.1", "interface_down", true);
        verdict(&r1, ASKED, "delivered", false);
        r2.node.ip("link set eth0 up");

        let other = "239.1.1.2:5000";
        let stream = Stream::start(h1.sender("eth0", other), h3.receiver("eth0", other));
        stream.wait_for_flow();
        let trace = verdict(&r3, "239.1.1.2 --source 10.0.1.2", "delivered", false);
        assert_eq!(column(&trace, "sender_on"), json!([null, null, "eth0"]));
        // No route leads to the sender, which a shared tree does not need.
        r2.node.ip("route del 10.0.1.0/24");
        let trace = verdict(&r3, "239.1.1.2 --source 10.0.1.2", "delivered", false);
        assert_eq!(trace["hops"][2]["sender_on"], "eth0");
        drop(stream);
        r2.node.ip("route add blackhole 10.9.9.9");
        let _member = h3.receiver("eth0", other);
        verdict(&r3, "239.1.1.2 --source 10.9.9.9", "sender_unfound", true);
    });
}

#[test]
fn what_the_far_routers_configuration_stops_is_named() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: [r1, _r2, r3] } = chain(net);
        let cases = [
            ("boundary", config(&format!("{{name: eth0, boundary: 239.0.0.0/8}}, {ALL}"), "")),
            ("ttl_threshold", config(&format!("{{name: eth2, ttl_threshold: 200}}, {ALL}"), "")),
            ("core_mismatch", config(ALL, "").replace(CORE, "10.0.3.1")),
        ];
        for (n, (code, config)) in cases.iter().enumerate() {
            r3.write_config(config);
            assert!(r3.cbtd(&["reload"]).status.success());
            let group = format!("239.1.2.{n}");
            let socket = format!("{group}:5000");
            let _stream = Stream::start(h3.sender("eth0", &socket), h1.receiver("eth0", &socket));
            let trace = verdict(&r1, &format!("{group} --source 10.0.3.2"), code, true);
            assert_eq!(culprit(&trace), Some(3), "{trace:#}");
        }
    });
}

#[test]
fn what_the_far_hosts_and_links_stop_is_named() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: [r1, _r2, r3] } = chain(net);
        let stream =
            Stream::start(h3.sender("eth0", GROUP).with_ttl(1), h1.receiver("eth0", GROUP));
        assert_eq!(culprit(&verdict(&r1, ASKED, "ttl_expired", true)), Some(3));
        drop(stream);
        // The old drops are no verdict once the cure works.
        let _stream = Stream::start(h3.sender("eth0", GROUP), h1.receiver("eth0", GROUP));
        verdict(&r1, ASKED, "delivered", false);

        assert_eq!(culprit(&verdict(&r1, "239.1.1.9", "no_members", true)), Some(3));

        let _channel = h1.source_receiver("eth0", "232.1.1.1:5000", &[[10, 9, 9, 9].into()]);
        verdict(&r1, "232.1.1.1", "route_loop", true);
        r3.node.ip("route del default");
        assert_eq!(culprit(&verdict(&r1, "232.1.1.1", "no_route", true)), Some(3));

        let _member = h1.receiver("eth0", "239.1.1.3:5000");
        r3.node.ip("link set eth0 down");
        assert_eq!(
            culprit(&verdict(&r1, "239.1.1.3 --source 10.0.3.2", "interface_down", true)),
            Some(3)
        );
    });
}

#[test]
fn a_silent_router_is_named_and_so_is_a_link_that_loses_all_data() {
    sandbox(|net| {
        // With these timers, nothing but the trace finds the faults in time.
        let configs = [ALL; 3].map(|all| config(all, "timers: {pulse_interval: 60s}"));
        let Chain { hosts: [h1, _, h3], routers: [r1, r2, r3] } = Chain::with(net, configs, 1500);
        let stream = Stream::start(h3.sender("eth0", GROUP), h1.receiver("eth0", GROUP));
        stream.wait_for_flow();
        r3.signal(Signal::SIGSTOP);
        let trace = verdict(&r1, ASKED, "hop_silent", true);
        assert_eq!(
            (&trace["router"], &trace["hops"][2]["rtt_ms"]),
            (&json!("10.0.23.3"), &Value::Null)
        );
        r3.signal(Signal::SIGCONT);
        drop(stream);

        // The near end takes in no frame of that size, and the far end cannot know.
        let (sender, _member) = (h3.sender("eth0", GROUP), h1.receiver("eth0", GROUP));
        r2.node.ip("link set eth3 mtu 1000");
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                for _ in (0..5000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                    sender.send(1400);
                    thread::sleep(Duration::from_millis(5));
                }
            });
            verdict(&r1, ASKED, "lost_between", true);
            is_done.store(true, Ordering::Relaxed);
        });
    });
}

#[test]
fn a_mesh_is_crossed_in_both_families_and_a_routers_name_stays_text() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let machines = cloud.machines::<3>();
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWUTS).unwrap();
        nix::unistd::sethostname("m\x1b[2J\u{202e}").unwrap();
        let routers = machines.each_ref().map(|machine| cloud.join(machine, "--ipv6"));
        Router::wait_for_mesh(&routers, 1);
        let [_, from, to] = &machines;
        let _v4 = Stream::start(from.sender("eth0", GROUP), to.receiver("eth0", GROUP));
        let group = "[ff05::1:7]:5000";
        let _v6 = Stream::start(from.sender6("eth0", group), to.receiver6("eth0", group, &[]));
        for question in ["239.1.1.1 --source 10.2.0.2", "ff05::1:7 --source fd00:2::2"] {
            let trace = verdict(&routers[2], question, "delivered", false);
            assert!(
                column(&trace, "sender_on").as_array().unwrap()[1..]
                    .contains(&json!("this machine")),
                "{trace:#}"
            );
        }
        let text =
            finish(cbtd("trace 239.1.1.1 --source 10.2.0.2 --socket").arg(&routers[2].socket))
                .success();
        assert!(text.contains("Hop 2") && !text.contains(['\x1b', '\u{202e}']), "{text}");
    });
}
