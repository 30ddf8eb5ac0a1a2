//! Draws a lab's tree as text for the terminal.

use super::{Picture, Shape};

pub fn draw(picture: &Picture) -> Vec<String> {
    let mut lines = vec![picture.title.clone()];
    for root in picture.roots().filter(|node| picture.is_reached[*node]) {
        branch(picture, root, "", "", &mut lines);
    }
    if lines.len() == 1 {
        lines.push("no router is the root of this tree".into());
    }
    let others = (0..picture.nodes.len()).filter(|node| !picture.is_reached[*node]);
    let mut line = String::new();
    for label in others.map(|node| label(picture, node)) {
        if line.is_empty() {
            line = format!("off the tree: {label}");
        } else if line.len() + label.len() < 78 {
            line = format!("{line}, {label}");
        } else {
            lines.push(std::mem::replace(&mut line, format!("{:14}{label}", "")) + ",");
        }
    }
    lines.extend(Some(line).filter(|line| !line.is_empty()));
    lines
}

fn label(picture: &Picture, node: usize) -> String {
    let node = &picture.nodes[node];
    match (node.shape, node.role.as_str()) {
        (Shape::Lan, _) => format!("[{}]", node.name),
        (_, "") => node.name.clone(),
        (_, role) => format!("{} ({role})", node.name),
    }
}

/// `lead` starts the node's own line, and `indent` those below it.
fn branch(picture: &Picture, node: usize, lead: &str, indent: &str, lines: &mut Vec<String>) {
    lines.push(format!("{lead}{}", label(picture, node)));
    let mut children =
        picture.children(node).filter(|(_, child)| picture.is_reached[*child]).peekable();
    while let Some((interface, child)) = children.next() {
        let (fork, stem) = if children.peek().is_some() { ('├', '│') } else { ('└', ' ') };
        let arm = match picture.nodes[node].shape {
            Shape::Lan => "── ".to_owned(),
            _ => format!("─{interface}── "),
        };
        let deeper = format!("{indent}{stem}{}", " ".repeat(arm.chars().count()));
        branch(picture, child, &format!("{indent}{fork}{arm}"), &deeper, lines);
    }
}
