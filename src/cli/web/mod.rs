//! `cbtd web`: serves a page that shows the domain, as the router at a control socket finds it.

mod history;
mod picture;

use std::ffi::OsString;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;

use self::history::{History, Pages};
use super::interrupt;
use crate::config::parse_socket_address;
use crate::daemon::http::{self, NOT_FOUND, OK, Request, Response};
use crate::lab::{client, showcase};

/// The time between surveys. A slow one is followed by a longer pause.
const INTERVAL: Duration = Duration::from_secs(2);

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/map.js", SCRIPT, include_str!("page/map.js")),
    ("/parts.js", SCRIPT, include_str!("page/parts.js")),
    ("/d3-force.js", SCRIPT, include_str!("page/d3-force.js")),
];

#[derive(clap::Args)]
pub struct Args {
    /// Where the page is served
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9708", value_parser = parse_socket_address)]
    listen: SocketAddr,
    /// Also answer browsers that call this machine by this name or address; repeat it
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// Show this running lab
    #[arg(long, value_name = "LAB", conflicts_with = "demo")]
    lab: Option<String>,
    /// The lab's router that asks the others [default: the first node whose `cmd` runs one]
    #[arg(long, requires = "lab")]
    node: Option<String>,
    /// Show a small network that runs for as long as this command, in namespaces of its own
    #[arg(long)]
    demo: bool,
    /// Stdin is the listening socket
    #[arg(long, hide = true)]
    inherited: bool,
    #[command(flatten)]
    socket: super::Socket,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let hosts = args.host.iter().map(|host| format!("--host={host}"));
    let inner =
        Vec::from_iter(["cbtd", "web", "--inherited"].map(String::from).into_iter().chain(hosts));
    if args.inherited && args.demo {
        ensure!(showcase::run(&inner)?.success(), "the demo's page has ended");
        return Ok(ExitCode::SUCCESS);
    } else if args.inherited {
        return serve(args, io::stdin().as_fd().try_clone_to_owned()?);
    }
    let node = args
        .lab
        .as_deref()
        .map(|lab| args.node.clone().map_or_else(|| first_router(lab), Ok))
        .transpose()?;
    if node.is_none() && !args.demo {
        crate::daemon::crawl::survey(&args.socket.path, None, false)?;
    }
    let listener = TcpListener::bind(args.listen)
        .with_context(|| format!("cannot listen on {} (set another with --listen)", args.listen))?;
    eprintln!("Open http://{}/ in a browser. Ctrl-C ends it.", listener.local_addr()?);
    let listener = OwnedFd::from(listener);
    match args.lab.as_deref().zip(node) {
        // The socket stays in this network, while the command that serves it runs in the node.
        Some((lab, node)) => client::exec(
            lab,
            &node,
            &Vec::from_iter(inner.iter().map(OsString::from)),
            listener.into(),
        ),
        None if args.demo => {
            let interrupted = interrupt::flag()?;
            let outcome = client::rerun_isolated("--inherited", listener.into(), interrupted);
            if interrupted.load(Ordering::Relaxed) { Ok(ExitCode::SUCCESS) } else { outcome }
        }
        None => serve(args, listener),
    }
}

fn first_router(lab: &str) -> Result<String> {
    let runs_one = |words: &[String]| words.join(" ").contains("cbtd run");
    let router = client::topology(lab)?
        .nodes
        .into_iter()
        .find(|node| node.cmd.as_deref().is_some_and(runs_one));
    Ok(router.context("no node's `cmd` runs a router; name one that has one with --node")?.name)
}

/// Another site's page can reach this port through a name of its own, unless the name is checked.
fn is_own_host(request: &Request, names: &[String]) -> bool {
    let Some(host) = &request.host else { return false };
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(&**host, |(name, _)| name);
    let name = name.trim_matches(['[', ']']);
    name.parse::<IpAddr>().is_ok_and(|address| {
        address.is_loopback() || address.is_unspecified() || Some(address) == request.local
    }) || names
        .iter()
        .map(String::as_str)
        .chain(["localhost"])
        .any(|own| own.eq_ignore_ascii_case(name))
}

fn respond(request: &Request, names: &[String], pages: &Pages) -> Response {
    if !is_own_host(request, names) {
        return Response::text(
            "403 Forbidden",
            "this name is not the page's; start `cbtd web` with --host NAME",
        );
    }
    let file = FILES
        .iter()
        .find(|(path, ..)| *path == request.path)
        .map(|(_, kind, text)| (*kind, Arc::from(*text)));
    let found = file.or_else(|| Some(("application/json", pages.get(&request.path)?)));
    found.map_or(Response::text(NOT_FOUND, "no such page"), |(content_type, body)| Response {
        status: OK,
        content_type,
        body,
    })
}

fn serve(args: Args, listener: OwnedFd) -> Result<ExitCode> {
    let (interrupted, mut history) = (interrupt::flag()?, History::default());
    let pages = Arc::new(ArcSwap::from_pointee(history.advance(&args.socket.path)));
    let current = Arc::clone(&pages);
    http::serve("web", listener.into(), move |request| {
        respond(request, &args.host, &current.load())
    })?;
    let mut due = Instant::now() + INTERVAL;
    while !interrupted.load(Ordering::Relaxed) {
        thread::sleep(Duration::from_millis(50));
        let start = Instant::now();
        if start >= due {
            pages.store(history.advance(&args.socket.path).into());
            due = start + INTERVAL.max(start.elapsed() * 2);
        }
    }
    Ok(ExitCode::SUCCESS)
}
