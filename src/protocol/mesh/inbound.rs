//! Inbound reachability: whether others can start a handshake with this router. A core needs it.
//!
//! An inbound handshake proves it. Otherwise, and because links survive a move behind NAT or a new
//! firewall, peers are asked for dial-backs: datagrams from a port that this machine has never sent to.

use smart_default::SmartDefault;

/// The ticks from a dial-back to the next request, and from a failed check to the next. Most
/// machines that have never been reachable stay so, and try seldom.
const RECHECK_TICKS: u16 = 20;
const RETRY_TICKS: u16 = 116;
const RARE_RETRY_TICKS: u16 = 1200;
/// A check fails after this many ticks with a request in each, which outlasts a dead peer's link.
const REQUESTS: u16 = 16;
/// Where the last check has failed, the next is likely to, and is kept cheap.
const RETRY_REQUESTS: u16 = 2;

#[derive(Clone, Copy)]
enum Check {
    /// The next check starts in this many ticks.
    Waiting(u16),
    /// The check fails if this many more requests bring no dial-back.
    Requesting(u16),
}

#[derive(SmartDefault)]
pub struct InboundReachability {
    accepts_inbound: bool,
    has_ever_accepted: bool,
    #[default(Check::Requesting(REQUESTS))]
    check: Check,
    /// The port that the last inbound handshake was sent to. Port forwarding may map it to ours.
    dialed_port: Option<u16>,
}

impl InboundReachability {
    pub fn accepts_inbound(&self) -> bool {
        self.accepts_inbound
    }

    /// An inbound handshake to this port has succeeded.
    pub fn note_handshake(&mut self, port: u16) {
        self.dialed_port = Some(port);
        self.note_dial_back();
    }

    pub fn note_dial_back(&mut self) {
        (self.accepts_inbound, self.check) = (true, Check::Waiting(RECHECK_TICKS));
        self.has_ever_accepted = true;
    }

    /// A peer sees this router at another endpoint than before.
    pub fn note_move(&mut self) {
        if !matches!(self.check, Check::Requesting(_)) {
            self.check = Check::Requesting(REQUESTS);
        }
    }

    /// Returns the port to request a dial-back to, if a request is due. Without peers nothing can
    /// be tested, so the last result stands.
    pub fn tick(&mut self, has_peers: bool, own_port: u16) -> Option<u16> {
        self.check = match self.check {
            Check::Waiting(0) if self.accepts_inbound => Check::Requesting(REQUESTS),
            Check::Waiting(0) => Check::Requesting(RETRY_REQUESTS),
            Check::Waiting(ticks) => Check::Waiting(ticks - 1),
            Check::Requesting(_) if !has_peers => Check::Requesting(REQUESTS),
            Check::Requesting(0) => {
                self.accepts_inbound = false;
                Check::Waiting(if self.has_ever_accepted { RETRY_TICKS } else { RARE_RETRY_TICKS })
            }
            Check::Requesting(left) => {
                self.check = Check::Requesting(left - 1);
                return Some(self.dialed_port.filter(|_| left % 2 == 0).unwrap_or(own_port));
            }
        };
        None
    }
}
