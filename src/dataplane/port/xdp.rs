//! Sends a device's single frames through AF_XDP.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::dataplane::engine::{NextHop, Progress, Writer};
use crate::dataplane::packet::{Frame, ip};
use crate::sys::io::XdpSocket;

pub struct XdpWriter {
    pub socket: Mutex<XdpSocket>,
    pub mac: [u8; 6],
    pub link: Arc<dyn Writer>,
}

impl Writer for XdpWriter {
    fn transmit(&self, frames: &[Frame<'_>]) -> io::Result<usize> {
        self.offer(&frames[..1]).map(|progress| progress.sent)
    }

    fn offer(&self, frames: &[Frame<'_>]) -> io::Result<Progress> {
        let fits = |frame: &Frame| {
            frame.offload.is_finished() && frame.packet.len() + 14 <= XdpSocket::MAX_FRAME
        };
        let run = frames.chunk_by(|a, b| fits(a) == fits(b)).next().unwrap_or(frames);
        if !fits(&run[0]) {
            return self.link.offer(run);
        }
        let (sent, next_failed) = self.socket.lock().send(run.iter().map(|frame| {
            let mut header = [0; 14];
            header[..6].copy_from_slice(&frame.group_mac());
            header[6..12].copy_from_slice(&self.mac);
            header[12..].copy_from_slice(if ip::is_v6(frame.packet) {
                &[0x86, 0xdd]
            } else {
                &[8, 0]
            });
            (header, frame.packet)
        }));
        Ok(Progress { sent, next_failed })
    }

    fn has_backlog(&self) -> bool {
        self.socket.try_lock().is_none_or(|mut socket| socket.has_unsent())
            || self.link.has_backlog()
    }

    fn send(&self, to: NextHop, packet: &[u8]) -> io::Result<()> {
        self.link.send(to, packet)
    }

    fn send_many(&self, packets: &[(NextHop, &[u8])]) -> io::Result<usize> {
        self.link.send_many(packets)
    }

    fn mac(&self) -> Option<[u8; 6]> {
        Some(self.mac)
    }
}
