//! The control thread: connects the protocol core to the data plane, netlink, signals and clients.
//!
//! It never waits for anything but its next event. Netlink dumps, clients and the log each have a
//! thread of their own.

mod api;
mod drops;
mod kernel;
pub mod log;
mod mesh;
mod privileges;
mod resolver;
mod retry;
mod state;
mod tracer;
mod wiring;

use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

pub use api::client::{self, Request, Topic};
pub use api::{crawl, http};

use self::api::calls::{self, Calls};
use self::api::exporter;
use self::api::reload::{ReloadTrigger, Reloader};
use self::api::server::Server;
use self::kernel::Watcher;
use self::log::Log;
use self::mesh::MeshDriver;
use self::resolver::Resolver;
use self::state::Daemon;
use self::wiring::Wiring;
use crate::config::Config;
use crate::dataplane::{Dataplane, Settings, Wake};

/// Where the configuration comes from.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    /// The file, if there is one to reload.
    pub file: Option<PathBuf>,
    /// A control socket from the command line, which wins over the file's.
    pub socket: Option<PathBuf>,
    /// Whether `--ipv6` was given.
    pub ipv6: bool,
}

/// The other threads that give the control thread work.
struct Threads {
    /// Set while a wake-up is on its way, so that a burst of packets costs one system call.
    is_woken: Arc<AtomicBool>,
    watcher: Watcher,
    calls: Calls,
    reload_trigger: ReloadTrigger,
    /// If any of these threads ends, the daemon fails.
    handles: Vec<JoinHandle<()>>,
}

/// Blocks the signals that [`run`] takes. Call it before any thread starts, since they inherit it.
pub fn take_signals() -> Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

/// Runs the router until SIGTERM or SIGINT. No other thread may have been started.
pub fn run(
    mut config: Config<IpAddr>,
    origin: Origin,
    log: log::Settings,
    signals: &SignalFd,
) -> Result<()> {
    // Bind before privileges are dropped. Errors wait, so a missing CAP_NET_RAW is reported first.
    config.ipv6 |= origin.ipv6;
    let server = Server::bind(origin.socket.as_ref().unwrap_or(&config.control_socket));
    let exporter =
        config.metrics.as_ref().map(|metrics| exporter::bind(metrics.listen)).transpose();
    let keys = config.keys().map_err(anyhow::Error::msg)?;
    let socket = config.mesh.as_ref().map(mesh::bind).transpose();
    let key_file = config.mesh.as_ref().and_then(|mesh| mesh.key_file.as_deref());
    let files = Vec::from_iter(origin.file.as_deref().into_iter().chain(key_file));
    let capabilities = privileges::drop_capabilities(&files)?;
    let (_log, log_thread) = Log::start(log)?;

    let mut poll = Poll::new()?;
    poll.registry().register(&mut SourceFd(&signals.as_raw_fd()), Token(0), Interest::READABLE)?;
    let waker = Waker::new(poll.registry(), Token(1))?;
    let is_woken = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&is_woken);
    let wake: Wake = Arc::new(move || {
        if !flag.swap(true, Ordering::AcqRel) {
            let _ = waker.wake();
        }
    });

    let settings = Settings {
        shards: config.dataplane.shards,
        helpers: config.dataplane.helpers,
        polls: config.dataplane.poll == crate::config::Poll::Busy,
        ipv6: config.ipv6,
    };
    let dataplane = Dataplane::start(settings, wake.clone())?;
    dataplane.set_flow_limit(config.limits.flows);
    let (server, exporter, socket) = (server?, exporter?, socket?);
    let (caller, calls) = calls::channel(wake.clone());
    let has_file = origin.file.is_some();
    let reloader = Reloader::new(origin.file, &config, caller.clone());
    let (reload_trigger, reload_thread) = reloader.clone().start()?;
    let (tracer, trace_thread) = api::trace::start(caller.clone())?;
    let mut handles =
        vec![log_thread, reload_thread, trace_thread, server.start(caller.clone(), reloader)?];
    handles.extend(exporter.map(|listener| exporter::start(listener, caller)).transpose()?);
    let (watcher, snapshot) = Watcher::start(wake.clone(), config.ipv6 || socket.is_some())
        .context("cannot read links and routes")?;
    let (interfaces, drops, reloads) = Default::default();
    let mut daemon = Daemon {
        wiring: Wiring::new(config, dataplane),
        interfaces,
        drops,
        reloads,
        tracer,
        mesh: None,
        has_ipv6_flag: origin.ipv6,
        has_file,
    };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), capabilities, "started");
    privileges::warn_of_readable_key(daemon.wiring.config());
    if let Some(socket) = socket {
        let (resolver, thread) = Resolver::start(wake)?;
        handles.push(thread);
        let Daemon { wiring, interfaces, mesh, .. } = &mut daemon;
        *mesh = Some(MeshDriver::start(wiring, interfaces, (socket, keys), resolver)?);
    }
    daemon.interfaces.follow_kernel(&mut daemon.wiring, snapshot);
    let threads = Threads { is_woken, watcher, calls, reload_trigger, handles };
    let outcome = daemon.serve(&mut poll, signals, threads);
    daemon.wiring.shut_down();
    daemon.flush();
    daemon.mesh.iter_mut().for_each(MeshDriver::shut_down);
    outcome
}

impl Daemon {
    fn serve(&mut self, poll: &mut Poll, signals: &SignalFd, threads: Threads) -> Result<()> {
        let Threads { is_woken, watcher, mut calls, reload_trigger, handles } = threads;
        let mut events = Events::with_capacity(4);
        loop {
            // A swap, not a store, so that work queued before a skipped wake-up is visible below.
            is_woken.swap(false, Ordering::AcqRel);
            if let Some(snapshot) = watcher.poll()? {
                self.interfaces.follow_kernel(&mut self.wiring, snapshot);
            }
            let is_busy = self.turn();
            calls.serve(self);
            self.flush();
            if let Some(failure) = self.wiring.dataplane.failure() {
                bail!("{failure}");
            }
            if let Some(dead) = handles.iter().find(|thread| thread.is_finished()) {
                bail!("the {} thread died", dead.thread().name().unwrap_or_default());
            }
            let due = self.wiring.deadline().min(self.interfaces.deadline());
            let due = self.mesh.iter().map(|mesh| mesh.deadline(&self.wiring)).fold(due, Ord::min);
            let pause = if is_busy { Duration::ZERO } else { due - self.now() };
            let pause = pause.min(calls.pause()).min(Duration::from_secs(3600));
            match poll.poll(&mut events, Some(pause)) {
                Err(error) if error.kind() != std::io::ErrorKind::Interrupted => bail!(error),
                _ if !events.iter().any(|event| event.token() == Token(0)) => continue,
                _ => {}
            }
            while let Some(signal) = signals.read_signal()? {
                if signal.ssi_signo != Signal::SIGHUP as u32 {
                    tracing::info!("leaving the trees and stopping");
                    return Ok(());
                }
                reload_trigger.request_reload();
            }
        }
    }
}
