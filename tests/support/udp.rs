//! Ordinary UDP sockets, and numbered datagrams between them.
//!
//! Silence alone proves little, since a busy machine may not have run the router yet. So each check
//! that nothing arrives takes a control: a datagram that must arrive, or a counter that must rise.

use std::net::{Ipv4Addr, SocketAddrV4, SocketAddrV6, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{MsgFlags, recv};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::capture::catch_up;
use super::network::unique;
use super::{Node, PATIENCE, SILENCE, wait_until};

/// Starts the datagrams of [`Sender::wait_for_path`], which receivers otherwise skip.
const PROBE: &[u8] = b"are you there? ";

impl Node {
    /// A socket that has joined `GROUP:PORT` on `interface`. Dropping it leaves the group.
    pub fn receiver(&self, interface: &str, group: &str) -> Receiver {
        let (socket, group) = self.bound_to(group);
        // By index, since listing 500 interfaces for each join holds up every netlink user.
        let index = self.run(|| if_nametoindex(interface));
        let index = index.unwrap_or_else(|_| panic!("{} has no interface {interface}", self.name));
        socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index)).unwrap();
        Receiver { socket: socket.into(), name: self.name.clone() }
    }

    /// [`receiver`](Self::receiver) for these sources only.
    pub fn source_receiver(&self, interface: &str, group: &str, sources: &[Ipv4Addr]) -> Receiver {
        let (socket, group) = self.bound_to(group);
        for source in sources {
            socket.join_ssm_v4(source, &group, &self.address(interface)).unwrap();
        }
        Receiver { socket: socket.into(), name: self.name.clone() }
    }

    /// A socket that sends to `GROUP:PORT` on `interface`, with TTL 32 and no local copy.
    pub fn sender(&self, interface: &str, group: &str) -> Sender {
        self.sender_at(self.address(interface), group)
    }

    /// [`sender`](Self::sender) from one of this node's addresses.
    pub fn sender_at(&self, address: Ipv4Addr, group: &str) -> Sender {
        let socket = self.udp_socket();
        socket.bind(&SocketAddrV4::new(address, 0).into()).unwrap();
        socket.set_multicast_if_v4(&address).unwrap();
        socket.set_multicast_loop_v4(false).unwrap();
        socket.connect(&group.parse::<SocketAddrV4>().expect("GROUP:PORT").into()).unwrap();
        Sender { socket: socket.into(), address, next: AtomicU32::new(0), id: unique() }
            .with_ttl(32)
    }

    /// Joins `[GROUP]:PORT` of IPv6, for these sources or else for all.
    pub fn receiver6(&self, interface: &str, group: &str, sources: &[&str]) -> Receiver {
        let (socket, index, group) = self.socket6(interface, group);
        socket.set_reuse_address(true).unwrap();
        socket.set_multicast_all_v6(false).unwrap();
        socket.set_recv_buffer_size(4 << 20).unwrap();
        socket.bind(&group.into()).unwrap();
        if sources.is_empty() {
            socket.join_multicast_v6(group.ip(), index).unwrap();
        }
        for source in sources {
            cbtd::sys::joins::join_channel(&socket, source.parse().unwrap(), *group.ip(), index)
                .unwrap();
        }
        Receiver { socket: socket.into(), name: self.name.clone() }
    }

    /// Sends to `[GROUP]:PORT` of IPv6 with hop limit 32, from the address that the kernel picks.
    pub fn sender6(&self, interface: &str, group: &str) -> Sender {
        let (socket, index, group) = self.socket6(interface, group);
        socket.set_multicast_if_v6(index).unwrap();
        socket.set_multicast_loop_v6(false).unwrap();
        socket.set_multicast_hops_v6(32).unwrap();
        socket.connect(&group.into()).unwrap();
        Sender {
            socket: socket.into(),
            address: Ipv4Addr::UNSPECIFIED,
            next: AtomicU32::new(0),
            id: unique(),
        }
    }

    fn socket6(&self, interface: &str, group: &str) -> (Socket, u32, SocketAddrV6) {
        let (mut group, index): (SocketAddrV6, _) =
            (group.parse().expect("[GROUP]:PORT"), self.run(|| if_nametoindex(interface)).unwrap());
        group.set_scope_id(index);
        (self.run(|| Socket::new(Domain::IPV6, Type::DGRAM, None)).unwrap(), index, group)
    }

    pub(super) fn udp_socket(&self) -> Socket {
        self.run(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).unwrap()
    }

    fn bound_to(&self, group: &str) -> (Socket, Ipv4Addr) {
        let group: SocketAddrV4 = group.parse().expect("GROUP:PORT");
        let socket = self.udp_socket();
        socket.set_reuse_address(true).unwrap();
        socket.set_multicast_all_v4(false).unwrap();
        socket.set_recv_buffer_size(4 << 20).unwrap();
        socket.bind(&group.into()).unwrap();
        (socket, *group.ip())
    }
}

