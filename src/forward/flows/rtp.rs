//! Counts the loss and the jitter of one RTP source (RFC 3550 §6.4.1).

use crate::types::Time;

/// So many packets must follow each other before a source is believed.
const PROBATION: u64 = 3;
/// A longer jump forward is a restart, unless the stream has paused for about as long.
const MAX_DROPOUT: u16 = 3000;
/// By how many seconds timestamps may run ahead of the time, on the fastest clock.
const MAX_LEAD: f64 = 5.0;
const MAX_CLOCK_RATE: f64 = 192e3;
/// A payload type without a fixed clock has one of these.
const CLOCK_RATES: [f64; 9] = [8e3, 16e3, 22_050.0, 24e3, 32e3, 44_100.0, 48e3, 90e3, 96e3];

#[derive(Clone, Copy)]
pub struct Header {
    payload_type: u8,
    number: u16,
    timestamp: u32,
    pub ssrc: u32,
}

impl Header {
    #[inline]
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let &[first, second, n0, n1, t0, t1, t2, t3, s0, s1, s2, s3] = payload.first_chunk()?;
        // RFC 5761 §4 keeps these types for RTCP on the same port.
        (first >> 6 == 2 && !(64..96).contains(&(second & 0x7f))).then(|| Self {
            payload_type: second & 0x7f,
            number: u16::from_be_bytes([n0, n1]),
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            ssrc: u32::from_be_bytes([s0, s1, s2, s3]),
        })
    }

    /// RFC 3551 §6.
    fn clock_rate(self) -> Option<f64> {
        Some(match self.payload_type {
            0 | 3..=5 | 7..=9 | 12 | 13 | 15 | 18 => 8e3,
            6 => 16e3,
            10 | 11 => 44_100.0,
            16 => 11_025.0,
            17 => 22_050.0,
            14 | 25 | 26 | 28 | 31..=34 => 90e3,
            _ => return None,
        })
    }
}

pub struct Source {
    highest: u16,
    /// Bit N is set if the packet N before the highest has come, or was never expected.
    seen: [u64; 2],
    /// The number that would confirm a jump.
    after_jump: Option<u16>,
    /// How many packets have advanced `highest` since `start`.
    count: u64,
    start: Time,
    /// The last packet's arrival and timestamp.
    last: (Time, u32),
    /// How far the timestamps have advanced since `start`.
    ticks: i64,
    clock_rate: Option<f64>,
    /// In seconds.
    jitter: f64,
}

impl Source {
    pub fn new(now: Time, header: Header) -> Self {
        Self {
            highest: header.number,
            seen: [u64::MAX; 2],
            after_jump: None,
            count: 1,
            start: now,
            last: (now, header.timestamp),
            ticks: 0,
            clock_rate: header.clock_rate(),
            jitter: 0.0,
        }
    }

    pub fn is_confirmed(&self) -> bool {
        self.count >= PROBATION
    }

    pub fn jitter(&self) -> Option<f64> {
        self.clock_rate.filter(|_| self.is_confirmed()).map(|_| self.jitter)
    }

    /// Returns how many packets are missing before this one, or -1 if it is one that was missing.
    #[inline]
    pub fn receive(&mut self, now: Time, header: Header) -> i64 {
        let (ahead, behind) =
            (header.number.wrapping_sub(self.highest), self.highest.wrapping_sub(header.number));
        let mut seen: u128 = u128::from(self.seen[0]) << 64 | u128::from(self.seen[1]);
        let missing = if behind < 128 {
            let was_missing = seen >> behind & 1 == 0;
            seen |= 1 << behind;
            -i64::from(was_missing)
        } else if self.is_plausible(now, ahead, header.timestamp) {
            seen = seen.checked_shl(ahead.into()).unwrap_or(0) | 1;
            (self.highest, self.count) = (header.number, self.count + 1);
            i64::from(ahead) - 1
        } else {
            let awaited = self.after_jump.replace(header.number.wrapping_add(1));
            if awaited == Some(header.number) || !self.is_confirmed() {
                *self = Self::new(now, header);
            }
            return 0;
        };
        self.seen = [(seen >> 64) as u64, seen as u64];
        self.time(now, header.timestamp);
        missing
    }

    fn is_plausible(&self, now: Time, ahead: u16, timestamp: u32) -> bool {
        if !self.is_confirmed() {
            return ahead <= 4;
        }
        // A sender that restarts draws a new timestamp too.
        let ticks = f64::from(timestamp.wrapping_sub(self.last.1).cast_signed()).abs();
        if ahead > 1 && ticks > ((now - self.last.0).as_secs_f64() + MAX_LEAD) * MAX_CLOCK_RATE {
            return false;
        }
        let usual_gap = || (self.last.0 - self.start).as_secs_f64() / self.count as f64;
        let paused = || (now - self.last.0).as_secs_f64() / usual_gap();
        ahead < MAX_DROPOUT || ahead < 0x8000 && (0.5..2.0).contains(&(paused() / f64::from(ahead)))
    }

    #[inline]
    fn time(&mut self, now: Time, timestamp: u32) {
        let (then, before) = std::mem::replace(&mut self.last, (now, timestamp));
        let ticks = timestamp.wrapping_sub(before).cast_signed();
        self.ticks = self.ticks.saturating_add(ticks.into());
        if let Some(rate) = self.clock_rate {
            let difference = (now - then).as_secs_f64() - f64::from(ticks) / rate;
            self.jitter += (difference.abs() - self.jitter) / 16.0;
        } else if (now - self.start).as_secs() >= 3 {
            let measured = self.ticks as f64 / (now - self.start).as_secs_f64();
            self.clock_rate =
                CLOCK_RATES.into_iter().find(|rate| (measured / rate - 1.0).abs() < 0.03);
        }
    }
}
