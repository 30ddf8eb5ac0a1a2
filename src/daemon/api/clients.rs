//! Serves the clients of a listening socket, each on a thread. Their number and their time are
//! bounded, so neither a crowd nor one that stalls can harm the router.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde::Serialize;
use socket2::Socket;

const MAX_CLIENTS: usize = 16;

/// Writes an answer as JSON, on the client's thread.
pub(super) type Body = Box<dyn FnOnce(&mut dyn Write) -> serde_json::Result<()> + Send>;

pub(super) fn body(value: impl Serialize + Send + 'static) -> Body {
    Box::new(move |out| serde_json::to_writer(out, &value))
}

/// A connection that fails once its time is up, however steadily the client trickles.
pub(super) struct Client {
    socket: Socket,
    deadline: Instant,
}

impl Client {
    /// Starts the time anew.
    pub fn allow(&mut self, span: Duration) {
        self.deadline = Instant::now() + span;
    }

    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.as_millis() == 0 { Err(ErrorKind::TimedOut.into()) } else { Ok(Some(left)) }
    }
}

impl Read for Client {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.time_left()?)?;
        self.socket.read(buffer)
    }
}

impl Write for Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(self.time_left()?)?;
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts the thread that accepts. One client too many is sent `refusal`.
pub(super) fn accept(
    name: &'static str,
    listener: Socket,
    refusal: &'static [u8],
    serve: impl Fn(Client) -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<JoinHandle<()>> {
    /// How long a client may take over its request.
    const ASKING: Duration = Duration::from_secs(5);
    let serve = Arc::new(serve);
    let thread = move || thread::Builder::new().name(name.into());
    thread().spawn(move || {
        loop {
            let Ok((socket, _)) = listener.accept() else {
                // Out of descriptors, most likely. That passes.
                thread::sleep(Duration::from_millis(100));
                continue;
            };
            if Arc::strong_count(&serve) > MAX_CLIENTS {
                let _ = socket.send_with_flags(refusal, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
                continue;
            }
            let (serve, deadline) = (Arc::clone(&serve), Instant::now() + ASKING);
            // A client that goes away, or for which there is no thread, just sees the socket close.
            let _ = thread().spawn(move || serve(Client { socket, deadline }));
        }
    })
}
