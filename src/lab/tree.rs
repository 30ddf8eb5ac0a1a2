//! The demo's view of a group's tree, assembled from each router's `cbtd show`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::instance::Lab;
use super::topology::Topology;

/// The rows of `cbtd show WHAT` in a node.
pub fn show<Row: DeserializeOwned>(lab: &Lab, node: &str, what: &str) -> Result<Vec<Row>> {
    let json = lab.output(node, &["cbtd", "show", what, "--json"])?;
    serde_json::from_slice(&json).with_context(|| format!("{node}: cannot read `show {what}`"))
}

#[derive(Default, Deserialize)]
struct GroupRow {
    group: String,
    state: String,
    parent_interface: Option<String>,
    children: BTreeSet<String>,
}

#[derive(Deserialize)]
struct MemberRow {
    group: String,
    interface: String,
}

/// What one router reports of the group.
#[derive(Default)]
struct View {
    row: GroupRow,
    member_interfaces: BTreeSet<String>,
}

/// A tree from the core down. A link is in it only if the routers at both ends agree.
#[derive(Debug)]
pub struct Tree {
    /// More than one only if routers disagree on the core.
    roots: Vec<Vertex>,
    off_tree: Vec<String>,
}

#[derive(Debug)]
struct Vertex {
    name: String,
    role: &'static str,
    /// Each child with the interface that leads to it.
    children: Vec<(String, Vertex)>,
}

impl Tree {
    /// Asks each of `routers` about `group`.
    pub fn survey(lab: &Lab, routers: &[&str], group: &str) -> Result<Self> {
        let mut views = BTreeMap::new();
        for &router in routers {
            let groups = show::<GroupRow>(lab, router, "groups")?;
            let members = show::<MemberRow>(lab, router, "members")?;
            let members = members.into_iter().filter(|row| row.group == group);
            let view = View {
                row: groups.into_iter().find(|row| row.group == group).unwrap_or_default(),
                member_interfaces: members.map(|row| row.interface).collect(),
            };
            views.insert(router, view);
        }
        Ok(Self::assemble(&lab.topology, &views))
    }

    fn assemble(topology: &Topology, views: &BTreeMap<&str, View>) -> Self {
        let cores = views.iter().filter(|(_, view)| view.row.state == "core");
        let roots = cores.map(|(name, _)| subtree(topology, views, name, "core")).collect();
        let mut tree = Self { roots, off_tree: Vec::new() };
        let unreached = views.keys().filter(|name| tree.path_to(name).is_none());
        tree.off_tree = unreached.map(|name| (*name).to_owned()).collect();
        tree
    }

    /// The nodes from the core to `name`, if the tree reaches it.
    pub fn path_to(&self, name: &str) -> Option<Vec<&str>> {
        self.roots.iter().find_map(|root| root.path_to(name))
    }
}

/// Builds the subtree below router `name`. A router has one parent interface and a core has none,
/// so the recursion cannot loop.
fn subtree(
    topology: &Topology,
    views: &BTreeMap<&str, View>,
    name: &str,
    role: &'static str,
) -> Vertex {
    let View { row, member_interfaces } = &views[name];
    let children = row.children.union(member_interfaces).filter_map(|interface| {
        let peer = topology.peer(name, interface)?;
        let child = match views.get(peer.node.as_str()) {
            Some(View { row, .. }) => {
                let agrees = row.parent_interface.as_ref() == Some(&peer.interface);
                (agrees && row.state == "on-tree")
                    .then(|| subtree(topology, views, &peer.node, ""))?
            }
            None => Vertex { name: peer.node.clone(), role: "member", children: Vec::new() },
        };
        Some((interface.clone(), child))
    });
    Vertex { name: name.to_owned(), role, children: children.collect() }
}

impl Vertex {
    fn path_to(&self, name: &str) -> Option<Vec<&str>> {
        let mut path = if self.name == name {
            Vec::new()
        } else {
            self.children.iter().find_map(|(_, child)| child.path_to(name))?
        };
        path.insert(0, &self.name);
        Some(path)
    }

    fn draw(&self, f: &mut fmt::Formatter<'_>, indent: &str) -> fmt::Result {
        match self.role {
            "" => writeln!(f, "{}", self.name)?,
            role => writeln!(f, "{} ({role})", self.name)?,
        }
        for (index, (interface, child)) in self.children.iter().enumerate() {
            let (fork, stem) =
                if index + 1 == self.children.len() { ('└', ' ') } else { ('├', '│') };
            write!(f, "{indent}{fork}─{interface}── ")?;
            child.draw(f, &format!("{indent}{stem}{}", " ".repeat(interface.len() + 4)))?;
        }
        Ok(())
    }
}

impl fmt::Display for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.roots.iter().try_for_each(|root| root.draw(f, ""))?;
        if !self.off_tree.is_empty() {
            writeln!(f, "off the tree: {}", self.off_tree.join(", "))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn view(state: &str, parent: Option<&str>, children: &[&str]) -> View {
        let children = children.iter().map(|name| (*name).to_owned()).collect();
        let (state, parent_interface) = (state.to_owned(), parent.map(str::to_owned));
        let row = GroupRow { state, parent_interface, children, ..GroupRow::default() };
        View { row, ..View::default() }
    }

    #[test]
    fn a_link_is_drawn_only_if_both_ends_agree() {
        let topology = Topology::parse(include_str!("../../labs/demo/demo.clab.yml")).unwrap();
        // r4 has moved to r3, but r2 still lists it, and r3 still waits for the core.
        let views = BTreeMap::from([
            ("r1", view("core", None, &["eth1", "eth2", "eth3"])),
            ("r2", view("on-tree", Some("eth2"), &["eth1", "eth3"])),
            ("r3", view("joining", Some("eth2"), &["eth3"])),
            ("r4", view("on-tree", Some("eth3"), &["eth1"])),
        ]);
        let tree = Tree::assemble(&topology, &views);
        let picture = "r1 (core)\n├─eth1── h1 (member)\n└─eth2── r2\n         └─eth1── h2 (member)\n\
                       off the tree: r3, r4\n";
        assert_eq!(tree.to_string(), picture);
        assert_eq!(tree.path_to("h2").unwrap(), ["r1", "r2", "h2"]);
        assert_eq!(tree.path_to("h4"), None);
    }
}
