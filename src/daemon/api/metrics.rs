//! The Prometheus metrics. The number of series follows the interfaces and `metrics.flows` alone,
//! whatever the network does.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::NoLabelSet;
use prometheus_client::encoding::{DescriptorEncoder, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::show::{CounterRow, state_of};
use super::{peers, process};
use crate::daemon::state::Daemon;
use crate::diagnose::Condition;
use crate::forward::LinkHealth;
use crate::forward::flows::{FlowKey, FlowView};
use crate::protocol::Router;
use crate::protocol::mesh::PeerView;
use crate::protocol::view::FlowState;
use crate::types::{Family, IfId, Time};

type Labels = Vec<(&'static str, String)>;

/// Each metric's name, without `cbtd_` and `_total`, and its help.
const COUNTERS: &[(&str, &str)] = &[
    ("received", "Data packets that arrived"),
    ("received_bytes", "Bytes of the data packets that arrived"),
    ("forwarded", "Data packets that arrived and were passed on"),
    ("forwarded_bytes", "Bytes of the data packets that arrived and were passed on"),
    ("dropped", "Data packets that arrived and went nowhere"),
    ("sent", "Copies that left"),
    ("sent_bytes", "Bytes of the copies that left"),
    ("sent_frames", "Frames that carried the copies"),
    ("unsent", "Copies that should have left"),
    ("control_received", "IGMP and CBT packets that arrived"),
    ("control_sent", "IGMP and CBT packets that left"),
    ("control_dropped", "IGMP and CBT packets that were lost here"),
    ("messages_received", "Valid control messages that arrived"),
    ("messages_sent", "Control messages that left"),
    ("messages_malformed", "Control packets that were no valid message"),
    ("messages_refused", "Control messages that were not acted on"),
    ("link_received", "Datagrams from a peer of the mesh that came at the first try"),
    ("link_repaired", "Datagrams from a peer of the mesh that were lost, and came by a repair"),
    ("link_unrepaired", "Datagrams from a peer of the mesh that never came"),
    ("flow_packets", "Packets of one of the busiest flows"),
    ("flow_bytes", "Bytes of one of the busiest flows"),
    ("reloads", "Reloads of the configuration"),
];
const GAUGES: &[(&str, &str)] = &[
    ("build_info", "The version of cbtd"),
    ("uptime_seconds", "The time since the router started"),
    ("trees", "Trees that this router has a part in"),
    ("flows_are_omitted", "Whether the table of flows was full in the last minute"),
    ("flow_lost_packets", "Packets that are missing from a stream of RTP or MPEG-TS"),
    ("memberships", "Pairs of an interface and a group with members there"),
    ("neighbors", "CBT routers that were heard lately"),
    ("peers", "Routers of the mesh, and peers that do not answer"),
    ("border_is_designated", "Whether this border passes the groups' traffic"),
    ("border_neighbors", "PIM or DVMRP routers on the upstream"),
    ("border_joined", "Groups and channels that the domain wants from the outside"),
    ("border_rps", "Pairs of a range of groups and a PIM rendezvous point"),
    ("border_routes", "Routes that DVMRP has learned"),
    ("border_flows", "Pairs of a sender and a group at the border"),
    ("interface_up", "Whether the interface works"),
    ("interface_is_dr", "Whether this router is the link's designated router"),
    ("interface_is_ipv6_dr", "Whether this router is the link's designated router for IPv6"),
];
/// Gauges whose readings are in millionths.
const FRACTIONS: &[(&str, &str)] = &[
    ("flow_jitter_seconds", "The interarrival jitter of an RTP stream"),
    ("link_round_trip_seconds", "The last round trip to a peer of the mesh"),
    (
        "link_loss_ratio",
        "The share of a peer's recent datagrams that did not come at the first try",
    ),
];
const STATES: [&str; 6] = ["core", "first-hop", "on-tree", "joining", "no-route", "no-core"];

/// A snapshot of every metric's series.
#[derive(Debug, Default)]
pub(super) struct Readings(BTreeMap<&'static str, BTreeMap<Labels, u64>>);

impl Readings {
    fn add(&mut self, name: &'static str, labels: &[(&'static str, &str)], value: u64) {
        let labels = labels.iter().map(|(key, value)| (*key, (*value).to_owned())).collect();
        *self.0.entry(name).or_default().entry(labels).or_default() += value;
    }

    fn add_borders<A: Family>(&mut self, router: &Router<A>) {
        for (border, entry) in router.borders().zip(&router.config().border) {
            let labels = [("interface", &*entry.upstream), ("family", A::either("ipv4", "ipv6"))];
            let sizes = [
                ("border_is_designated", border.is_designated.into()),
                ("border_neighbors", border.neighbors.len()),
                ("border_joined", border.joined.len()),
                ("border_rps", border.rps.named.configured().len() + border.rps.learned().count()),
                ("border_routes", border.routes.len()),
            ];
            sizes.into_iter().for_each(|(name, size)| self.add(name, &labels, size as u64));
            for state in FlowState::ALL {
                let count = border.flows.iter().filter(|(_, other)| other == state).count();
                let labels = [labels[0], labels[1], ("state", state.name())];
                self.add("border_flows", &labels, count as u64);
            }
        }
    }

    fn add_link(&mut self, interface: &str, peer: &PeerView) {
        let Some(LinkHealth { stats, .. }) = peer.health else { return };
        let round_trip = peer.last_round_trip.map(|time| time.as_micros() as u64);
        let readings = [
            ("link_received", stats.received),
            ("link_repaired", stats.repaired),
            ("link_unrepaired", stats.unrepaired),
            ("link_loss_ratio", (stats.loss * 1e6) as u64),
        ];
        for (name, value) in
            readings.into_iter().chain(round_trip.map(|time| ("link_round_trip_seconds", time)))
        {
            self.add(name, &[("interface", interface)], value);
        }
    }

    fn add_flow(&mut self, flow: &FlowView) {
        let FlowKey { source, group, port } = flow.key;
        let [source, group, port] = [
            source.to_string(),
            group.to_string(),
            port.map_or(String::new(), |port| port.to_string()),
        ];
        let readings = [
            ("flow_packets", Some(flow.packets)),
            ("flow_bytes", Some(flow.bytes)),
            ("flow_lost_packets", flow.losses.map(|losses| losses.total)),
            ("flow_jitter_seconds", flow.jitter_ms.map(|jitter| (jitter * 1e3) as u64)),
        ];
        for (name, value) in readings.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            self.add(name, &[("source", &source), ("group", &group), ("port", &port)], value);
        }
    }

    /// The text that Prometheus reads.
    pub fn encode(self) -> String {
        let mut root = Registry::default();
        process::register(&mut root);
        root.sub_registry_with_prefix("cbtd").register_collector(Box::new(self));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &root).expect("a string takes any text");
        text
    }
}

