//! Flows and their losses: on one router, across the domain, and on the page.

#[path = "../support/mod.rs"]
mod support;

mod losses;
mod page;
mod table;

use serde_json::Value;

use support::grid::Grid;
use support::{Net, Node, Router, cbtd, finish};

const GROUP: &str = "239.1.1.1:5004";

/// Six routers in a row with a host behind the last. The link from r2 to r3 can lose.
fn chain(net: &Net) -> (Grid, Node) {
    let grid = Grid::new(net, [6, 1], 3, |index| format!("r{index}"));
    let host = grid.host(net, 5);
    (grid, host)
}

/// The rows of `cbtd show flows` with these arguments, and its notes.
fn flows(router: &Router, arguments: &str) -> (Vec<Value>, String) {
    let outcome =
        finish(cbtd(&format!("show flows {arguments} --json --socket")).arg(&router.socket));
    let notes = outcome.stderr.clone();
    (outcome.json().as_array().unwrap().clone(), notes)
}

/// One field of the rows of `show flows --all` for this port, in the order of the routers' names.
fn at_each_hop(router: &Router, port: u16, key: &str) -> Vec<Value> {
    let mut rows = flows(router, "--all").0;
    rows.retain(|row| row["port"] == port);
    rows.sort_by_key(|row| row["router"].to_string());
    rows.iter().map(|row| row[key].clone()).collect()
}

/// The router, the code and the cause of a trace's verdict.
fn verdict(router: &Router, question: &str) -> [String; 3] {
    let outcome = finish(
        cbtd(&format!("trace {question} --json --interval 20ms --socket")).arg(&router.socket),
    );
    let trace: Value = serde_json::from_str(&outcome.stdout).expect(&outcome.stderr);
    [&trace["router"], &trace["verdict"]["code"], &trace["verdict"]["cause"]]
        .map(|text| text.as_str().unwrap_or_default().to_owned())
}
