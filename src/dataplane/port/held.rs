//! A port that is not read for now. What arrives waits in the kernel's buffer.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

use smallvec::SmallVec;

use crate::dataplane::engine::{Intake, Reader};

/// How often a held reader looks whether it may read.
const CHECK_INTERVAL: Duration = Duration::from_millis(5);

/// Keeps a port from being read, until it is dropped.
#[derive(Default)]
pub struct Hold(Arc<()>);

impl Hold {
    pub fn apply_to(&self, reader: Box<dyn Reader>) -> Box<dyn Reader> {
        Box::new(HeldReader { reader, hold: Some(Arc::downgrade(&self.0)) })
    }
}

struct HeldReader {
    reader: Box<dyn Reader>,
    /// `None` once a read has found that the hold has ended.
    hold: Option<Weak<()>>,
}

impl Reader for HeldReader {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        self.hold.take_if(|hold| hold.strong_count() == 0);
        if self.hold.is_some() { Ok(0) } else { self.reader.read(intake) }
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        if self.hold.is_some() { SmallVec::new() } else { self.reader.sources() }
    }

    fn max_sleep(&self) -> Option<Duration> {
        if self.hold.is_some() { Some(CHECK_INTERVAL) } else { self.reader.max_sleep() }
    }

    fn may_have_data(&self) -> bool {
        self.reader.may_have_data()
    }

    fn take_rings(&mut self) -> Vec<Box<dyn Reader>> {
        let hold = |reader| Box::new(Self { reader, hold: self.hold.clone() }) as _;
        self.reader.take_rings().into_iter().map(hold).collect()
    }
}
