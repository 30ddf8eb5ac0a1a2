//! `cbtd top`, in a pipe and in a terminal.

use std::process::Command;

use serde_json::json;

use crate::GROUP;
use crate::show::crowded;
use crate::support::shapes::ALL;
use crate::support::{CBTD, Net, Router, Stream, cbtd, finish, sandbox, wait_until};

/// A router with 10,000 idle groups, one that flows, and a sender with TTL 1.
fn busy_router(net: &Net) -> (Router, [Stream; 2]) {
    let router = net.router("r", &format!("{}, {ALL}", crowded("eth1", 10_000)));
    router.node.become_core();
    let (h1, h2) = (net.host_behind(&router, 1), net.node("h2"));
    net.link((&router.node, "eth1", "10.0.2.1/24"), (&h2, "eth0", "10.0.2.2/24"));
    router.wait_for_elections(&["eth0", "eth1"]);
    let streams = [("239.200.1.1:5000", 32), (GROUP, 1)].map(|(group, ttl)| {
        Stream::start(h1.sender("eth0", group).with_ttl(ttl), h2.receiver("eth0", group))
    });
    streams[0].wait_for_flow();
    router.wait_for_row("groups", "group", "239.1.1.1", json!({"state": "core"}));
    (router, streams)
}

#[test]
fn in_a_pipe_it_prints_one_plain_screen_with_the_busiest_tree_first() {
    sandbox(|net| {
        let (router, _streams) = busy_router(net);
        let screen = finish(cbtd("top --socket").arg(&router.socket)).success();
        println!("{screen}");
        assert!(screen.lines().all(|line| line.chars().count() <= 80) && !screen.contains('\x1b'));
        let mut trees = screen.lines().skip_while(|line| !line.starts_with("Trees: 1-20 of 10002"));
        let busiest: Vec<_> = trees.nth(2).unwrap().split_whitespace().collect();
        assert_eq!(busiest[..4], ["239.200.1.1", "core", "-", "eth1"]);
        assert!((1..=250).contains(&busiest[4].parse::<u32>().unwrap()), "at most 200 a second");
        let is_ours =
            |line: &str| line.contains("ttl_expired") && line.contains("10.0.1.2 > 239.1.1.1");
        assert!(screen.lines().any(is_ours));
    });
}

#[test]
#[ignore = "needs tmux"]
fn in_a_terminal_it_scrolls_obeys_no_color_and_outlives_the_router() {
    sandbox(|net| {
        let (mut router, _streams) = busy_router(net);
        let tmux = |arguments: &[&str]| {
            let mut command = Command::new("tmux");
            command.args(["-u", "-f", "/dev/null", "-S"]).arg(net.folder().join("tmux"));
            finish(command.args(arguments).env("SHELL", "/bin/sh").env_remove("NO_COLOR")).success()
        };
        let wait_for = |session: &str, words: &str| {
            let mut screen = String::new();
            wait_until(&format!("the screen has {words}"), || {
                screen = tmux(&["capture-pane", "-ep", "-t", session]);
                screen.contains(words)
            });
            screen
        };
        for (session, setting) in [("colour", ""), ("plain", "NO_COLOR=1")] {
            let socket = router.socket.display();
            let script =
                format!("{setting} '{CBTD}' top --socket '{socket}'; echo status $?; sleep 60");
            tmux(&["new-session", "-d", "-x", "80", "-y", "24", "-s", session, &script]);
            let screen = wait_for(session, "239.200.1.1");
            println!("{screen}");
            let is_coloured = (30..=38).any(|code| screen.contains(&format!("\x1b[{code}")));
            assert_eq!(is_coloured, session == "colour");
        }
        let (socket, file) = (router.socket.display(), net.folder().join("status"));
        let script = format!("trap '' HUP; '{CBTD}' top --socket '{socket}'; touch {file:?}");
        tmux(&["new-session", "-d", "-s", "lost", &script]);
        wait_for("lost", "239.200.1.1");
        tmux(&["kill-session", "-t", "lost"]);
        wait_until("top ends with its terminal", || file.exists());

        tmux(&["send-keys", "-t", "plain", "End"]);
        wait_for("plain", "-10002 of 10002");
        tmux(&["resize-window", "-t", "colour", "-x", "9", "-y", "3"]);
        router.kill();
        wait_for("plain", "stale: ");
        for session in ["colour", "plain"] {
            tmux(&["send-keys", "-t", session, "q"]);
            wait_for(session, "status 0");
        }
    });
}
