//! Linux namespaces: a process tree cut off from the host, and the nodes inside it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use std::{panic, thread};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::sys::stat::Mode;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};

/// What ends an [`Isolated`] process, apart from its own exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// The end of the thread that spawned it, even by SIGKILL.
    Caller,
    /// Only [`Isolated::stop`].
    Detached,
}

/// A command that runs as root and as process 1 in new PID, network, mount and UTS namespaces.
/// When it ends, the kernel ends everything that it started and frees the namespaces.
pub struct Isolated {
    /// A shim process that stays outside the PID namespace and exits with the command's status.
    pub shim: Child,
}

impl Isolated {
    /// Starts `command`, in a new user namespace if the caller lacks the privilege to do without.
    /// An error says how to get the permission.
    pub fn spawn(mut command: Command, lifetime: Lifetime) -> io::Result<Self> {
        let isolation = Isolation {
            uid_map: format!("0 {} 1", unistd::geteuid()),
            gid_map: format!("0 {} 1", unistd::getegid()),
            parent: (lifetime == Lifetime::Caller).then(unistd::getpid),
        };
        // SAFETY: `isolate` only makes system calls, on memory allocated before the fork.
        unsafe { command.pre_exec(move || Ok(isolation.isolate()?)) };
        command.spawn().map(|shim| Self { shim }).map_err(explain_refusal)
    }

    /// Kills everything inside, and waits until it is gone.
    pub fn stop(&mut self) -> io::Result<ExitStatus> {
        if self.shim.try_wait()?.is_none() {
            kill(Pid::from_raw(self.shim.id().cast_signed()), Signal::SIGTERM)?;
        }
        self.shim.wait()
    }
}

struct Isolation {
    uid_map: String,
    gid_map: String,
    parent: Option<Pid>,
}

