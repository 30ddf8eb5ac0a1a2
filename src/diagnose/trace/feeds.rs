//! Compares the packet counts of two routers on a path. A feed is such a pair: one router forwards,
//! and the other should receive all of that.

/// Fewer missing packets than this may be an accident of timing.
const MIN_LOSS: u64 = 5;
/// Packets are counted for this many intervals at most.
pub(super) const INTERVALS: u32 = 6;

/// The counts of both ends of a feed, since the first interval began.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub sent: u64,
    pub arrived: u64,
    /// The receiver's counting time divided by the sender's. They differ, because queries take
    /// time.
    pub stretch: f64,
}

impl Reading {
    fn missing(self) -> u64 {
        self.sent.saturating_sub(self.arrived)
    }

    /// Like `missing`, but negative if more have arrived than were sent.
    fn balance(self) -> i128 {
        i128::from(self.sent) - i128::from(self.arrived)
    }

    /// Whether a steady stream would have brought clearly more in the receiver's longer time.
    fn is_below_rate(self) -> bool {
        let due = self.sent as f64 * self.stretch;
        due - self.arrived as f64 >= (due / 100.0).max(MIN_LOSS as f64)
    }
}

/// What the readings of a feed show.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Outcome {
    Complete,
    /// None is missing, but the longer count of the receiving end may hide that some are.
    Uncertain,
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

    /// A query may overtake data that waits in a queue. Queued packets arrive soon, though, so only
    /// a deficit that lasts or grows is a loss.
    pub fn outcome(&self) -> Outcome {
        let last = self.last();
        if last.missing() == 0 {
            return if last.is_below_rate() { Outcome::Uncertain } else { Outcome::Complete };
        }
        let is_overdue = matches!(self.0[..], [.., before, _] if before.sent.saturating_sub(last.arrived) >= MIN_LOSS);
        let is_final = self.0.len() >= INTERVALS as usize && last.missing() >= MIN_LOSS;
        let is_growing = self.0.is_sorted_by(|a, b| a.balance() < b.balance());
        // A lasting deficit exceeds a tenth of an interval's packets throughout the second half.
        let threshold = last.sent / u64::from(INTERVALS) / 10;
        let is_lasting =
            self.0[self.0.len() / 2..].iter().all(|reading| reading.missing() > threshold)
                && self.0.is_sorted_by_key(|reading| reading.missing() > 0);
        match is_overdue || is_final && (is_growing || is_lasting) {
            true => Outcome::Lossy,
            false => Outcome::Short,
        }
    }
}

/// Two routers, as indexes into the path's visits. `to` should get all that `from` forwards.
pub(super) struct Feed {
    pub from: usize,
    pub to: usize,
    /// Whether the packets go to the core in IP-in-IP.
    pub is_wrapped: bool,
    /// What `from` has forwarded, against what `to` has taken in.
    pub taken: Readings,
    /// What `from` has forwarded, against what `to` has forwarded.
    pub passed_on: Readings,
}

impl Feed {
    pub fn new(from: usize, to: usize) -> Self {
        let (taken, passed_on) = Default::default();
        Self { from, to, is_wrapped: false, taken, passed_on }
    }
}

/// The feeds that bring packets to a router, the nearest first.
pub(super) fn leading_to(feeds: &[Feed], index: usize) -> impl Iterator<Item = &Feed> {
    let feed_of = |index| feeds.iter().find(|feed| feed.to == index);
    std::iter::successors(feed_of(index), move |feed| feed_of(feed.from)).take(feeds.len())
}
