//! Reads the IP-in-IP that the kernel delivers to this machine.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use crate::dataplane::engine::{Intake, Reader};
use crate::forward::DropReason;
use crate::sys::io::{Datagrams, IpipSocket};

pub struct IpipReader {
    socket: Arc<IpipSocket>,
    datagrams: Datagrams,
    overruns: u32,
}

impl IpipReader {
    pub fn new(socket: Arc<IpipSocket>) -> Self {
        Self { socket, datagrams: Datagrams::default(), overruns: 0 }
    }
}

impl Reader for IpipReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let count = self.datagrams.receive(&*self.socket)?;
        if count != 0 {
            intake.take_delivered(self.datagrams.devices().zip(self.datagrams.iter()));
            let before = std::mem::replace(&mut self.overruns, self.socket.total_overruns());
            intake.lose(DropReason::Overrun, self.overruns.wrapping_sub(before).into());
        }
        Ok(count)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        smallvec![self.socket.as_fd()]
    }
}
