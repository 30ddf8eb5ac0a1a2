//! Counts the packets that are missing from an MPEG transport stream, by its continuity counters
//! (ITU-T H.222.0 §2.4.3.3). A counter has four bits, so 16 missing packets of one PID look like none.

const PACKET: usize = 188;
const SYNC: u8 = 0x47;
const NULL_PID: u16 = 0x1fff;
/// So many packets must have been in step before a stream is believed.
const PROBATION: u64 = 7;
/// Further PIDs are not checked.
const MAX_PIDS: usize = 128;

#[derive(Default)]
pub struct Stream {
    /// Each PID's last counter, sorted.
    counters: Vec<(u16, u8)>,
    /// Where the next datagram's first packet starts. A sender may cut packets anywhere, as ffmpeg
    /// does by default.
    offset: usize,
    count: u64,
}

#[inline]
fn is_in_step(payload: &[u8], offset: usize) -> bool {
    payload.iter().skip(offset).step_by(PACKET).all(|byte| *byte == SYNC)
}

/// Whether a datagram holds whole packets only.
#[inline]
pub fn is_aligned(payload: &[u8]) -> bool {
    payload.first() == Some(&SYNC) && payload.len().is_multiple_of(PACKET) && is_in_step(payload, 0)
}

/// Where the first packet starts, in a datagram that holds enough of them to tell.
pub fn find_start(payload: &[u8]) -> Option<usize> {
    (0..PACKET)
        .take_while(|offset| offset + 2 * PACKET < payload.len())
        .find(|offset| is_in_step(payload, *offset))
}

/// Whether these packets open a new stream: they have its table of programs and another PID, and
/// each PID counts from zero.
fn is_start<'a>(packets: impl DoubleEndedIterator<Item = &'a [u8]>) -> bool {
    let headers = packets.rev().filter_map(<[u8]>::first_chunk::<4>);
    let counters = headers
        .map(|[_, high, low, flags]| (u16::from_be_bytes([*high, *low]) & NULL_PID, flags & 15));
    let mut first = std::collections::BTreeMap::new();
    first.extend(counters.filter(|(pid, _)| *pid != NULL_PID));
    first.len() > 1 && first.contains_key(&0) && first.values().all(|counter| *counter == 0)
}

impl Stream {
    pub fn is_confirmed(&self) -> bool {
        self.count >= PROBATION
    }

    /// Whether it is confirmed, or all has been in step so far.
    pub fn is_likely(&self) -> bool {
        self.count > 0
    }

    /// Takes the next counters as they come.
    pub fn forget(&mut self) {
        self.counters.clear();
    }

    /// Returns how many packets the datagram holds, and how many are missing before them.
    pub fn receive(&mut self, payload: &[u8]) -> (u64, i64) {
        let expected = Some(self.offset).filter(|offset| is_in_step(payload, *offset));
        // A short datagram after a loss is the end of a burst, and so ends with a packet.
        let last = || Some(payload.len() % PACKET).filter(|offset| is_in_step(payload, *offset));
        let Some(start) = expected.or_else(|| find_start(payload)).or_else(last) else {
            self.forget();
            self.count = if self.is_confirmed() { self.count } else { 0 };
            return (0, 0);
        };
        let packets = payload.get(start..).unwrap_or_default().chunks(PACKET);
        let count = packets.len();
        self.offset = start + count * PACKET - payload.len();
        self.count += count as u64;
        let mut missing = packets.clone().map(|packet| self.check(packet)).sum();
        if missing > 0 && is_start(packets.clone()) {
            self.forget();
            missing = packets.map(|packet| self.check(packet)).sum();
        }
        (count as u64, missing)
    }

    fn check(&mut self, packet: &[u8]) -> i64 {
        let &[_, high, low, flags, ref adaptation @ ..] = packet else {
            self.forget();
            return 0;
        };
        let (pid, counter) = (u16::from_be_bytes([high, low]) & NULL_PID, flags & 15);
        let (has_adaptation, has_payload) = (flags & 0x20 != 0, flags & 0x10 != 0);
        let is_announced = has_adaptation && matches!(adaptation, [1..=255, 0x80..=255, ..]);
        match self.counters.binary_search_by_key(&pid, |(pid, _)| *pid) {
            Ok(index) => {
                let step = counter
                    .wrapping_sub(std::mem::replace(&mut self.counters[index].1, counter))
                    & 15;
                // A packet may be sent twice, and one without payload keeps the counter.
                if is_announced { 0 } else { step.saturating_sub(has_payload.into()).into() }
            }
            Err(index) => {
                if pid != NULL_PID && self.counters.len() < MAX_PIDS {
                    self.counters.insert(index, (pid, counter));
                }
                0
            }
        }
    }
}
