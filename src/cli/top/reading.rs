//! Asks a router for its rows, and turns two readings into rates.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::daemon::{Request, Topic, client};
use crate::diagnose::overview::FlowRow;
use crate::types::printable;

/// Stands for the counters that belong to no interface.
const IP_IN_IP: &str = "(IP-in-IP)";

#[derive(Deserialize)]
struct Interface {
    name: String,
    state: String,
    address: Option<IpAddr>,
    dr: Option<IpAddr>,
    address6: Option<IpAddr>,
    dr6: Option<IpAddr>,
}

#[derive(Deserialize)]
struct Counter {
    interface: Option<String>,
    counter: String,
    reason: Option<String>,
    value: u64,
}

#[derive(Deserialize)]
struct Tree {
    group: IpAddr,
    source: Option<IpAddr>,
    state: String,
    parent_interface: Option<String>,
    children: Vec<String>,
}

#[derive(Deserialize)]
struct Traffic {
    group: IpAddr,
    source: Option<IpAddr>,
    forwarded: u64,
    bytes: u64,
}

#[derive(Deserialize)]
struct Dropped {
    interface: Option<String>,
    reason: String,
    sender: IpAddr,
    group: IpAddr,
    ago: u64,
}

/// A snapshot of a router's tables and counters.
pub struct Reading {
    interfaces: Vec<Interface>,
    trees: Vec<Tree>,
    drops: Vec<Dropped>,
    flows: Vec<FlowRow>,
    /// By interface, counter and reason.
    counters: Timed<(String, String, String), u64>,
    /// Packets and bytes, by group and source.
    traffic: Timed<(IpAddr, Option<IpAddr>), [u64; 2]>,
}

struct Timed<K, V> {
    at: Instant,
    values: BTreeMap<K, V>,
}

/// One line of a panel.
pub struct Row {
    pub cells: Vec<String>,
    /// Whether the row is highlighted as a problem.
    pub is_warning: bool,
    /// Busier rows come first.
    rate: f64,
}

/// The rows of each panel.
pub struct Summary {
    pub interfaces: Vec<Row>,
    pub trees: Vec<Row>,
    pub drops: Vec<Row>,
    pub flows: Vec<Row>,
}

impl<K: Ord, V> Timed<K, V> {
    fn new(values: impl IntoIterator<Item = (K, V)>) -> Self {
        Self { at: Instant::now(), values: values.into_iter().collect() }
    }

    /// The increase per second. A counter that fell has restarted with its tree or its router.
    fn rate(&self, earlier: &Self, key: &K, pick: impl Fn(&V) -> u64) -> f64 {
        let [now, before] = [self, earlier].map(|counts| counts.values.get(key).map_or(0, &pick));
        let seconds = (self.at - earlier.at).as_secs_f64().max(0.001);
        now.checked_sub(before).unwrap_or(now) as f64 / seconds
    }
}

/// At most five characters, such as 950, 12.5k or 100M.
fn abbreviate(value: f64) -> String {
    let units = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    match units.into_iter().find(|(size, _)| value >= size * 0.9995) {
        Some((size, unit)) if value / size < 99.95 => format!("{:.1}{unit}", value / size),
        Some((size, unit)) => format!("{:.0}{unit}", value / size),
        None => format!("{value:.0}"),
    }
}

fn row<'a>(cells: impl IntoIterator<Item = &'a str>, is_warning: bool, rate: f64) -> Row {
    Row { cells: cells.into_iter().map(printable).collect(), is_warning, rate }
}

fn busiest_first(rows: impl Iterator<Item = Row>) -> Vec<Row> {
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(b.is_warning.cmp(&a.is_warning)));
    rows
}

fn flow_row(flow: &FlowRow) -> Row {
    let to = flow
        .port
        .map_or(flow.group.to_string(), |port| SocketAddr::new(flow.group, port).to_string());
    let (source, kind) = (flow.source.to_string(), format!("{:?}", flow.kind).to_lowercase());
    let [packets, bits] = [flow.packets_per_second, flow.bits_per_second as f64].map(abbreviate);
    let lost = flow.lost.map_or("-".into(), |lost| abbreviate(lost as f64));
    let is_warning = flow.loss_percent.is_some_and(|percent| percent > 0.0);
    row(
        [&to, &source, &kind, &packets, &bits, &lost].map(String::as_str),
        is_warning,
        flow.packets_per_second,
    )
}

impl Reading {
    pub fn take(socket: &Path) -> Result<Self> {
        fn show<T: DeserializeOwned>(socket: &Path, topic: Topic) -> Result<Vec<T>> {
            client::ask(socket, &Request::Show(topic))
        }
        let counters = show::<Counter>(socket, Topic::Counters)?.into_iter().map(|row| {
            let interface = row.interface.unwrap_or_else(|| IP_IN_IP.into());
            ((interface, row.counter, row.reason.unwrap_or_default()), row.value)
        });
        let counters = Timed::new(counters);
        let traffic = show::<Traffic>(socket, Topic::Traffic)?.into_iter();
        let traffic = traffic.map(|row| ((row.group, row.source), [row.forwarded, row.bytes]));
        Ok(Self {
            counters,
            traffic: Timed::new(traffic),
            interfaces: show(socket, Topic::Interfaces)?,
            trees: show(socket, Topic::Groups)?,
            drops: show(socket, Topic::Drops)?,
            flows: show(socket, Topic::Flows)?,
        })
    }

