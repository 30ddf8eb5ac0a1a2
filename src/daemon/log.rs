//! The log on stderr. A thread of its own writes it, so a slow reader never holds up the router.
//! That thread also formats the protocol's events, of which a repair brings thousands at once.

use std::cell::Cell;
use std::io::{self, Write};
use std::net::IpAddr;
use std::sync::LazyLock;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fmt, thread};

use crossbeam::channel::{self, Receiver, Sender};
use portable_atomic::AtomicU64;
use tracing::field::display;
use tracing_subscriber::fmt::format::Writer;

use crate::diagnose::name_neighbors;
use crate::protocol::{Event, EventKind};
use crate::sys::terminal::takes_colour;
use crate::types::Family;

/// How many lines may wait. Further ones are counted and dropped.
const MAX_WAITING: usize = 20_000;
/// A burst of lines has ended once none has come for this long.
const BURST_GAP: Duration = Duration::from_millis(10);

static JOBS: LazyLock<(Sender<Job>, Receiver<Job>)> = LazyLock::new(channel::unbounded);
static LOST: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// While the log thread formats an event, the time at which the event happened.
    static HAPPENED_AT: Cell<Option<SystemTime>> = const { Cell::new(None) };
}

/// How lines look.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// For people
    Text,
    /// One JSON object a line
    Json,
}

/// What is logged, and how.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Settings {
    /// How log lines look
    #[arg(long = "log-format", value_enum, default_value = "text", value_name = "FORMAT")]
    format: Format,
    /// The least important lines to log: error, warn or info
    #[arg(long = "log-level", default_value = "info", value_name = "LEVEL")]
    level: tracing::Level,
}

enum Job {
    Line(Vec<u8>),
    Event(SystemTime, Event<IpAddr>, Option<Box<str>>),
    Flush(Sender<()>),
}

/// The running log. Dropping it waits briefly for what is not yet written.
pub struct Log(());

fn queue(job: Job) {
    if JOBS.0.len() >= MAX_WAITING || JOBS.0.send(job).is_err() {
        count_lost(1);
    }
}

/// Takes the lines that `tracing` has formatted.
struct Lines;

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if HAPPENED_AT.get().is_some() {
            write_out(line)
        } else {
            queue(Job::Line(line.to_vec()))
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_out(line: &[u8]) {
    // If stderr is closed, there is nobody left to tell.
    let _ = io::stderr().write_all(line);
}

fn timestamp(out: &mut Writer<'_>) -> fmt::Result {
    let time = HAPPENED_AT.get().unwrap_or_else(SystemTime::now).max(UNIX_EPOCH);
    write!(out, "{}", humantime::format_rfc3339_micros(time))
}

impl Log {
    /// Makes this the process's log. Also returns the thread that writes it.
    pub fn start(Settings { format, level }: Settings) -> io::Result<(Self, JoinHandle<()>)> {
        let colour = takes_colour(&io::stderr());
        let log = tracing_subscriber::fmt().with_max_level(level).with_target(false);
        let log = log.with_writer(|| Lines).with_timer(timestamp as fn(&mut Writer) -> fmt::Result);
        match format {
            Format::Text => log.with_ansi(colour).init(),
            Format::Json => log.json().flatten_event(true).init(),
        }
        let thread = thread::Builder::new().name("log".into()).spawn(|| write_lines(&JOBS.1))?;
        Ok((Self(()), thread))
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, wait) = channel::bounded(1);
        let _ = JOBS.0.send(Job::Flush(done));
        let _ = wait.recv_timeout(Duration::from_secs(1));
    }
}

fn write_lines(jobs: &Receiver<Job>) {
    for first in jobs {
        // A burst means that trees are being repaired. Leave the CPU to that, and write afterwards.
        for _ in (0..20).take_while(|_| jobs.len() < MAX_WAITING / 4) {
            let before = jobs.len();
            thread::sleep(BURST_GAP);
            if jobs.len() == before {
                break;
            }
        }
        for job in [first].into_iter().chain(jobs.try_iter().take(MAX_WAITING)) {
            match job {
                Job::Line(line) => write_out(&line),
                Job::Event(at, event, interface) => write_event(at, &event, interface.as_deref()),
                Job::Flush(done) => drop(done),
            }
        }
        match LOST.swap(0, Ordering::Relaxed) {
            0 => {}
            lines => tracing::warn!(lines, "log lines were dropped, because they came too fast"),
        }
    }
}

/// Counts lines that never reached the log.
pub(super) fn count_lost(lines: u64) {
    LOST.fetch_add(lines, Ordering::Relaxed);
}

/// Queues one of the protocol's events for the log.
pub(super) fn event<A: Family>(event: &Event<A>, interface: Option<&str>) {
    if event.kind.is_warning() || tracing::enabled!(tracing::Level::INFO) {
        queue(Job::Event(SystemTime::now(), event.any(), interface.map(Box::from)));
    }
}

fn write_event(at: SystemTime, event: &Event<IpAddr>, interface: Option<&str>) {
    let (tree, address) = (event.tree.map(display), event.address.map(display));
    let (message, cause) = (event.kind.name(), event.cause);
    HAPPENED_AT.set(Some(at));
    if event.kind.is_warning() {
        let stopped = event.address.filter(|_| event.kind == EventKind::RelayStopped);
        let cure = stopped.zip(interface).map(|(router, name)| {
            name_neighbors(name, [router])
                + " With IPv6 on, `cbtd explain` has the line for both families."
        });
        tracing::warn!(tree, interface, address, cause, cure, "{message}");
    } else {
        tracing::info!(tree, interface, address, cause, "{message}");
    }
    HAPPENED_AT.set(None);
}
