//! Resolves the names of the mesh's configured peers periodically, on a thread of its own.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use crate::config::{Mesh, Seed};
use crate::dataplane::Wake;
use crate::wire::mesh::MeshRecord;

/// The time between lookups while a peer is missing, and otherwise.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const REFRESH_INTERVAL: Duration = Duration::from_secs(30);

/// A peer as it was configured, and its addresses or why it has none.
pub type Resolved = (String, Result<Vec<SocketAddr>, String>);

#[derive(Default)]
struct Shared {
    update: Mutex<Option<Vec<Resolved>>>,
    is_urgent: AtomicBool,
}

pub(super) struct Resolver {
    requests: Sender<(Vec<Seed>, u16)>,
    shared: Arc<Shared>,
}

impl Resolver {
    pub fn start(wake: Wake) -> io::Result<(Self, JoinHandle<()>)> {
        let ((requests, receiver), shared) = (channel::unbounded(), Arc::new(Shared::default()));
        let for_thread = Arc::clone(&shared);
        let thread = thread::Builder::new()
            .name("resolver".into())
            .spawn(move || serve(&receiver, &for_thread, &wake))?;
        Ok((Self { requests, shared }, thread))
    }

    /// Replaces the peers that are resolved.
    pub fn set_peers(&self, mesh: &Mesh) {
        let _ = self.requests.send((mesh.peers.clone(), mesh.port));
    }

    /// The addresses, if they have changed. Set `is_urgent` while a configured peer is missing.
    pub fn poll(&self, is_urgent: bool) -> Option<Vec<Resolved>> {
        self.shared.is_urgent.store(is_urgent, Relaxed);
        self.shared.update.lock().take()
    }
}

fn look_up(seed: &Seed, port: u16) -> Result<Vec<SocketAddr>, String> {
    let resolved = (&*seed.host, seed.port.unwrap_or(port)).to_socket_addrs().map_err(|error| {
        error.to_string().trim_start_matches("failed to lookup address information: ").to_owned()
    })?;
    let canonical = |address: SocketAddr| (address.ip().to_canonical(), address.port()).into();
    let mut addresses: Vec<SocketAddr> = resolved.map(canonical).collect();
    addresses.sort_unstable();
    addresses.dedup();
    addresses.truncate(MeshRecord::LINKS);
    Ok(addresses)
}

fn serve(requests: &Receiver<(Vec<Seed>, u16)>, shared: &Shared, wake: &Wake) {
    let (mut seeds, mut port, mut resolved, mut due) =
        (Vec::new(), 0, Vec::<Resolved>::new(), Instant::now());
    let post = |resolved: &[Resolved]| {
        *shared.update.lock() = Some(resolved.to_vec());
        wake();
    };
    loop {
        match requests.recv_timeout(RETRY_INTERVAL) {
            Ok(request) => {
                (seeds, port) = request;
                // Post literal and known addresses at once, without waiting for slow lookups.
                let first = |seed: &Seed| {
                    let known =
                        resolved.iter().find(|(name, _)| *name == seed.to_string()).cloned();
                    known.unwrap_or_else(|| match seed.host.parse::<IpAddr>() {
                        Ok(_) => (seed.to_string(), look_up(seed, port)),
                        Err(_) => (seed.to_string(), Err("no answer yet".into())),
                    })
                };
                resolved = seeds.iter().map(first).collect();
                post(&resolved);
            }
            Err(RecvTimeoutError::Disconnected) => return,
            Err(_) if resolved.iter().any(|(_, result)| result.is_err()) => {}
            Err(_) if shared.is_urgent.load(Relaxed) => {}
            Err(_) if due <= Instant::now() => {}
            Err(_) => continue,
        }
        for (index, seed) in seeds.iter().enumerate() {
            let (new, (peer, old)) = (look_up(seed, port), &mut resolved[index]);
            // While the name service fails, the last addresses are kept.
            if new != *old && (new.is_ok() || old.is_err()) {
                if let Err(cause) = &new {
                    tracing::warn!(peer, cause, "a peer's name does not resolve");
                }
                *old = new;
                post(&resolved);
            }
        }
        due = Instant::now() + REFRESH_INTERVAL;
    }
}
