//! A sender and its receivers, and the check that the forwarder between them is right.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use socket2::SockRef;

use super::host::Host;
use super::load::{Load, Source, destination};

/// How long a path may take to form, or a datagram to arrive.
const PATIENCE: Duration = Duration::from_secs(15);
/// In a virtual machine each sleep costs as much as ten frames, so a sender takes few.
pub(super) const NAP: Duration = Duration::from_micros(500);

pub struct Rig {
    pub load: Load,
    pub source: Box<dyn Source>,
    pub hosts: Vec<Host>,
    /// Whether the sender has a CPU of its own, and so spins between bursts instead of sleeping.
    pub is_pinned: bool,
}

impl Rig {
    /// Sends `rate` datagrams a second for `span`, or as many as it can, and returns how many.
    pub fn run(&mut self, rate: f64, span: Duration) -> Result<u64> {
        self.run_with((rate, span), NAP, |_| Ok(()))
    }

    /// [`run`](Self::run) with another `nap`, and with a call `between` the bursts and naps.
    pub(super) fn run_with(
        &mut self,
        (rate, span): (f64, Duration),
        nap: Duration,
        mut between: impl FnMut(&dyn Source) -> Result<()>,
    ) -> Result<u64> {
        let (start, mut sent) = (Instant::now(), 0);
        while start.elapsed() < span {
            let due = (start.elapsed().as_secs_f64() * rate) as usize;
            if due > sent {
                sent += self.source.burst(due - sent).context("cannot send")?;
            }
            between(&*self.source)?;
            if !self.is_pinned && sent >= due {
                thread::sleep(nap);
            }
        }
        Ok(sent as u64)
    }

    /// The datagrams that have reached the hosts' full sockets.
    pub fn arrivals(&self) -> Result<u64> {
        self.hosts.iter().map(Host::arrivals).sum::<Result<_, _>>().context("cannot count arrivals")
    }

    /// Waits until nothing more arrives.
    pub fn settle(&self) -> Result<()> {
        loop {
            let before = self.arrivals()?;
            thread::sleep(Duration::from_millis(10));
            if self.arrivals()? == before {
                return Ok(());
            }
        }
    }

    /// Waits until each group has reached each host.
    pub fn wait_for_paths(&self) -> Result<()> {
        for groups in Vec::from_iter(0..self.load.groups).chunks(100) {
            let (mut missing, start) = (vec![groups.to_vec(); self.hosts.len()], Instant::now());
            while let Some(worst @ [first, ..]) =
                missing.iter().map(Vec::as_slice).max_by_key(|groups| groups.len())
            {
                ensure!(start.elapsed() < PATIENCE, "nothing arrives for {}", destination(*first));
                for group in worst {
                    self.source.send(destination(*group), &group.to_be_bytes())?;
                }
                thread::sleep((start.elapsed() / 4).clamp(NAP, 100 * NAP));
                for (host, missing) in self.hosts.iter().zip(&mut missing) {
                    let mut number = [0; size_of::<usize>()];
                    while host.socket.recv(&mut number).is_ok() {
                        missing.retain(|group| *group != usize::from_be_bytes(number));
                    }
                }
            }
        }
        Ok(())
    }

    /// Sends bursts of datagrams that all differ. Every host must read each once, intact and in
    /// its flow's order. The sockets are left full, so that [`arrivals`](Self::arrivals) counts.
    pub fn verify(&self) -> Result<()> {
        const BURST: usize = 48;
        let (groups, mut buffer) = (self.load.groups, [0; 2048]);
        thread::sleep(Duration::from_millis(30));
        for host in &self.hosts {
            while host.socket.recv(&mut buffer).is_ok() {}
            SockRef::from(&host.socket).set_recv_buffer_size(4 << 20)?;
        }
        let datagram = |number: usize| {
            let mut bytes = vec![0; self.load.size(number)];
            fastrand::Rng::with_seed(number as u64).fill(&mut bytes);
            bytes[..8].copy_from_slice(&(number as u64).to_be_bytes());
            bytes
        };
        for first in (0..20 * BURST).step_by(BURST) {
            let burst = Vec::from_iter((first..first + BURST).map(|n| (n % groups, datagram(n))));
            burst
                .iter()
                .try_for_each(|(flow, bytes)| self.source.send(destination(*flow), bytes))?;
            for host in &self.hosts {
                let (mut due, start) = (burst.clone(), Instant::now());
                while !due.is_empty() {
                    ensure!(start.elapsed() < PATIENCE, "{} datagrams were lost", due.len());
                    let Ok(length) = host.socket.recv(&mut buffer) else { continue };
                    let at = due.iter().position(|(_, bytes)| *bytes == buffer[..length]);
                    let at = at.context("a datagram was corrupted or repeated")?;
                    let (flow, _) = due.remove(at);
                    ensure!(
                        due[..at].iter().all(|(other, _)| *other != flow),
                        "a flow was reordered"
                    );
                }
            }
        }
        for host in &self.hosts {
            SockRef::from(&host.socket).set_recv_buffer_size(0)?;
        }
        (0..BURST).try_for_each(|_| self.source.send(destination(0), &datagram(0)))?;
        self.settle()
    }
}
