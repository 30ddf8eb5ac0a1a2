//! Surveys the domain again and again, remembers the last minutes, and writes the page's JSON.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};

use super::picture::{Hop, Picture};
use crate::daemon::crawl::{self, Domain, Visit};
use crate::daemon::{Request, client};
use crate::diagnose::Finding;
use crate::diagnose::trace::Step;
use crate::forward::flows::FlowKey;

/// How long samples are kept, and routers that have gone.
const KEPT: Duration = Duration::from_secs(300);
/// The page has the busiest of the streams.
const MAX_STREAMS: usize = 2000;
/// The delays of so many links are measured after each survey, for at most this long.
const ECHOES: usize = 24;
const ECHO_TIME: Duration = Duration::from_secs(1);

/// The Unix time, the bits a second, and the worst loss in percent.
type Sample = (f64, u64, Option<f64>);

#[derive(Default)]
pub struct Pages {
    state: Arc<str>,
    streams: BTreeMap<String, (Vec<Hop>, VecDeque<Sample>)>,
}

impl Pages {
    /// The JSON at `/state.json`, or at `/streams/ID`.
    pub fn get(&self, path: &str) -> Option<Arc<str>> {
        if path == "/state.json" {
            return Some(Arc::clone(&self.state));
        }
        let (hops, samples) = self.streams.get(path.strip_prefix("/streams/")?)?;
        Some(json!({"hops": hops, "samples": samples}).to_string().into())
    }
}

#[derive(Default)]
pub struct History {
    samples: BTreeMap<FlowKey, VecDeque<Sample>>,
    /// For each pair of router ids, when its delay was last measured, and the latest readings.
    delays: BTreeMap<[u32; 2], (Option<Instant>, VecDeque<f64>)>,
    /// When each router last answered. Its id changes at a restart, and its name and address do not.
    seen: BTreeMap<(String, Option<IpAddr>), Instant>,
}

fn stream_id(FlowKey { group, port, source }: &FlowKey) -> String {
    format!("{source},{group},{}", port.map_or(String::new(), |port| port.to_string()))
}

fn ids(domain: &Domain, ends: [usize; 2]) -> [u32; 2] {
    let [a, b] = ends.map(|at| domain.routers[at].overview.id);
    [a.min(b), a.max(b)]
}

fn rate(hops: &[Hop]) -> u64 {
    hops.iter().map(|hop| hop.row.bits_per_second).max().unwrap_or(0)
}

fn worst_loss(hops: &[Hop]) -> Option<f64> {
    hops.iter().filter_map(|hop| hop.row.loss_percent).reduce(f64::max)
}

fn stream_row(key: &FlowKey, hops: &[Hop]) -> Value {
    let first =
        hops.iter().min_by_key(|hop| (!hop.is_first_hop, hop.from.is_some())).map(|hop| &hop.row);
    let is_served = |hop: &&Hop| !hop.row.members.is_empty() && hop.row.dropped.is_none();
    json!({
        "id": stream_id(key),
        "source": key.source,
        "group": key.group,
        "port": key.port,
        "kind": first.map(|row| row.kind),
        "enters_at": first.map(|row| &row.router),
        "dropped": first.and_then(|row| row.dropped.as_ref()),
        "listeners": Vec::from_iter(hops.iter().filter(is_served).map(|hop| &hop.row.router)),
        "bits_per_second": rate(hops),
        "loss_percent": worst_loss(hops),
    })
}

impl History {
    pub fn advance(&mut self, socket: &Path) -> Pages {
        let domain = match crawl::survey(socket, None, true) {
            Ok(domain) => domain,
            Err(error) => {
                return Pages {
                    state: json!({"error": format!("{error:#}")}).to_string().into(),
                    ..Pages::default()
                };
            }
        };
        let mut picture = Picture::of(&domain);
        self.measure_delays(socket, &domain, &picture);
        let (mut streams, mut notes) =
            (Vec::from_iter(std::mem::take(&mut picture.streams)), domain.gaps());
        streams.sort_by_key(|(_, hops)| std::cmp::Reverse(rate(hops)));
        if streams.len() > MAX_STREAMS {
            notes
                .push(format!("These are the {MAX_STREAMS} busiest of {} streams.", streams.len()));
            streams.truncate(MAX_STREAMS);
        }
        notes.extend(self.departures(&domain));
        let routers = domain.routers.iter().map(|Visit { overview, .. }| {
            json!({"id": overview.id, "name": overview.label(), "address": overview.address, "has_fault": !overview.faults.is_empty()})
        });
        let silent = domain.silent.iter().map(|way| json!({"beside": domain.routers[way.beside].overview.id, "address": way.step.address}));
        let fault = |at: usize, Finding { code, cause, cure, .. }: &Finding| json!({"router": domain.routers[at].overview.label(), "code": code, "cause": cause, "cure": cure});
        let own =
            domain.routers.iter().enumerate().flat_map(|(at, visit)| {
                visit.overview.faults.iter().map(move |finding| (at, finding))
            });
        let faults = picture.faults.iter().map(|([_, at], finding)| (*at, finding)).chain(own);
        let state = json!({
            "routers": Vec::from_iter(routers),
            "silent": Vec::from_iter(silent),
            "links": self.links(&domain, &picture),
            "streams": Vec::from_iter(streams.iter().map(|(key, hops)| stream_row(key, hops))),
            "faults": Vec::from_iter(faults.map(|(at, finding)| fault(at, finding))),
            "notes": notes,
        });
        Pages { state: state.to_string().into(), streams: self.sample(streams) }
    }