/// A member of a group.
pub struct Receiver {
    /// For options that this type does not cover.
    pub socket: UdpSocket,
    pub(super) name: String,
}

impl Receiver {
    /// The next datagram that is not a probe, if one comes within `limit`.
    pub fn recv(&self, limit: Duration) -> Option<Vec<u8>> {
        self.first(limit, |datagram| !datagram.starts_with(PROBE))
    }

    /// Discards datagrams until there is silence, and returns how many there were.
    pub fn drain(&self) -> usize {
        std::iter::from_fn(|| self.recv(SILENCE)).count()
    }

    /// Sends a datagram from `control`, which must be the only one to arrive. It should take the
    /// path of the datagrams that must not arrive.
    #[track_caller]
    pub fn assert_nothing_before(&self, control: &Sender) {
        control.assert_delivery(&[self], 1, 64);
    }

    /// Fails unless the next datagram is `expected`.
    #[track_caller]
    pub fn expect(&self, expected: &[u8]) {
        let (name, wanted) = (&self.name, describe(expected));
        catch_up();
        match self.recv(PATIENCE) {
            None => panic!("{name}: {wanted} never arrived"),
            Some(got) if got == expected => {}
            Some(got) if describe(&got) == wanted => panic!("{name}: {wanted} arrived corrupt"),
            Some(got) => panic!("{name}: expected {wanted}, got {}", describe(&got)),
        }
    }

    fn first(&self, limit: Duration, wanted: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
        let deadline = Instant::now() + limit;
        let mut buffer = vec![0; 1 << 16];
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            if !is_readable(&self.socket, left) {
                return None;
            }
            match recv(self.socket.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT) {
                Ok(length) if wanted(&buffer[..length]) => return Some(buffer[..length].to_vec()),
                Ok(_) => {}
                // A datagram with a bad checksum is readable until it is read.
                Err(Errno::EINTR | Errno::EAGAIN) => {}
                Err(error) => panic!("{}: {error}", self.name),
            }
        }
    }
}

/// Unlike a socket's own timeout, this is not rounded up to the kernel's tick.
pub(super) fn is_readable(socket: &UdpSocket, limit: Duration) -> bool {
    ppoll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], Some(limit.into()), None) != Ok(0)
}

fn describe(datagram: &[u8]) -> String {
    match datagram.first_chunk() {
        Some(number) => {
            format!("datagram {} of {} bytes", u32::from_be_bytes(*number), datagram.len())
        }
        None => format!("{datagram:?}"),
    }
}

/// A sender to a group.
pub struct Sender {
    /// Connected to the group; for options that this type does not cover.
    pub socket: UdpSocket,
    /// The source address.
    pub address: Ipv4Addr,
    next: AtomicU32,
    id: u32,
}

impl Sender {
    /// Changes the TTL.
    pub fn with_ttl(self, ttl: u32) -> Self {
        self.socket.set_multicast_ttl_v4(ttl).unwrap();
        self
    }

    /// The next numbered datagram, unsent: its number, then bytes that no other datagram has.
    pub fn datagram(&self, size: usize) -> Vec<u8> {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        let mut datagram = vec![0; size.max(4)];
        fastrand::Rng::with_seed(u64::from(self.id) << 32 | u64::from(number)).fill(&mut datagram);
        datagram[..4].copy_from_slice(&number.to_be_bytes());
        datagram.truncate(size);
        datagram
    }

