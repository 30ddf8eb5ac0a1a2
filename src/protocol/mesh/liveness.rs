//! What each end needs a link for, and from that how closely the link is watched.
//!
//! Silence is counted in ticks and not in time, so a stall of this router ends no link.

use crate::wire::mesh::LinkUse;

/// On a watched link, the ticks between keepalives, and between those that carry the digest.
const KEEPALIVE_TICKS: u16 = 4;
const DIGEST_TICKS: u16 = 20;
/// On other links, the ticks between keepalives. Most NATs forget an idle mapping after 30 s.
const STANDBY_TICKS: u16 = 100;
/// This many ticks after a keepalive was due, each tick asks for one. The peer is then suspect, and
/// at last given up.
const ASK_AFTER: u16 = 2;
const SUSPECT_AFTER: u16 = 4;
const DEAD_AFTER: u16 = 8;
/// A link that neither end has needed for this many ticks is closed.
const CLOSE_AFTER: u16 = 120;

/// What a tick calls for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Due {
    Nothing,
    /// An empty message, which the peer's data plane notes without waking its control thread.
    Sign,
    Keepalive,
    /// A keepalive that asks for one back.
    Question,
    Close,
    Dead,
}

#[derive(Default)]
pub struct Liveness {
    wish: LinkUse,
    /// Our wish, as the peer last repeated it.
    echo: Option<LinkUse>,
    theirs: LinkUse,
    ticks: u16,
    silent_ticks: u16,
    unneeded_ticks: u16,
    /// Whether only a keepalive counts as a sign of life.
    awaits_reply: bool,
}

impl Liveness {
    pub fn wish(&self) -> LinkUse {
        self.wish
    }

    pub fn theirs(&self) -> LinkUse {
        self.theirs
    }

    pub fn level(&self) -> LinkUse {
        self.wish.max(self.theirs)
    }

    /// Whether this router's record lists the link. Our own wish counts only once the peer has
    /// answered, so that a dead peer causes no flood.
    pub fn is_backbone(&self) -> bool {
        self.theirs == LinkUse::Backbone
            || self.wish == LinkUse::Backbone && self.echo == Some(self.wish)
    }

    fn interval(&self) -> u16 {
        if self.level() >= LinkUse::Watched { KEEPALIVE_TICKS } else { STANDBY_TICKS }
    }

    /// Whether a keepalive is overdue.
    pub fn is_silent(&self) -> bool {
        self.silent_ticks >= self.interval() + ASK_AFTER
    }

    /// Whether the peer has also failed to answer.
    pub fn is_suspect(&self) -> bool {
        self.silent_ticks >= self.interval() + SUSPECT_AFTER
    }

    /// Only the time for which a keepalive is overdue carries over to another interval.
    fn change(&mut self, change: impl FnOnce(&mut Self)) {
        let before = self.interval();
        change(self);
        self.silent_ticks = match self.silent_ticks.checked_sub(before) {
            Some(overdue) => self.interval() + overdue,
            None => self.silent_ticks.min(self.interval()),
        };
    }

    /// Treats the next keepalive as due now, because the path may be gone.
    pub fn doubt(&mut self) {
        self.silent_ticks = self.silent_ticks.max(self.interval());
    }

    /// Like [`doubt`](Self::doubt), after a change. A bare sign of life may be from before that.
    pub fn await_reply(&mut self) {
        self.doubt();
        self.awaits_reply = true;
    }

    /// Whether the path is silent, or has not yet answered since a change.
    pub fn may_be_gone(&self) -> bool {
        self.is_silent() || self.awaits_reply
    }

    /// Returns whether the wish is new.
    pub fn set_wish(&mut self, wish: LinkUse) -> bool {
        let is_new = self.wish != wish;
        self.change(|this| this.wish = wish);
        is_new
    }

    pub fn hear(&mut self, theirs: LinkUse, echo: LinkUse) {
        self.awaits_reply = false;
        self.change(|this| (this.theirs, this.echo) = (theirs, Some(echo)));
    }

    pub fn note_handshake(&mut self) {
        (self.silent_ticks, self.awaits_reply) = (0, false);
    }

    pub fn tick(&mut self, was_heard: bool) -> Due {
        self.ticks = (self.ticks + 1) % STANDBY_TICKS;
        self.silent_ticks = if was_heard && !self.awaits_reply { 0 } else { self.silent_ticks + 1 };
        self.unneeded_ticks =
            if self.level() == LinkUse::Unneeded { self.unneeded_ticks + 1 } else { 0 };
        let is_watched = self.level() >= LinkUse::Watched;
        match () {
            _ if self.silent_ticks >= self.interval() + DEAD_AFTER => Due::Dead,
            _ if self.unneeded_ticks >= CLOSE_AFTER => Due::Close,
            _ if self.is_silent() || self.echo != Some(self.wish) => Due::Question,
            _ if is_watched && self.ticks.is_multiple_of(DIGEST_TICKS) => Due::Keepalive,
            _ if self.ticks.is_multiple_of(self.interval()) => Due::Sign,
            _ => Due::Nothing,
        }
    }
}
