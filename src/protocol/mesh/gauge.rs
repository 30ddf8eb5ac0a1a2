//! Finds the largest packet that a path carries, by probing (in the manner of RFC 8899).

use std::ops::Range;

/// The MTUs that are tried: Ethernet's, those of common clouds and VPNs, and the least.
pub const MTUS: [u16; 6] = [1500, 1460, 1450, 1420, 1280, 576];
/// The ticks of a round, those in which probes are repeated, and the one that judges.
const ROUND: u8 = 20;
const REPEATS: u8 = 5;
const VERDICT: u8 = 8;
/// While data flows, the MTU falls once this many probes of that size in a row have had no echo.
const MISSES: u8 = 2;

pub struct Gauge {
    mtu: u16,
    /// The largest that was echoed in this round.
    best: u16,
    tick: u8,
    is_measured: bool,
    suspicion: Option<Suspicion>,
}

/// A probe of the MTU in use waits for its echo.
#[derive(Default)]
struct Suspicion {
    ticks: u8,
    /// The largest smaller size that has been echoed meanwhile. Without one, the path may just be slow.
    fallback: Option<u16>,
}

impl Default for Gauge {
    fn default() -> Self {
        Self { mtu: MTUS[MTUS.len() - 1], best: 0, tick: 0, is_measured: false, suspicion: None }
    }
}

impl Gauge {
    pub fn mtu(&self) -> u16 {
        self.mtu
    }

    /// The MTU, once it is more than a guess.
    pub fn measured(&self) -> Option<u16> {
        (self.is_measured || self.mtu == MTUS[0]).then_some(self.mtu)
    }

    /// Whether the next tick starts a round.
    pub fn is_starting(&self) -> bool {
        self.tick == 0
    }

    /// Returns the sizes to probe now. It `is_in_use` if large data was sent since the last tick.
    pub fn tick(&mut self, is_in_use: bool) -> impl Iterator<Item = u16> + use<> {
        let watched = self.watch(is_in_use);
        let tick = self.tick;
        self.tick = (tick + 1) % ROUND;
        let least = match tick {
            0 => {
                self.best = 0;
                self.mtu
            }
            ..=REPEATS if self.best < self.mtu || !self.is_measured => self.best + 1,
            VERDICT => {
                (self.mtu, self.is_measured) = (self.best.max(Self::default().mtu), true);
                u16::MAX
            }
            _ => u16::MAX,
        };
        MTUS.into_iter().filter(move |mtu| *mtu >= least || watched.contains(mtu))
    }

    /// Looks for a black hole (RFC 8899 §4.3) at every tick, since each tick in one costs data.
    fn watch(&mut self, is_in_use: bool) -> Range<u16> {
        if let Some(Suspicion { ticks, fallback }) = &mut self.suspicion {
            *ticks += 1;
            match fallback.filter(|_| *ticks >= MISSES) {
                Some(mtu) => (self.mtu, self.best) = (mtu, mtu),
                None if *ticks < VERDICT => return 0..self.mtu + 1,
                None => {}
            }
        }
        self.suspicion = is_in_use.then(Suspicion::default);
        self.mtu..self.mtu + u16::from(is_in_use)
    }

    pub fn take_echo(&mut self, mtu: u16) {
        self.suspicion.take_if(|_| mtu >= self.mtu);
        if let Some(Suspicion { fallback, .. }) = &mut self.suspicion {
            *fallback = Some(mtu).max(*fallback);
        }
        self.best = self.best.max(mtu);
        self.mtu = self.mtu.max(mtu);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_a_path_that_narrows_and_widens_and_probes_a_wide_one_once_a_round() {
        let mut gauge = Gauge::default();
        let mut round = |path: u16| {
            let mut probes = 0;
            for _ in 0..ROUND {
                let sizes = gauge.tick(false).inspect(|_| probes += 1).filter(|mtu| *mtu <= path);
                sizes.for_each(|mtu| gauge.take_echo(mtu));
            }
            (gauge.measured().unwrap(), probes)
        };
        assert_eq!([1430, 1300, 600, 9000].map(|path| round(path).0), [1420, 1280, 576, 1500]);
        assert_eq!(round(1500), (1500, 1));
    }

    #[test]
    fn a_path_in_use_keeps_its_mtu_through_a_lost_probe_and_an_outage_and_follows_a_black_hole() {
        let mut gauge = Gauge::default();
        let mut tick = |path: u16| {
            gauge.tick(true).filter(|mtu| *mtu <= path).for_each(|mtu| gauge.take_echo(mtu));
            gauge.mtu()
        };
        assert_eq!([1500, 1500, 0, 1500, 0, 0, 0, 1500, 1500].map(&mut tick), [1500; 9]);
        assert_eq!([1300; 3].map(&mut tick), [1500, 1500, 1280]);
    }
}
