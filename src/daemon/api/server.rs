//! The control socket's server. Each client has a thread, which also formats its answer, so neither
//! a large answer nor a client that stops reading delays the router.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::thread::JoinHandle;

use anyhow::{Context, Result, bail};
use socket2::Socket;

use super::calls::Caller;
use super::client::ANSWER_TIMEOUT;
use super::client::Request;
use super::clients::{self, Client, body};
use super::reload::Reloader;
use crate::daemon::bind::{listen_at, while_in_use};
use crate::daemon::restart::Inherited;
use crate::types::Group;

const MAX_REQUEST: u64 = 16_384;

/// The listening socket, and the lock that tells it from one that a crash has left behind.
pub(in crate::daemon) struct Server {
    listener: Socket,
    lock: File,
    /// Whether the router that this one is to replace still answers here.
    pub is_shared: bool,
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
        return Ok(Server { listener, lock, is_shared: true });
    }
    match while_in_use(|| lock.try_lock(), |error| matches!(error, TryLockError::WouldBlock)) {
        Err(TryLockError::WouldBlock) => {
            bail!("another cbtd is using it; --take-over replaces that")
        }
        other => other?,
    }
    Ok(Server { listener: listen_at(path, 0o660)?, lock, is_shared: false })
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
