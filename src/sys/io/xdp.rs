//! An AF_XDP socket in copy mode that only sends. It needs no XDP program.
//!
//! Its frames go straight to the driver, past the qdisc and packet captures.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};
use socket2::{Domain, Socket, Type};

use super::set_option;

/// The most frames in flight, and the entries of each ring.
const FRAMES: u32 = 64;
/// The kernel's least size for the chunk that holds a frame.
const CHUNK: usize = 2048;
const ACCESS: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);

/// Memory that is shared with the kernel.
struct Mapping(NonNull<u8>, usize);

// SAFETY: the mapping belongs to this value alone, and is tied to no thread.
unsafe impl Send for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every borrow of it borrows `self`.
        let _ = unsafe { munmap(self.0.cast(), self.1) };
    }
}

/// A ring with entries of at most 16 bytes.
struct Ring(Mapping, libc::xdp_ring_offset);

impl Ring {
    fn map(
        socket: &Socket,
        at: u64,
        offsets: libc::xdp_ring_offset,
        entry: usize,
    ) -> io::Result<Self> {
        let length = offsets.desc as usize + FRAMES as usize * entry;
        let size = NonZeroUsize::new(length).ok_or(Errno::EINVAL)?;
        let at = at.try_into().map_err(|_| Errno::EOVERFLOW)?;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let memory = unsafe { mmap(None, size, ACCESS, MapFlags::MAP_SHARED, socket, at) }?;
        Ok(Self(Mapping(memory.cast(), length), offsets))
    }

    fn index(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel has put an aligned index there, which both sides access whole.
        unsafe { self.0.0.add(offset as usize).cast().as_ref() }
    }

    fn producer(&self) -> &AtomicU32 {
        self.index(self.1.producer)
    }

    fn consumer(&self) -> &AtomicU32 {
        self.index(self.1.consumer)
    }
}

pub struct XdpSocket {
    socket: Socket,
    transmit: Ring,
    completion: Ring,
    chunks: Mapping,
    /// The chunks that the kernel does not hold.
    free: Vec<u64>,
}

impl XdpSocket {
    /// The longest frame, with its Ethernet header.
    pub const MAX_FRAME: usize = CHUNK;

    /// Opens the socket on a device's first queue.
    pub fn open(ifindex: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
        let size = const { NonZeroUsize::new(FRAMES as usize * CHUNK).unwrap() };
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let memory = unsafe { mmap_anonymous(None, size, ACCESS, MapFlags::MAP_PRIVATE) }?;
        let chunks = Mapping(memory.cast(), size.get());
        // SAFETY: both structures hold only integers.
        let (mut area, mut offsets): (libc::xdp_umem_reg, libc::xdp_mmap_offsets) =
            unsafe { std::mem::zeroed() };
        (area.addr, area.len, area.chunk_size) =
            (memory.as_ptr().expose_provenance() as u64, size.get() as u64, CHUNK as u32);
        set_option(&socket, libc::SOL_XDP, libc::XDP_UMEM_REG, &area)?;
        for ring in [libc::XDP_UMEM_FILL_RING, libc::XDP_UMEM_COMPLETION_RING, libc::XDP_TX_RING] {
            set_option(&socket, libc::SOL_XDP, ring, &FRAMES)?;
        }
        let (fd, mut length) = (socket.as_raw_fd(), size_of_val(&offsets) as libc::socklen_t);
        // SAFETY: the kernel writes at most `length` bytes to `offsets`.
        Errno::result(unsafe {
            libc::getsockopt(
                fd,
                libc::SOL_XDP,
                libc::XDP_MMAP_OFFSETS,
                (&raw mut offsets).cast(),
                &raw mut length,
            )
        })?;
        let transmit = Ring::map(
            &socket,
            libc::XDP_PGOFF_TX_RING as u64,
            offsets.tx,
            size_of::<libc::xdp_desc>(),
        )?;
        let completion =
            Ring::map(&socket, libc::XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr, size_of::<u64>())?;
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as _,
            sxdp_flags: libc::XDP_COPY,
            sxdp_ifindex: ifindex,
            sxdp_queue_id: 0,
            sxdp_shared_umem_fd: 0,
        };
        // SAFETY: `address` has the stated length.
        Errno::result(unsafe {
            libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as _)
        })?;
        let free = (0..u64::from(FRAMES)).map(|index| index * CHUNK as u64).collect();
        Ok(Self { socket, transmit, completion, chunks, free })
    }

    /// Whether a frame is still on its way out.
    pub fn has_unsent(&mut self) -> bool {
        let (ring, end) = (&self.completion, self.completion.producer().load(Ordering::Acquire));
        let start = ring.consumer().load(Ordering::Relaxed);
        for index in (0..end.wrapping_sub(start)).map(|ahead| start.wrapping_add(ahead) % FRAMES) {
            // SAFETY: the index is inside the ring, and the kernel has handed the entry over.
            self.free.push(unsafe {
                ring.0.0.add(ring.1.desc as usize).cast::<u64>().add(index as usize).read()
            });
        }
        ring.consumer().store(end, Ordering::Release);
        self.free.len() < FRAMES as usize
    }

    /// Sends the first few frames, each as header and packet of at most
    /// [`MAX_FRAME`](Self::MAX_FRAME) together. Returns how many were sent, and whether the next
    /// was dropped.
    pub fn send<'a>(
        &mut self,
        frames: impl Iterator<Item = ([u8; 14], &'a [u8])>,
    ) -> (usize, bool) {
        self.has_unsent();
        let ring = &self.transmit;
        let (start, mut queued) = (ring.producer().load(Ordering::Relaxed), 0_u32);
        let first_free = self.free.len();
        for ((header, packet), chunk) in frames.zip(self.free.iter().rev()).take(32) {
            let (length, index) =
                (header.len() + packet.len(), start.wrapping_add(queued) % FRAMES);
            assert!(length <= CHUNK && (*chunk as usize) + CHUNK <= self.chunks.1);
            // SAFETY: the chunk is free and inside its mapping, and the frame fits it. The ring has
            // an entry for each chunk, so the kernel is done with this one.
            unsafe {
                let frame = std::slice::from_raw_parts_mut(
                    self.chunks.0.add(*chunk as usize).as_ptr(),
                    length,
                );
                frame[..header.len()].copy_from_slice(&header);
                frame[header.len()..].copy_from_slice(packet);
                let entries = ring.0.0.add(ring.1.desc as usize).cast::<libc::xdp_desc>();
                entries.add(index as usize).write(libc::xdp_desc {
                    addr: *chunk,
                    len: length as u32,
                    options: 0,
                });
            }
            queued += 1;
        }
        ring.producer().store(start.wrapping_add(queued), Ordering::Release);
        let fd = self.socket.as_fd().as_raw_fd();
        // SAFETY: the call has neither a buffer nor an address.
        let result = unsafe { libc::send(fd, std::ptr::null(), 0, libc::MSG_DONTWAIT) };
        let was_dropped = Errno::result(result) == Err(Errno::EBUSY);
        let taken = ring.consumer().load(Ordering::Acquire).wrapping_sub(start) as usize;
        self.free.truncate(first_free - taken);
        (taken - usize::from(was_dropped && taken > 0), was_dropped)
    }
}
