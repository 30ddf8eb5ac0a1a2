//! Serves each client of a listening socket on its own thread. The number of clients and their time
//! are bounded, so that neither many clients nor a stalled one can harm the router.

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

/// A connection with one deadline for all its I/O, so a client gains no time by trickling bytes.
pub(super) struct Client {
    socket: Socket,
    deadline: Instant,
}

impl Client {
    /// Moves the deadline to `span` from now.
    pub fn set_timeout(&mut self, span: Duration) {
        self.deadline = Instant::now() + span;
    }

    pub fn local_address(&self) -> Option<std::net::IpAddr> {
        Some(self.socket.local_addr().ok()?.as_socket()?.ip().to_canonical())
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

/// Starts the thread that accepts connections. A client beyond the limit is sent `refusal`.
pub(super) fn accept(
    name: &'static str,
    listener: Socket,
    refusal: &'static [u8],
    serve: impl Fn(Client) -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<JoinHandle<()>> {
    /// How long a client may take over its request.
    const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
    let serve = Arc::new(serve);
    let thread = move || thread::Builder::new().name(name.into());
    thread().spawn(move || {
        loop {
            let Ok((socket, _)) = listener.accept() else {
                // The likely cause is a shortage of file descriptors, which is temporary.
                thread::sleep(Duration::from_millis(100));
                continue;
            };
            if Arc::strong_count(&serve) > MAX_CLIENTS {
                let _ = socket.send_with_flags(refusal, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
                continue;
            }
            let (serve, deadline) = (Arc::clone(&serve), Instant::now() + REQUEST_TIMEOUT);
            // A client that goes away, or for which there is no thread, just sees the socket close.
            let _ = thread().spawn(move || serve(Client { socket, deadline }));
        }
    })
}
