//! `cbtd web`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::GROUP;
use crate::support::grid::Grid;
use crate::support::{
    Background, Node, Router, cbtd, finish, rtp, sandbox, sandbox_for, wait_until, wait_within,
};

const PAGE: &str = "127.0.0.1:9708";
const HOSTILE: &str = "<img src=x onerror=document.title=1>\"'&amp;";

fn ask(mut stream: TcpStream, request: &str) -> (u16, String) {
    let mut answer = String::new();
    stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut answer)).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.to_owned())
}

/// The status and the body.
pub fn get(node: &Node, address: &str, host: &str, path: &str) -> (u16, String) {
    ask(
        node.run(|| TcpStream::connect(address)).unwrap(),
        &format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n"),
    )
}

pub fn serve(router: &Router) -> Background {
    Background::start(
        router.node.cbtd("web --host noc.example --socket").arg(&router.socket),
        "Open",
    )
}

fn state_at(node: &Node) -> Value {
    serde_json::from_str(&get(node, PAGE, PAGE, "/state.json").1).unwrap()
}

pub fn state(router: &Router) -> Value {
    state_at(&router.node)
}

/// Runs a scene of `browser.py` in headless Chromium. `CBTD_SCREENSHOTS` names a folder for its pictures.
fn browse(node: &Node, folder: &std::path::Path, arguments: &[&str]) {
    let mut python = node.command("/usr/bin/python3");
    python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/flows/browser.py")).args(arguments);
    let pictures = std::env::var_os("CBTD_SCREENSHOTS").unwrap_or(folder.into());
    finish(python.current_dir(pictures).env("HOME", folder).env("TMPDIR", folder)).success();
}

#[test]
fn the_page_only_reads_answers_its_own_names_and_outlives_the_router() {
    sandbox(|net| {
        let mut grid = Grid::new(net, [2, 1], 1, |index| format!("r{index}"));
        let (router, node) = (&grid.routers[0], grid.routers[0].node.clone());
        let page = serve(router);
        for (host, status) in [
            ("localhost:9708", 200),
            ("[::1]:80", 200),
            ("NOC.example", 200),
            ("evil.example:9708", 403),
            ("localhost.evil.example", 403),
            ("192.0.2.1:9708", 403),
        ] {
            assert_eq!(
                ["/", "/state.json"].map(|path| get(&node, PAGE, host, path).0),
                [status; 2],
                "{host}"
            );
        }
        let connect = |address| node.run(|| TcpStream::connect(address));
        assert_eq!(
            ask(connect(PAGE).unwrap(), "POST / HTTP/1.1\r\nHost: localhost\r\n\r\n").0,
            405
        );
        assert_eq!(ask(connect(PAGE).unwrap(), "GET / HTTP/1.0\r\n\r\n").0, 403);
        assert_eq!(get(&node, PAGE, PAGE, "/../etc/passwd").0, 404);
        assert!(connect("10.0.0.1:9708").is_err());

        wait_until("the link has a delay", || state_at(&node)["links"][0]["delay_ms"].is_f64());
        grid.routers[1].stop();
        wait_until("the router is missed", || {
            state_at(&node)["notes"].to_string().contains("r1 has not answered")
        });
        grid.routers[0].stop();
        wait_until("the page says why", || {
            state_at(&node)["error"].to_string().contains("cannot reach a router")
        });
        page.signal(Signal::SIGINT);
        page.finish().success();
    });
}

#[test]
fn it_shows_a_running_lab() {
    sandbox(|net| {
        // A lab is found in the network namespace in which it was started.
        let desk = net.node("desk");
        finish(
            desk.cbtd("lab up")
                .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/labs/chain/chain.clab.yml")),
        )
        .success();
        let _page = Background::start(&mut desk.cbtd("web --lab chain"), "Open");
        wait_until("all routers are there", || {
            state_at(&desk)["links"].as_array().is_some_and(|links| links.len() == 2)
        });
        finish(&mut desk.cbtd("lab down chain")).success();
        finish(&mut cbtd("web --socket /nowhere")).assert_failure(1, "cannot reach a router");
    });
}

#[test]
#[ignore = "needs chromium-driver and python3-selenium"]
fn in_chromium_the_demo_names_its_losing_link_and_its_fault() {
    sandbox_for(Duration::from_secs(180), |net| {
        let desk = net.node("desk");
        let demo = Background::start(&mut desk.cbtd("web --demo"), "Open");
        browse(&desk, net.folder(), &["demo"]);
        demo.signal(Signal::SIGINT);
        demo.finish().success();
    });
}

#[test]
#[ignore = "needs chromium-driver and python3-selenium"]
fn in_chromium_a_hundred_routers_are_readable_and_a_hostile_name_stays_text() {
    sandbox_for(Duration::from_secs(240), |net| {
        let name = |index| if index == 44 { HOSTILE.into() } else { format!("r{index}") };
        let grid = Grid::new(net, [10, 10], 44, name);
        let members =
            [9, 27, 44, 48, 63, 99].map(|index| grid.host(net, index).receiver("eth0", GROUP));
        let sender = grid.sender.sender("eth0", GROUP);
        sender.wait_for_path(&members.each_ref());
        let _page = serve(&grid.routers[55]);
        wait_within(Duration::from_secs(60), "all are there", || {
            state(&grid.routers[55])["links"].as_array().unwrap().len() == 180
        });
        grid.lose_one_percent();
        rtp::stream(sender, |_| false);
        browse(&grid.routers[55].node, net.folder(), &["grid", HOSTILE]);
    });
}
