//! `cbtd status`: the tables of `show`, summed up on one screen.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use super::paragraph::paragraph;
use super::table::{Row, field};
use crate::daemon::{Request, Topic, client};
use crate::diagnose;
use crate::forward::DropReason;

/// A longer list ends in "and N more".
const MAX_LISTED: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: super::Socket,
}

fn list(items: impl IntoIterator<Item = String>, separator: &str) -> String {
    let mut items = Vec::from_iter(items);
    let more = items.drain(items.len().min(MAX_LISTED)..).count();
    items.extend((more > 0).then(|| format!("and {more} more")));
    if items.is_empty() { "none".into() } else { items.join(separator) }
}

/// Applies `item` to each row, and groups the results by the column `key`.
fn group_by(
    rows: &[Row],
    key: &str,
    item: impl Fn(&Row) -> String,
) -> BTreeMap<String, Vec<String>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for row in rows {
        groups.entry(field(row, key)).or_default().push(item(row));
    }
    groups
}

/// Such as "up: eth1, eth2; down: eth3".
fn named(rows: &[Row], key: &str, item: impl Fn(&Row) -> String) -> String {
    let parts = group_by(rows, key, item).into_iter().map(|(value, mut items)| {
        items.dedup();
        format!("{value}: {}", list(items, ", "))
    });
    list(parts, "; ")
}

/// Such as "2 on-tree, 1 joining".
fn counted(rows: &[Row], key: &str) -> String {
    let parts = group_by(rows, key, |_| String::new()).into_iter();
    list(parts.map(|(value, items)| format!("{} {value}", items.len())), ", ")
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let show = |topic| client::ask::<Vec<Row>>(&args.socket.path, &Request::Show(topic));
    let column = |key| move |row: &Row| field(row, key);
    let (peers, border, mut drops) =
        (show(Topic::Peers)?, show(Topic::Border)?, show(Topic::Drops)?);
    let is_ordinary = |name: &str| {
        DropReason::ALL.iter().any(|reason| reason.name() == name && diagnose::is_ordinary(*reason))
    };
    drops.retain(|row| !is_ordinary(&field(row, "reason")));
    let flow = |row: &Row| format!("{} to {}", field(row, "sender"), field(row, "group"));
    let mut links = show(Topic::Interfaces)?;
    // The line "Mesh" covers the links to peers.
    links.retain(|row| !field(row, "name").starts_with("mesh:"));
    let lines = [
        Some(("Links", named(&links, "state", column("name")))),
        Some(("Routers", named(&show(Topic::Neighbors)?, "interface", column("address")))),
        (!peers.is_empty()).then(|| ("Mesh", counted(&peers, "state"))),
        (!border.is_empty()).then(|| ("Border", named(&border, "state", column("upstream")))),
        Some(("Cores", named(&show(Topic::Cores)?, "role", column("address")))),
        Some(("Joined", named(&show(Topic::Members)?, "interface", column("group")))),
        Some(("Trees", counted(&show(Topic::Groups)?, "state"))),
        Some(("Drops", named(&drops, "reason", flow))),
    ];
    let mut out = BufWriter::new(io::stdout().lock());
    lines.iter().flatten().try_for_each(|(label, line)| paragraph(&mut out, label, line))?;
    writeln!(out, "\n`cbtd show` has the details, and `cbtd trace GROUP` follows one group.")?;
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}
