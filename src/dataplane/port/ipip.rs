//! Reads the IP-in-IP that the kernel delivers to this machine, or intercepts for its Router Alert.

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::dataplane::engine::{Intake, Reader};
use crate::forward::DropReason;
use crate::sys::io::{Datagrams, IpipSocket};
use crate::types::Family;

pub struct IpipReader<A> {
    family: PhantomData<A>,
    socket: Arc<IpipSocket>,
    datagrams: Datagrams,
    overruns: u32,
}

impl<A> IpipReader<A> {
    pub fn new(socket: Arc<IpipSocket>) -> Self {
        Self { family: PhantomData, socket, datagrams: Datagrams::default(), overruns: 0 }
    }
}

impl<A: Family> Reader for IpipReader<A> {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        let count = self.socket.receive::<A>(&mut self.datagrams)?;
        if count != 0 {
            intake.take_from_kernel::<A>(self.datagrams.devices().zip(self.datagrams.iter()));
        }
        let intercepted = self.socket.intercept::<A>(&mut self.datagrams)?;
        if intercepted != 0 {
            intake.take_from_kernel::<A>(self.datagrams.devices().zip(self.datagrams.iter()));
        }
        if count + intercepted != 0 {
            let before = std::mem::replace(&mut self.overruns, self.socket.total_overruns::<A>());
            intake.count_dropped(DropReason::Overrun, self.overruns.wrapping_sub(before).into());
        }
        Ok(count + intercepted)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        self.socket.sources::<A>().collect()
    }
}
