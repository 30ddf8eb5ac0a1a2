//! The lab of `cbtd bench`: a sender and its receivers around cbtd, and as many around a bridge.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde_json::{Map, json};

use super::feed::Feed;
use super::host::Host;
use super::load::{LARGE, Load, MIXED, SMALL};
use super::measure::{Bed, Figures, Plan, compare};
use super::rig::Rig;
use crate::lab::Lab;

/// The names of the two nodes in the middle. The second is the baseline.
const FORWARDERS: [&str; 2] = ["cbtd", "bridge"];
const DEVICE: &str = "eth1";

/// One forwarder under one load.
pub struct Row {
    pub traffic: &'static str,
    pub forwarder: &'static str,
    pub figures: Figures,
    /// Its rate over the bridge's.
    pub times_bridge: f64,
}

/// The host with this number is behind the forwarder's port of that number. Number 0 sends.
fn host(forwarder: &str, number: u8) -> String {
    format!("{forwarder}-{number}")
}

fn address(number: u8, last: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, number, last)
}

fn topology(receivers: u8) -> String {
    let no_filter = json!({"net.ipv4.conf.all.rp_filter": 0, "net.ipv4.conf.default.rp_filter": 0});
    let add_address = |address, device: &str| format!("ip address add {address}/24 dev {device}");
    let own =
        Vec::from_iter((0..=receivers).map(|n| add_address(address(n, 1), &format!("port{n}"))));
    let (mut nodes, mut links) = (Map::new(), Vec::new());
    nodes.insert("cbtd".into(), json!({"kind": "linux", "cmd": "cbtd run -i port*", "exec": own}));
    nodes.insert("bridge".into(), json!({"kind": "bridge"}));
    for (forwarder, n) in FORWARDERS.iter().flat_map(|name| (0..=receivers).map(move |n| (name, n)))
    {
        let (name, exec) = (host(forwarder, n), [add_address(address(n, 2), DEVICE)]);
        links.push(
            json!({"endpoints": [format!("{name}:{DEVICE}"), format!("{forwarder}:port{n}")]}),
        );
        nodes.insert(name, json!({"kind": "linux", "sysctls": no_filter, "exec": exec}));
    }
    json!({"name": "bench", "topology": {"nodes": nodes, "links": links}}).to_string()
}

struct Star<'a>(Rig, &'a ProgressBar);

impl Bed for Star<'_> {
    fn rig(&mut self) -> &mut Rig {
        &mut self.0
    }

    fn set_turn(&self, has_turn: bool) {
        self.1.inc((!has_turn).into());
    }
}

fn open_rig(lab: &Lab, (forwarder, receivers): (&str, u8), load: Load) -> Result<Rig> {
    let node = |number| lab.namespaces(&host(forwarder, number));
    let join = |number| Ok(node(number)?.run(|| Host::join(DEVICE, load.groups, false))??);
    let hosts = (1..=receivers).map(join).collect::<Result<_>>()?;
    let source = Box::new(node(0)?.run(|| Feed::open(DEVICE, address(0, 2), &load))??);
    let rig = Rig { load, source, hosts, is_pinned: false };
    rig.wait_for_paths().and_then(|()| rig.verify()).map(|()| rig)
}

/// Builds the lab and measures, as process 1 of its namespaces.
pub fn measure(receivers: u8, progress: &ProgressBar) -> Result<Vec<Row>> {
    let loads = [("60 B", SMALL), ("1358 B", LARGE), ("mixed sizes", MIXED)];
    let window = Duration::from_millis(100);
    let plan = Plan { rate: 7, window, lossless: 5, idle_latency: 3, ..Plan::default() };
    progress.set_length((plan.turns() * FORWARDERS.len() * loads.len()) as u64);
    progress.set_message("starting");
    let (lab, mut rows) = (Lab::without_binds(&topology(receivers))?, Vec::new());
    // With br_netfilter loaded, each frame would take a detour through the firewall.
    let _ = lab
        .namespaces("bridge")?
        .run(|| std::fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0"));
    for (traffic, sizes) in loads {
        progress.set_message(traffic);
        let open = |forwarder| {
            let rig =
                open_rig(&lab, (forwarder, receivers), Load { sizes: sizes.clone(), groups: 1 });
            Ok(Star(rig.with_context(|| format!("{traffic} through {forwarder}"))?, progress))
        };
        let mut stars = FORWARDERS.into_iter().map(open).collect::<Result<Vec<_>>>()?;
        let figures = compare(&mut stars, plan)?;
        let ratios = [figures[1].ratio, 1.0];
        for ((forwarder, figures), times_bridge) in FORWARDERS.into_iter().zip(figures).zip(ratios)
        {
            rows.push(Row { traffic, forwarder, figures, times_bridge });
        }
    }
    Ok(rows)
}
