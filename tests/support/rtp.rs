//! Streams of RTP.

use std::thread;
use std::time::{Duration, Instant};

use super::Sender;

pub fn packet(ssrc: u32, number: u32) -> Vec<u8> {
    let start = [0x80, 33, (number >> 8) as u8, number as u8];
    [start, number.wrapping_mul(450).to_be_bytes(), ssrc.to_be_bytes(), [0; 4]].concat()
}

/// Sends 200 packets a second for a minute and a half at most, but for those that it `skips`.
pub fn stream(sender: Sender, skips: fn(u32) -> bool) {
    let start = Instant::now();
    thread::spawn(move || {
        for number in (0..18_000).filter(|number| !skips(*number)) {
            thread::sleep((Duration::from_millis(5) * number).saturating_sub(start.elapsed()));
            let _ = sender.socket.send(&packet(7, number));
        }
    });
}
