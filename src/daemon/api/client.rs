//! The control socket's protocol, and its client.
//!
//! A client sends one [`Request`] as a line of JSON. The router answers `{"Ok": …}` or
//! `{"Err": "why"}`, and closes the connection.

use std::io::{BufReader, ErrorKind, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::diagnose::trace::Step;
use crate::diagnose::{Question, group};
use crate::types::Group;

/// How long either side waits for the other.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

/// What a client wants.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    /// Returns a topic's rows.
    Show(Topic),
    /// Returns the rows of [`Topic::Cores`] that concern one group.
    CoreOf(#[serde(deserialize_with = "group")] Group<IpAddr>),
    /// Returns an [`Explanation`](crate::diagnose::Explanation).
    Explain(Question),
    /// Returns the [`Report`](crate::diagnose::trace::Report) of the router at the end of this path
    /// with the round-trip time, or null.
    Hop(Vec<Step>, Question),
    /// Returns the [`Overview`](crate::diagnose::overview::Overview) of the router at the end of
    /// this path, with the flows of one group or of all, or null.
    Survey(Vec<Step>, Option<IpAddr>),
    /// Returns the round-trip time to that router, or null.
    Echo(Vec<Step>),
    /// Reloads the configuration, and returns the outcome as a string.
    Reload,
    /// Returns null if the router works. If not, the error says why.
    Health,
}

/// What `cbtd show` can show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Topic {
    /// Each tree, and this router's place on it
    Groups,
    /// What the hosts on each interface have joined
    Members,
    /// Each interface, with its DR and querier
    Interfaces,
    /// The CBT routers that were heard lately
    Neighbors,
    /// The bootstrap router and the cores
    Cores,
    /// Packets on each interface, and drops by reason
    Counters,
    /// Packets of each tree that has had any
    Traffic,
    /// Each sender, group and port, with its rates and the loss in RTP and MPEG-TS
    Flows,
    /// The senders of packets that were dropped in the last minute
    Drops,
    /// The MSNIP senders, and the cores that say which groups have members
    Msnip,
    /// This router as a border, and what it has joined outside
    Border,
    /// The routers of the mesh, and the peers that do not answer
    Peers,
    /// The way by which each sending machine's packets come through the mesh
    Paths,
    /// The types of service that were announced lately on each link that relays them
    Services,
}

/// Sends a request to the router at `socket`, and returns the answer.
pub fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<T> {
    let mut stream = UnixStream::connect(socket).map_err(|error| {
        let cure = match error.kind() {
            ErrorKind::PermissionDenied => "run this as the router's user, or in its group",
            _ => "start `cbtd run`, or name its socket with --socket",
        };
        anyhow!("cannot reach a router at {}: {error}; {cure}", socket.display())
    })?;
    let mut exchange = || -> Result<Result<T, String>> {
        stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        // A router that refuses the client closes at once, but its reason can still be read.
        let _ = stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes());
        let mut reader = serde_json::Deserializer::from_reader(BufReader::new(&stream));
        Ok(Result::deserialize(&mut reader)?)
    };
    let answer = exchange().with_context(|| format!("no answer from {}", socket.display()))?;
    answer.map_err(|error| anyhow!(error))
}
