//! Reads the unicast answers to relayed searches, on every device.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use smallvec::SmallVec;

use crate::dataplane::engine::{Intake, Reader};
use crate::sys::io::{AnswerSocket, Datagrams};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct AnswerReader {
    sockets: Vec<AnswerSocket>,
    datagrams: Box<Datagrams>,
}

impl AnswerReader {
    pub fn open(has_ipv6: bool) -> io::Result<Self> {
        let families = [false].into_iter().chain(has_ipv6.then_some(true));
        let sockets = families.map(AnswerSocket::open).collect::<Result<_, _>>()?;
        Ok(Self { sockets, datagrams: Box::default() })
    }
}

impl Reader for AnswerReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        intake.expire_searches();
        let mut count = 0;
        for socket in &self.sockets {
            count += self.datagrams.receive(socket)?;
            for (device, packet) in self.datagrams.links().zip(self.datagrams.iter()) {
                intake.take_answer(Some(device), packet);
            }
        }
        Ok(count)
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        self.sockets.iter().map(AsFd::as_fd).collect()
    }

    fn max_sleep(&self) -> Option<Duration> {
        Some(EXPIRY_INTERVAL)
    }
}
