//! One router's answer to a survey of the domain: its neighbours, its faults and its flows.

use std::io::{Read, Write};
use std::net::IpAddr;

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde::{Deserialize, Serialize};

use super::code::Scope;
use super::facts::Facts;
use super::trace::{Step, step};
use super::{Code, Finding, LinkFigures, MachineState, Question, findings, paths};
use crate::forward::flows::{FlowView, Kind};
use crate::protocol::Router;
use crate::types::Family;
use crate::wire::trace::Answer;

/// The most text that an answer may unpack to.
const MAX_TEXT: u64 = 1 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Neighbor {
    pub step: Step,
    /// Its router id, if it sends pulses.
    pub id: Option<u32>,
    /// In a mesh, the link from it.
    pub link: Option<LinkFigures>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flow {
    pub view: FlowView,
    /// The name of the interface by which it comes.
    pub interface: Option<String>,
    /// The interfaces on which its group has members.
    pub members: Vec<String>,
    pub is_first_hop: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Overview {
    pub id: u32,
    pub name: String,
    pub address: Option<IpAddr>,
    pub neighbors: Vec<Neighbor>,
    pub faults: Vec<Finding>,
    /// Busiest first.
    pub flows: Vec<Flow>,
    /// How many more flows it has than fit the answer.
    pub omitted: usize,
    /// Whether its table has no room for all flows.
    pub is_full: bool,
}

/// A row of `cbtd show flows`. Its field names are a stable interface for users.
#[derive(Serialize, Deserialize)]
pub struct FlowRow {
    pub router: String,
    pub source: IpAddr,
    pub group: IpAddr,
    pub port: Option<u16>,
    pub kind: Kind,
    pub interface: Option<String>,
    pub members: Vec<String>,
    pub packets: u64,
    pub packets_per_second: f64,
    pub bits_per_second: u64,
    pub lost: Option<u64>,
    pub loss_percent: Option<f64>,
    pub jitter_ms: Option<f64>,
    pub dropped: Option<String>,
}

impl Flow {
    pub fn row(&self, router: &str) -> FlowRow {
        let Self { view, interface, members, .. } = self.clone();
        FlowRow {
            router: router.into(),
            source: view.key.source,
            group: view.key.group,
            port: view.key.port,
            kind: view.kind,
            interface,
            members,
            packets: view.packets,
            packets_per_second: view.packets_per_second,
            bits_per_second: view.bits_per_second,
            lost: view.losses.map(|losses| losses.total),
            loss_percent: view.losses.map(|losses| losses.percent(losses.settled)),
            jitter_ms: view.jitter_ms,
            dropped: view.dropped.map(Into::into),
        }
    }
}

impl Overview {
    /// How many flows are offered to another router.
    pub const MAX_SENT: usize = 1000;

    /// Its name, or else its address.
    pub fn label(&self) -> String {
        super::router_label(&self.name, self.address)
    }

    pub fn rows(&self) -> Vec<FlowRow> {
        let label = self.label();
        self.flows.iter().map(|flow| flow.row(&label)).collect()
    }

    /// Deflated JSON. It leaves out the quietest flows, and then neighbours, until it fits an answer.
    pub fn encode(mut self) -> Vec<u8> {
        loop {
            let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
            let _ = encoder.write_all(&serde_json::to_vec(&self).unwrap_or_default());
            let bytes = encoder.finish().unwrap_or_default();
            let (flows, neighbors) = (self.flows.len(), self.neighbors.len());
            if bytes.len() <= Answer::PARTS * Answer::TEXT || flows + neighbors == 0 {
                return bytes;
            } else if flows == 0 {
                self.neighbors.truncate(neighbors * 3 / 4);
            }
            self.flows.truncate(flows * 3 / 4);
            self.omitted += flows - self.flows.len();
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_reader(std::io::BufReader::new(DeflateDecoder::new(bytes).take(MAX_TEXT)))
            .ok()
    }
}

pub fn neighbors<A: Family>(
    router: &Router<A>,
    machine: &MachineState<A>,
    question: &Question,
) -> Vec<Neighbor> {
    let facts = &Facts::open(router, machine, question);
    let figures = |id| {
        let peer = router.link(id)?.spec.settings.peer()?;
        paths::find(machine.mesh.as_ref()?, peer).map(LinkFigures::of)
    };
    let neighbors = router.neighbors().filter_map(|neighbor| {
        let (id, link) = (neighbor.id.map(|id| id.0), figures(neighbor.hop.interface));
        Some(Neighbor { step: step(facts, neighbor.hop)?, id, link })
    });
    neighbors.collect()
}

/// The faults that concern the question's group, or only those of the whole router. A loss further
/// up is left to whoever compares the routers.
pub fn faults<A: Family>(
    router: &Router<A>,
    machine: &MachineState<A>,
    question: &Question,
    is_general: bool,
) -> Vec<Finding> {
    let mut findings = findings(router, machine, question);
    findings.retain(|Finding { code, is_fault, .. }| {
        let is_of_router =
            matches!(code.scope(), Scope::Port | Scope::Link | Scope::Peer | Scope::Intake);
        *is_fault
            && is_of_router == is_general
            && !matches!(code, Code::NoMembers | Code::StreamLoss)
    });
    for finding in
        findings.iter_mut().filter(|finding| !is_general && finding.code != Code::LostBefore)
    {
        finding.cause = format!("{}: {}", question.group, finding.cause);
    }
    findings
}
