//! Packet I/O: rings, raw sockets and wake-ups.

mod answers;
mod class;
mod filter;
mod mesh;
mod message;
mod packet;
mod programs;
mod raw;
mod ring;
mod slots;
mod tap;
mod transmit;
mod tunnel;
mod wait;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use libc::c_int;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

pub use answers::{ANSWER_PORTS, AnswerSocket, ReservedPort};
pub use filter::REDIRECTED_FROM;
pub use mesh::MeshSocket;
pub use message::{BATCH, Datagrams, Message, send_messages};
pub use packet::{ControlSocket, DataSocket, Device, VNET_HEADER, knows_udp_gso};
pub use programs::{CaptureSocket, Injector};
pub use raw::{CbtSocket, Egress, IpipSocket};
pub use ring::{Ring, RingFrame};
pub use tap::{TapDevice, TapState};
pub use transmit::TransmitRing;
pub use tunnel::{PeerControl, PeerSocket, TransitSocket, path_mtu};
pub use wait::{Stop, Waker, wait_readable};

/// The size that is requested for a socket's buffers. The kernel charges only what is in use.
const SOCKET_BUFFER: c_int = 4 << 20;

/// Raises the limit on open files to the hard limit: 500 ports need more than the usual 1,024.
pub fn raise_file_limit() {
    if let Ok((_, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // If this fails, the first port that gets no descriptor reports the error.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
    }
}

pub(super) fn set_option<T>(
    socket: &impl AsFd,
    level: c_int,
    name: c_int,
    value: &T,
) -> io::Result<()> {
    let (fd, length) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads at most `length` bytes of `value`, which outlives the call.
    let result = unsafe { libc::setsockopt(fd, level, name, (&raw const *value).cast(), length) };
    Ok(Errno::result(result).map(drop)?)
}

/// Reads a socket option that is an array of 32-bit counters.
fn get_counters<const N: usize>(socket: &impl AsFd, level: c_int, name: c_int) -> [u32; N] {
    let mut value = [0; N];
    let (fd, mut length) = (socket.as_fd().as_raw_fd(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes to `value`, and any bytes are valid there.
    // If it fails, it leaves the zeros.
    unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &raw mut length) };
    value
}

/// How many packets have found a socket's buffer full, modulo 2³².
fn total_overruns(socket: &impl AsFd) -> u32 {
    get_counters::<9>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)[8]
}

/// Only the machine's real root may exceed `net.core.rmem_max` and `wmem_max`.
fn enlarge_buffers(socket: &impl AsFd) -> io::Result<()> {
    let set = |name| set_option(socket, libc::SOL_SOCKET, name, &SOCKET_BUFFER);
    set(libc::SO_RCVBUFFORCE).or_else(|_| set(libc::SO_RCVBUF))?;
    set(libc::SO_SNDBUFFORCE).or_else(|_| set(libc::SO_SNDBUF))
}
