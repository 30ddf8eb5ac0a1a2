//! Path MTU discovery: probes for the largest packet that a path carries, much as in RFC 8899.

use std::ops::Range;

/// The MTUs that are probed: Ethernet's, those of common clouds and VPNs, and the minimum.
pub const MTUS: [u16; 6] = [1500, 1460, 1450, 1420, 1280, 576];
/// A round of probing: its length, the last tick that repeats lost probes, and the tick that sets
/// the MTU.
const ROUND_TICKS: u8 = 20;
const LAST_RETRY_TICK: u8 = 5;
const DECISION_TICK: u8 = 8;
/// While data flows, the MTU falls once this many probes of that size in a row have had no echo.
const MAX_LOST_PROBES: u8 = 2;

pub struct PathMtu {
    mtu: u16,
    /// The largest size that was echoed in this round.
    largest_echoed: u16,
    tick: u8,
    is_measured: bool,
    /// Whether large datagrams were sent since the last round began. If not, no round begins.
    was_used: bool,
    black_hole: Option<BlackHoleCheck>,
}

/// A probe of the MTU in use has had no echo yet.
#[derive(Default)]
struct BlackHoleCheck {
    ticks: u8,
    /// The largest smaller size that was echoed meanwhile. Without one, the path may just be slow.
    fallback: Option<u16>,
}

impl Default for PathMtu {
    fn default() -> Self {
        let mtu = MTUS[MTUS.len() - 1];
        Self {
            mtu,
            largest_echoed: 0,
            tick: 0,
            is_measured: false,
            was_used: true,
            black_hole: None,
        }
    }
}

impl PathMtu {
    pub fn mtu(&self) -> u16 {
        self.mtu
    }

    /// The MTU, once probes have confirmed it.
    pub fn measured(&self) -> Option<u16> {
        (self.is_measured || self.mtu == MTUS[0]).then_some(self.mtu)
    }

    /// Returns the sizes to probe now. `is_in_use` means that large data was sent in this tick.
    /// A line that `is_full` has no room for frequent probes, and would lose them for that reason.
    /// No echo can come within the `round_trip`, which is in whole ticks.
    pub fn tick(
        &mut self,
        is_in_use: bool,
        is_full: bool,
        round_trip: u8,
    ) -> impl Iterator<Item = u16> + use<> {
        let black_hole_sizes = self.detect_black_hole(is_in_use && !is_full, round_trip);
        let tick = self.tick;
        self.was_used |= is_in_use;
        let rests = tick == 0 && !self.was_used;
        self.tick = (tick + u8::from(!rests)) % ROUND_TICKS;
        let smallest = match tick {
            _ if rests => u16::MAX,
            0 => {
                (self.largest_echoed, self.was_used) = (0, false);
                self.mtu
            }
            _ if tick <= round_trip && self.is_measured => u16::MAX,
            ..=LAST_RETRY_TICK if self.largest_echoed < self.mtu || !self.is_measured => {
                self.largest_echoed + 1
            }
            DECISION_TICK => {
                (self.mtu, self.is_measured) = (self.largest_echoed.max(Self::default().mtu), true);
                u16::MAX
            }
            _ => u16::MAX,
        };
        MTUS.into_iter().filter(move |mtu| *mtu >= smallest || black_hole_sizes.contains(mtu))
    }

    /// Looks for a black hole (RFC 8899 §4.3), and returns the sizes to probe for that. This runs
    /// at every tick, because data is lost for as long as a black hole goes unnoticed.
    fn detect_black_hole(&mut self, is_in_use: bool, round_trip: u8) -> Range<u16> {
        if let Some(BlackHoleCheck { ticks, fallback }) = &mut self.black_hole {
            *ticks += 1;
            let overdue = ticks.saturating_sub(round_trip);
            match fallback.filter(|_| overdue >= MAX_LOST_PROBES) {
                Some(mtu) => (self.mtu, self.largest_echoed) = (mtu, mtu),
                None if overdue == 0 => return 0..0,
                None if overdue < DECISION_TICK => return 0..self.mtu + 1,
                None => {}
            }
        }
        self.black_hole = is_in_use.then(BlackHoleCheck::default);
        self.mtu..self.mtu + u16::from(is_in_use)
    }

    pub fn handle_echo(&mut self, mtu: u16) {
        self.black_hole.take_if(|_| mtu >= self.mtu);
        if let Some(BlackHoleCheck { fallback, .. }) = &mut self.black_hole {
            *fallback = Some(mtu).max(*fallback);
        }
        self.largest_echoed = self.largest_echoed.max(mtu);
        self.mtu = self.mtu.max(mtu);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_a_path_that_narrows_and_widens_and_leaves_an_idle_one_alone() {
        let mut pmtud = PathMtu::default();
        let mut round = |path: u16, is_used: bool| {
            let mut probes = 0;
            for tick in 0..ROUND_TICKS {
                let sizes = pmtud.tick(is_used && tick == 0, false, 0).inspect(|_| probes += 1);
                sizes.filter(|mtu| *mtu <= path).for_each(|mtu| pmtud.handle_echo(mtu));
            }
            (pmtud.measured().unwrap(), probes)
        };
        let mtus = [1430, 1300, 600, 9000].map(|path| round(path, true).0);
        assert_eq!(mtus, [1420, 1280, 576, 1500]);
        assert_eq!([round(1500, true), round(1500, false)], [(1500, 1), (1500, 0)]);
    }

    #[test]
    fn a_long_path_is_probed_no_more_than_a_short_one() {
        let probes = |round_trip: u8| {
            let (mut pmtud, mut sent) = (PathMtu::default(), Vec::<Vec<u16>>::new());
            for tick in 0..100_usize {
                sent.push(pmtud.tick(true, false, round_trip).collect());
                let echoed = tick.checked_sub(round_trip.into()).map(|then| &sent[then]);
                echoed.into_iter().flatten().for_each(|mtu| pmtud.handle_echo(*mtu));
            }
            sent[20..].concat().len()
        };
        assert!(probes(2) <= probes(0));
    }

    #[test]
    fn a_path_in_use_keeps_its_mtu_through_a_lost_probe_and_an_outage_and_follows_a_black_hole() {
        let mut pmtud = PathMtu::default();
        let mut tick = |path: u16| {
            pmtud
                .tick(true, false, 0)
                .filter(|mtu| *mtu <= path)
                .for_each(|mtu| pmtud.handle_echo(mtu));
            pmtud.mtu()
        };
        assert_eq!([1500, 1500, 0, 1500, 0, 0, 0, 1500, 1500].map(&mut tick), [1500; 9]);
        assert_eq!([1300; 3].map(&mut tick), [1500, 1500, 1280]);
    }
}
