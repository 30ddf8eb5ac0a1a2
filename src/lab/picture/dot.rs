//! Draws a lab's tree in Graphviz's DOT language.

use super::{OFF_TREE, ON_TREE, Picture, Shape};

fn escape(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"")
}

pub fn draw(picture: &Picture) -> Vec<String> {
    let mut lines = vec![
        "graph tree {".to_owned(),
        format!("  graph [label=\"{}\", labelloc=t, fontname=Helvetica]", escape(&picture.title)),
        "  node [style=filled, fontname=Helvetica]".to_owned(),
        "  edge [fontname=Helvetica, fontsize=9]".to_owned(),
    ];
    for (index, node) in picture.nodes.iter().enumerate() {
        let (fill, outline) = picture.colours(index);
        let shape = match node.shape {
            Shape::Router => "ellipse",
            Shape::Host => "box",
            Shape::Lan => "hexagon",
        };
        let role =
            if node.role.is_empty() { String::new() } else { format!(r"\n{}", escape(&node.role)) };
        lines.push(format!(
            "  n{index} [label=\"{}{role}\", shape={shape}, fillcolor=\"{fill}\", color=\"{outline}\"]",
            escape(&node.name)
        ));
    }
    for (index, link) in picture.links.iter().enumerate() {
        let [a, b] = &link.ends;
        // Graphviz draws a link's first node above its second.
        let [upper, lower] = if picture.parent_link[a.0] == Some(index) { [b, a] } else { [a, b] };
        let is_parent_link = picture.parent_link[lower.0] == Some(index);
        let style = match picture.is_on_tree(link) {
            true => format!("color=\"{ON_TREE}\", penwidth=3"),
            false => format!("color=\"{OFF_TREE}\", style=dashed"),
        };
        lines.push(format!(
            "  n{} -- n{} [taillabel=\"{}\", headlabel=\"{}\", constraint={is_parent_link}, {style}]",
            upper.0,
            lower.0,
            escape(&upper.1),
            escape(&lower.1)
        ));
    }
    lines.push("}".to_owned());
    lines
}
