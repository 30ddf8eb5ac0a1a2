//! Combines an IPv4 port and an IPv6 port into one dual-stack port.

use std::io;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use crate::dataplane::engine::{Intake, NextHop, Progress, Reader, Writer};
use crate::dataplane::packet::{Frame, ip};

/// The IPv4 half and the IPv6 half, in that order.
pub struct Pair<T>(pub [T; 2]);

impl<W> Pair<Arc<W>> {
    /// The leading run of `items` that are of one family, and the half for that family.
    fn leading<'a, T>(&self, items: &'a [T], packet: fn(&T) -> &[u8]) -> (&W, &'a [T]) {
        let is_v6 = |item: &T| ip::is_v6(packet(item));
        let run = items.chunk_by(|a, b| is_v6(a) == is_v6(b)).next().unwrap_or(items);
        (&self.0[usize::from(run.first().is_some_and(is_v6))], run)
    }
}

impl<W: Writer> Writer for Pair<Arc<W>> {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        let (half, frames) = self.leading(frames, |frame| frame.packet);
        half.transmit(frames)
    }

    fn offer(&self, frames: &[Frame<'_>]) -> io::Result<Progress> {
        let (half, frames) = self.leading(frames, |frame| frame.packet);
        half.offer(frames)
    }

    fn has_backlog(&self) -> bool {
        self.0.iter().any(|half| half.has_backlog())
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        self.0[usize::from(ip::is_v6(packet))].send(to, packet)
    }

    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        let (half, packets) = self.leading(packets, |(_, packet)| packet);
        half.send_many(packets)
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.0[0].mac()
    }

    fn claims(&self, source: IpAddr, destination: IpAddr) -> bool {
        self.0[0].claims(source, destination)
    }
}

impl<R: Reader> Reader for Pair<R> {
    fn read(&mut self, intake: &mut Intake) -> io::Result<usize> {
        self.0.iter_mut().map(|half| half.read(intake)).sum()
    }

    fn sources(&self) -> SmallVec<[BorrowedFd<'_>; 2]> {
        self.0.iter().flat_map(Reader::sources).collect()
    }

    fn max_sleep(&self) -> Option<Duration> {
        self.0.iter().filter_map(Reader::max_sleep).min()
    }

    fn may_have_data(&self) -> bool {
        self.0.iter().any(Reader::may_have_data)
    }

    fn take_rings(&mut self) -> Vec<Box<dyn Reader>> {
        self.0.iter_mut().flat_map(Reader::take_rings).collect()
    }
}
