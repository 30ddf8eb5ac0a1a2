//! `cbtd lab tree`: a group's live tree, drawn over the whole topology.
//!
//! A link is on the tree only if the nodes at both ends say so.

mod dot;
mod survey;
mod svg;
mod text;

use std::collections::{BTreeSet, VecDeque};

pub use survey::survey;

/// How a picture is printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// For the terminal
    Text,
    /// For a browser
    Svg,
    /// For Graphviz
    Dot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Shape {
    Router,
    Host,
    Lan,
}

/// A node, and what it reports of the tree.
#[derive(Clone, Debug)]
struct Node {
    name: String,
    shape: Shape,
    /// Such as core, member or joining. Empty if there is nothing to say.
    role: String,
    is_root: bool,
    /// The node's interfaces that are on the tree. A LAN reports none, and agrees with any link.
    interfaces: BTreeSet<String>,
}

/// A link of the topology, or a tunnel.
#[derive(Clone, Debug)]
struct Link {
    /// Each end is a node's index and its interface.
    ends: [(usize, String); 2],
}

/// A topology with a tree on it.
#[derive(Clone, Debug)]
pub struct Picture {
    title: String,
    nodes: Vec<Node>,
    links: Vec<Link>,
    /// Whether the tree reaches each node.
    is_reached: Vec<bool>,
    /// Each node's link to its parent in the layout, which spans the nodes off the tree too.
    parent_link: Vec<Option<usize>>,
}

impl Link {
    /// The end at `node` and the other one, if the link touches it.
    fn from(&self, node: usize) -> Option<[&(usize, String); 2]> {
        let [a, b] = &self.ends;
        [[a, b], [b, a]].into_iter().find(|[near, _]| near.0 == node)
    }
}

impl Picture {
    fn new(title: String, nodes: Vec<Node>, links: Vec<Link>) -> Self {
        let (count, indexes) = (nodes.len(), 0..nodes.len());
        let (is_reached, parent_link) = (vec![false; count], vec![None; count]);
        let mut picture = Self { title, nodes, links, is_reached, parent_link };
        let mut is_placed: Vec<_> = picture.nodes.iter().map(|node| node.is_root).collect();
        picture.attach_nodes(&mut is_placed, |picture, node, link| {
            picture.nodes[node].shape != Shape::Host && picture.is_agreed(link)
        });
        // A LAN that leads to no node on the tree is not on it either.
        while let Some(lan) = indexes.clone().find(|&node| {
            let is_lan = picture.nodes[node].shape == Shape::Lan;
            is_lan && is_placed[node] && picture.children(node).next().is_none()
        }) {
            (is_placed[lan], picture.parent_link[lan]) = (false, None);
        }
        picture.is_reached.clone_from(&is_placed);
        loop {
            picture.attach_nodes(&mut is_placed, |_, _, _| true);
            let rest = indexes.clone().filter(|node| !is_placed[*node]);
            match rest.min_by_key(|node| picture.nodes[*node].shape != Shape::Router) {
                Some(node) => is_placed[node] = true,
                None => return picture,
            }
        }
    }

    /// Gives parents to the nodes that links which `may_use` connect to placed ones, breadth first.
    fn attach_nodes(&mut self, is_placed: &mut [bool], may_use: fn(&Self, usize, &Link) -> bool) {
        let mut queue: VecDeque<_> =
            (0..self.nodes.len()).filter(|node| is_placed[*node]).collect();
        while let Some(node) = queue.pop_front() {
            for (index, link) in self.links.iter().enumerate() {
                if let Some([_, &(far, _)]) = link.from(node)
                    && !is_placed[far]
                    && may_use(self, node, link)
                {
                    (is_placed[far], self.parent_link[far]) = (true, Some(index));
                    queue.push_back(far);
                }
            }
        }
    }

    fn is_agreed(&self, link: &Link) -> bool {
        link.ends.iter().all(|(node, interface)| {
            let node = &self.nodes[*node];
            node.shape == Shape::Lan || node.interfaces.contains(interface)
        })
    }

