//! Times probes from the sender's `send` to the last host.

use std::io::IoSliceMut;
use std::net::SocketAddrV4;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use hdrhistogram::Histogram;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::load::{PORT, destination};
use super::rig::{NAP, Rig};

const INTERVAL: Duration = Duration::from_millis(1);
const PROBES_PER_TURN: u32 = 250;

/// Until the host's kernel has a probe, in microseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Latency {
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    /// The median until a program that sleeps in `recv` has the probe.
    pub to_program_p50_us: f64,
    pub probes: u64,
}

/// In nanoseconds.
pub(super) struct Delays {
    to_kernel: Histogram<u64>,
    to_program: Histogram<u64>,
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Delays {
    pub fn new() -> Self {
        let histogram = || Histogram::new(3).expect("it is a precision");
        Self { to_kernel: histogram(), to_program: histogram() }
    }

    /// Sends some probes beside a load of this `rate`.
    pub fn probe(&mut self, rig: &mut Rig, rate: f64) -> Result<()> {
        let socket = rig.hosts.last().context("there is no receiver")?.probes.try_clone()?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        socket.set_read_timeout(Some(Duration::from_millis(10)))?;
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            let reader =
                scope.spawn(|| while self.record(&socket).is_some() || !is_done.load(Relaxed) {});
            let outcome = send_probes(rig, rate);
            is_done.store(true, Relaxed);
            reader.join().map_err(|_| anyhow!("the receiver panicked")).and(outcome)
        })
    }

    fn record(&mut self, socket: &Socket) -> Option<()> {
        let (mut sent, mut space) = ([0; 16], nix::cmsg_space!(TimeSpec));
        let mut parts = [IoSliceMut::new(&mut sent)];
        let message =
            recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut space), MsgFlags::empty());
        let now = wall_clock();
        let ControlMessageOwned::ScmTimestampns(at) = message.ok()?.cmsgs().ok()?.next()? else {
            return None;
        };
        let since_sent =
            |time: Duration| time.as_nanos().saturating_sub(u128::from_be_bytes(sent)) as u64;
        self.to_kernel
            .record(since_sent(at.into()))
            .and(self.to_program.record(since_sent(now)))
            .ok()
    }

    pub fn summary(&self) -> Latency {
        let microseconds =
            |delays: &Histogram<u64>, quantile| delays.value_at_quantile(quantile) as f64 / 1e3;
        let [p50_us, p99_us, p999_us] =
            [0.5, 0.99, 0.999].map(|quantile| microseconds(&self.to_kernel, quantile));
        let (to_program_p50_us, probes) =
            (microseconds(&self.to_program, 0.5), self.to_kernel.len());
        Latency { p50_us, p99_us, p999_us, to_program_p50_us, probes }
    }
}

fn send_probes(rig: &mut Rig, rate: f64) -> Result<()> {
    let to = SocketAddrV4::new(*destination(0).ip(), PORT + 1);
    // A probe waits for the burst before it, so bursts are short here.
    let nap = if rate == 0.0 { NAP } else { NAP / 10 };
    rig.run_with((rate, 30 * INTERVAL), nap, |_| Ok(()))?;
    let (mut payload, mut due) = (vec![0; rig.load.mean_size()], Instant::now());
    rig.run_with((rate, PROBES_PER_TURN * INTERVAL), nap, |source| {
        if Instant::now() >= due {
            due += INTERVAL;
            payload[..16].copy_from_slice(&wall_clock().as_nanos().to_be_bytes());
            source.send(to, &payload)?;
        }
        Ok(())
    })?;
    rig.settle()
}
