//! The `timers` section: a profile, overrides of single timers, and the timers derived from them.

use std::time::Duration;

use serde::Deserialize;

use super::value;
use crate::wire::introduction::Pace;

/// No neighbour slows a timer down beyond this.
const MAX_NEGOTIATED: Duration = Duration::from_secs(3600);

/// A set of default timers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    /// RFC 2189 §6.
    Rfc,
    /// Finds a silent failure in under a second.
    Fast,
    /// For a mesh: starts within a second or two, and is quiet once it runs.
    Mesh,
    /// The RFC's periods, with pulses that find a failure within seconds.
    #[default]
    Auto,
}

/// Declares each timer once, as `name = default`. A default may use the timers before it, and
/// `$by(rfc, fast, mesh, auto)`, which takes milliseconds for each profile.
macro_rules! timers {
    (|$by:ident| $($(#[$doc:meta])* $name:ident = $default:expr;)*) => {
        /// CBT's timers, under the names of RFC 2189 §6 where it has one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
        #[serde(from = "Overrides")]
        pub struct Timers {
            /// How many times a quit is sent.
            pub max_rtx: u8,
            $($(#[$doc])* pub $name: Duration,)*
        }

        #[derive(Default, Deserialize)]
        #[serde(deny_unknown_fields, default, expecting = "a mapping such as {profile: fast}")]
        struct Overrides {
            profile: Profile,
            #[serde(deserialize_with = "value::some_number::<_, _, 1, 10>")]
            max_rtx: Option<u8>,
            $(#[serde(deserialize_with = "value::some_duration")] $name: Option<Duration>,)*
        }

        impl From<Overrides> for Timers {
            fn from(overrides: Overrides) -> Self {
                let $by = |rfc, fast, mesh, auto| Duration::from_millis([rfc, fast, mesh, auto][overrides.profile as usize]);
                $(let $name = overrides.$name.unwrap_or($default);)*
                Self { max_rtx: overrides.max_rtx.unwrap_or(3), $($name,)* }
            }
        }
    };
}

timers! { |by_profile|
    /// The time between the DR's HELLOs.
    hello_interval = by_profile(60_000, 300, 1000, 60_000);
    /// The generic response interval.
    holdtime = by_profile(3000, 200, 1000, 3000);
    /// The time between pulses, or zero for none. A neighbour that misses four is given up.
    pulse_interval = by_profile(0, 0, 0, 750);
    /// How long a router claims a link before it is the DR, if all other routers there send pulses.
    election_time =
        if holdtime == by_profile(3000, 200, 1000, 3000) { by_profile(3000, 200, 1000, 350) } else { holdtime };
    /// The time between retransmissions of a join.
    rtx_interval = by_profile(5000, 250, 1000, 5000);
    /// When an unanswered join is reported.
    join_timeout = rtx_interval * 7 / 2;
    /// How long another router's join waits for its ack.
    transient_timeout = rtx_interval * 3 / 2;
    /// How long a link stays a child after a quit that others may override.
    cache_del_timer = holdtime * 3 / 2;
    /// The time between ECHO_REQUESTs.
    echo_interval = by_profile(60_000, 300, 10_000, 60_000);
    /// The time between retransmissions of an ECHO_REQUEST. The child gives up at 3.5 times this.
    echo_rtx_interval = by_profile(2000, 100, 1000, 2000);
    /// How long a group lasts without being listed in an ECHO_REPLY.
    group_expire_time = (echo_interval * 3 / 2).max(echo_interval + echo_rtx_interval * 7);
    /// How long a parent may be silent altogether.
    expected_reply_time = echo_interval + echo_rtx_interval * 5;
    /// The time between the BSR's messages.
    bootstrap_period = by_profile(60_000, 300, 60_000, 60_000);
    /// How long the BSR may be silent.
    bootstrap_timeout = bootstrap_period * 2 + by_profile(10_000, 300, 10_000, 10_000);
    /// The least time between two messages of the BSR.
    bootstrap_min_interval = by_profile(1000, 50, 1000, 100);
    /// How long a new candidate waits before it may be the BSR.
    bootstrap_override = by_profile(5000, 150, 5000, 350);
    /// The time between a candidate core's advertisements.
    core_advertisement_period = by_profile(60_000, 300, 60_000, 60_000);
}

impl Timers {
    /// A profile's values.
    pub fn of(profile: Profile) -> Self {
        Overrides { profile, ..Overrides::default() }.into()
    }

    /// Whether the router sends pulses, and uses the other extensions of the `auto` profile.
    pub fn has_pulses(&self) -> bool {
        !self.pulse_interval.is_zero()
    }

    /// How long the router may be silent before its neighbours give it up.
    pub fn pulse_holdtime(&self) -> Duration {
        self.pulse_interval * 4
    }

    fn negotiated(&mut self) -> [&mut Duration; 9] {
        [
            &mut self.hello_interval,
            &mut self.holdtime,
            &mut self.rtx_interval,
            &mut self.transient_timeout,
            &mut self.cache_del_timer,
            &mut self.echo_interval,
            &mut self.echo_rtx_interval,
            &mut self.group_expire_time,
            &mut self.expected_reply_time,
        ]
    }

    /// The timers that the routers of a link must agree on, in whole milliseconds.
    pub fn pace(mut self) -> Pace {
        self.negotiated()
            .map(|timer| Duration::from_millis(timer.as_micros().div_ceil(1000) as u64))
    }

    /// These timers, with none faster than a neighbour's.
    pub fn slowed_to(mut self, pace: &Pace) -> Self {
        for (own, other) in self.negotiated().into_iter().zip(pace) {
            *own = (*own).max(*other.min(&MAX_NEGOTIATED));
        }
        self
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self::of(Profile::default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_are_those_of_rfc_2189_section_6() {
        let timers = Timers::default();
        let seconds = [
            timers.hello_interval,
            timers.holdtime,
            timers.rtx_interval,
            timers.join_timeout,
            timers.transient_timeout,
            timers.cache_del_timer,
            timers.group_expire_time,
            timers.echo_interval,
            timers.expected_reply_time,
        ];
        let expected = [60.0, 3.0, 5.0, 17.5, 7.5, 4.5, 90.0, 60.0, 70.0];
        assert_eq!(seconds.map(|timer| timer.as_secs_f64()), expected);
        assert_eq!(timers.max_rtx, 3);
    }

    #[test]
    fn a_single_value_overrides_the_profile_and_moves_those_that_follow_from_it() {
        let timers: Timers = serde_yaml::from_str("{profile: fast, holdtime: 2s}").unwrap();
        assert_eq!(timers.cache_del_timer, Duration::from_secs(3));
        assert_eq!(timers.echo_interval, Duration::from_millis(300));
    }
}
