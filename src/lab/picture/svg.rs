//! Draws a lab's tree as SVG: the root on top, each leaf in a column of its own, and each other
//! node above the middle of its children.

use super::{OFF_TREE, ON_TREE, Picture, Shape};

const ROW_HEIGHT: f64 = 104.0;
const NODE_HEIGHT: f64 = 40.0;
/// A generous width for one character of a name.
const LETTER_WIDTH: f64 = 8.5;
const TOP_MARGIN: f64 = 76.0;

type Point = (f64, f64);

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn text((x, y): Point, size: u8, extra: &str, words: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{y:.0}" font-size="{size}" {extra}>{}</text>"#, escape(words))
}

fn width_of(picture: &Picture, node: usize) -> f64 {
    let node = &picture.nodes[node];
    (node.name.chars().count().max(node.role.len()) as f64 * LETTER_WIDTH + 20.0).max(72.0)
}

/// Places `node` and its descendants in columns, from `next` on. Returns the node's column.
fn place(picture: &Picture, node: usize, row: f64, next: &mut f64, places: &mut [Point]) -> f64 {
    let children =
        picture.children(node).map(|(_, child)| place(picture, child, row + 1.0, next, places));
    let column = match children.collect::<Vec<_>>()[..] {
        [] => std::mem::replace(next, *next + 1.0),
        [only] => only,
        [first, .., last] => f64::midpoint(first, last),
    };
    places[node] = (column, row);
    column
}

pub fn draw(picture: &Picture) -> Vec<String> {
    let nodes = 0..picture.nodes.len();
    let (mut places, mut columns) = (vec![(0.0, 0.0); nodes.len()], 0.0);
    for top in picture.roots() {
        place(picture, top, 0.0, &mut columns, &mut places);
    }
    let column = nodes.clone().map(|node| width_of(picture, node)).fold(0.0, f64::max) + 64.0;
    let width = (columns * column + 40.0).max(picture.title.len() as f64 * 11.0).max(320.0);
    let left = (width - (columns - 1.0) * column) / 2.0;
    let places: Vec<_> =
        places.iter().map(|(x, y)| (left + x * column, TOP_MARGIN + y * ROW_HEIGHT)).collect();
    let height = places.iter().map(|(_, y)| *y).fold(0.0, f64::max) + 84.0;

    let mut lines = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0}" height="{height:.0}" viewBox="0 0 {width:.0} {height:.0}" font-family="sans-serif" text-anchor="middle" fill="#1f2328">"##
        ),
        r#"<rect width="100%" height="100%" rx="8" fill="white"/>"#.to_owned(),
        text((width / 2.0, 30.0), 16, r#"font-weight="bold""#, &picture.title),
    ];
    let (mut labels, mut taken) = (Vec::new(), Vec::new());
    for (index, link) in picture.links.iter().enumerate() {
        let [a, b] = link.ends.each_ref().map(|(node, _)| places[*node]);
        let is_parent_link =
            link.ends.iter().any(|(node, _)| picture.parent_link[*node] == Some(index));
        // A link outside the layout's tree curves, so as to avoid the nodes between its ends.
        let sag = if is_parent_link { 0.0 } else { ROW_HEIGHT * 0.6 };
        let sway = if a.0 == b.0 { sag } else { 0.0 };
        let bend = (f64::midpoint(a.0, b.0) + sway, f64::midpoint(a.1, b.1) + sag - sway);
        lines.push(stroke([a, bend, b], picture.is_on_tree(link)));
        for ((node, interface), (near, far)) in link.ends.iter().zip([(a, b), (b, a)]) {
            if picture.nodes[*node].shape == Shape::Router {
                let (x, y) = label_position(near, bend, far, width_of(picture, *node), &taken);
                taken.push((x, y));
                let half = interface.chars().count() as f64 * 3.0 + 2.0;
                let (left, top, width) = (x - half, y - 6.0, half * 2.0);
                labels.push(format!(
                    r#"<rect x="{left:.0}" y="{top:.0}" width="{width:.0}" height="12" rx="3" fill="white"/>"#
                ));
                labels.push(text((x, y + 3.0), 10, r##"fill="#57606a""##, interface));
            }
        }
    }
    lines.extend(labels);
    lines.extend(nodes.flat_map(|node| draw_node(picture, node, places[node])));
    for (x, is_on_tree, meaning) in [(-130.0, true, "on the tree"), (10.0, false, "off the tree")] {
        let (x, y) = (width / 2.0 + x, height - 20.0);
        lines.push(stroke([(x, y), (x + 15.0, y), (x + 30.0, y)], is_on_tree));
        lines.push(text((x + 38.0, y + 4.0), 12, r#"text-anchor="start""#, meaning));
    }
    lines.push("</svg>".to_owned());
    lines
}

fn stroke([a, bend, b]: [Point; 3], is_on_tree: bool) -> String {
    let style = match is_on_tree {
        true => format!(r#"stroke="{ON_TREE}" stroke-width="3""#),
        false => format!(r#"stroke="{OFF_TREE}" stroke-width="1.5" stroke-dasharray="5 4""#),
    };
    let [a, bend, b] = [a, bend, b].map(|(x, y)| format!("{x:.0} {y:.0}"));
    format!(r#"<path d="M{a} Q{bend} {b}" fill="none" {style}/>"#)
}

/// The first point of a curve that is well clear of the node at `near`, and of other labels.
fn label_position(near: Point, bend: Point, far: Point, width: f64, labels: &[Point]) -> Point {
    let mut points = (1..=50).map(|step| {
        let t = f64::from(step) / 100.0;
        let mix =
            |a: f64, b: f64, c: f64| (1.0 - t).powi(2) * a + 2.0 * t * (1.0 - t) * b + t * t * c;
        (mix(near.0, bend.0, far.0), mix(near.1, bend.1, far.1))
    });
    let is_clear = |(x, y): &Point| {
        (x - near.0).abs() > width / 2.0 + 26.0 || (y - near.1).abs() > NODE_HEIGHT / 2.0 + 14.0
    };
    let is_free =
        |(x, y): &Point| labels.iter().all(|(a, b)| (x - a).abs() > 30.0 || (y - b).abs() > 12.0);
    points.find(|point| is_clear(point) && is_free(point)).unwrap_or(bend)
}

fn draw_node(picture: &Picture, index: usize, (x, y): Point) -> Vec<String> {
    let (node, width) = (&picture.nodes[index], width_of(picture, index));
    let (fill, outline) = picture.colours(index);
    let (height, corner) = match node.shape {
        Shape::Router => (NODE_HEIGHT, NODE_HEIGHT / 2.0),
        Shape::Host => (NODE_HEIGHT, 3.0),
        Shape::Lan => (22.0, 0.0),
    };
    let (left, top) = (x - width / 2.0, y - height / 2.0);
    let mut parts = vec![format!(
        r#"<rect x="{left:.0}" y="{top:.0}" width="{width:.0}" height="{height}" rx="{corner}" fill="{fill}" stroke="{outline}" stroke-width="1.5"/>"#
    )];
    let has_role = !node.role.is_empty();
    let baseline = if has_role { y - 2.0 } else { y + 5.0 };
    parts.push(text((x, baseline), 14, r#"font-weight="bold""#, &node.name));
    parts.extend(has_role.then(|| text((x, y + 12.0), 11, "", &node.role)));
    parts
}
