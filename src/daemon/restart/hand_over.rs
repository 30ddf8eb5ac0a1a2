//! The socket at which a new process takes over from a running one. Only its owner may connect.
//!
//! 1. The new process connects. The old sends copies of the sockets that only one can bind.
//! 2. The new one opens its ports, and then sends one byte. Until then it may fail without harm.
//! 3. The old one writes its checkpoint, stops forwarding, and closes the connection.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use crossbeam::channel::{self, Receiver};
use nix::sys::socket::{getsockopt, sockopt};
use socket2::{Socket, Type};

use crate::daemon::bind::listen_at;
use crate::dataplane::Wake;
use crate::sys::process::{receive_descriptors, send_descriptors};

/// How long the old process may take over each of its steps.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The old process's sockets. Each is used if the new configuration names it, and else closed.
#[derive(Default)]
pub struct Inherited {
    hand_over: Option<Socket>,
    /// With its lock.
    control: Option<(Socket, File)>,
    /// TCP and UDP.
    others: Vec<Socket>,
}

impl Inherited {
    /// The control socket, if its lock is the same file as `lock`.
    pub fn control_socket(&mut self, lock: &File) -> Option<(Socket, File)> {
        let identity =
            |file: &File| file.metadata().ok().map(|status| (status.dev(), status.ino()));
        self.control.take_if(|(_, theirs)| identity(theirs) == identity(lock))
    }

    /// The first socket of a type whose address `fits`.
    pub fn socket(&mut self, kind: Type, fits: impl Fn(SocketAddr) -> bool) -> Option<Socket> {
        let index = self.others.iter().position(|socket| {
            let local = socket.local_addr().ok().and_then(|local| local.as_socket());
            socket.r#type().is_ok_and(|other| other == kind) && local.is_some_and(&fits)
        })?;
        Some(self.others.remove(index))
    }
}

/// The running router that this process is to replace.
pub struct Predecessor(UnixStream);

impl Predecessor {
    /// `None` if no router listens at `path`.
    pub fn find(path: &Path) -> Result<Option<(Self, Inherited)>> {
        let is_absent = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::ConnectionRefused);
        match UnixStream::connect(path) {
            Err(error) if is_absent(error.kind()) => Ok(None),
            stream => stream
                .map_err(Into::into)
                .and_then(Self::greet)
                .with_context(|| format!("cannot take over from the router at {}", path.display())),
        }
    }

    fn greet(stream: UnixStream) -> Result<Option<(Self, Inherited)>> {
        let user = getsockopt(&stream, sockopt::PeerCredentials)?.uid();
        if user != nix::unistd::geteuid().as_raw() {
            bail!("it runs as another user, {user}");
        }
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut descriptors = match receive_descriptors(&stream) {
            // It has stopped just now.
            Err(error) if error.kind() == ErrorKind::ConnectionReset => return Ok(None),
            outcome => outcome.map_err(|_| anyhow!("it does not answer"))?.into_iter(),
        };
        let (hand_over, control) = (descriptors.next().map(Into::into), descriptors.next());
        let control = control.map(Into::into).zip(descriptors.next().map(Into::into));
        let others = descriptors.map(Into::into).collect();
        Ok(Some((Self(stream), Inherited { hand_over, control, others })))
    }

    /// Makes it stop, and waits for that. It may have stopped by itself.
    pub fn stop(mut self) -> Result<()> {
        match self.0.write_all(&[0]).and_then(|()| self.0.read(&mut [0])) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("the running router does not hand over")
            }
            _ => Ok(()),
        }
    }
}

/// Where this router waits for a successor. Dropping it removes the sockets' files.
pub struct Successors {
    listener: Option<UnixListener>,
    files: Vec<PathBuf>,
    /// Whether another process has the same sockets, and so needs their files.
    is_shared: Arc<AtomicBool>,
    ready: Receiver<UnixStream>,
}

impl Successors {
    /// `control` is the path of the control socket, which this process has by now.
    pub fn new(control: &Path, has_predecessor: bool) -> Self {
        let (files, is_shared) = (vec![control.to_owned()], Arc::new(has_predecessor.into()));
        Self { listener: None, files, is_shared, ready: channel::never() }
    }

    pub fn bind(&mut self, path: &Path, inherited: &mut Inherited) -> Result<()> {
        let listen = || {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            listen_at(path, 0o600)
        };
        let listener = inherited.hand_over.take().map_or_else(listen, Ok);
        let listener = listener.with_context(|| format!("cannot listen on {}", path.display()))?;
        self.listener = Some(listener.into());
        self.files.push(path.to_owned());
        Ok(())
    }

    /// Starts to offer `sockets`: the control socket, its lock, and any others.
    pub fn start(&mut self, sockets: Vec<OwnedFd>, wake: Wake) -> io::Result<()> {
        self.is_shared.store(false, SeqCst);
        let Some(listener) = self.listener.take() else { return Ok(()) };
        let sockets = Vec::from_iter([listener.try_clone()?.into()].into_iter().chain(sockets));
        let (is_shared, (sender, ready)) = (Arc::clone(&self.is_shared), channel::bounded(1));
        self.ready = ready;
        // One at a time, so that two can never both take over.
        let serve = move || {
            for stream in listener.incoming() {
                let Ok(mut stream) = stream else {
                    // The likely cause is a shortage of file descriptors, which is temporary.
                    thread::sleep(Duration::from_millis(100));
                    continue;
                };
                is_shared.store(true, SeqCst);
                if send_descriptors(&stream, &sockets).is_ok() && is_ready(&mut stream) {
                    let _ = sender.send(stream);
                    return wake();
                }
                is_shared.store(false, SeqCst);
            }
        };
        thread::Builder::new().name("hand-over".into()).spawn(serve).map(drop)
    }

    /// A successor that is ready. It starts to route when the stream is dropped.
    pub fn poll(&self) -> Option<UnixStream> {
        self.ready.try_recv().ok()
    }
}

/// Waits for a successor's byte. If this process was stalled, that successor may have given up since.
fn is_ready(stream: &mut UnixStream) -> bool {
    stream.read_exact(&mut [0]).and_then(|()| stream.set_nonblocking(true)).is_ok()
        && stream.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

impl Drop for Successors {
    fn drop(&mut self) {
        for file in self.files.iter().filter(|_| !self.is_shared.load(SeqCst)) {
            let _ = fs::remove_file(file);
        }
    }
}
