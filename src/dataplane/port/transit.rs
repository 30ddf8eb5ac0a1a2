//! Forwards IP-in-IP that another router sends through this machine, when the kernel would not:
//! only cbtd has a route to the core, or kernel forwarding is off.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use arc_swap::ArcSwap;
use derive_where::derive_where;
use prefix_trie::PrefixMap;
use smallvec::{SmallVec, smallvec};

use crate::dataplane::engine::{Intake, Reader};
use crate::dataplane::packet::ip;
use crate::forward::DropReason;
use crate::sys::io::TransitSocket;
use crate::types::{Family, Net};

const BATCH: usize = 64;

/// Which IP-in-IP is captured from the kernel's devices. What the kernel delivers or routes itself
/// must be left to it, or it would arrive twice.
#[derive_where(Default)]
pub struct TransitRules<A: Family = Ipv4Addr> {
    /// The indexes of the devices to capture on.
    pub devices: Vec<u32>,
    /// The devices with kernel forwarding off. There, every packet for a known core is taken.
    pub unforwarded: Vec<u32>,
    /// Whether the kernel handles a destination, by longest prefix. If none matches, it does not.
    pub kernel: PrefixMap<Net<A>, bool>,
}

/// The rules, as the control thread shares them with a reader.
pub type Rules<A> = Arc<ArcSwap<TransitRules<A>>>;

/// Captures such packets, and passes them on along the data plane's routes.
pub struct TransitReader<A: Family> {
    socket: TransitSocket,
    rules: Rules<A>,
    buffer: Box<[u8]>,
}

impl<A: Family> TransitReader<A> {
    /// Starts with rules that take nothing.
    pub fn open() -> io::Result<(Rules<A>, Self)> {
        let (socket, rules, buffer) =
            (TransitSocket::open(A::IS_V6)?, Rules::default(), vec![0; 1 << 16]);
        Ok((Arc::clone(&rules), Self { socket, rules, buffer: buffer.into() }))
    }
}

impl<A: Family> Reader for TransitReader<A> {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        for count in 0..BATCH {
            let Some((length, device)) = self.socket.receive(&mut self.buffer) else {
                return Ok(count);
            };
            let (packet, rules) = (&self.buffer[..length], self.rules.load());
            if !ip::is_ipip(packet) || !device.is_some_and(|index| rules.devices.contains(&index)) {
                continue;
            }
            let Some(core) = A::of(ip::destination(packet)) else { continue };
            let is_for_kernel = matches!(rules.kernel.get_lpm(&core.into()), Some((_, true)));
            let is_unforwarded = device.is_some_and(|index| rules.unforwarded.contains(&index));
            if is_unforwarded && intake.is_distant_core(core)
                || !is_for_kernel && intake.port_towards(core.ip()).is_some()
            {
                intake.take_from_kernel::<A>([(device, packet)].into_iter());
            }
        }
        intake.count_dropped(DropReason::Overrun, self.socket.overruns().into());
        Ok(BATCH)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        smallvec![self.socket.as_fd()]
    }
}
