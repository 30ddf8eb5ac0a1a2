//! The control thread: joins the protocol core to the data plane, netlink, signals and clients.
//!
//! It never waits for anything but its next event. Netlink dumps, clients and the log each have a
//! thread of their own.

pub mod client;
mod interfaces;
mod kernel;
pub mod log;
mod ports;
mod reload;
mod routes;
mod server;
mod show;
mod wiring;

use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

pub use client::{Request, Topic};

use self::interfaces::Interfaces;
use self::kernel::Watcher;
use self::server::Server;
use self::wiring::Macs;
use crate::config::Config;
use crate::dataplane::{Dataplane, Settings};
use crate::protocol::Router;
use crate::types::Time;

/// Wakes the control thread.
type Wake = Arc<dyn Fn() + Send + Sync>;

/// Where the configuration comes from.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    /// The file, if there is one to reload.
    pub file: Option<PathBuf>,
    /// A control socket from the command line, which wins over the file's.
    pub socket: Option<PathBuf>,
}

struct Daemon {
    origin: Origin,
    started: Instant,
    router: Router,
    dataplane: Dataplane,
    interfaces: Interfaces,
    macs: Macs,
}

/// Blocks the signals that [`run`] takes. Call it before any thread starts, since they inherit it.
pub fn take_signals() -> Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

/// Runs the router until SIGTERM or SIGINT.
pub fn run(config: Config, origin: Origin, signals: &SignalFd) -> Result<()> {
    let mut poll = Poll::new()?;
    poll.registry().register(&mut SourceFd(&signals.as_raw_fd()), Token(0), Interest::READABLE)?;
    let waker = Waker::new(poll.registry(), Token(1))?;
    let wake: Wake = Arc::new(move || drop(waker.wake()));

    let dataplane = Dataplane::start(Settings { shards: config.dataplane.shards }, wake.clone())?;
    let socket = origin.socket.as_ref().unwrap_or(&config.control_socket);
    let server = Server::start(socket, wake.clone())?;
    let (watcher, snapshot) = Watcher::start(wake).context("cannot read links and routes")?;
    let mut daemon = Daemon {
        origin,
        started: Instant::now(),
        router: Router::new(Time::ZERO, config, fastrand::u64(..)),
        dataplane,
        interfaces: Interfaces::default(),
        macs: Macs::default(),
    };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");
    daemon.follow_kernel(snapshot);
    let outcome = daemon.serve(&mut poll, signals, &server, &watcher);
    daemon.router.shut_down(daemon.now());
    daemon.flush();
    outcome
}

impl Daemon {
    fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    fn serve(
        &mut self,
        poll: &mut Poll,
        signals: &SignalFd,
        server: &Server,
        watcher: &Watcher,
    ) -> Result<()> {
        let mut events = Events::with_capacity(4);
        loop {
            if let Some(snapshot) = watcher.poll()? {
                self.follow_kernel(snapshot);
            }
            let has_more_ports = self.open_ports();
            // Packets come before timers: after a stall, an answer may already be waiting.
            let has_more_packets = self.receive();
            self.router.handle_timeout(self.now());
            self.flush();
            while let Some(call) = server.poll() {
                let answer = self.answer(&call.request);
                self.flush();
                call.reply(answer);
            }
            if let Some(failure) = self.dataplane.failure().or_else(|| server.failure()) {
                bail!("{failure}");
            }
            let is_busy = has_more_ports || has_more_packets || self.interfaces.has_unopened();
            let pause =
                if is_busy { Duration::ZERO } else { self.router.poll_timeout() - self.now() };
            match poll.poll(&mut events, Some(pause.min(Duration::from_secs(3600)))) {
                Err(error) if error.kind() != std::io::ErrorKind::Interrupted => bail!(error),
                _ if !events.iter().any(|event| event.token() == Token(0)) => continue,
                _ => {}
            }
            while let Some(signal) = signals.read_signal()? {
                if signal.ssi_signo != Signal::SIGHUP as u32 {
                    tracing::info!("leaving the trees and stopping");
                    return Ok(());
                }
                // The verdict is in the log.
                let _ = self.reload();
            }
        }
    }

    fn answer(&mut self, request: &Request) -> server::Answer {
        match request {
            Request::Show(topic) => Ok(self.show(*topic)),
            Request::Reload => self.reload().map(server::body),
        }
    }
}