    pub fn since(&self, earlier: &Self) -> Summary {
        Summary {
            interfaces: self.interface_rows(earlier),
            trees: busiest_first(self.trees.iter().map(|tree| self.tree_row(earlier, tree))),
            drops: self.drop_rows(earlier),
            flows: self.flows.iter().map(flow_row).collect(),
        }
    }

    fn interface_rows(&self, earlier: &Self) -> Vec<Row> {
        let row_for = |name: &str, state: &str, address: &str, is_warning| {
            let rate = |counter: &str| {
                let key = (name.to_owned(), counter.to_owned(), String::new());
                self.counters.rate(&earlier.counters, &key, |value| *value)
            };
            let (received, sent) = (rate("received"), rate("sent"));
            let dropped = (received - rate("forwarded")).max(0.0);
            let [bits_in, bits_out] = ["received_bytes", "sent_bytes"].map(|name| rate(name) * 8.0);
            let figures = [received, bits_in, sent, bits_out, dropped].map(abbreviate);
            let cells =
                [name, state, address].into_iter().chain(figures.iter().map(String::as_str));
            row(cells, is_warning, received + sent)
        };
        let rows = self.interfaces.iter().map(|interface| {
            // An IPv6 address is more useful than the link-local IPv4 address of an unnumbered
            // link.
            let is_unnumbered = |ip: &IpAddr| matches!(ip, IpAddr::V4(ip) if ip.is_link_local());
            let address = interface
                .address
                .filter(|ip| !is_unnumbered(ip))
                .or(interface.address6)
                .or(interface.address)
                .map_or("-".into(), |address| address.to_string());
            let is_dr = interface.dr.is_some() && interface.dr == interface.address
                || interface.dr6.is_some() && interface.dr6 == interface.address6;
            let state = if is_dr { "up, DR" } else { &interface.state };
            row_for(&interface.name, state, &address, interface.state != "up")
        });
        let ipip = Some(row_for(IP_IN_IP, "", "", false)).filter(|row| row.rate > 0.0);
        busiest_first(rows.chain(ipip))
    }

    fn tree_row(&self, earlier: &Self, tree: &Tree) -> Row {
        let key = (tree.group, tree.source);
        let rate = |index: usize| self.traffic.rate(&earlier.traffic, &key, |counts| counts[index]);
        let name = match tree.source {
            Some(source) => format!("{} {source}", tree.group),
            None if tree.group.is_unspecified() => "(wildcard)".to_owned(),
            None => tree.group.to_string(),
        };
        let is_warning = matches!(&*tree.state, "joining" | "no-core" | "no-route" | "pending");
        let parent = tree.parent_interface.as_deref().unwrap_or("-");
        let children = match tree.children.len() {
            0 => "-".to_owned(),
            1..=2 => tree.children.join(","),
            count => format!("{count}: {}", tree.children[..3].join(",")),
        };
        let [packets, bits] = [rate(0), rate(1) * 8.0].map(abbreviate);
        row([name.as_str(), &tree.state, parent, &children, &packets, &bits], is_warning, rate(0))
    }

    fn drop_rows(&self, earlier: &Self) -> Vec<Row> {
        let mut latest = BTreeMap::<_, &Dropped>::new();
        for sample in &self.drops {
            let key = (sample.interface.as_deref().unwrap_or(IP_IN_IP), sample.reason.as_str());
            let kept = latest.entry(key).or_insert(sample);
            if sample.ago < kept.ago {
                *kept = sample;
            }
        }
        let rows = self.counters.values.iter().filter_map(|(key, total)| {
            let (interface, counter, reason) = key;
            let (label, sample) = match counter.as_str() {
                "dropped" => (reason.clone(), latest.get(&(interface.as_str(), reason.as_str()))),
                "unsent" => (format!("unsent: {reason}"), None),
                "control_dropped" | "messages_malformed" | "messages_refused" => {
                    (format!("control: {reason}"), None)
                }
                _ => return None,
            };
            let flow =
                sample.map_or("-".into(), |last| format!("{} > {}", last.sender, last.group));
            let rate = self.counters.rate(&earlier.counters, key, |value| *value);
            let cells =
                [interface.as_str(), &label, &flow, &abbreviate(rate), &abbreviate(*total as f64)];
            Some(row(cells, rate > 0.0, rate))
        });
        busiest_first(rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_never_takes_more_than_five_characters() {
        let figures = [0.0, 999.4, 999.6, 12_540.0, 99_960.0, 999_600.0, 3.2e9].map(abbreviate);
        assert_eq!(figures, ["0", "999", "1.0k", "12.5k", "100k", "1.0M", "3.2G"]);
    }
}
