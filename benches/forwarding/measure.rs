//! The figures of one case.

use std::time::Duration;

use cbtd::bench::{Plan, compare};

use crate::bed::Bed;
use crate::cases::Case;
use crate::peers::Peer;
use crate::report::Row;
use crate::support::Net;
use crate::{Figure, Options};

pub fn run(net: &Net, case: &Case, options: &Options) -> Vec<Row> {
    let peers = case.peers.iter().filter(|peer| options.wants_peer(peer.name()));
    let able = peers.clone().filter(|peer| peer.obstacle(case.fan_out).is_none());
    let mut beds: Vec<_> = able.map(|peer| Bed::new(net, case, *peer)).collect();
    if case.load.groups > 1000 {
        // Hosts repeat their reports within a second of joining.
        std::thread::sleep(Duration::from_secs(1));
    }
    let bridge = beds.iter().position(|bed| bed.peer == Peer::Bridge).filter(|_| case.is_feed);
    let turns = |figure, count| if options.wants(figure) { count } else { 0 };
    let plan = Plan {
        rate: options.rounds.into(),
        window: options.window,
        light_load: bridge.map_or(0, |_| turns(Figure::Cpu, 5)),
        baseline: bridge.unwrap_or(0),
        lossless: turns(Figure::Lossless, 6),
        idle_latency: turns(Figure::Latency, 8),
        half_load_latency: turns(Figure::Latency, 8),
    };
    let mut figures = compare(&mut beds, plan).unwrap().into_iter();
    let row = |peer: &Peer| {
        let not_run = peer.obstacle(case.fan_out);
        let figures = if not_run.is_none() { figures.next() } else { None };
        Row { case: case.name.clone(), peer: peer.name().to_owned(), not_run, figures }
    };
    peers.map(row).collect()
}
