//! Whether other routers can call this one. Only then may it be a core.
//!
//! A call that gets in shows it first. Links outlive a move behind NAT or a new firewall, so from then
//! on peers are asked for dial-backs: datagrams from a port that this machine has never sent to.

/// The ticks from a dial-back to the next request, and from a failed check to the next.
const WHILE_OPEN: u16 = 20;
const WHILE_CLOSED: u16 = 120;
/// A check fails after this many ticks with a request in each. That outlasts a dead peer's link.
const REQUESTS: u16 = 16;

#[derive(Clone, Copy, Default)]
enum Check {
    /// No call has got in, and the machine has not moved.
    #[default]
    Needless,
    /// The next starts in this many ticks.
    Waiting(u16),
    /// This many requests have had no dial-back.
    Asking(u16),
}

#[derive(Default)]
pub struct Openness {
    is_open: bool,
    check: Check,
    /// The port that the last call to get in was sent to. Port forwarding may make that another than ours.
    called_port: Option<u16>,
}

impl Openness {
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// A call to this port has got in.
    pub fn note_call(&mut self, port: u16) {
        self.called_port = Some(port);
        self.note_dial_back();
    }

    pub fn note_dial_back(&mut self) {
        (self.is_open, self.check) = (true, Check::Waiting(WHILE_OPEN));
    }

    /// A peer sees this router at another endpoint than before.
    pub fn note_move(&mut self) {
        if !matches!(self.check, Check::Asking(_)) {
            self.check = Check::Asking(0);
        }
    }

    /// Returns the port to ask a dial-back for, if a request is due. Without `has_peers` nothing can be
    /// learned, and the verdict stands.
    pub fn tick(&mut self, has_peers: bool, own_port: u16) -> Option<u16> {
        self.check = match self.check {
            Check::Needless => Check::Needless,
            Check::Waiting(0) => Check::Asking(0),
            Check::Waiting(ticks) => Check::Waiting(ticks - 1),
            Check::Asking(_) if !has_peers => Check::Asking(0),
            Check::Asking(REQUESTS) => {
                self.is_open = false;
                Check::Waiting(WHILE_CLOSED)
            }
            Check::Asking(requests) => {
                self.check = Check::Asking(requests + 1);
                return Some(self.called_port.filter(|_| requests % 2 == 0).unwrap_or(own_port));
            }
        };
        None
    }
}
