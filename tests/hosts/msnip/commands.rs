//! `cbtd msnip watch` and `cbtd msnip exec`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{CHANNEL, listen};
use crate::support::shapes::SLOW_TICKS;
use crate::support::studio::managing;
use crate::support::{Background, CBTD, Net, Node, Router, finish, sandbox, wait_until};

/// A router, a host that sends and a host that listens.
fn studio(net: &Net) -> (Router, Node, Node) {
    let router = net.node("r").router(&managing(SLOW_TICKS));
    let (source, viewer) = (net.host_behind(&router, 1), net.node("viewer"));
    net.link((&router.node, "eth2", "10.0.2.1/24"), (&viewer, "eth0", "10.0.2.2/24"));
    router.wait_for_elections(&["eth0", "eth2"]);
    (router, source, viewer)
}

fn exec(host: &Node, script: &str) -> Command {
    let mut command = host.cbtd("msnip exec 232.1.1.1 --grace 200ms -- sh -c");
    command.arg(script);
    command
}

/// How many of the sandbox's living processes have a command line that starts like this.
fn running(start: &str) -> usize {
    let folders = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
    let lines = folders.filter_map(|folder| fs::read_to_string(folder.join("cmdline")).ok());
    lines.filter(|line| line.replace('\0', " ").starts_with(start)).count()
}

#[test]
fn watch_prints_a_json_line_for_each_start_and_stop() {
    sandbox(|net| {
        let (_router, source, viewer) = studio(net);
        source.ip("route add default via 10.0.1.1");
        let mut command = source.cbtd("msnip watch 232.1.1.9 232.1.1.1");
        let mut watch = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
        let mut expect = |event: &str| {
            let mut line: Value = serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap();
            let time = line.as_object_mut().unwrap().remove("time").unwrap();
            humantime::parse_rfc3339(time.as_str().unwrap()).unwrap();
            assert_eq!(line, json!({"event": event, "group": "232.1.1.1", "source": "10.0.1.2"}));
        };
        let receiver = listen(&viewer, CHANNEL, &source);
        expect("start");
        drop(receiver);
        expect("stop");
        watch.kill().and_then(|()| watch.wait()).unwrap();
    });
}

#[test]
fn exec_runs_the_command_only_while_there_are_receivers() {
    sandbox(|net| {
        let (_router, source, viewer) = studio(net);
        let script = "trap 'echo ended; exit' TERM; echo began; sleep 600 & wait";
        let job = Background::start(&mut exec(&source, script), "waiting");
        for _ in 0..2 {
            assert_eq!(running("sleep"), 0);
            let receiver = listen(&viewer, CHANNEL, &source);
            wait_until("the command runs", || running("sleep") == 1);
            drop(receiver);
            wait_until("it has ended", || running("sleep") + running("cbtd msnip guard") == 0);
        }
        job.signal(Signal::SIGINT);
        assert_eq!(job.finish().success(), "began\nended\n".repeat(2));
    });
}

#[test]
fn exec_leaves_no_process_behind_however_it_ends() {
    sandbox(|net| {
        let (_router, source, viewer) = studio(net);
        let _receiver = listen(&viewer, CHANNEL, &source);
        let all_gone = || running("sleep") + running("sh") + running("cbtd msnip guard") == 0;
        for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGKILL] {
            let stubborn = "trap '' TERM; sleep 600 | sleep 600";
            let job = Background::start(&mut exec(&source, stubborn), "waiting");
            wait_until("the pipeline runs", || running("sleep") == 2);
            job.signal(signal);
            assert_eq!(job.finish().code, (signal != Signal::SIGKILL).then_some(0));
            wait_until("all are gone", all_gone);
        }
        assert_eq!(finish(&mut exec(&source, "sleep 600 & exit 7")).code, Some(7));
        wait_until("all are gone", all_gone);
    });
}

#[test]
fn mistakes_are_named_at_once() {
    sandbox(|net| {
        let (_router, host, _) = studio(net);
        for (arguments, code, complaint) in [
            ("msnip watch 10.1.1.1", 2, "expected a multicast address"),
            ("msnip exec 232.1.1.1", 2, "COMMAND"),
            ("msnip watch 232.1.1.1 -i eth9", 1, "this host has"),
            ("msnip exec 232.1.1.1 -- no-such-program", 1, "is not a program"),
        ] {
            finish(&mut host.cbtd(arguments)).assert_failure(code, complaint);
        }
    });
}

#[test]
#[ignore = "needs setpriv"]
fn the_missing_capability_is_named() {
    sandbox(|net| {
        let (_router, host, _) = studio(net);
        let arguments = ["--bounding-set=-all", CBTD, "send", CHANNEL, "--msnip", "-d", "1s"];
        finish(host.command("setpriv").args(arguments)).assert_failure(1, "CAP_NET_RAW");
    });
}
