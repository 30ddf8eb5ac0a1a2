//! Serves `/metrics` and `/healthz`.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use socket2::{Domain, Socket, Type};

use super::calls::Caller;
use super::http::{self, NOT_FOUND, OK, Response, UNAVAILABLE};
use crate::daemon::bind::while_in_use;
use crate::daemon::restart::Inherited;

/// How long the control thread may take to answer.
const TIMEOUT: Duration = Duration::from_secs(5);
/// Metrics are cached this long, so that many scrapers cannot load the control thread.
const CACHE_TIME: Duration = Duration::from_secs(1);

struct Exporter {
    caller: Caller,
    cache: Mutex<Option<(Instant, Arc<str>)>>,
}

/// The port that `metrics.listen` names.
pub(in crate::daemon) struct Listener {
    socket: Socket,
    /// The address, if the machine does not have it yet.
    awaited: Option<SocketAddr>,
}

impl Listener {
    pub fn bind(address: SocketAddr, inherited: &mut Inherited) -> Result<Self> {
        if let Some(socket) = inherited.socket(Type::STREAM, |local| local == address) {
            return Ok(Self { socket, awaited: None });
        }
        while_in_use(|| listen(address), |error| error.kind() == ErrorKind::AddrInUse)
            .with_context(|| format!("metrics.listen: cannot listen on {address}"))
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn listen(address: SocketAddr) -> io::Result<Listener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    let awaited = match socket.bind(&address.into()) {
        // A second try later would not do: a low port needs a privilege that is about to go.
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {
            // Linux takes this option for IPv6 too.
            socket.set_freebind_v4(true)?;
            socket.bind(&address.into())?;
            Some(address)
        }
        outcome => outcome.map(|()| None)?,
    };
    socket.listen(128)?;
    Ok(Listener { socket, awaited })
}

pub(in crate::daemon) fn start(listener: Listener, caller: Caller) -> io::Result<JoinHandle<()>> {
    if let Some(address) = listener.awaited {
        tracing::warn!(%address, "metrics wait for their address");
    }
    let exporter = Exporter { caller, cache: Mutex::default() };
    http::serve("metrics", listener.socket, move |request| {
        let (status, body) = exporter.page(&request.path);
        Response { status, content_type: CONTENT_TYPE, body }
    })
}

impl Exporter {
    fn page(&self, path: &str) -> (&'static str, Arc<str>) {
        let outcome = match path {
            "/metrics" => self.metrics(),
            "/healthz" => self.health(),
            _ => return (NOT_FOUND, "try /metrics or /healthz\n".into()),
        };
        outcome.map_or_else(|reason| (UNAVAILABLE, format!("{reason}\n").into()), |body| (OK, body))
    }

    fn metrics(&self) -> Result<Arc<str>, String> {
        let mut cache = self.cache.lock();
        if let Some((_, text)) = cache.as_ref().filter(|(at, _)| at.elapsed() < CACHE_TIME) {
            return Ok(Arc::clone(text));
        }
        let text = self.caller.call(TIMEOUT, |daemon| daemon.readings())?.encode();
        Ok(Arc::clone(&cache.insert((Instant::now(), text.into())).1))
    }

    fn health(&self) -> Result<Arc<str>, String> {
        self.caller.call(TIMEOUT, |daemon| daemon.health())?.map(|()| "ok\n".into())
    }
}
