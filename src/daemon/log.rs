//! The log on stderr. A thread of its own writes it, so a slow reader never holds up the router.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender};
use tracing::field::display;

use crate::protocol::Event;

/// How many lines may wait. Further ones are counted and dropped.
const MAX_WAITING: usize = 20_000;

static LOST: AtomicU64 = AtomicU64::new(0);

/// How lines look.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// For people
    Text,
    /// One JSON object a line
    Json,
}

enum Job {
    Line(Vec<u8>),
    Confirm(Sender<()>),
}

/// The running log. Dropping it waits briefly for what is not yet written.
#[derive(Clone)]
pub struct Log(Sender<Job>);

struct Queue(Sender<Job>);

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.len() >= MAX_WAITING || self.0.send(Job::Line(line.to_vec())).is_err() {
            lose(1);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Log {
    /// Makes this the process's log.
    pub fn start(format: Format, level: tracing::Level) -> io::Result<Self> {
        let (jobs, queue) = channel::unbounded();
        thread::Builder::new().name("log".into()).spawn(move || write_lines(&queue))?;
        let writer = jobs.clone();
        let colour =
            io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|v| v.is_empty());
        let log = tracing_subscriber::fmt().with_max_level(level).with_target(false);
        let log = log.with_writer(move || Queue(writer.clone()));
        match format {
            Format::Text => log.with_ansi(colour).init(),
            Format::Json => log.json().flatten_event(true).init(),
        }
        Ok(Self(jobs))
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, wait) = channel::bounded(1);
        let _ = self.0.send(Job::Confirm(done));
        let _ = wait.recv_timeout(Duration::from_secs(1));
    }
}

fn write_lines(queue: &Receiver<Job>) {
    let mut out = io::BufWriter::new(io::stderr());
    // If stderr is closed, there is nobody left to tell.
    for job in queue {
        match job {
            Job::Line(line) => drop(out.write_all(&line)),
            Job::Confirm(done) => drop((out.flush(), done)),
        }
        if queue.is_empty() {
            let _ = out.flush();
            match LOST.swap(0, Ordering::Relaxed) {
                0 => {}
                lines => {
                    tracing::warn!(lines, "log lines were dropped, because they came too fast")
                }
            }
        }
    }
}

/// Counts lines that never reached the log.
pub(super) fn lose(lines: u64) {
    LOST.fetch_add(lines, Ordering::Relaxed);
}

/// Logs what the protocol core has to tell.
pub(super) fn event(event: &Event, interface: Option<&str>) {
    let (tree, address) = (event.tree.map(display), event.address.map(display));
    let (message, cause) = (event.kind.name(), event.cause);
    if event.kind.is_warning() {
        tracing::warn!(tree, interface, address, cause, "{message}");
    } else {
        tracing::info!(tree, interface, address, cause, "{message}");
    }
}
