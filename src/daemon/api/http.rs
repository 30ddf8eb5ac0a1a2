//! A server for pages that are only read, with one request for each connection.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use socket2::Socket;

use super::clients::{self, Client};

const MAX_REQUEST: u64 = 16 << 10;
/// How long a client may take to read.
const TIMEOUT: Duration = Duration::from_secs(5);
/// A page may load only what this server has, and runs no script that its text holds.
const POLICY: &str = "Content-Security-Policy: default-src 'self'; frame-ancestors 'none'\r\n\
    X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\n";

pub const OK: &str = "200 OK";
pub const NOT_FOUND: &str = "404 Not Found";
pub const UNAVAILABLE: &str = "503 Service Unavailable";

pub struct Request {
    method: String,
    /// Without its query.
    pub path: String,
    /// The `Host` header.
    pub host: Option<String>,
    /// The address that the client has called.
    pub local: Option<IpAddr>,
}

pub struct Response {
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: Arc<str>,
}

impl Response {
    pub fn text(status: &'static str, text: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{text}\n").into() }
    }
}

fn read_request(client: &mut Client) -> Option<Request> {
    let local = client.local_address();
    let (mut reader, mut head) = (BufReader::new(client.take(MAX_REQUEST)), Vec::new());
    while reader.read_until(b'\n', &mut head).ok()? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&head).ok()?.is_complete() {
            let host =
                request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"));
            let host = host.map(|header| String::from_utf8_lossy(header.value).into_owned());
            let path = request.path?.split('?').next()?.to_owned();
            return Some(Request { method: request.method?.to_owned(), path, host, local });
        }
    }
    None
}

/// Starts the thread that answers GET and HEAD with `page`.
pub fn serve(
    name: &'static str,
    listener: Socket,
    page: impl Fn(&Request) -> Response + Send + Sync + 'static,
) -> io::Result<JoinHandle<()>> {
    let refusal = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n";
    clients::accept(name, listener, refusal, move |mut client| {
        let request = read_request(&mut client);
        let Response { status, content_type, body } = match &request {
            Some(request) if matches!(&*request.method, "GET" | "HEAD") => page(request),
            Some(_) => Response::text("405 Method Not Allowed", "only GET and HEAD"),
            None => Response::text("400 Bad Request", "not HTTP"),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             {POLICY}Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
            body.len()
        );
        let body = if request.is_some_and(|request| request.method == "HEAD") { "" } else { &body };
        client.set_timeout(TIMEOUT);
        client.write_all([&head, body].concat().as_bytes())
    })
}
