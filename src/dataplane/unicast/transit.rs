//! IP-in-IP that another router hands to this machine, for a core that only cbtd has a route to,
//! or where the kernel forwards nothing.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use arc_swap::ArcSwap;
use ipnet::Ipv4Net;
use prefix_trie::PrefixMap;
use smallvec::{SmallVec, smallvec};

use super::{Unicast, is_ipip};
use crate::dataplane::worker::{self, Worker};
use crate::dataplane::{Dataplane, Error, Intake, Reader, ip};
use crate::sys::io::TransitSocket;
use crate::types::Core;

const BATCH: usize = 64;

/// Which IP-in-IP is taken from the kernel's devices. What the kernel delivers or routes itself
/// must be left to it, or it would arrive twice.
#[derive(Default)]
pub struct TransitRules {
    /// The indexes of the devices that it may arrive on.
    pub devices: Vec<u32>,
    /// Those on which the kernel forwards nothing. There, all that is for a known core is taken.
    pub unforwarded: Vec<u32>,
    /// By longest prefix, whether the kernel deals with a destination. If none matches, it does not.
    pub kernel: PrefixMap<Ipv4Net, bool>,
}

/// Passes such packets on along the data plane's routes, until it is dropped.
pub struct Transit {
    rules: Arc<ArcSwap<TransitRules>>,
    worker: Worker,
}

impl Transit {
    /// Starts with rules that take nothing.
    pub fn start(dataplane: &Dataplane) -> Result<Self, Error> {
        let socket = TransitSocket::open().map_err(Error::during("listen for IP-in-IP"))?;
        let (rules, unicast) = (Arc::<ArcSwap<_>>::default(), Unicast::new(dataplane));
        let buffer = vec![0; 1 << 16].into();
        let mut reader = TransitReader { socket, rules: Arc::clone(&rules), unicast, buffer };
        let worker = Worker::spawn(&dataplane.shared, "rx-transit", move |shared, stop| {
            let mut intake = Intake::new(Arc::clone(shared), Arc::clone(&shared.tunnel));
            worker::receive(&mut reader, &mut intake, stop)
        });
        Ok(Self { rules, worker: worker.map_err(Error::during("start a thread"))? })
    }

    /// Replaces the rules.
    pub fn set_rules(&self, rules: TransitRules) {
        self.rules.store(Arc::new(rules));
    }
}

impl Drop for Transit {
    fn drop(&mut self) {
        self.rules.store(Arc::default());
        self.worker.stop();
    }
}

struct TransitReader {
    socket: TransitSocket,
    rules: Arc<ArcSwap<TransitRules>>,
    unicast: Unicast,
    buffer: Box<[u8]>,
}

impl Reader for TransitReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        for count in 0..BATCH {
            let Some((length, device)) = self.socket.receive(&mut self.buffer) else {
                return Ok(count);
            };
            let (packet, rules) = (&self.buffer[..length], self.rules.load());
            if !is_ipip(packet) || !device.is_some_and(|index| rules.devices.contains(&index)) {
                continue;
            }
            let core = ip::address(packet, ip::DESTINATION);
            let is_kernels = rules.kernel.get_lpm(&core.into()).is_some_and(|(_, deals)| *deals);
            let is_stranded = device.is_some_and(|index| rules.unforwarded.contains(&index)) && {
                let table = self.unicast.shared.table.load();
                !table.is_local(core) && table.exits().contains_key(&Core(core))
            };
            if is_stranded || !is_kernels && self.unicast.shared.ports.load().route(core).is_some()
            {
                self.unicast.take(intake, [packet].into_iter());
            }
        }
        Ok(BATCH)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        smallvec![self.socket.as_fd()]
    }
}
