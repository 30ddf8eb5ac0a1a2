//! What the control thread waits for: signals, and other threads that have work for it.

use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, bail};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::dataplane::Wake;

const SIGNALS: Token = Token(0);
const WAKER: Token = Token(1);

/// Blocks the signals that the router takes. Call it before any thread starts, since they inherit it.
pub fn take_signals() -> Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

/// What has ended a wait.
#[derive(PartialEq, Eq)]
pub(super) enum Woken {
    Work,
    Reload,
    Stop,
}

pub(super) struct Inputs<'a> {
    poll: Poll,
    events: Events,
    signals: &'a SignalFd,
    /// Set while a wake-up is on its way, so that a burst of packets costs one system call.
    is_woken: Arc<AtomicBool>,
}

impl<'a> Inputs<'a> {
    /// Also returns what other threads call to end a wait.
    pub fn new(signals: &'a SignalFd) -> Result<(Self, Wake)> {
        let poll = Poll::new()?;
        poll.registry().register(
            &mut SourceFd(&signals.as_raw_fd()),
            SIGNALS,
            Interest::READABLE,
        )?;
        let waker = Waker::new(poll.registry(), WAKER)?;
        let is_woken = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_woken);
        let wake: Wake = Arc::new(move || {
            if !flag.swap(true, Ordering::AcqRel) {
                let _ = waker.wake();
            }
        });
        Ok((Self { poll, events: Events::with_capacity(4), signals, is_woken }, wake))
    }

    /// Waits for at most `pause`. The caller must then look at all that may have woken it.
    pub fn wait(&mut self, pause: Duration) -> Result<Woken> {
        match self.poll.poll(&mut self.events, Some(pause.min(Duration::from_secs(3600)))) {
            Err(error) if error.kind() != ErrorKind::Interrupted => bail!(error),
            _ => {}
        }
        // A swap, not a store, so that work queued before a skipped wake-up is visible afterwards.
        self.is_woken.swap(false, Ordering::AcqRel);
        let mut woken = Woken::Work;
        if self.events.iter().any(|event| event.token() == SIGNALS) {
            while let Some(signal) = self.signals.read_signal()? {
                if signal.ssi_signo != Signal::SIGHUP as u32 {
                    return Ok(Woken::Stop);
                }
                woken = Woken::Reload;
            }
        }
        Ok(woken)
    }
}
