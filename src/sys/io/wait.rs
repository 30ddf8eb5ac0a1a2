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
    waker: Waker,
}

impl Stop {
    /// A signal that is not yet raised.
    pub fn new() -> io::Result<Self> {
        Ok(Self { raised: AtomicBool::new(false), waker: Waker::new()? })
    }

    /// Raises the signal, which then stays raised.
    pub fn raise(&self) {
        self.raised.store(true, Ordering::Release);
        self.waker.wake();
    }

    /// Whether the signal has been raised.
    pub fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Acquire)
    }
}

/// A descriptor that another thread makes readable, to end a sleep in [`wait_readable`].
pub struct Waker(EventFd);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?))
    }

    pub fn wake(&self) {
        // This fails only if the count is about to overflow, and then the thread is awake.
        let _ = self.0.write(1);
    }

    /// Lets the thread sleep again.
    pub fn reset(&self) {
        // This fails only if nobody has woken it.
        let _ = self.0.read();
    }

    pub fn source(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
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
    let fds = sources.iter().copied().chain([stop.waker.source()]);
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
