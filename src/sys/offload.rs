//! Turns an interface's offloads off, as `ethtool -K` would.

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

/// ETHTOOL_STXCSUM, ETHTOOL_SSG, ETHTOOL_STSO, ETHTOOL_SGSO and ETHTOOL_SGRO.
const COMMANDS: [u32; 5] = [0x17, 0x19, 0x1f, 0x24, 0x2c];

/// Makes `interface`, in this thread's network namespace, send whole frames with finished checksums.
pub fn disable(interface: &str) -> io::Result<()> {
    if interface.len() >= libc::IFNAMSIZ {
        return Err(Errno::ENODEV.into());
    }
    let mut ifr_name = [0; libc::IFNAMSIZ];
    for (slot, byte) in ifr_name.iter_mut().zip(interface.bytes()) {
        *slot = byte as libc::c_char;
    }
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    for command in COMMANDS {
        let mut value = [command, 0];
        let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() };
        let mut request = libc::ifreq { ifr_name, ifr_ifru };
        // SAFETY: `request` has a terminated name and points to `value`, which has the layout of
        // the `struct ethtool_value` that these commands take. Both outlive the call.
        Errno::result(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        })?;
    }
    Ok(())
}
