//! Inbound reachability: whether others can start a handshake with this router. A core needs it.
//!
//! An inbound handshake is the first proof. Links survive a move behind NAT or a new firewall, so
//! peers are then asked for dial-backs: datagrams from a port that this machine has never sent to.

/// The ticks from a dial-back to the next request, and from a failed check to the next.
const RECHECK_TICKS: u16 = 20;
const RETRY_TICKS: u16 = 120;
/// A check fails after this many ticks with a request in each, which outlasts a dead peer's link.
const MAX_REQUESTS: u16 = 16;

#[derive(Clone, Copy, Default)]
enum Check {
    /// No inbound handshake has arrived, and the machine has not moved.
    #[default]
    Idle,
    /// The next check starts in this many ticks.
    Waiting(u16),
    /// This many requests have had no dial-back.
    Requesting(u16),
}

#[derive(Default)]
pub struct InboundReachability {
    accepts_inbound: bool,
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
    }

    /// A peer sees this router at another endpoint than before.
    pub fn note_move(&mut self) {
        if !matches!(self.check, Check::Requesting(_)) {
            self.check = Check::Requesting(0);
        }
    }

    /// Returns the port to request a dial-back to, if a request is due. Without peers nothing can
    /// be tested, so the last result stands.
    pub fn tick(&mut self, has_peers: bool, own_port: u16) -> Option<u16> {
        self.check = match self.check {
            Check::Idle => Check::Idle,
            Check::Waiting(0) => Check::Requesting(0),
            Check::Waiting(ticks) => Check::Waiting(ticks - 1),
            Check::Requesting(_) if !has_peers => Check::Requesting(0),
            Check::Requesting(MAX_REQUESTS) => {
                self.accepts_inbound = false;
                Check::Waiting(RETRY_TICKS)
            }
            Check::Requesting(requests) => {
                self.check = Check::Requesting(requests + 1);
                return Some(self.dialed_port.filter(|_| requests % 2 == 0).unwrap_or(own_port));
            }
        };
        None
    }
}
