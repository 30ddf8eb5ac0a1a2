//! Roll calls: finding out within a second which cores are still there.
//!
//! A router that loses a neighbour cannot tell whether that one is dead or only cut off from it, nor
//! who lay behind it. So it floods a call, and every core, BSR and border floods an answer. Each router
//! then knows by itself who has not answered.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use derive_where::derive_where;

use crate::config::Timers;
use crate::protocol::env::{Env, Event, EventKind, Refusal};
use crate::types::{Family, RouterId, Time};
use crate::wire::pulse::Roll;

/// How often a call is sent. Each one is answered twice.
const CALLS: u8 = 3;
const ANSWERS: u8 = 2;
/// A core that has a backup speaks unasked once in so many pulse intervals.
const BEACON: u32 = 16;
/// No other router's interval counts as shorter than the configuration allows, and none makes a call last longer than this.
const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(60);

/// The least time between two messages of a router. A roll call lasts four of these.
fn pause(timers: &Timers) -> Duration {
    timers.pulse_interval / 4
}

/// How long a core with a backup and this pulse interval may be silent, and how long a message is known as seen.
fn lifetime(interval: Duration) -> Duration {
    interval * BEACON * 7 / 2
}

struct Call<A> {
    since: Time,
    until: Time,
    present: BTreeSet<A>,
    /// Whether silence proves nothing this time.
    is_vetoed: bool,
}

/// What this router has to say of itself.
pub struct Own<A> {
    pub addresses: Vec<A>,
    /// Whether it has a neighbour that takes no part.
    pub vetoes: bool,
}

#[derive_where(Default)]
pub struct RollCalls<A: Family> {
    serial: u32,
    /// Each router's last serial, and when that came.
    seen: BTreeMap<RouterId, (u32, Time)>,
    call: Option<Call<A>>,
    calls_left: u8,
    answers_left: u8,
    send_at: Option<Time>,
    sent_at: Option<Time>,
    /// The configured cores that have a backup, each with when it counts as gone. `None` if it does.
    watched: BTreeMap<A, Option<Time>>,
}

impl<A: Family> RollCalls<A> {
    /// Whether this configured core's backup stands in for it.
    pub fn is_absent(&self, core: A) -> bool {
        self.watched.get(&core) == Some(&None)
    }

    pub fn absent(&self) -> Vec<A> {
        self.watched().filter(|core| self.is_absent(*core)).collect()
    }

    pub fn watched(&self) -> impl Iterator<Item = A> {
        self.watched.keys().copied()
    }

    pub fn configure(&mut self, env: &Env<A>) {
        let (old, timers) = (std::mem::take(&mut self.watched), &env.config.timers);
        for core in
            env.config.cores.iter().filter(|one| one.backup.is_some()).map(|one| one.address)
        {
            self.watched.insert(
                core,
                old.get(&core).copied().unwrap_or(Some(env.now + lifetime(timers.pulse_interval))),
            );
        }
        if !timers.has_pulses() {
            *self = Self { serial: self.serial, ..Self::default() };
        }
        self.greet(env);
    }

    /// A neighbour is gone.
    pub fn call(&mut self, env: &Env<A>) {
        if env.config.timers.has_pulses() {
            self.calls_left = CALLS;
            self.listen(env, env.config.timers.pulse_interval);
        }
    }

    /// A neighbour is new. It has missed a call that is under way, and cannot know who is absent.
    pub fn greet(&mut self, env: &Env<A>) {
        if self.call.is_some() || !self.watched.is_empty() {
            self.call(env);
        }
    }

    /// Takes part in the call of a router with this pulse interval.
    fn listen(&mut self, env: &Env<A>, theirs: Duration) {
        let (own, theirs) = (pause(&env.config.timers), theirs.clamp(SHORTEST, LONGEST) / 4);
        let (now, pause) = (env.now, own.max(theirs));
        let new =
            Call { since: now, until: now + pause * 4, present: BTreeSet::new(), is_vetoed: false };
        let call = self.call.get_or_insert(new);
        call.until = call.until.max((now + pause * 2).min(call.since + pause * 8));
        self.answers_left = ANSWERS;
        self.send_at = Some(self.sent_at.map_or(now, |at| now.max(at + own.min(theirs))));
    }

