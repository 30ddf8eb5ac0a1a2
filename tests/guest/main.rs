//! The real binary under Debian's own kernel, which has the devices and the multicast routing that
//! this machine's may lack. The script `guest` beside this file boots it in QEMU.

#[path = "../support/mod.rs"]
mod support;

mod arm;
mod boot;
mod devices;
mod kernel_router;
mod old_kernel;
mod pair;
mod pim;

use nix::sys::signal::Signal;
use support::{Receiver, Router, Sender};

const GROUP: &str = "239.1.1.1:5000";

/// Sends 40 datagrams while `router` stands still, so that it finds a run. They must arrive once.
#[track_caller]
fn assert_burst(router: &Router, sender: &Sender, receiver: &Receiver, size: usize) {
    router.signal(Signal::SIGSTOP);
    let sent: Vec<_> = (0..40).map(|_| sender.send(size)).collect();
    router.signal(Signal::SIGCONT);
    sent.iter().for_each(|datagram| receiver.expect(datagram));
    receiver.assert_nothing_before(sender);
}
