//! The control thread: connects the protocol core to the data plane, netlink, signals and clients.
//!
//! It never waits for anything but its next event. Netlink dumps, clients and the log each have a
//! thread of their own.

mod api;
mod bind;
mod cluster;
mod drops;
mod inputs;
mod kernel;
pub mod log;
mod mesh;
mod privileges;
mod resolver;
mod restart;
mod sockets;
mod state;
mod tracer;
mod wiring;

use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::signalfd::SignalFd;

pub use api::client::{self, Request, Topic};
pub use api::{crawl, http};
pub use inputs::take_signals;
pub use restart::idle;

use self::api::calls::{self, Calls};
use self::api::exporter;
use self::api::reload::{ReloadTrigger, Reloader};
use self::cluster::PodWatcher;
use self::inputs::{Inputs, Woken};
use self::kernel::{Interfaces, Watcher};
use self::log::Log;
use self::mesh::MeshDriver;
use self::resolver::Resolver;
use self::restart::{Checkpoint, Successors};
use self::sockets::Sockets;
use self::state::Daemon;
use self::wiring::Wiring;
use crate::config::Config;
use crate::dataplane::{Dataplane, Settings};

/// The flags that go with a configuration, whether that comes from a file or from other flags.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The file, if there is one to reload.
    pub file: Option<PathBuf>,
    /// A control socket from the command line, which wins over the file's.
    pub socket: Option<PathBuf>,
    /// Whether `--ipv6` was given.
    pub ipv6: bool,
    /// Whether `--take-over` was given, and with which path.
    pub take_over: Option<Option<PathBuf>>,
    /// The Kubernetes node whose pods are served.
    pub node: Option<String>,
}

/// The other threads that give the control thread work.
struct Threads {
    kernel: Watcher,
    pods: Option<PodWatcher>,
    /// If any of these threads ends, the daemon fails.
    handles: Vec<JoinHandle<()>>,
}

/// Runs the router until SIGTERM or SIGINT. No other thread may have been started.
pub fn run(
    mut config: Config<IpAddr>,
    options: Options,
    log: log::Settings,
    signals: &SignalFd,
) -> Result<()> {
    crate::sys::process::return_large_allocations();
    config.ipv6 |= options.ipv6;
    let keys = config.keys().map_err(anyhow::Error::msg)?;
    let control_socket = options.socket.as_ref().unwrap_or(&config.control_socket);
    // Its error waits, so that a missing CAP_NET_RAW is reported first.
    let sockets = Sockets::bind(&config, control_socket, options.take_over.clone());
    let key_file = config.mesh.as_ref().and_then(|mesh| mesh.key_file.as_deref());
    let files = Vec::from_iter(options.file.as_deref().into_iter().chain(key_file));
    let capabilities = privileges::drop_capabilities(&files)?;
    let (log, log_thread) = Log::start(log)?;

    let (mut inputs, wake) = Inputs::new(signals)?;
    let settings = Settings {
        shards: config.dataplane.shards,
        helpers: config.dataplane.helpers,
        polls: config.dataplane.poll == crate::config::Poll::Busy,
        ipv6: config.ipv6,
    };
    let dataplane = Dataplane::start(settings, wake.clone())?;
    dataplane.set_flow_limit(config.limits.flows);
    let mut sockets = sockets?;
    let (caller, mut calls) = calls::channel(wake.clone());
    let reloader = Reloader::new(options.file.clone(), &config, caller.clone());
    let (reload_trigger, reload_thread) = reloader.clone().start()?;
    let (tracer, trace_thread) = api::trace::start(caller.clone())?;
    let mut handles = vec![log_thread, reload_thread, trace_thread];
    let (kernel, snapshot) = Watcher::start(wake.clone(), config.needs_ipv6_router())
        .context("cannot read links and routes")?;
    let pods = options.node.as_ref().map(|node| PodWatcher::start(node, &wake, &mut handles));
    let mut threads = Threads { kernel, pods: pods.transpose()?, handles };
    let (drops, reloads) = Default::default();
    let mut daemon = Daemon {
        wiring: Wiring::new(config, dataplane),
        interfaces: Interfaces::new(options.node.is_some()),
        drops,
        reloads,
        tracer,
        mesh: None,
        has_ipv6_flag: options.ipv6,
        has_file: options.file.is_some(),
    };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), capabilities, "started");
    privileges::warn_of_readable_key(daemon.wiring.config());
    if let Some(cause) = sockets.warning.take() {
        tracing::warn!(cause = format!("{cause:#}"), "no other process can take over");
    }
    daemon.interfaces.follow_kernel(&mut daemon.wiring, snapshot);

    let offered = sockets.duplicate()?;
    let serve_clients = || sockets.control.start(caller.clone(), reloader.clone());
    threads.handles.extend((!sockets.control.is_shared).then(serve_clients).transpose()?);
    if let Some(predecessor) = sockets.predecessor {
        if daemon.prepare(&mut inputs, &threads, &mut calls)? == Woken::Stop {
            return Ok(());
        }
        predecessor.stop()?;
        tracing::info!("taking over from the router that ran here");
    } else if options.take_over.is_some() {
        tracing::info!(socket = %sockets.hand_over.display(), "found no router to take over from");
    }
    let checkpoint_file = sockets.hand_over.with_added_extension("json");
    let checkpoint = Checkpoint::take(&checkpoint_file).unwrap_or_default();
    sockets.successors.start(offered, wake.clone())?;
    threads.handles.extend(sockets.control.is_shared.then(serve_clients).transpose()?);
    let exporter = sockets.metrics.map(|listener| exporter::start(listener, caller.clone()));
    threads.handles.extend(exporter.transpose()?);
    let Daemon { wiring, interfaces, mesh, .. } = &mut daemon;
    if let Some(socket) = sockets.mesh {
        let (resolver, thread) = Resolver::start(wake)?;
        threads.handles.push(thread);
        *mesh = Some(MeshDriver::start(wiring, interfaces, (socket, keys), resolver, &checkpoint)?);
    }
    wiring.resume(checkpoint);
    interfaces.start(wiring);
    daemon.flush();
    daemon.wiring.dataplane.discard_drop_samples();

    let outcome =
        daemon.serve(&mut inputs, &threads, (&mut calls, &reload_trigger), &sockets.successors);
    if let Err(cause) = daemon.checkpoint().write(&checkpoint_file) {
        tracing::warn!(%cause, "the next start must learn everything anew");
    }
    daemon.stop();
    if let Some(successor) = outcome? {
        drop(successor);
        drop(log);
        restart::become_idle(&sockets.hand_over)?;
    }
    Ok(())
}

