//! Asks each node of a running lab about a tree: routers through `cbtd show`, and hosts through
//! their kernel's list of memberships.

use std::collections::BTreeSet;
use std::env;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Link, Node, Picture, Shape};
use crate::lab::topology::{self, Kind, Topology};
use crate::sys::joins;
use crate::types::Group;
use crate::types::printable;

#[derive(Deserialize)]
struct GroupRow {
    source: Option<IpAddr>,
    state: String,
    parent_interface: Option<String>,
    parent: Option<IpAddr>,
    children: Vec<String>,
}

/// An interface with its own address, or with a neighbour's.
#[derive(Deserialize)]
struct InterfaceRow {
    #[serde(alias = "interface")]
    name: String,
    address: Option<IpAddr>,
    address6: Option<IpAddr>,
}

impl InterfaceRow {
    /// The address that the router sends from in the group's family.
    fn address_for(&self, group: Group<IpAddr>) -> Option<IpAddr> {
        if group.address().is_ipv6() { self.address6 } else { self.address }
    }
}

/// What a router's `cbtd show` reports.
struct Answer {
    rows: Vec<GroupRow>,
    interfaces: Vec<InterfaceRow>,
    neighbors: Vec<InterfaceRow>,
}

struct Surveyor<'a> {
    topology: &'a Topology,
    group: Group<IpAddr>,
}

/// Draws the tree of `group`, or of its channel from `source`, in the running lab of `topology`.
pub fn survey(
    topology: &Topology,
    group: Group<IpAddr>,
    source: Option<IpAddr>,
) -> Result<Picture> {
    let surveyor = Surveyor { topology, group };
    let answers: Vec<_> = topology.nodes.iter().map(|node| surveyor.ask_router(node)).collect();
    let rows = answers.iter().flatten().flat_map(|answer| &answer.rows);
    let sources: BTreeSet<_> = rows.filter_map(|row| row.source).collect();
    let names = sources.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", ");
    ensure!(
        source.is_some() || sources.len() < 2,
        "{group} has a tree for each of {names}; choose one with --source"
    );
    // A shared tree is the same for every source.
    let source = sources.first().map(|first| source.unwrap_or(*first));
    let row = |node: usize| answers[node].as_ref()?.rows.iter().find(|row| row.source == source);

    let mut nodes = Vec::new();
    for (index, node) in topology.nodes.iter().enumerate() {
        nodes.push(match (node.kind, &answers[index]) {
            (Kind::Bridge, _) => bare_node(node, Shape::Lan),
            (_, Some(_)) => router(node, row(index)),
            _ => surveyor.ask_host(node, source)?,
        });
    }
    let index = |name: &str| topology.nodes.iter().position(|node| node.name == name);
    let mut links: Vec<_> = (topology.links.iter())
        .filter_map(|link| {
            let [a, b] =
                link.ends.each_ref().map(|end| Some((index(&end.node)?, end.interface.clone())));
            Some(Link { ends: [a?, b?] })
        })
        .collect();
    // Tunnels are not in the topology. Their far end is the interface with the parent's address.
    let is_cabled =
        |node: usize, name: &str| topology.peer(&topology.nodes[node].name, name).is_some();
    links.extend((0..nodes.len()).filter_map(|child| {
        let row = row(child)?;
        let near = row.parent_interface.clone().filter(|name| !is_cabled(child, name))?;
        let ends = answers.iter().enumerate().flat_map(|(node, answer)| {
            answer.iter().flat_map(|answer| &answer.interfaces).map(move |end| (node, end))
        });
        let ends = ends.filter(|(node, end)| {
            !is_cabled(*node, &end.name)
                && row.parent.is_some()
                && end.address_for(group) == row.parent
                && nodes[*node].interfaces.contains(&end.name)
        });
        // A hub's tunnels share one address, so pick the tunnel on which the hub hears the child.
        let interfaces = &answers[child].as_ref()?.interfaces;
        let own = interfaces.iter().find(|end| end.name == near)?.address_for(group);
        let (parent, far) = ends.max_by_key(|(node, end)| {
            let mut heard = answers[*node].iter().flat_map(|answer| &answer.neighbors);
            heard.any(|neighbor| neighbor.name == end.name && neighbor.address == own)
        })?;
        Some(Link { ends: [(parent, far.name.clone()), (child, near)] })
    }));
    let from = source.map(|source| format!(" from {source}")).unwrap_or_default();
    Ok(Picture::new(format!("The tree of {group}{from}"), nodes, links))
}

fn bare_node(node: &topology::Node, shape: Shape) -> Node {
    let (role, interfaces) = Default::default();
    Node { name: node.name.clone(), shape, role, is_root: false, interfaces }
}

fn router(node: &topology::Node, row: Option<&GroupRow>) -> Node {
    let mut router = bare_node(node, Shape::Router);
    let Some(row) = row else { return router };
    router.is_root = matches!(&*row.state, "core" | "first-hop");
    if router.is_root || row.state == "on-tree" {
        router.interfaces.extend(row.children.iter().chain(&row.parent_interface).cloned());
    }
    if !matches!(&*row.state, "on-tree" | "standby") {
        router.role.clone_from(&row.state);
    }
    router
}

impl Surveyor<'_> {
    fn output(&self, node: &topology::Node, words: &[&str]) -> Result<String> {
        let mut command =
            Command::new(env::current_exe().context("cannot find this program's own file")?);
        command.args(["lab", "exec", &self.topology.name, &node.name]).args(words);
        let output =
            command.stdin(Stdio::null()).output().context("cannot start `cbtd lab exec`")?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        let stderr = printable(stderr.trim().trim_start_matches("error: "));
        ensure!(output.status.success(), "{stderr}");
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn show<Row: DeserializeOwned>(
        &self,
        node: &topology::Node,
        what: &[&str],
    ) -> Option<Vec<Row>> {
        let words = [&["cbtd", "show", "--json"], what].concat();
        serde_json::from_str(&self.output(node, &words).ok()?).ok()
    }

    /// `None` if no router answers in this node.
    fn ask_router(&self, node: &topology::Node) -> Option<Answer> {
        let rows = self.show(node, &["groups", &self.group.to_string()])?;
        let [interfaces, neighbors] =
            ["interfaces", "neighbors"].map(|topic| self.show(node, &[topic]));
        Some(Answer { rows, interfaces: interfaces?, neighbors: neighbors? })
    }

    fn ask_host(&self, node: &topology::Node, source: Option<IpAddr>) -> Result<Node> {
        let mut host = bare_node(node, Shape::Host);
        let joined =
            joins::devices(&self.output(node, &["cat", joins::file(self.group)])?, self.group);
        host.interfaces.extend(joined);
        if let Some(source) = source {
            // The kernel prints these in hexadecimal: device, group and source.
            let (file, wanted) = joins::filter(self.group, source);
            let filters = self.output(node, &["cat", file])?;
            host.interfaces.retain(|_| filters.contains(&wanted));
            let own =
                self.output(node, &["ip", "-o", "address", "show", "to", &source.to_string()])?;
            if let Some(interface) = own.split_whitespace().nth(1) {
                host.interfaces.insert(interface.to_owned());
                host.role = "source".into();
            }
        }
        if node.cmd.iter().any(|cmd| cmd.starts_with(&["cbtd".into(), "run".into()])) {
            (host.shape, host.role) = (Shape::Router, "no answer".into());
            host.interfaces.clear();
        } else if host.role.is_empty() && !host.interfaces.is_empty() {
            host.role = "member".into();
        }
        Ok(host)
    }
}
