//! Watches, enters and runs processes across the boundary of a PID namespace, and tunes this one.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::prelude::{AsRawFd, CommandExt};
use std::process::{Command, ExitStatus};

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigmaskHow, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use nix::unistd::{Pid, getpid};

/// A descriptor that becomes readable when this process is gone. For process 1, that is after
/// everything else in its PID namespace.
pub fn own_pidfd() -> io::Result<OwnedFd> {
    // SAFETY: pidfd_open takes no pointer, and returns a new descriptor that nothing else owns.
    unsafe {
        let fd = Errno::result(libc::syscall(libc::SYS_pidfd_open, getpid().as_raw(), 0))?;
        Ok(OwnedFd::from_raw_fd(fd as RawFd))
    }
}

/// Sends one byte, with copies of `descriptors` attached.
pub fn send_descriptors(stream: &UnixStream, descriptors: &[OwnedFd]) -> io::Result<()> {
    let raw: Vec<_> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let (byte, rights) = ([io::IoSlice::new(&[0])], [ControlMessage::ScmRights(&raw)]);
    sendmsg::<()>(stream.as_raw_fd(), &byte, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

/// Receives what [`send_descriptors`] sent.
pub fn receive_descriptors(stream: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!([RawFd; 8]));
    let mut slices = [io::IoSliceMut::new(&mut byte)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut slices, Some(&mut space), flags)?;
    let mut descriptors = Vec::new();
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(raw) = control {
            // SAFETY: the kernel has just made these descriptors, and nothing else owns them.
            descriptors.extend(raw.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
    Ok(descriptors)
}

/// Moves this process into a user namespace, and its future children into a PID namespace. The
/// process must have one thread, and can start no other afterwards.
pub fn join(user: &OwnedFd, pid: &OwnedFd) -> io::Result<()> {
    match setns(user, CloneFlags::CLONE_NEWUSER) {
        // EINVAL: we are in that namespace already.
        Ok(()) | Err(Errno::EINVAL) => Ok(setns(pid, CloneFlags::CLONE_NEWPID)?),
        Err(error) => Err(error.into()),
    }
}

/// Runs `command` as if it were this process: it gets our signals, and dies if we do.
pub fn run_in_place(mut command: Command) -> io::Result<ExitStatus> {
    use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
    let caught = SIGCHLD | SIGHUP | SIGINT | SIGQUIT | SIGTERM;
    let old_mask = caught.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let signals = SignalFd::with_flags(&caught, SfdFlags::SFD_CLOEXEC)?;
    // SAFETY: the closure only makes system calls.
    unsafe {
        command.pre_exec(move || Ok(set_pdeathsig(SIGKILL).and(old_mask.thread_set_mask())?))
    };
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        let Some(info) = signals.read_signal()? else { continue };
        let signal = Signal::try_from(info.ssi_signo.cast_signed())?;
        // The terminal has sent its own signals to the child as well.
        if signal != SIGCHLD && info.ssi_code != libc::SI_KERNEL {
            kill(Pid::from_raw(child.id().cast_signed()), signal)?;
        }
    }
}

/// Makes large allocations go back to the kernel when they are freed. By default, glibc stops doing
/// that after the first, and then keeps every smaller size that a growing table has had.
pub fn return_large_allocations() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes no pointer, and may be called at any time.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10)
    };
}
