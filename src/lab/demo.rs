//! The demo: four real routers build a tree, deliver, lose a link and heal.
//!
//! Every tree is drawn from the routers' own answers, and every figure is counted at the hosts'
//! ordinary UDP sockets.

use std::fmt::Display;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use serde::Deserialize;

use super::instance::Lab;
use super::logs::Logs;
use super::rootfs::Source;
use super::topology::Topology;
use super::tree::{Tree, show};
use crate::traffic::{Interface, Listener, Pace, Plan, Sender, SenderReport, Tally};

pub(super) const TOPOLOGY: &str = include_str!("../../labs/demo/demo.clab.yml");
pub(super) const CONFIG: &str = include_str!("../../labs/demo/cbtd.yml");
const DIAGRAM: &str = r"        h1
        │
        r1  core
       ╱  ╲
h2 ── r2  r3 ── h3
       ╲  ╱
        r4
        │
        h4";

const GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1)), 5000);
const ROUTERS: [&str; 4] = ["r1", "r2", "r3", "r4"];
const MEMBERS: [&str; 3] = ["h1", "h2", "h4"];
const BURST: Plan =
    Plan { pace: Pace::Datagrams(500.0), sizes: (200, 200), count: Some(500), duration: None };
/// How long a step may take before the demo gives up.
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
/// How long receivers go on listening, for stragglers and duplicates.
const LINGER: Duration = Duration::from_millis(250);

/// Runs the whole demo, as process 1 of its namespaces.
pub fn perform() -> Result<()> {
    let (start, logs) = (Instant::now(), Logs::new(false));
    if let Err(error) = run_steps(&logs) {
        // The routers' logs do not help to explain a closed stdout.
        if error.chain().len() > 1 || !error.is::<io::Error>() {
            let lines = logs.lines(None);
            let _ =
                writeln!(io::stderr(), "{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        }
        return Err(error);
    }
    let seconds = start.elapsed().as_secs_f64();
    heading(&format!("Delivery was complete before the cut and after it. Done in {seconds:.1} s."))
}

fn run_steps(logs: &Logs) -> Result<()> {
    heading("1. Four routers and four hosts start, each in its own network namespace")?;
    say(DIAGRAM)?;
    let lab = spin("starting the routers", || {
        let resolve_bind = |_: &Path| Ok(Source::Embedded(CONFIG));
        let lab = Lab::start(Topology::parse(TOPOLOGY)?, resolve_bind, logs.clone())?;
        retry(|| ROUTERS.iter().try_for_each(|router| check_elected(&lab, router)))?;
        Ok(lab)
    })?;

    heading(&format!("2. Hosts join {}, and their routers join the core", GROUP.ip()))?;
    let mut members = Vec::new();
    for host in MEMBERS {
        let join = || Listener::join(&[GROUP], &Interface::choose(Some("eth1"), GROUP)?, &[]);
        members.push((host, lab.namespaces(host)?.run(join)??));
        let tree = spin("joining", || wait_for_tree(&lab, |tree| tree.path_to(host).is_some()))?;
        say(format!("{host} joins: {}", tree.path_to(host).unwrap_or_default().join(" ─ ")))?;
    }
    let reaches_all = |tree: &Tree| MEMBERS.iter().all(|host| tree.path_to(host).is_some());
    say(format!("\n{}", wait_for_tree(&lab, reaches_all)?))?;

    heading("3. A member sends, and then a host that never joined")?;
    deliver(&lab, &mut members, "h4", "a member")?;
    deliver(&lab, &mut members, "h3", "not a member, so r3 wraps them in IP-in-IP to the core")?;

    heading("4. The link from r2 to r4 is cut while h1 sends, and the tree heals")?;
    let cut = || {
        thread::sleep(2 * LINGER);
        lab.ip("r2", "link set dev eth3 down")?;
        let is_rerouted = |tree: &Tree| tree.path_to("h4").is_some_and(|path| path.contains(&"r3"));
        let tree = wait_for_tree(&lab, |tree| reaches_all(tree) && is_rerouted(tree))?;
        thread::sleep(2 * LINGER);
        Ok(tree)
    };
    let (tree, sent, reports) =
        spin("healing", || measure(&lab, &mut members, "h1", Plan { count: None, ..BURST }, cut))?;
    say(format!("{tree}\nh1 sent {sent} datagrams across the cut"))?;
    for (host, report) in &reports {
        let gap = report.longest_gap_us as f64 / 1000.0;
        say(format!("  {}, longest gap {gap:.0} ms", counts(host, sent, report)))?;
    }

    heading("5. Both send again, over the new tree")?;
    deliver(&lab, &mut members, "h4", "a member")?;
    deliver(&lab, &mut members, "h3", "not a member, but r3 is now on the tree")
}

/// Fails unless each of the router's three links is up and has a DR.
fn check_elected(lab: &Lab, router: &str) -> Result<()> {
    #[derive(Deserialize)]
    struct Row {
        state: String,
        dr: Option<String>,
    }
    let rows = show::<Row>(lab, router, "interfaces")?;
    let ready = rows.iter().filter(|row| row.state == "up" && row.dr.is_some()).count();
    ensure!(ready == 3, "only {ready} of {router}'s 3 links have a designated router");
    Ok(())
}

fn wait_for_tree(lab: &Lab, wanted: impl Fn(&Tree) -> bool) -> Result<Tree> {
    retry(|| {
        let tree = Tree::survey(lab, &ROUTERS, &GROUP.ip().to_string())?;
        ensure!(wanted(&tree), "the tree is incomplete:\n{tree}");
        Ok(tree)
    })
}

fn retry<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < STEP_TIMEOUT => thread::sleep(Duration::from_millis(25)),
            result => return result.with_context(|| format!("gave up after {STEP_TIMEOUT:?}")),
        }
    }
}

