//! The memory of a TPACKET_V2 ring: equal slots, which the kernel and cbtd own in turn.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;

use libc::c_int;
use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::set_option;

/// Holds the kernel's headers and a frame at MTU 1500, and is a whole number of cache lines.
pub const SLOT: usize = 1600;
/// A multiple of every page size.
const BLOCK: usize = 1 << 16;
const SLOTS_PER_BLOCK: usize = BLOCK / SLOT;

/// A mapped ring, with a cursor. A slot is addressed by how far `ahead` of the cursor it is.
pub struct Slots {
    memory: NonNull<u8>,
    blocks: usize,
    next: usize,
}

// SAFETY: the mapping belongs to this value alone, and is tied to no thread.
unsafe impl Send for Slots {}

impl Slots {
    /// Gives `socket` a `PACKET_RX_RING` or `PACKET_TX_RING` of about `bytes`.
    pub fn map(socket: &impl AsFd, kind: c_int, bytes: usize) -> io::Result<Self> {
        let blocks = bytes.div_ceil(BLOCK);
        let length = NonZeroUsize::new(blocks * BLOCK).ok_or(Errno::EINVAL)?;
        let version = libc::tpacket_versions::TPACKET_V2 as c_int;
        set_option(socket, libc::SOL_PACKET, libc::PACKET_VERSION, &version)?;
        let request = libc::tpacket_req {
            tp_block_size: BLOCK as _,
            tp_block_nr: blocks as _,
            tp_frame_size: SLOT as _,
            tp_frame_nr: (blocks * SLOTS_PER_BLOCK) as _,
        };
        set_option(socket, libc::SOL_PACKET, kind, &request)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let memory = unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, socket, 0) }?.cast();
        Ok(Self { memory, blocks, next: 0 })
    }

    /// Takes the ring off `socket` again.
    pub fn release(self, socket: &impl AsFd, kind: c_int) -> io::Result<()> {
        drop(self);
        let none = libc::tpacket_req {
            tp_block_size: 0,
            tp_block_nr: 0,
            tp_frame_size: 0,
            tp_frame_nr: 0,
        };
        set_option(socket, libc::SOL_PACKET, kind, &none)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.blocks * SLOTS_PER_BLOCK
    }

    /// The start of [`SLOT`] bytes, which begin with an aligned `tpacket2_hdr`.
    #[inline]
    pub fn slot(&self, ahead: usize) -> NonNull<u8> {
        assert!(ahead < self.len());
        let slot = self.next + ahead;
        let slot = if slot < self.len() { slot } else { slot - self.len() };
        // SAFETY: `slot` is below `len`, so this is inside the mapping.
        unsafe { self.memory.add(slot / SLOTS_PER_BLOCK * BLOCK + slot % SLOTS_PER_BLOCK * SLOT) }
    }

    /// The slot's `tp_status`, which says whether the kernel owns it.
    #[inline]
    pub fn status(&self, ahead: usize) -> &AtomicU32 {
        // SAFETY: it is the header's first field. The kernel and we only read and write it whole.
        unsafe { self.slot(ahead).cast().as_ref() }
    }

    pub fn advance(&mut self, count: usize) {
        self.next = (self.next + count) % self.len();
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every borrow of it borrows `self` or its owner.
        let _ = unsafe { munmap(self.memory.cast(), self.blocks * BLOCK) };
    }
}
