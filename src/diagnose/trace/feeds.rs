//! Which router of a path gets its packets from which, and whether their counts show a loss.

/// So many packets that are missing are no accident.
const MISSED: u64 = 5;
/// Packets are counted for this many intervals at most.
pub(super) const INTERVALS: u32 = 6;

/// The counts of both ends of a feed, since the first interval began.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub sent: u64,
    pub arrived: u64,
    /// How many times as long the receiving end has counted as the sending one. The questions take time.
    pub stretch: f64,
}

impl Reading {
    fn missing(self) -> u64 {
        self.sent.saturating_sub(self.arrived)
    }

    /// The same, and negative if more have arrived.
    fn balance(self) -> i128 {
        i128::from(self.sent) - i128::from(self.arrived)
    }

    /// Whether a steady stream would have brought clearly more in the longer time.
    fn is_thin(self) -> bool {
        let due = self.sent as f64 * self.stretch;
        due - self.arrived as f64 >= (due / 100.0).max(MISSED as f64)
    }
}

/// What counts say.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Outcome {
    Whole,
    /// None is missing, but the longer count of the receiving end may hide that some are.
    Blurred,
    /// Some are missing, and a queue may hold them.
    Short,
    Lossy,
}

/// One reading for each interval.
#[derive(Default)]
pub(super) struct Readings(Vec<Reading>);

impl Readings {
    pub fn push(&mut self, reading: Reading) {
        self.0.push(reading);
    }

    pub fn last(&self) -> Reading {
        self.0.last().copied().unwrap_or_default()
    }

    /// A question may overtake data that waits in a queue. But what a queue holds arrives soon, and does not add up.
    pub fn outcome(&self) -> Outcome {
        let last = self.last();
        if last.missing() == 0 {
            return if last.is_thin() { Outcome::Blurred } else { Outcome::Whole };
        }
        let is_overdue = matches!(self.0[..], [.., before, _] if before.sent.saturating_sub(last.arrived) >= MISSED);
        let is_final = self.0.len() >= INTERVALS as usize && last.missing() >= MISSED;
        let is_growing = self.0.is_sorted_by(|a, b| a.balance() < b.balance());
        // More than a tenth of an interval's packets, all through the second half, and never made good.
        let much = last.sent / u64::from(INTERVALS) / 10;
        let is_lasting = self.0[self.0.len() / 2..].iter().all(|reading| reading.missing() > much)
            && self.0.is_sorted_by_key(|reading| reading.missing() > 0);
        match is_overdue || is_final && (is_growing || is_lasting) {
            true => Outcome::Lossy,
            false => Outcome::Short,
        }
    }
}

/// A router that should get all that another forwards. Both are places in the path's visits.
pub(super) struct Feed {
    pub from: usize,
    pub to: usize,
    /// Whether the packets go to the core in IP-in-IP.
    pub is_wrapped: bool,
    /// What `from` has forwarded, against what `to` has taken in.
    pub taken: Readings,
    /// The same, against what `to` has forwarded.
    pub passed_on: Readings,
}

impl Feed {
    pub fn new(from: usize, to: usize) -> Self {
        let (taken, passed_on) = Default::default();
        Self { from, to, is_wrapped: false, taken, passed_on }
    }
}

/// The feeds that bring packets to a router, the nearest first.
pub(super) fn leading_to(feeds: &[Feed], place: usize) -> impl Iterator<Item = &Feed> {
    let feed_of = |place| feeds.iter().find(|feed| feed.to == place);
    std::iter::successors(feed_of(place), move |feed| feed_of(feed.from)).take(feeds.len())
}
