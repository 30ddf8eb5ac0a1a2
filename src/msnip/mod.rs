//! Send only while somebody listens: the host side of MSNIP (draft-ietf-idmr-msnip-00).
//!
//! A [`Client`] asks the routers on one interface which groups have receivers. The application
//! registers its groups, and sends to each, over a socket of its own, from [`Event::Start`] until
//! [`Event::Stop`].
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use cbtd::msnip::{Client, Event};
//!
//! let client = Client::open("eth0")?;
//! client.register("232.1.1.1".parse()?)?;
//! while let Some(event) = client.next_event(Duration::MAX)? {
//!     match event {
//!         Event::Start(group) => println!("{group} has receivers"),
//!         Event::Stop(group) => println!("{group} has none"),
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A group that no router manages is started. If the link has no MSNIP router at all, that takes
//! one second from [`Client::open`].
//!
//! # Privilege
//!
//! MSNIP travels as IGMP, over a raw socket, so [`Client::open`] needs `CAP_NET_RAW`. Nothing else
//! does: the application may drop the capability afterwards.
//!
//! # Several applications
//!
//! Any number of clients, in any number of processes, may share an interface. They need no daemon,
//! and know nothing of each other.

mod socket;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use self::socket::LinkSocket;
use crate::protocol::msnip::{Application, Host, HostTimers, Notification};
use crate::sys::io::{Stop, wait_readable};
use crate::types::{Group, Time};

/// Each client has a state machine of its own.
const APPLICATION: Application = Application(0);
/// How many packets are read before the timers are checked.
const BATCH: usize = 64;

/// What the application is to do with a group. A group's events alternate, and begin with `Start`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Event {
    /// Send: the group has receivers, or no router manages it.
    Start(Ipv4Addr),
    /// Send no more: its last receiver has left.
    Stop(Ipv4Addr),
}

/// One application's registrations on one interface.
///
/// It keeps a thread that talks to the routers, until it is dropped. Threads may share it.
pub struct Client {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    socket: LinkSocket,
    state: Mutex<State>,
    has_events: Condvar,
    stop: Stop,
}

struct State {
    host: Host,
    started: BTreeSet<Ipv4Addr>,
    /// At most one for each group, so memory stays bounded if the application never reads them.
    events: BTreeMap<Ipv4Addr, Event>,
    failure: Option<io::Error>,
}

impl Client {
    /// Starts on an interface, given by its name or by one of its IPv4 addresses.
    ///
    /// # Errors
    ///
    /// `NotFound` if there is no such interface with an IPv4 address, and `PermissionDenied`
    /// without `CAP_NET_RAW`.
    pub fn open(interface: &str) -> io::Result<Self> {
        // The timers are fixed, since routers keep one holdtime for all of a host's applications.
        let host = Host::new(Time::ZERO, HostTimers::default(), fastrand::u64(..));
        let (started, events, failure) = Default::default();
        let shared = Arc::new(Shared {
            socket: LinkSocket::open(interface)?,
            state: Mutex::new(State { host, started, events, failure }),
            has_events: Condvar::new(),
            stop: Stop::new()?,
        });
        let worker = Arc::clone(&shared);
        let thread = thread::Builder::new().name("msnip".into()).spawn(move || {
            let outcome = worker.serve();
            worker.change(|state| state.failure = outcome.err());
        })?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// The address that the routers know this client by. Send from it: a source-specific receiver
    /// asks for one source address.
    pub fn address(&self) -> Ipv4Addr {
        self.shared.socket.address
    }

    /// Asks for a group's events. The group is stopped until [`Event::Start`]. Registering it again
    /// changes nothing.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if `group` is not a multicast address.
    pub fn register(&self, group: Ipv4Addr) -> io::Result<()> {
        let group = Group::new(group).ok_or_else(|| {
            io::Error::new(ErrorKind::InvalidInput, format!("{group} is not a multicast address"))
        })?;
        self.shared.change(|state| state.host.register(APPLICATION, group));
        Ok(())
    }

    /// Ends a group's events, and drops any that is still unread.
    pub fn deregister(&self, group: Ipv4Addr) {
        let mut state = self.shared.state.lock();
        state.started.remove(&group);
        state.events.remove(&group);
        if let Some(group) = Group::new(group) {
            state.host.deregister(APPLICATION, group);
        }
    }

    /// Whether to send to a registered group now. It does not depend on reading events.
    pub fn is_started(&self, group: Ipv4Addr) -> bool {
        self.shared.state.lock().started.contains(&group)
    }

    /// The next event, or `None` if there is none within `limit`. A change that was undone before
    /// it was read gives no event.
    ///
    /// # Errors
    ///
    /// The interface has been deleted. The client is then of no further use.
    pub fn next_event(&self, limit: Duration) -> io::Result<Option<Event>> {
        let mut state = self.shared.state.lock();
        let is_quiet = |state: &mut State| state.events.is_empty() && state.failure.is_none();
        if is_quiet(&mut state) && !limit.is_zero() {
            self.shared.has_events.wait_while_for(&mut state, is_quiet, limit);
        }
        match &state.failure {
            Some(error) => Err(io::Error::new(error.kind(), error.to_string())),
            None => Ok(state.events.pop_first().map(|(_, event)| event)),
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.shared.stop.raise();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    /// Runs `step`, and turns the state machine's notifications into events.
    fn change<T>(&self, step: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = step(&mut state);
        while let Some(Notification { group, transmit, .. }) = state.host.poll_notification() {
            let group = group.address();
            let event = if transmit { Event::Start(group) } else { Event::Stop(group) };
            if state.events.remove(&group).is_none() {
                state.events.insert(group, event);
            }
            match transmit {
                true => state.started.insert(group),
                false => state.started.remove(&group),
            };
        }
        self.has_events.notify_all();
        result
    }

    fn serve(&self) -> io::Result<()> {
        let (origin, mut buffer) = (Instant::now(), vec![0; 1 << 16]);
        let now = || Time::ZERO + origin.elapsed();
        while !self.stop.is_raised() {
            // Packets come before timers: after a stall, a Group Map may already be waiting.
            let packets = std::iter::from_fn(|| self.socket.receive(&mut buffer)).take(BATCH);
            for (router, message) in packets.flatten() {
                self.change(|state| state.host.handle_message(now(), router, &message));
            }
            let (solicitation, deadline) =
                self.change(|state| (state.host.handle_timeout(now()), state.host.poll_timeout()));
            if let Some(solicitation) = solicitation {
                self.socket.send(&solicitation)?;
            }
            // The wait is rounded down to whole milliseconds, so add one to avoid waking early.
            let limit = deadline - now() + Duration::from_millis(1);
            wait_readable(&[self.socket.as_fd()], &self.stop, Some(limit))?;
        }
        Ok(())
    }
}