impl Collector for Readings {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (name, series) in &self.0 {
            let help_in = |table: &[(&str, &'static str)]| {
                table.iter().find(|(other, _)| other == name).map(|(_, help)| *help)
            };
            let (gauge, fraction) = (help_in(GAUGES), help_in(FRACTIONS));
            let (kind, help) = match gauge.or(fraction) {
                Some(help) => (MetricType::Gauge, help),
                None => {
                    (MetricType::Counter, help_in(COUNTERS).unwrap_or("As in `cbtd show counters`"))
                }
            };
            let help = format!("{help}.");
            let mut family = encoder.encode_descriptor(name, &help, None, kind)?;
            for (labels, value) in series {
                let mut metric = family.encode_family(labels)?;
                match kind {
                    _ if fraction.is_some() => metric.encode_gauge(&(*value as f64 / 1e6))?,
                    MetricType::Gauge => metric.encode_gauge(&value.cast_signed())?,
                    _ => metric.encode_counter::<NoLabelSet, _, u64>(value, None)?,
                }
            }
        }
        Ok(())
    }
}

impl Daemon {
    pub(super) fn readings(&self) -> Readings {
        let mut metrics = Readings::default();
        for CounterRow { interface, counter, reason, value } in self.counter_rows() {
            let is_by_type = matches!(counter, "messages_received" | "messages_sent");
            let detail = reason.map(|reason| (if is_by_type { "type" } else { "reason" }, reason));
            let label = ("interface", interface.as_deref().unwrap_or_default());
            metrics.add(counter, &[label].into_iter().chain(detail).collect::<Vec<_>>(), value);
        }
        let mesh = self.mesh.iter().flat_map(|mesh| mesh.view(self.now()).routers);
        let mesh = BTreeMap::from_iter(mesh.map(|peer| (peer.id, peer)));
        for (id, interface) in self.interfaces.all() {
            let labels = [("interface", &*interface.name)];
            if let Some(peer) = interface.settings.peer().and_then(|id| mesh.get(&id)) {
                metrics.add_link(&interface.name, peer);
            }
            metrics.add("interface_up", &labels, (interface.condition == Condition::Up).into());
            metrics.add("interface_is_dr", &labels, is_dr(self.wiring.v4(), *id).into());
            if let Some(router) = self.wiring.v6() {
                metrics.add("interface_is_ipv6_dr", &labels, is_dr(router, *id).into());
            }
        }
        metrics.add_borders(self.wiring.v4());
        self.wiring.v6().into_iter().for_each(|router| metrics.add_borders(router));
        let mut trees = BTreeMap::from(STATES.map(|state| (state, 0)));
        let (memberships, neighbors) = count(self.wiring.v4(), &mut trees);
        let ipv6 = self.wiring.v6().map_or((0, 0), |router| count(router, &mut trees));
        for (state, count) in trees {
            metrics.add("trees", &[("state", state)], count);
        }
        let peers = self.peer_rows();
        for state in peers::STATES.into_iter().filter(|_| self.mesh.is_some()) {
            let count = peers.iter().filter(|peer| peer.state == state).count();
            metrics.add("peers", &[("state", state)], count as u64);
        }
        let (dataplane, section) = (&self.wiring.dataplane, self.wiring.config().metrics.as_ref());
        if let Some(count @ 1..) = section.map(|section| section.flows) {
            dataplane.flows(None).iter().take(count).for_each(|flow| metrics.add_flow(flow));
        }
        metrics.add("flows_are_omitted", &[], dataplane.omits_flows().into());
        metrics.add("memberships", &[], memberships + ipv6.0);
        metrics.add("neighbors", &[], neighbors + ipv6.1);
        metrics.add("reloads", &[("outcome", "applied")], self.reloads.applied);
        metrics.add("reloads", &[("outcome", "refused")], self.reloads.refused);
        metrics.add("uptime_seconds", &[], (self.now() - Time::ZERO).as_secs());
        metrics.add("build_info", &[("version", env!("CARGO_PKG_VERSION"))], 1);
        metrics
    }
}

fn is_dr<A: Family>(router: &Router<A>, id: IfId) -> bool {
    router.link(id).is_some_and(|link| link.dr == Some(link.address))
}

/// Adds the router's trees to their states, and returns its memberships and neighbours.
fn count<A: Family>(router: &Router<A>, trees: &mut BTreeMap<&'static str, u64>) -> (u64, u64) {
    for state in router.trees().filter_map(|tree| state_of(&tree)) {
        *trees.entry(state).or_default() += 1;
    }
    (router.members().count() as u64, router.neighbors().count() as u64)
}