    /// Sends the next numbered datagram, with `size` bytes of UDP payload, and returns it.
    pub fn send(&self, size: usize) -> Vec<u8> {
        let datagram = self.datagram(size);
        self.socket.send(&datagram).expect("sending a datagram");
        datagram
    }

    /// Sends probes until every receiver has had one. Discards what they had received before.
    #[track_caller]
    pub fn wait_for_path(&self, receivers: &[&Receiver]) {
        let probe = [PROBE, &unique().to_be_bytes()].concat();
        for receiver in receivers {
            wait_until(
                &format!(
                    "a datagram from {} reaches {}",
                    self.socket.local_addr().unwrap().ip(),
                    receiver.name
                ),
                || {
                    self.socket.send(&probe).expect("sending a probe");
                    receiver.first(Duration::from_millis(5), |datagram| datagram == probe).is_some()
                },
            );
        }
    }

    /// Sends `count` datagrams of `size` bytes. Each receiver must get each exactly once, in order
    /// and intact, and then nothing more.
    #[track_caller]
    pub fn assert_delivery(&self, receivers: &[&Receiver], count: usize, size: usize) {
        // Back to back, but never more than a default socket buffer holds.
        let burst = (48_000 / size.max(1)).clamp(1, 32);
        for done in (0..count).step_by(burst) {
            let sent: Vec<_> = (done..count.min(done + burst)).map(|_| self.send(size)).collect();
            for receiver in receivers {
                for datagram in &sent {
                    receiver.expect(datagram);
                }
            }
        }
        assert_silent(receivers);
    }

    /// [`assert_delivery`](Self::assert_delivery) to `receivers`, while `others` must get nothing.
    #[track_caller]
    pub fn assert_delivery_only(
        &self,
        receivers: &[&Receiver],
        others: &[&Receiver],
        count: usize,
        size: usize,
    ) {
        self.assert_delivery(receivers, count, size);
        assert_empty(others);
    }

    /// Sends five datagrams, of which no receiver may get any. A later datagram of the control flow,
    /// which should take the same path, must arrive.
    #[track_caller]
    pub fn assert_barred(&self, receivers: &[&Receiver], (control, witness): (&Sender, &Receiver)) {
        // The wait for the path would discard them, if the witness is one of the receivers.
        assert_empty(receivers);
        control.wait_for_path(&[witness]);
        self.send_five();
        control.assert_delivery_only(&[witness], receivers, 1, 64);
    }

    /// Sends five datagrams, of which no receiver may get any, and returns them. `handled` reads a
    /// counter of the router that should stop them, which must rise by five.
    #[track_caller]
    pub fn assert_stopped(
        &self,
        receivers: &[&Receiver],
        handled: impl Fn() -> u64,
    ) -> Vec<Vec<u8>> {
        let (before, sent) = (handled(), self.send_five());
        wait_until("the router has counted five datagrams", || {
            assert_empty(receivers);
            handled() >= before + 5
        });
        assert_silent(receivers);
        sent
    }

    fn send_five(&self) -> Vec<Vec<u8>> {
        (0..5).map(|_| self.send(64)).collect()
    }
}

/// Runs `control`, which must wait for proof that the routers have handled the datagrams in
/// question. Then fails if any receiver has a datagram, or gets one within [`SILENCE`].
#[track_caller]
pub fn assert_silent_after(receivers: &[&Receiver], control: impl FnOnce()) {
    control();
    assert_silent(receivers);
}

#[track_caller]
fn assert_silent(receivers: &[&Receiver]) {
    thread::sleep(SILENCE);
    assert_empty(receivers);
}

#[track_caller]
fn assert_empty(receivers: &[&Receiver]) {
    for receiver in receivers {
        if let Some(datagram) = receiver.recv(Duration::ZERO) {
            panic!("{}: expected silence, got {}", receiver.name, describe(&datagram));
        }
    }
}