    fn sample(
        &mut self,
        streams: Vec<(FlowKey, Vec<Hop>)>,
    ) -> BTreeMap<String, (Vec<Hop>, VecDeque<Sample>)> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let mut earlier = std::mem::take(&mut self.samples);
        let pages = streams.into_iter().map(|(key, hops)| {
            let mut samples = earlier.remove(&key).unwrap_or_default();
            samples.retain(|(at, ..)| (0.0..KEPT.as_secs_f64()).contains(&(now - at)));
            samples.push_back((now, rate(&hops), worst_loss(&hops)));
            self.samples.insert(key, samples.clone());
            (stream_id(&key), (hops, samples))
        });
        pages.collect()
    }

    /// A dead router's neighbours forget it within seconds, so only this remembers it.
    fn departures(&mut self, domain: &Domain) -> Vec<String> {
        let now = Instant::now();
        self.seen.extend(
            domain
                .routers
                .iter()
                .map(|visit| ((visit.overview.label(), visit.overview.address), now)),
        );
        self.seen.retain(|_, at| now - *at < KEPT);
        let is_here =
            |name: &str| domain.routers.iter().any(|visit| visit.overview.label() == name);
        let gone = self.seen.iter().filter(|((name, _), at)| **at != now && !is_here(name));
        gone.map(|((name, _), at)| {
            format!("{name} has not answered for {} s.", (now - *at).as_secs())
        })
        .collect()
    }

    fn links(&self, domain: &Domain, picture: &Picture) -> Vec<Value> {
        let links = picture.links.iter().map(|(ends, link)| {
            let readings = self.delays.get(&ids(domain, *ends)).map(|(_, readings)| readings);
            let measured = readings.and_then(|readings| readings.iter().copied().reduce(f64::min));
            json!({
                "ends": ends.map(|at| domain.routers[at].overview.id),
                "interfaces": link.interfaces,
                "bits_per_second": link.bits_per_second,
                "delay_ms": link.delay_ms.or(measured),
                "loss_percent": link.loss_percent,
                "mesh_loss_percent": link.mesh_loss_percent,
            })
        });
        links.collect()
    }

    /// A link's delay is half of what it adds to the round trip to its near end. The links take turns.
    fn measure_delays(&mut self, socket: &Path, domain: &Domain, picture: &Picture) {
        let unmeasured = picture.links.iter().filter(|(_, link)| link.delay_ms.is_none());
        let mut earlier = std::mem::take(&mut self.delays);
        let mut links = Vec::from_iter(
            unmeasured
                .map(|(ends, _)| (*ends, earlier.remove(&ids(domain, *ends)).unwrap_or_default())),
        );
        links.sort_by_key(|(_, (at, _))| *at);
        let echo = |path: Vec<Step>| {
            client::ask::<Option<Duration>>(socket, &Request::Echo(path)).ok().flatten()
        };
        let start = Instant::now();
        for ([near, far], (at, readings)) in
            links.iter_mut().take(ECHOES).take_while(|_| start.elapsed() < ECHO_TIME)
        {
            let Visit { overview, path, .. } = &domain.routers[*near];
            let neighbor = overview
                .neighbors
                .iter()
                .find(|neighbor| domain.find(*near, neighbor) == Some(*far));
            let longer =
                neighbor.map(|neighbor| [&path[..], std::slice::from_ref(&neighbor.step)].concat());
            let shorter = (0..2).filter_map(|_| echo(path.clone())).min();
            let added = longer
                .and_then(echo)
                .zip(shorter)
                .map(|(longer, shorter)| longer.saturating_sub(shorter));
            *at = Some(Instant::now());
            readings.extend(added.map(|added| added.as_secs_f64() * 500.0));
            readings.drain(..readings.len().saturating_sub(5));
        }
        self.delays = links.into_iter().map(|(ends, delays)| (ids(domain, ends), delays)).collect();
    }
}
