//! The control socket's server. Each client has a thread, which also formats its answer, so neither
//! a large answer nor a client that stops reading delays the router.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::JoinHandle;

use anyhow::{Context, Result, bail};
use socket2::{Domain, SockAddr, Socket, Type};

use super::calls::Caller;
use super::client::ANSWER_TIMEOUT;
use super::client::Request;
use super::clients::{self, Client, body};
use super::reload::Reloader;
use crate::daemon::restart::Inherited;
use crate::daemon::retry;
use crate::types::Group;

const MAX_REQUEST: u64 = 16_384;

/// The listening socket, and the lock that tells it from one that a crash has left behind.
pub(in crate::daemon) struct Server {
    listener: Socket,
    lock: File,
}

impl Server {
    pub fn bind(path: &Path, inherited: &mut Inherited) -> Result<Self> {
        listen(path, inherited).with_context(|| {
            format!(
                "cannot listen on {} (set another with control_socket or --socket)",
                path.display()
            )
        })
    }

    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.listener.as_fd(), self.lock.as_fd()]
    }

    pub fn start(&self, caller: Caller, reloader: Reloader) -> io::Result<JoinHandle<()>> {
        let refusal = br#"{"Err":"the router has too many clients; try again"}"#;
        clients::accept("client", self.listener.try_clone()?, refusal, move |client| {
            serve(client, &caller, &reloader)
        })
    }
}

fn listen(path: &Path, inherited: &mut Inherited) -> Result<Server> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut options = File::options();
    options.write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let lock = options.open(path.with_added_extension("lock"))?;
    if let Some((listener, lock)) = inherited.control_socket(&lock) {
        return Ok(Server { listener, lock });
    }
    match retry::while_in_use(|| lock.try_lock(), |error| matches!(error, TryLockError::WouldBlock))
    {
        Err(TryLockError::WouldBlock) => {
            bail!("another cbtd is using it; --take-over replaces that")
        }
        other => other?,
    }
    Ok(Server { listener: listen_at(path, 0o660)?, lock })
}

/// Listens on a Unix socket with this mode, in place of one that nothing listens on.
pub(in crate::daemon) fn listen_at(path: &Path, mode: u32) -> Result<Socket> {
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
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    socket.listen(64)?;
    Ok(socket)
}

fn serve(mut client: Client, caller: &Caller, reloader: &Reloader) -> io::Result<()> {
    let mut line = Vec::new();
    BufReader::new((&mut client).take(MAX_REQUEST)).read_until(b'\n', &mut line)?;
    let answer = match serde_json::from_slice(&line) {
        Ok(Request::Show(topic)) => caller.call(ANSWER_TIMEOUT, move |daemon| daemon.show(topic)),
        Ok(Request::CoreOf(group)) => {
            caller.call(ANSWER_TIMEOUT, move |daemon| body(daemon.core_rows(Some(group))))
        }
        Ok(Request::Explain(question)) => {
            let joins = super::explain::local_joins(question.group);
            caller.call(ANSWER_TIMEOUT, move |daemon| body(daemon.explain(&question, joins)))
        }
        Ok(Request::Hop(path, question)) => super::trace::ask(caller, &path, &question).map(body),
        Ok(Request::Survey(path, group)) => {
            super::trace::survey(caller, &path, group.and_then(Group::new)).map(body)
        }
        Ok(Request::Echo(path)) => super::trace::echo(caller, &path).map(body),
        Ok(Request::Reload) => reloader.reload().map(body),
        Ok(Request::Health) => {
            caller.call(ANSWER_TIMEOUT, |daemon| daemon.health()).flatten().map(body)
        }
        Err(error) => Err(format!("bad request: {error}")),
    };
    client.set_timeout(ANSWER_TIMEOUT);
    let mut out = BufWriter::with_capacity(1 << 16, client);
    match answer {
        Ok(body) => {
            out.write_all(b"{\"Ok\":")?;
            body(&mut out)?;
            out.write_all(b"}")?;
        }
        Err(error) => serde_json::to_writer(&mut out, &Err::<(), _>(error))?,
    }
    out.flush()
}
