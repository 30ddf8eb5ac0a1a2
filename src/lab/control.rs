//! The control socket, through which commands reach a running lab.
//!
//! The socket is abstract, so it vanishes with the lab and leaves no file. Such a socket has no
//! permissions, so both ends check that the other is the same user. A request is one line of JSON.
//! The answer is one byte that carries descriptors, and then JSON.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};

use super::topology::Topology;
use crate::sys::process::{receive_descriptors, send_descriptors};

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered with the user, PID and node's namespaces, and the node's environment.
    Enter { node: String },
    /// Answered with log lines.
    Logs { node: Option<String> },
    /// Answered with the topology.
    Topology,
    /// Answered with a pidfd that tells when the lab is gone.
    Down,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Reply {
    #[serde(skip)]
    pub descriptors: Vec<OwnedFd>,
    pub env: BTreeMap<String, String>,
    pub lines: Vec<String>,
    pub topology: Option<Topology>,
}

fn address(lab: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("cbtd-lab/{}/{lab}", geteuid()))
}

/// The names of this user's labs, in order.
pub fn names() -> Result<BTreeSet<String>> {
    let sockets = std::fs::read("/proc/net/unix").context("cannot list the sockets")?;
    let (sockets, prefix) =
        (String::from_utf8_lossy(&sockets), format!(" @cbtd-lab/{}/", geteuid()));
    Ok(sockets.lines().filter_map(|line| Some(line.split_once(&prefix)?.1.to_owned())).collect())
}

fn is_same_user(stream: &UnixStream) -> bool {
    getsockopt(stream, sockopt::PeerCredentials).is_ok_and(|peer| peer.uid() == geteuid().as_raw())
}

/// Binds the lab's socket, which reserves the lab's name in the caller's network namespace.
pub fn listen(lab: &str) -> Result<UnixListener> {
    match address(lab).and_then(|address| UnixListener::bind_addr(&address)) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            bail!("lab {lab} is already running; stop it with `cbtd lab down {lab}`")
        }
        result => result.context("cannot open the lab's socket"),
    }
}

/// Sends a request. A lab that is still starting answers once it is up.
pub fn ask(lab: &str, request: &Request) -> Result<Reply> {
    let Ok(mut stream) = address(lab).and_then(|address| UnixStream::connect_addr(&address)) else {
        bail!("this user has no running lab {lab}; start one with `cbtd lab up FILE`");
    };
    ensure!(is_same_user(&stream), "another user holds the socket of lab {lab}");
    let mut exchange = || {
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        writeln!(stream, "{}", serde_json::to_string(request)?)?;
        let descriptors = receive_descriptors(&stream)?;
        let reply: Result<Reply, String> = serde_json::from_reader(BufReader::new(&stream))?;
        anyhow::Ok(reply.map(|reply| Reply { descriptors, ..reply }))
    };
    exchange().with_context(|| format!("lab {lab} did not answer"))?.map_err(|text| anyhow!(text))
}

/// Reads one request, and sends the reply that `handle` returns.
pub fn answer(mut stream: UnixStream, handle: impl FnOnce(Request) -> Result<Reply>) -> Result<()> {
    ensure!(is_same_user(&stream), "another user");
    stream.set_read_timeout(Some(Duration::from_secs(5)))?;
    stream.set_write_timeout(Some(Duration::from_secs(5)))?;
    let mut line = String::new();
    BufReader::new((&stream).take(4096)).read_line(&mut line)?;
    let reply = handle(serde_json::from_str(&line)?).map_err(|error| format!("{error:#}"));
    send_descriptors(&stream, reply.as_ref().map_or(&[], |reply| &reply.descriptors))?;
    Ok(stream.write_all(&serde_json::to_vec(&reply)?)?)
}
