//! Binds an address that an earlier process may still hold, or may have left behind.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use socket2::{Domain, SockAddr, Socket, Type};

/// A process that holds the address for longer is not about to exit.
const GRACE: Duration = Duration::from_secs(3);

/// Repeats `attempt` for a few seconds, for as long as its error says that the address `is_taken`.
pub(super) fn while_in_use<T, E>(
    mut attempt: impl FnMut() -> Result<T, E>,
    is_taken: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(error) if is_taken(&error) && start.elapsed() < GRACE => {
                thread::sleep(Duration::from_millis(20));
            }
            outcome => return outcome,
        }
    }
}

/// Listens on a Unix socket with this mode, in place of one that nothing listens on.
pub(super) fn listen_at(path: &Path, mode: u32) -> Result<Socket> {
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
