//! A link that loses the frames that a test chooses. It needs neither nftables nor tc.

use std::io::Read;
use std::sync::Arc;
use std::thread;
use std::time::SystemTime;

use parking_lot::Mutex;
use socket2::Socket;

use super::network::unique;
use super::{End, Frame, Net, Node, SILENCE};

const PORTS: [&str; 2] = ["first", "second"];

type Filter = Mutex<Box<dyn FnMut(&Frame) -> bool + Send>>;

/// Two veth pairs, and threads that copy frames between them until it is dropped.
#[must_use = "dropping a wire cuts it"]
pub struct Wire {
    node: Node,
    is_lost: Arc<Filter>,
}

impl Net {
    /// A [`link`](Self::link) without offloads, which loses nothing so far.
    pub fn wire(&self, first: End, second: End) -> Wire {
        let node = self.node(&format!("wire{}", unique()));
        for (end, port) in [first, second].into_iter().zip(PORTS) {
            self.link(end, (&node, port, ""));
            // A copy would not say that its checksum is unfinished.
            end.0.disable_offloads(end.1);
        }
        let sockets = PORTS.map(|port| Arc::new(node.packet_socket(port, libc::ETH_P_ALL as u16)));
        let wire = Wire { node, is_lost: Arc::new(Mutex::new(Box::new(|_| false))) };
        wire.copy(sockets[0].clone(), sockets[1].clone(), true);
        wire.copy(sockets[1].clone(), sockets[0].clone(), false);
        wire
    }
}

impl Wire {
    /// From now on, loses the frames that `is_lost` picks. The first end's frames are `outgoing`.
    pub fn lose(&self, is_lost: impl FnMut(&Frame) -> bool + Send + 'static) {
        *self.is_lost.lock() = Box::new(is_lost);
    }

    /// From now on, loses nothing.
    pub fn mend(&self) {
        self.lose(|_| false);
    }

    /// Takes the carrier from both ends, or gives it back. They keep their addresses and routes.
    pub fn set_carrier(&self, on: bool) {
        let state = if on { "up" } else { "down" };
        self.node.batch(&PORTS.map(|port| format!("link set {port} {state}")).join("\n"));
    }

    /// A packet socket does not hear what it sends itself, so no frame is copied back.
    fn copy(&self, from: Arc<Socket>, to: Arc<Socket>, outgoing: bool) {
        from.set_recv_buffer_size(8 << 20).unwrap();
        from.set_read_timeout(Some(SILENCE)).unwrap();
        let weak = Arc::downgrade(&self.is_lost);
        thread::spawn(move || {
            let mut buffer = [0; 2000];
            while let Some(is_lost) = weak.upgrade() {
                // Reading and sending fail while the ports are down.
                let Ok(length) = (&*from).read(&mut buffer) else { continue };
                let bytes = buffer[..length].to_vec();
                let frame = Frame { bytes, outgoing, time: SystemTime::now() };
                if !is_lost.lock()(&frame) {
                    let _ = to.send(&frame.bytes);
                }
            }
        });
    }
}