    fn is_on_tree(&self, link: &Link) -> bool {
        self.is_agreed(link) && link.ends.iter().all(|(node, _)| self.is_reached[*node])
    }

    /// The children of `node` in the layout, each with the interface of `node` that leads to it.
    fn children(&self, node: usize) -> impl Iterator<Item = (&str, usize)> {
        self.links.iter().enumerate().filter_map(move |(index, link)| {
            let [(_, interface), (far, _)] = link.from(node)?;
            (self.parent_link[*far] == Some(index)).then_some((interface.as_str(), *far))
        })
    }

    /// The nodes that have no parent in the layout.
    fn roots(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|node| self.parent_link[*node].is_none())
    }

    /// The picture, ending in a line break.
    pub fn draw(&self, format: Format) -> String {
        let lines = match format {
            Format::Text => text::draw(self),
            Format::Svg => svg::draw(self),
            Format::Dot => dot::draw(self),
        };
        lines.iter().map(|line| crate::types::printable(line) + "\n").collect()
    }

    /// A node's fill and outline.
    fn colours(&self, node: usize) -> (&'static str, &'static str) {
        match &self.nodes[node] {
            Node { is_root: true, .. } => ("#ffe8b3", "#b36b00"),
            Node { shape: Shape::Host, .. } if self.is_reached[node] => ("#d5f2dc", "#1a7f37"),
            _ if self.is_reached[node] => ("#dbeafe", ON_TREE),
            Node { role, .. } if !role.is_empty() => ("#ffe0e0", "#c62828"),
            _ => ("#f6f8fa", OFF_TREE),
        }
    }
}

const ON_TREE: &str = "#1d5fd1";
const OFF_TREE: &str = "#8c959f";

#[cfg(test)]
mod tests {
    use super::*;

    /// r2 is r1's child over a LAN. r3 is still joining, though r2 counts it as a child.
    fn picture(name: &str) -> Picture {
        let node = |name: &str, shape, role: &str, interfaces: &[&str]| Node {
            name: name.into(),
            shape,
            role: role.into(),
            is_root: role == "core",
            interfaces: interfaces.iter().map(|name| (*name).to_owned()).collect(),
        };
        let nodes = vec![
            node("r1", Shape::Router, "core", &["a", "b"]),
            node("lan", Shape::Lan, "", &[]),
            node("r2", Shape::Router, "", &["a", "b", "c"]),
            node("r3", Shape::Router, "joining", &[]),
            node(name, Shape::Host, "member", &["a"]),
            node("h2", Shape::Host, "", &[]),
            node("empty", Shape::Lan, "", &[]),
        ];
        let links = [(0, "a", 1), (2, "a", 1), (2, "b", 3), (2, "c", 4), (5, "a", 1), (0, "b", 6)];
        let link =
            |(a, name, b): (usize, &str, usize)| Link { ends: [(a, name.into()), (b, "a".into())] };
        Picture::new("239.1.1.1".into(), nodes, links.map(link).into())
    }

    #[test]
    fn a_link_is_on_the_tree_only_if_both_ends_agree() {
        let expected = "239.1.1.1\nr1 (core)\n└─a── [lan]\n      └── r2\n          └─c── h1 (member)\n\
                        off the tree: r3 (joining), h2, [empty]\n";
        assert_eq!(picture("h1").draw(Format::Text), expected);
        assert_eq!(picture("h1").draw(Format::Dot).matches("style=dashed").count(), 3);
    }

    #[test]
    fn a_name_stays_text() {
        let picture = picture("<a>&\"\\\x1b");
        assert!(picture.draw(Format::Svg).contains(r">&lt;a&gt;&amp;&quot;\\u{1b}<"));
        assert!(picture.draw(Format::Dot).contains(r#""<a>&\"\\\u{1b}\nmember""#));
        assert!(!picture.draw(Format::Text).contains('\x1b'));
    }
}
