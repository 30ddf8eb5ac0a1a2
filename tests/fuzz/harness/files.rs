//! The files that users hand in: configurations, labs and captures.

use std::net::{Ipv4Addr, Ipv6Addr};

use cbtd::config::{Config, text};
use cbtd::lab::topology::Topology;
use cbtd::protocol::Router;
use cbtd::types::Time;

use super::router::exercise;

/// No file causes a panic, or an error that would steer a terminal. A router runs on any
/// configuration that is accepted.
pub fn check(input: &[u8]) -> usize {
    let mut decoder = cbtd::decode::Decoder::default();
    let capture = cbtd::decode::read(input, |frame| {
        decoder.frame(&frame);
        Ok(())
    });
    let Ok(text) = text::decode(input.to_vec()) else { return capture.is_ok().into() };
    let config = Config::parse(&text).map_err(|error| error.to_string()).map(|config| {
        exercise::<Ipv4Addr>(&mut Router::new(Time::ZERO, config.only(), 1));
        exercise::<Ipv6Addr>(&mut Router::new(Time::ZERO, config.only(), 1));
    });
    let lab = Topology::parse(&text).map(drop).map_err(|error| format!("{error:#}"));
    let outcomes = [config, lab];
    for error in outcomes.iter().filter_map(|outcome| outcome.as_ref().err()) {
        // Each of a lab's problems has a line.
        assert!(
            !error.replace("\n  ", "").contains(|c: char| c.is_control() && c != '\t'),
            "{error:?}"
        );
    }
    outcomes.iter().flatten().count()
}
