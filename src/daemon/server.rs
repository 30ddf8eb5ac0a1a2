//! The control socket's server. Each client has a thread, which also formats its answer, so neither
//! a large answer nor a client that stops reading delays the router.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use crossbeam::channel::{self, Receiver, Sender};
use serde::Serialize;
use socket2::{Domain, SockAddr, Socket, Type};

use super::client::PATIENCE;
use super::{Request, Wake};

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: u64 = 4096;

/// Writes an answer as JSON, on the client's thread.
pub(super) type Body = Box<dyn FnOnce(&mut dyn Write) -> serde_json::Result<()> + Send>;
pub(super) type Answer = Result<Body, String>;

pub(super) fn body(value: impl Serialize + Send + 'static) -> Body {
    Box::new(move |out| serde_json::to_writer(out, &value))
}

/// A request that waits for the control thread.
pub(super) struct Call {
    pub request: Request,
    reply: Sender<Answer>,
}

impl Call {
    pub fn reply(self, answer: Answer) {
        // The client may have given up.
        let _ = self.reply.send(answer);
    }
}

/// Hands requests to the control thread, from any other.
#[derive(Clone)]
pub(super) struct Caller {
    calls: Sender<Call>,
    wake: Wake,
}

impl Caller {
    pub fn call(&self, request: Request) -> Answer {
        let (reply, answer) = channel::bounded(1);
        let _ = self.calls.send(Call { request, reply });
        (self.wake)();
        answer.recv_timeout(PATIENCE).unwrap_or_else(|_| Err("the router does not answer".into()))
    }
}

/// The listening socket. Dropping it removes the file.
pub(super) struct Server {
    path: PathBuf,
    calls: Receiver<Call>,
    acceptor: JoinHandle<()>,
    _lock: File,
}

impl Server {
    pub fn start(path: &Path, wake: Wake) -> Result<Self> {
        let (listener, lock) = listen(path).with_context(|| {
            format!(
                "cannot listen on {} (set another with control_socket or --socket)",
                path.display()
            )
        })?;
        let (sender, calls) = channel::unbounded();
        let caller = Caller { calls: sender, wake };
        let acceptor = thread::Builder::new().name("clients".into());
        let acceptor = acceptor.spawn(move || accept(&listener, &Arc::new(caller)))?;
        Ok(Self { path: path.to_owned(), calls, acceptor, _lock: lock })
    }

    pub fn poll(&self) -> Option<Call> {
        self.calls.try_recv().ok()
    }

    pub fn failure(&self) -> Option<String> {
        self.acceptor.is_finished().then(|| "the control socket's thread died".to_owned())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// The lock tells a live router's socket from one that a crash left behind.
fn listen(path: &Path) -> Result<(UnixListener, File)> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut options = File::options();
    options.write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let lock = options.open(path.with_added_extension("lock"))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => bail!("another cbtd is using it"),
        other => other?,
    }
    match fs::symlink_metadata(path) {
        Ok(old) if old.file_type().is_socket() && UnixStream::connect(path).is_err() => {
            fs::remove_file(path)?;
        }
        Ok(_) => bail!("something else is there"),
        Err(_) => {}
    }
    // Nobody can connect before `listen`, so the mode is right from the start.
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(64)?;
    Ok((std::os::fd::OwnedFd::from(socket).into(), lock))
}

fn accept(listener: &UnixListener, caller: &Arc<Caller>) {
    for stream in listener.incoming() {
        let Ok(mut stream) = stream else {
            // Out of descriptors, most likely. That passes.
            thread::sleep(Duration::from_millis(100));
            continue;
        };
        if Arc::strong_count(caller) > MAX_CLIENTS {
            let refusal = Err::<(), _>("the router has too many clients; try again");
            let _ = serde_json::to_writer(&mut stream, &refusal);
            continue;
        }
        let caller = Arc::clone(caller);
        // A client that goes away, or for which there is no thread, just sees the socket close.
        let _ = thread::Builder::new().name("client".into()).spawn(move || serve(&stream, &caller));
    }
}

fn serve(stream: &UnixStream, caller: &Caller) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_REQUEST)).read_until(b'\n', &mut line)?;
    let request = serde_json::from_slice(&line).map_err(|error| format!("bad request: {error}"));
    let mut out = BufWriter::with_capacity(1 << 16, stream);
    match request.and_then(|request| caller.call(request)) {
        Ok(body) => {
            out.write_all(b"{\"Ok\":")?;
            body(&mut out)?;
            out.write_all(b"}")?;
        }
        Err(error) => serde_json::to_writer(&mut out, &Err::<(), _>(error))?,
    }
    out.flush()
}