impl Isolation {
    /// Runs between fork and exec. Only a new child enters a new PID namespace, so it forks again,
    /// and returns in that child alone.
    fn isolate(&self) -> nix::Result<()> {
        let kinds = CloneFlags::CLONE_NEWPID
            | CloneFlags::CLONE_NEWNET
            | CloneFlags::CLONE_NEWNS
            | CloneFlags::CLONE_NEWUTS;
        if !unistd::geteuid().is_root() || unshare(kinds).is_err() {
            unshare(kinds | CloneFlags::CLONE_NEWUSER)?;
            for (path, text) in [
                (c"/proc/self/setgroups", "deny"),
                (c"/proc/self/uid_map", &self.uid_map),
                (c"/proc/self/gid_map", &self.gid_map),
            ] {
                let file = open(path, OFlag::O_WRONLY | OFlag::O_CLOEXEC, Mode::empty())?;
                unistd::write(file, text.as_bytes())?;
            }
        }
        // Leave the terminal's session, so that only the caller gets its signals.
        unistd::setsid()?;
        if let Some(parent) = self.parent {
            set_pdeathsig(Signal::SIGKILL)?;
            if unistd::getppid() != parent {
                return Err(Errno::ESRCH);
            }
        }
        let signals = Signal::SIGCHLD | Signal::SIGTERM;
        let old_mask = signals.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let (shim_watch, shim_alive) = unistd::pipe2(OFlag::O_CLOEXEC)?;
        // SAFETY: this process is itself a fresh fork, so it has one thread, and both sides go on
        // to make nothing but system calls.
        if let ForkResult::Parent { child } = unsafe { unistd::fork() }? {
            run_shim(child, &signals, &shim_alive);
        }
        drop(shim_alive);
        set_pdeathsig(Signal::SIGKILL)?;
        // The shim may have died just before that call. getppid cannot see it from in here.
        if poll(&mut [PollFd::new(shim_watch.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO)? > 0 {
            return Err(Errno::ESRCH);
        }
        old_mask.thread_set_mask()?;
        let none = None::<&str>;
        mount(none, c"/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
        let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
        mount(Some(c"proc"), c"/proc", Some(c"proc"), flags, none)
    }
}

/// Waits for `child`, kills it on SIGTERM, and exits with its status.
fn run_shim(child: Pid, signals: &SigSet, keep: &OwnedFd) -> ! {
    // SAFETY: this function never returns, so no owner of the closed descriptors runs again. They
    // must go because `Command::spawn` and the readers of our pipes wait for every copy to close.
    unsafe {
        libc::dup2(keep.as_raw_fd(), 0);
        if libc::syscall(libc::SYS_close_range, 1, u32::MAX, 0) != 0 {
            for fd in 1..libc::sysconf(libc::_SC_OPEN_MAX) {
                libc::close(fd as libc::c_int);
            }
        }
    }
    let status = loop {
        if signals.wait() == Ok(Signal::SIGTERM) {
            let _ = kill(child, Signal::SIGKILL);
        }
        match waitpid(child, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::Exited(_, code)) => break code,
            Ok(WaitStatus::Signaled(_, signal, _)) => break 128 + signal as i32,
            Ok(_) => {}
            Err(_) => break 1,
        }
    };
    // SAFETY: `_exit` runs no handlers, which belong to the process that we were forked from.
    unsafe { libc::_exit(status) }
}

fn explain_refusal(error: io::Error) -> io::Error {
    let refusals = [libc::EPERM, libc::EACCES, libc::ENOSPC, libc::EINVAL].map(Some);
    if !refusals.contains(&error.raw_os_error()) {
        return error;
    }
    let cure = cure(|key| {
        let value = std::fs::read_to_string(format!("/proc/sys/{}", key.replace('.', "/")));
        value.ok().map(|value| value.trim().to_owned())
    });
    io::Error::new(error.kind(), format!("cannot create namespaces: {error}\n{cure}"))
}

/// Advice for when the kernel refuses namespaces, given a function that reads sysctls.
fn cure(sysctl: impl Fn(&str) -> Option<String>) -> String {
    const SYSCTLS: [(&str, &str, &str, &str); 3] = [
        ("kernel.apparmor_restrict_unprivileged_userns", "1", "0", "AppArmor restricts"),
        ("kernel.unprivileged_userns_clone", "0", "1", "This kernel forbids"),
        ("user.max_user_namespaces", "0", "10000", "This system allows no"),
    ];
    match SYSCTLS.iter().find(|(key, closed, ..)| sysctl(key).as_deref() == Some(closed)) {
        Some((key, _, open, who)) => format!(
            "{who} unprivileged user namespaces. Run this command with sudo, or allow them \
             until the next boot:\n    sudo sysctl -w {key}={open}"
        ),
        None => "Run this command with sudo, or, in a container, start the container with \
                 --privileged."
            .to_owned(),
    }
}

/// Handles that keep namespaces alive and let threads and commands enter them.
#[derive(Clone, Debug)]
pub struct Namespaces(Arc<[OwnedFd]>);

impl Namespaces {
    /// A new network namespace.
    pub fn network() -> io::Result<Self> {
        Self::create(CloneFlags::CLONE_NEWNET, &["net"])
    }

    /// New network, UTS and mount namespaces.
    pub fn container() -> io::Result<Self> {
        let kinds = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWUTS | CloneFlags::CLONE_NEWNS;
        Self::create(kinds, &["net", "uts", "mnt"])
    }

    fn create(kinds: CloneFlags, names: &[&str]) -> io::Result<Self> {
        on_own_thread(|| {
            unshare(kinds)?;
            let open = |name| File::open(format!("/proc/thread-self/ns/{name}")).map(OwnedFd::from);
            names.iter().map(open).collect::<io::Result<_>>().map(Self)
        })
    }

    /// Takes over the descriptors that [`handles`](Self::handles) returned in another process.
    pub fn from_handles(handles: Vec<OwnedFd>) -> Self {
        Self(handles.into())
    }

    /// One descriptor for each namespace, the network's first.
    pub fn handles(&self) -> &[OwnedFd] {
        &self.0
    }

    /// A name for the network namespace that `ip link ... netns` accepts.
    pub fn network_path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0[0].as_raw_fd()).into()
    }

    /// Runs `work` inside the namespaces. Sockets that it opens stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> io::Result<T> {
        on_own_thread(|| {
            // A thread cannot change its mount namespace while it shares its root with others.
            unshare(CloneFlags::CLONE_FS)?;
            self.enter()?;
            Ok(work())
        })
    }

    /// Makes `command` start inside the namespaces.
    pub fn confine(&self, command: &mut Command) {
        let namespaces = self.clone();
        // SAFETY: `enter` only makes system calls.
        unsafe { command.pre_exec(move || Ok(namespaces.enter()?)) };
    }

    fn enter(&self) -> nix::Result<()> {
        self.0.iter().try_for_each(|handle| setns(handle, CloneFlags::empty()))
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}

#[cfg(test)]
mod tests {
    use super::cure;

    #[test]
    fn a_refusal_names_the_switch_that_is_closed() {
        let only = |key: &'static str, value: &'static str| {
            cure(|name| (name == key).then(|| value.to_owned()))
        };
        let apparmor = "kernel.apparmor_restrict_unprivileged_userns";
        assert!(only(apparmor, "1").contains(&format!("sysctl -w {apparmor}=0")));
        assert!(only(apparmor, "0").contains("--privileged"));
        assert!(only("user.max_user_namespaces", "0").contains("max_user_namespaces=10000"));
    }
}