impl Daemon {
    /// Takes the threads' news of the machine. It fails if one of them has died.
    fn follow(&mut self, threads: &Threads) -> Result<()> {
        if let Some(pods) = threads.pods.as_ref().and_then(PodWatcher::poll) {
            self.interfaces.follow_pods(&mut self.wiring, pods);
        }
        if let Some(failure) = self.wiring.dataplane.failure() {
            bail!("{failure}");
        }
        if let Some(dead) = threads.handles.iter().find(|thread| thread.is_finished()) {
            bail!("the {} thread died", dead.thread().name().unwrap_or_default());
        }
        if let Some(snapshot) = threads.kernel.poll()? {
            self.interfaces.follow_kernel(&mut self.wiring, snapshot);
        }
        Ok(())
    }

    /// Opens the ports, while another process still routes. What arrives is left to that one.
    fn prepare(
        &mut self,
        inputs: &mut Inputs,
        threads: &Threads,
        calls: &mut Calls,
    ) -> Result<Woken> {
        loop {
            self.follow(threads)?;
            self.interfaces.open_ports(&mut self.wiring);
            while self.wiring.dataplane.poll_control().is_some() {}
            self.wiring.dataplane.discard_drop_samples();
            if self.interfaces.awaited().is_none() {
                return Ok(Woken::Work);
            }
            calls.serve(self);
            if inputs.wait(calls.pause().min(self.interfaces.deadline() - self.now()))?
                == Woken::Stop
            {
                return Ok(Woken::Stop);
            }
        }
    }

    /// Routes until a signal says to stop, or until a successor is ready, which it returns.
    fn serve(
        &mut self,
        inputs: &mut Inputs,
        threads: &Threads,
        (calls, reload_trigger): (&mut Calls, &ReloadTrigger),
        successors: &Successors,
    ) -> Result<Option<UnixStream>> {
        loop {
            self.follow(threads)?;
            let is_busy = self.turn();
            calls.serve(self);
            self.flush();
            if let Some(successor) = successors.poll() {
                tracing::info!(
                    "another process takes over; this one stays idle until it is stopped"
                );
                return Ok(Some(successor));
            }
            let due = self.wiring.deadline().min(self.interfaces.deadline());
            let due = self.mesh.iter().map(|mesh| mesh.deadline(&self.wiring)).fold(due, Ord::min);
            let pause = if is_busy { Duration::ZERO } else { due - self.now() };
            match inputs.wait(pause.min(calls.pause()))? {
                Woken::Work => {}
                Woken::Reload => reload_trigger.request_reload(),
                Woken::Stop => {
                    tracing::info!("leaving the trees and stopping");
                    return Ok(None);
                }
            }
        }
    }
}
