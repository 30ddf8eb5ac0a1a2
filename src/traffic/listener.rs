//! Joins groups and reads their datagrams.

use std::collections::{BTreeSet, VecDeque};
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};
use socket2::{Domain, Socket, Type};

use super::probe::{self, LARGEST, Payload};
use super::{Interface, Tally};
use crate::sys::joins;

/// A member of groups. Dropping it leaves them.
pub struct Listener {
    sockets: Vec<(UdpSocket, SocketAddr)>,
    poll: Poll,
    events: Events,
    /// The indices of the sockets that may have a datagram, in the order of their turns.
    ready: VecDeque<usize>,
    buffer: Vec<u8>,
}

impl Listener {
    /// Joins in this thread's network namespace: for `sources`, or for all if there are none.
    pub fn join(groups: &[SocketAddr], interface: &Interface, sources: &[IpAddr]) -> Result<Self> {
        let poll = Poll::new().context("cannot wait for sockets")?;
        let join = |index, group| {
            let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
            socket.set_reuse_address(true)?;
            // Otherwise another socket's join, on another interface, would feed this one too.
            if group.is_ipv6() {
                socket.set_multicast_all_v6(false)?
            } else {
                socket.set_multicast_all_v4(false)?
            }
            // The kernel lowers this to net.core.rmem_max.
            socket.set_recv_buffer_size(16 << 20)?;
            socket.set_nonblocking(true)?;
            socket.bind(&interface.scoped(group).into())?;
            for source in sources.iter().map(Some).chain(sources.is_empty().then_some(None)) {
                match (group.ip(), source, interface.address) {
                    (IpAddr::V4(group), None, IpAddr::V4(own)) => {
                        socket.join_multicast_v4(&group, &own)?
                    }
                    (IpAddr::V4(group), Some(IpAddr::V4(source)), IpAddr::V4(own)) => {
                        socket.join_ssm_v4(source, &group, &own)?
                    }
                    (IpAddr::V6(group), None, _) => {
                        socket.join_multicast_v6(&group, interface.index)?
                    }
                    (IpAddr::V6(group), Some(IpAddr::V6(source)), _) => {
                        joins::join_channel(&socket, *source, group, interface.index)?
                    }
                    _ => {
                        return Err(std::io::Error::other("a source is of another address family"));
                    }
                }
            }
            let mut socket = UdpSocket::from_std(socket.into());
            poll.registry().register(&mut socket, Token(index), Interest::READABLE).map(|()| socket)
        };
        let sockets = groups.iter().enumerate().map(|(index, &group)| {
            let context = || format!("cannot join {group} on {interface}");
            Ok((join(index, group).with_context(context)?, group))
        });
        let (sockets, events) =
            (sockets.collect::<Result<_>>()?, Events::with_capacity(groups.len()));
        Ok(Self { sockets, poll, events, ready: VecDeque::new(), buffer: vec![0; LARGEST.into()] })
    }

    /// Adds the next datagram to `tally`, or gives up after some milliseconds.
    pub fn poll(&mut self, tally: &mut Tally) -> Result<()> {
        loop {
            // A busy group must not keep the others waiting.
            if self.ready.is_empty()
                || self.sockets.len() > 1 && tally.received().is_multiple_of(64)
            {
                let limit = Duration::from_millis(if self.ready.is_empty() { 20 } else { 0 });
                match self.poll.poll(&mut self.events, Some(limit)) {
                    Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
                    outcome => outcome.context("cannot receive")?,
                }
                let known = BTreeSet::from_iter(self.ready.iter().copied());
                let readable = self.events.iter().map(|event| event.token().0);
                self.ready.extend(readable.filter(|index| !known.contains(index)));
            }
            let Some(index) = self.ready.pop_front() else { return Ok(()) };
            let (socket, group) = &self.sockets[index];
            match socket.recv_from(&mut self.buffer) {
                Ok((length, from)) => {
                    let now = probe::clock();
                    tally.record(
                        (from, *group),
                        Payload::read(&self.buffer[..length]),
                        length,
                        now,
                    );
                    self.ready.push_back(index);
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error).context("cannot receive"),
            }
        }
    }
}
