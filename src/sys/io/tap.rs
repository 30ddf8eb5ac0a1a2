//! The file descriptor of a TAP device. It keeps working when the device is renamed, bridged or
//! moved to another namespace.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Socket, Type};

use super::VNET_HEADER;

/// The state of a TAP device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TapState {
    /// It carries frames.
    Up,
    /// It is administratively down, as it is after a move to another namespace.
    Down,
    /// It was deleted, perhaps with its namespace.
    Gone,
}

/// An open TAP device. Frames carry a vnet header.
pub struct TapDevice(File);

fn request(name: &str, flags: libc::c_int) -> io::Result<libc::ifreq> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(Errno::EINVAL.into());
    }
    let ifr_name =
        std::array::from_fn(|index| name.as_bytes().get(index).map_or(0, |byte| *byte as _));
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_flags: flags as _ };
    Ok(libc::ifreq { ifr_name, ifr_ifru })
}

fn set_up(name: &str) -> io::Result<()> {
    let (socket, mut request) = (Socket::new(Domain::IPV4, Type::DGRAM, None)?, request(name, 0)?);
    // SAFETY: both commands take an `ifreq` with a terminated name, and use only its flags.
    unsafe {
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS as _, &raw mut request))?;
        request.ifr_ifru.ifru_flags |= libc::IFF_UP as libc::c_short;
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &raw mut request))?;
    }
    Ok(())
}

impl TapDevice {
    /// Opens the device, creating it if need be, and sets it up.
    pub fn open(name: &str) -> io::Result<Self> {
        let device = Self::attach(name)?;
        // Without CAP_NET_ADMIN this fails, and the device stays down until its owner sets it up.
        let _ = set_up(name);
        Ok(device)
    }

    /// Opens the device, creating it if need be. The kernel replaces `%d` with a free number.
    pub fn attach(name: &str) -> io::Result<Self> {
        let mut options = File::options();
        let file =
            options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
        let fd = file.as_raw_fd();
        let mut request = request(name, libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR)?;
        // A persistent device remembers the header length of its last user.
        let header = VNET_HEADER as libc::c_int;
        // SAFETY: the commands take an `ifreq` and an `int`, which outlive the calls.
        unsafe {
            Errno::result(libc::ioctl(fd, libc::TUNSETIFF, &raw mut request))?;
            Errno::result(libc::ioctl(fd, libc::TUNSETVNETHDRSZ, &raw const header))?;
        }
        // Linux before 6.2 refuses UDP segmentation offload, and then segments in the kernel.
        for offloads in [libc::TUN_F_CSUM | libc::TUN_F_USO4 | libc::TUN_F_USO6, libc::TUN_F_CSUM] {
            // SAFETY: the command takes its argument by value.
            if unsafe { libc::ioctl(fd, libc::TUNSETOFFLOAD, libc::c_ulong::from(offloads)) } == 0 {
                break;
            }
        }
        Ok(Self(file))
    }

    /// The state now, in whichever namespace the device is.
    pub fn state(&self) -> TapState {
        let mut polled = [PollFd::new(self.0.as_fd(), PollFlags::POLLOUT)];
        while poll(&mut polled, PollTimeout::ZERO) == Err(Errno::EINTR) {}
        match polled[0].revents() {
            Some(events) if events.contains(PollFlags::POLLERR) => TapState::Gone,
            Some(events) if events.contains(PollFlags::POLLOUT) => TapState::Up,
            _ => TapState::Down,
        }
    }

    /// The name and the MAC that the device has now.
    pub fn identity(&self) -> io::Result<(Vec<u8>, [u8; 6])> {
        let (fd, mut request) = (self.0.as_raw_fd(), request("", 0)?);
        // SAFETY: both commands fill an `ifreq` in. The second keeps the name, and writes the whole
        // of the address.
        let address = unsafe {
            Errno::result(libc::ioctl(fd, libc::TUNGETIFF, &raw mut request))?;
            Errno::result(libc::ioctl(fd, libc::SIOCGIFHWADDR as _, &raw mut request))?;
            request.ifr_ifru.ifru_hwaddr.sa_data
        };
        let name = request.ifr_name.iter().map(|byte| *byte as u8).take_while(|byte| *byte != 0);
        Ok((name.collect(), std::array::from_fn(|index| address[index] as u8)))
    }

    /// The network namespace that the device is in now. This needs CAP_NET_ADMIN in that namespace.
    pub fn namespace(&self) -> io::Result<OwnedFd> {
        // SAFETY: the command takes no argument, and returns a new descriptor that nobody else owns.
        unsafe {
            let fd = Errno::result(libc::ioctl(self.0.as_raw_fd(), libc::TUNGETDEVNETNS, 0))?;
            Ok(OwnedFd::from_raw_fd(fd))
        }
    }

    /// Reads a waiting frame, and returns its length with the vnet header.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }

    /// Sends one frame, given as its vnet header, Ethernet header and payload.
    pub fn send(&self, parts: [&[u8]; 3]) -> io::Result<()> {
        (&self.0).write_vectored(&parts.map(IoSlice::new)).map(drop)
    }
}

impl AsFd for TapDevice {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