type Member = (&'static str, Listener);
type Reports = Vec<(&'static str, SenderReport)>;

/// Sends a burst, and fails unless every other member gets all of it, once and in order.
fn deliver(lab: &Lab, members: &mut [Member], sender: &str, remark: &str) -> Result<()> {
    let ((), sent, reports) =
        spin(&format!("{sender} is sending"), || measure(lab, members, sender, BURST, || Ok(())))?;
    say(format!("{sender} sent {sent} datagrams ({remark})"))?;
    for (host, report) in &reports {
        let latency = report.latency_us.map(|latency| latency.p50 as f64 / 1000.0);
        let latency = latency.map(|ms| format!(", median latency {ms:.2} ms")).unwrap_or_default();
        say(format!("  {}{latency}", counts(host, sent, report)))?;
    }
    for (host, report) in &reports {
        let faults = report.duplicates + report.reordered + report.corrupt;
        ensure!(report.received == sent && faults == 0, "delivery from {sender} to {host} failed");
    }
    Ok(())
}

fn counts(host: &str, sent: u64, report: &SenderReport) -> String {
    let SenderReport { received, duplicates, reordered, .. } = report;
    format!("{host} got {received}/{sent}, {duplicates} duplicated, {reordered} reordered")
}

/// Sends from `sender` while `event` happens; a plan without a count ends with the event. Returns
/// the event's result, how many datagrams were sent, and what each other member received.
fn measure<T>(
    lab: &Lab,
    members: &mut [Member],
    sender: &str,
    plan: Plan,
    event: impl FnOnce() -> Result<T>,
) -> Result<(T, u64, Reports)> {
    let open = || Sender::open(&[GROUP], &Interface::choose(Some("eth1"), GROUP)?, 32);
    let udp_sender = lab.namespaces(sender)?.run(open)??;
    let (stop_talking, stop_listening) = (AtomicBool::new(false), AtomicBool::new(false));
    thread::scope(|scope| {
        let listen = |(host, listener): &mut Member| {
            let mut tally = Tally::default();
            // After the stop, read on until the socket is empty.
            loop {
                let (stopped, before) = (stop_listening.load(Ordering::Relaxed), tally.received());
                listener.poll(&mut tally)?;
                if stopped && tally.received() == before {
                    return anyhow::Ok((*host, tally));
                }
            }
        };
        let listeners: Vec<_> =
            members.iter_mut().map(|member| scope.spawn(move || listen(member))).collect();
        let talking = scope.spawn(|| udp_sender.run(plan, &stop_talking));
        let outcome = event();
        stop_talking.store(plan.count.is_none(), Ordering::Relaxed);
        let sent = talking.join();
        thread::sleep(LINGER);
        stop_listening.store(true, Ordering::Relaxed);

        let (outcome, sent) = (outcome?, sent.map_err(|_| anyhow!("the sender panicked"))??);
        let mut reports = Vec::new();
        for listener in listeners {
            let (host, tally) = listener.join().map_err(|_| anyhow!("a receiver panicked"))??;
            // The sender's own copy never crosses a router.
            if host != sender {
                let report = tally.senders().into_iter().max_by_key(|report| report.received);
                let report = report.with_context(|| format!("{host} got nothing from {sender}"))?;
                reports.push((host, report));
            }
        }
        Ok((outcome, sent.datagrams, reports))
    })
}

/// Shows a spinner on a terminal while `work` runs.
fn spin<T>(what: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    spinner.set_message(format!(" {what}"));
    spinner.enable_steady_tick(Duration::from_millis(80));
    work()
}

fn heading(text: &str) -> Result<()> {
    let mut out = io::stdout();
    let styled = crate::sys::terminal::takes_colour(&out);
    let (bold, plain) = if styled { ("\x1b[1m", "\x1b[0m") } else { ("", "") };
    Ok(writeln!(out, "\n{bold}{text}{plain}")?)
}

fn say(text: impl Display) -> Result<()> {
    for line in text.to_string().lines() {
        writeln!(io::stdout(), "{}", format!("   {line}").trim_end())?;
    }
    Ok(())
}
