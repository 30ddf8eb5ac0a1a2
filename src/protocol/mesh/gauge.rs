//! Finds the largest packet that a path carries, by probing (in the manner of RFC 8899).

/// The MTUs that are tried: Ethernet's, those of common clouds and VPNs, and the least.
pub const MTUS: [u16; 6] = [1500, 1460, 1450, 1420, 1280, 576];
/// The ticks of a round, those in which probes are repeated, and the one that judges.
const ROUND: u8 = 20;
const REPEATS: u8 = 5;
const VERDICT: u8 = 8;

pub struct Gauge {
    mtu: u16,
    /// The largest that was echoed in this round.
    best: u16,
    tick: u8,
    is_measured: bool,
}

impl Default for Gauge {
    fn default() -> Self {
        Self { mtu: MTUS[MTUS.len() - 1], best: 0, tick: 0, is_measured: false }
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

    /// Returns the sizes to probe now.
    pub fn tick(&mut self) -> impl Iterator<Item = u16> + use<> {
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
        MTUS.into_iter().filter(move |mtu| *mtu >= least)
    }

    pub fn take_echo(&mut self, mtu: u16) {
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
                let sizes = gauge.tick().inspect(|_| probes += 1).filter(|mtu| *mtu <= path);
                sizes.for_each(|mtu| gauge.take_echo(mtu));
            }
            (gauge.measured().unwrap(), probes)
        };
        assert_eq!([1430, 1300, 600, 9000].map(|path| round(path).0), [1420, 1280, 576, 1500]);
        assert_eq!(round(1500), (1500, 1));
    }
}
