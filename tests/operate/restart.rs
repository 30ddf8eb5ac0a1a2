//! A restart that resumes, a new process that takes over, and `cbtd health`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;

use crate::GROUP;
use crate::support::{
    CBTD, Cloud, Node, PATIENCE, Router, SILENCE, Stream, finish, sandbox, wait_until, wait_within,
};

/// With these, a router that starts afresh is neither DR nor BSR within a test's patience.
const SLOW_START: &str = "interfaces: [eth*]\ntimers: {holdtime: 50s, bootstrap_override: 50s}";

fn healthz(node: &Node) -> String {
    let (mut stream, mut answer) =
        (node.run(|| TcpStream::connect("127.0.0.1:80")).unwrap(), String::new());
    stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn a_router_resumes_its_roles_and_members_and_then_checks_them() {
    sandbox(|net| {
        let (node, lan) = (net.node("r"), net.lan("lan", false));
        let port = lan.attach((&node, "eth1", "10.0.2.1/24"));
        let mut router = node.router("interfaces: [eth*]");
        let (near, far) = (net.host_behind(&router, 1), net.host_on(&lan, "h2", "10.0.2.2/24"));
        let sources = [near.address("eth0")];
        let members =
            [far.receiver("eth0", GROUP), far.source_receiver("eth0", "232.1.1.1:5000", &sources)];
        let senders = [GROUP, "232.1.1.1:5000"].map(|group| near.sender("eth0", group));
        let assert_flow =
            || senders.iter().zip(&members).for_each(|(from, to)| from.wait_for_path(&[to]));
        assert_flow();

        // From now on, no report reaches the router.
        lan.node.ip(&format!("link set {port} type bridge_slave mcast_flood off"));
        router.write_config(SLOW_START);
        assert!(router.stop().success());
        router.restart();
        assert_flow();
        drop(router.take_over());
        assert_flow();
        wait_within(PATIENCE * 2, "the silent members end", || router.show("members") == json!([]));

        assert!(router.stop().success());
        let checkpoint = fs::File::open(router.socket.with_added_extension("next.json")).unwrap();
        checkpoint.set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
        router.restart();
        router.wait_for_row("interfaces", "name", "eth1", json!({"state": "up", "dr": null}));
    });
}

#[test]
fn a_new_process_takes_over_a_mesh_whose_seed_is_gone_and_the_old_one_waits_for_its_end() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let nodes: [_; 3] = cloud.machines();
        let [mut seed, mut a, mut b] =
            nodes.each_ref().map(|node| cloud.join(node, "--metrics 127.0.0.1:80"));
        Router::wait_for_mesh([&seed, &a, &b], 3);
        seed.stop();
        let stream = Stream::start(a.node.sender("eth0", GROUP), b.node.receiver("eth0", GROUP));
        stream.wait_for_flow();
        for router in [&mut a, &mut b] {
            let path = router.socket.with_added_extension("next");
            assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
            for _ in 0..2 {
                let mut old = router.take_over();
                stream.wait_for_flow();
                wait_until("the old process has no socket left", || {
                    let files = fs::read_dir(format!("/proc/{}/fd", old.id())).unwrap().flatten();
                    let mut targets = files.flat_map(|file| fs::read_link(file.path()));
                    targets.all(|target| !target.to_string_lossy().starts_with("socket:"))
                });
                assert!(old.try_wait().unwrap().is_none());
                kill(Pid::from_raw(old.id().cast_signed()), Signal::SIGTERM).unwrap();
                assert!(old.wait().unwrap().success());
                assert!(healthz(&router.node).starts_with("HTTP/1.1 200"));
            }
        }
        stream.run_for(Duration::from_secs(6));
        stream.assert_no_duplicates();
        [&a, &b].iter().for_each(|router| router.wait_for_no_fault("239.1.1.1"));
        assert!(a.stop().success() && !a.socket.exists());
    });
}

