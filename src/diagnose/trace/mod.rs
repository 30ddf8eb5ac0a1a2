//! `cbtd trace`: asks each router of a group's path what it sees, and names one cause.
//!
//! `report` is one router's answer. `walk` finds the path, and `hops` lists it. `compare` checks
//! the reports against each other, `feeds` and `losses` check their counts, and `verdict` picks the
//! cause. None does any I/O, so the simulator runs them too.

mod compare;
mod feeds;
mod hops;
mod losses;
mod report;
mod verdict;
mod walk;

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(super) use report::step;
pub use report::{Report, Step, report};

use super::{Code, Finding, LinkFigures, Question};

/// How a trace reaches the routers: through the daemon, or through the simulator.
pub trait Network {
    /// Why the first router cannot be asked.
    type Error;

    /// Asks the router at the end of `path`, and returns its report and the round trip, unless it is silent.
    fn ask(
        &mut self,
        path: &[Step],
        question: &Question,
    ) -> Result<Option<(Report, Duration)>, Self::Error>;

    /// Waits while packets are counted.
    fn pause(&mut self);
}

/// What `cbtd trace` has found. Its field names are part of the JSON output.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trace {
    /// From the router that was asked, to the core and on to the sender. Data flows the other way.
    pub hops: Vec<Hop>,
    /// For how many intervals packets were counted.
    pub intervals: u32,
    /// The router that the verdict is about, if it is about one.
    pub router: Option<String>,
    /// The one finding that matters most.
    pub verdict: Finding,
}

/// One router of the path.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Hop {
    /// Its host name, or its address if it is silent.
    pub router: String,
    pub address: Option<IpAddr>,
    /// `None` if it is silent.
    pub rtt_ms: Option<f64>,
    /// In a mesh, the delay of the link from the next hop: half of its round trip.
    pub delay_ms: Option<f64>,
    /// That link's round trip, loss and repairs.
    pub link: Option<LinkFigures>,
    /// Its place on the tree with its interfaces, or why it is silent.
    pub role: String,
    /// The interface with the sender, if it is the sender's router.
    pub sender_on: Option<String>,
    /// The packets in question that came while they were counted. `None` where IP-in-IP only passes through.
    pub packets_in: Option<u64>,
    /// Those of them that went on.
    pub packets_out: Option<u64>,
    /// How many packets of their RTP and MPEG-TS streams it has missed, since it first saw them.
    pub lost: Option<u64>,
    /// What `explain` finds there.
    pub findings: Vec<Finding>,
}

/// Follows a group's path. `None` if the first router does not answer.
///
/// Where other routers serve the first router's links with members, each of those deputies has a
/// path of its own. So has each sending machine of a mesh. The first path with a fault is returned,
/// or else the first that delivers.
pub fn trace<N: Network>(network: &mut N, question: &Question) -> Result<Option<Trace>, N::Error> {
    let Some(first) = walk::start(network, question)? else { return Ok(None) };
    let deputies = 0..first.report.deputies.len();
    let own = (first.report.is_serving || deputies.is_empty()).then_some(None);
    let mut starts = Vec::new();
    for &origin in &first.report.origins {
        starts
            .extend(walk::start(network, &Question { origin: Some(origin), ..question.clone() })?);
    }
    starts.extend(starts.is_empty().then_some(first));
    let mut healthy = Vec::new();
    for deputy in own.into_iter().chain(deputies.map(Some)) {
        for start in &starts {
            let path = walk::walk(network, start.clone(), deputy)?;
            let compare::Verdict { router, culprit, finding } = verdict::judge(&path);
            let lossy = culprit.and_then(|visit| visit.report.streams.first());
            if let Some(flow) =
                lossy.filter(|_| finding.code == Code::StreamLoss && question.source.is_none())
            {
                // The loss lies on the sender's side of the core.
                return trace(
                    network,
                    &Question { source: Some(flow.key.source), ..question.clone() },
                );
            }
            let hops = hops::list(&path, culprit);
            let trace = Trace { hops, intervals: path.pauses, router, verdict: finding };
            if trace.verdict.is_fault {
                return Ok(Some(trace));
            }
            healthy.push(trace);
        }
    }
    healthy.truncate(starts.len());
    Ok(healthy.into_iter().min_by_key(|trace| trace.verdict.code != Code::Delivered))
}