    /// Returns whether the message is news to pass on.
    pub fn receive(&mut self, env: &mut Env<A>, roll: &Roll<A>) -> bool {
        let (now, timers, limit) = (env.now, env.config.timers, env.config.limits.bootstrap_set);
        let last = self
            .seen
            .get(&roll.router)
            .filter(|(_, at)| now - *at < lifetime(timers.pulse_interval));
        if !timers.has_pulses()
            || roll.router == env.id
            || last.is_some_and(|(old, _)| *old >= roll.serial)
        {
            return false;
        }
        if self.seen.len() >= limit {
            self.seen.retain(|router, (_, at)| {
                now - *at < lifetime(timers.pulse_interval) && *router != roll.router
            });
        }
        if self.seen.len() >= limit {
            env.refuse(None, None, Refusal::BootstrapSetLimit);
            self.call.iter_mut().for_each(|call| call.is_vetoed = true);
            return false;
        }
        self.seen.insert(roll.router, (roll.serial, now));
        if roll.calls {
            self.listen(env, roll.interval);
        }
        if let Some(call) = self.call.as_mut().filter(|_| !roll.leaves) {
            call.is_vetoed |= roll.vetoes || call.present.len() > limit * 4;
            call.present.extend(roll.addresses.iter().filter(|_| !call.is_vetoed));
        }
        let cause = if roll.leaves { "it stops" } else { "it is back" };
        let until = (!roll.leaves).then(|| now + lifetime(roll.interval.max(SHORTEST)));
        roll.addresses.iter().for_each(|core| self.set_presence(env, *core, until, cause));
        true
    }

    fn set_presence(
        &mut self,
        env: &mut Env<A>,
        core: A,
        until: Option<Time>,
        cause: &'static str,
    ) {
        if self
            .watched
            .get_mut(&core)
            .is_some_and(|old| std::mem::replace(old, until).is_some() != until.is_some())
        {
            env.tell(Event::new(EventKind::Backup, cause).at(core));
        }
    }

    pub fn deadline(&self) -> Time {
        let ends = self.watched.values().flatten().copied();
        ends.chain(self.send_at)
            .chain(self.call.as_ref().map(|call| call.until))
            .min()
            .unwrap_or(Time::NEVER)
    }

    fn compose(&mut self, env: &Env<A>, own: &Own<A>) -> Roll<A> {
        self.serial += 1;
        let addresses = own.addresses.iter().copied().take(Roll::<A>::ADDRESSES).collect();
        let vetoes = own.vetoes || own.addresses.len() > Roll::<A>::ADDRESSES;
        Roll {
            calls: self.calls_left > 0,
            vetoes,
            leaves: false,
            router: env.id,
            serial: self.serial,
            interval: env.config.timers.pulse_interval,
            addresses,
        }
    }

    /// The message to flood, if one is due.
    pub fn poll_message(&mut self, env: &Env<A>, own: &Own<A>) -> Option<Roll<A>> {
        let (now, timers) = (env.now, &env.config.timers);
        self.send_at.take_if(|at| *at <= now)?;
        let (roll, is_asked) = (self.compose(env, own), self.answers_left > 0);
        self.calls_left = self.calls_left.saturating_sub(1);
        self.answers_left = self.answers_left.saturating_sub(1);
        self.sent_at = Some(now);
        self.send_at = match self.calls_left.max(self.answers_left) {
            0 => (!self.watched.is_empty()).then(|| now + timers.pulse_interval * BEACON),
            _ => Some(now + pause(timers)),
        };
        let is_watched = own.addresses.iter().any(|one| self.watched.contains_key(one));
        let has_answer = roll.vetoes || !roll.addresses.is_empty();
        (roll.calls || is_watched || is_asked && has_answer).then_some(roll)
    }

    /// What the BSR, or a core that has a backup, says when it stops.
    pub fn farewell(&mut self, env: &Env<A>, own: &Own<A>, is_bsr: bool) -> Option<Roll<A>> {
        let is_watched = own.addresses.iter().any(|one| self.watched.contains_key(one));
        (is_watched || is_bsr).then(|| Roll {
            calls: false,
            leaves: true,
            ..self.compose(env, own)
        })
    }

    /// Returns the addresses that have answered, if a roll call has just ended and counts.
    pub fn timeout(&mut self, env: &mut Env<A>, own: &Own<A>) -> Option<BTreeSet<A>> {
        let now = env.now;
        own.addresses.iter().for_each(|core| {
            self.set_presence(
                env,
                *core,
                Some(now + lifetime(env.config.timers.pulse_interval)),
                "it is this router",
            )
        });
        let silent = self.watched.iter().filter(|(_, until)| until.is_some_and(|at| at <= now));
        for core in Vec::from_iter(silent.map(|(core, _)| *core)) {
            self.set_presence(env, core, None, "it has fallen silent");
        }
        let mut call = self.call.take_if(|call| call.until <= now)?;
        if now - call.until > pause(&env.config.timers) {
            // This router has stalled, and answers may still wait to be read.
            self.call(env);
            return None;
        }
        if call.is_vetoed || own.vetoes {
            return None;
        }
        call.present.extend(&own.addresses);
        for core in Vec::from_iter(self.watched().filter(|core| !call.present.contains(core))) {
            self.set_presence(env, core, None, "it has missed a roll call");
        }
        Some(call.present)
    }
}
