//! Looks the mesh's peers up, again and again, on a thread of its own.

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

/// The time between lookups while a peer is missing, and else.
const OFTEN: Duration = Duration::from_secs(1);
const SELDOM: Duration = Duration::from_secs(30);

/// A peer as it was written, and its addresses or why it has none.
pub type Found = (String, Result<Vec<SocketAddr>, String>);

#[derive(Default)]
struct Desk {
    news: Mutex<Option<Vec<Found>>>,
    is_urgent: AtomicBool,
}

pub(super) struct Resolver {
    questions: Sender<(Vec<Seed>, u16)>,
    desk: Arc<Desk>,
}

impl Resolver {
    pub fn start(wake: Wake) -> io::Result<(Self, JoinHandle<()>)> {
        let ((questions, waiting), desk) = (channel::unbounded(), Arc::new(Desk::default()));
        let own = Arc::clone(&desk);
        let thread = thread::Builder::new()
            .name("resolver".into())
            .spawn(move || serve(&waiting, &own, &wake))?;
        Ok((Self { questions, desk }, thread))
    }

    /// Has these peers looked up from now on.
    pub fn ask(&self, mesh: &Mesh) {
        let _ = self.questions.send((mesh.peers.clone(), mesh.port));
    }

    /// The addresses, if they have changed. It `is_urgent` while one of them leads nowhere.
    pub fn poll(&self, is_urgent: bool) -> Option<Vec<Found>> {
        self.desk.is_urgent.store(is_urgent, Relaxed);
        self.desk.news.lock().take()
    }
}

fn look_up(seed: &Seed, port: u16) -> Result<Vec<SocketAddr>, String> {
    let found = (&*seed.host, seed.port.unwrap_or(port)).to_socket_addrs().map_err(|error| {
        error.to_string().trim_start_matches("failed to lookup address information: ").to_owned()
    })?;
    let mut all: Vec<_> =
        found.map(|one| SocketAddr::new(one.ip().to_canonical(), one.port())).collect();
    all.sort_unstable();
    all.dedup();
    all.truncate(MeshRecord::LINKS);
    Ok(all)
}

fn serve(questions: &Receiver<(Vec<Seed>, u16)>, desk: &Desk, wake: &Wake) {
    let (mut seeds, mut port, mut found, mut due) =
        (Vec::new(), 0, Vec::<Found>::new(), Instant::now());
    let post = |found: &[Found]| {
        *desk.news.lock() = Some(found.to_vec());
        wake();
    };
    loop {
        match questions.recv_timeout(OFTEN) {
            Ok(question) => {
                (seeds, port) = question;
                // An address waits for no slow name.
                let first = |seed: &Seed| {
                    let known = found.iter().find(|(name, _)| *name == seed.to_string()).cloned();
                    known.unwrap_or_else(|| match seed.host.parse::<IpAddr>() {
                        Ok(_) => (seed.to_string(), look_up(seed, port)),
                        Err(_) => (seed.to_string(), Err("no answer yet".into())),
                    })
                };
                found = seeds.iter().map(first).collect();
                post(&found);
            }
            Err(RecvTimeoutError::Disconnected) => return,
            Err(_) if found.iter().any(|(_, one)| one.is_err()) || desk.is_urgent.load(Relaxed) => {
            }
            Err(_) if due <= Instant::now() => {}
            Err(_) => continue,
        }
        for (index, seed) in seeds.iter().enumerate() {
            let (new, (peer, old)) = (look_up(seed, port), &mut found[index]);
            // While the name service is away, the last addresses are the best guess.
            if new != *old && (new.is_ok() || old.is_err()) {
                new.as_ref()
                    .err()
                    .inspect(|cause| tracing::warn!(peer, cause, "a peer's name does not resolve"));
                *old = new;
                post(&found);
            }
        }
        due = Instant::now() + SELDOM;
    }
}
