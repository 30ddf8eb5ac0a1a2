//! Waits until a descriptor is readable, or another thread says stop.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{getsockopt, sockopt};
use smallvec::SmallVec;

/// Tells a thread to end, and wakes it if it sleeps in [`wait_readable`].
pub struct Stop {
    raised: AtomicBool,
    event: EventFd,
}

impl Stop {
    /// A signal that is not yet raised.
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { raised: AtomicBool::new(false), event })
    }

    /// Raises the signal, which then stays raised.
    pub fn raise(&self) {
        self.raised.store(true, Ordering::Release);
        // This fails only if the count is about to overflow, and then the thread is awake.
        let _ = self.event.write(1);
    }

    /// Whether the signal has been raised.
    pub fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Acquire)
    }
}

/// Sleeps until one of `sources` is readable, `stop` is raised or `limit` has passed.
///
/// A socket's pending error, such as ENETDOWN after its link went down, is discarded: it would end
/// every later sleep at once.
pub fn wait_readable(
    sources: &[BorrowedFd<'_>],
    stop: &Stop,
    limit: Option<Duration>,
) -> io::Result<()> {
    let fds = sources.iter().copied().chain([stop.event.as_fd()]);
    let mut polled: SmallVec<[_; 4]> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    match ppoll(&mut polled, limit.map(Into::into), None) {
        Ok(_) | Err(Errno::EINTR) => {}
        Err(error) => return Err(error.into()),
    }
    for source in &polled {
        if source.revents().is_some_and(|events| events.contains(PollFlags::POLLERR)) {
            let _ = getsockopt(source, sockopt::SocketError);
        }
    }
    Ok(())
}