#[test]
fn a_new_process_gets_the_port_of_a_tunnel_and_a_tap_device() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let mut router = cloud.machine().router(
            "interfaces:
             - {name: far, type: tunnel, encapsulation: udp, local: 10.1.0.2, remote: 10.1.0.1}
             - {name: tap0, type: tap, address: 10.9.0.1/24}"
                .replace("             ", "")
                .as_str(),
        );
        router.wait_for_row("interfaces", "name", "far", json!({"state": "up"}));
        drop(router.take_over());
        router.node.ip("link set tap0 up");
        for name in ["far", "tap0"] {
            router.wait_for_row("interfaces", "name", name, json!({"state": "up"}));
        }
        let log = router.stop_and_read_log();
        assert!(!log.contains("cannot be opened"), "{log}");
    });
}

#[test]
fn a_new_process_that_fails_leaves_the_old_one_as_it_was() {
    sandbox(|net| {
        let mut router = net.node("r").router("interfaces: [eth*]");
        net.host_behind(&router, 1);
        let node = router.node.clone();
        let start = |flags: &str| {
            let mut command = node.cbtd(&format!("run -i eth0 --take-over {flags} --socket"));
            finish(command.arg(&router.socket).env_clear())
        };
        start("--kubernetes n1").assert_failure(1, "works only in a pod");
        // Each limit on files stops it at another step, up to that of opening its ports.
        let is_stuck_at_a_port = |files: u32| {
            let script =
                format!("ulimit -n {files}; exec {CBTD} run -i eth* --take-over --socket \"$0\"");
            let mut command = node.command("sh");
            command.args(["-fc", &script]).arg(&router.socket).stderr(Stdio::piped());
            let mut new = command.spawn().unwrap();
            let mut log = BufReader::new(new.stderr.take().unwrap()).lines().map(Result::unwrap);
            let line =
                log.find(|line| line.contains("cannot be opened") || line.contains("taking over"));
            if line.is_some() {
                std::thread::sleep(SILENCE);
            }
            new.kill().and(new.wait()).unwrap();
            assert!(line.iter().cloned().chain(log).all(|line| !line.contains("taking over")));
            line.is_some()
        };
        assert!((10..100).any(is_stuck_at_a_port));
        router.signal(Signal::SIGSTOP);
        start("").assert_failure(1, "does not answer");
        router.signal(Signal::SIGCONT);
        router.wait_for_elections(&["eth0"]);
        drop(router.take_over());
    });
}

#[test]
fn the_old_process_fails_when_the_new_one_is_gone_so_that_it_is_started_again() {
    sandbox(|net| {
        let mut router = net.node("r").router("interfaces: [eth*]");
        let mut old = router.take_over();
        std::thread::sleep(Duration::from_secs(5));
        assert!(old.try_wait().unwrap().is_none());
        assert!(router.stop().success());
        assert_eq!(old.wait().unwrap().code(), Some(1));
    });
}

#[test]
fn a_router_is_healthy_unless_it_reaches_none_of_its_peers() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let caller = cloud.join(&b, "--metrics 127.0.0.1:80");
        let assert_cut_off = || {
            wait_until("it is unhealthy", || healthz(&b).starts_with("HTTP/1.1 503"));
            let outcome = caller.cbtd(&["health"]);
            assert_eq!(outcome.status.code(), Some(1));
            assert!(String::from_utf8_lossy(&outcome.stderr).contains("reaches none of its peers"));
        };
        assert_cut_off();
        let seed = cloud.join(&a, "");
        wait_until("it is healthy", || caller.cbtd(&["health"]).stdout == b"ok\n");
        assert!(healthz(&b).starts_with("HTTP/1.1 200"));
        cloud.node.ip("link set to2 down");
        assert_cut_off();
        // Its only configured peer is itself.
        wait_until("the seed is alone", || seed.peers(&["direct"]).is_empty());
        assert!(seed.cbtd(&["health"]).status.success());
    });
}
