//! The state that the control thread owns, one pass of its event loop, and reloads.

use std::net::IpAddr;

use super::drops::DropLog;
use super::kernel::Interfaces;
use super::mesh::MeshDriver;
use super::restart::Checkpoint;
use super::tracer::Tracer;
use super::wiring::Wiring;
use crate::config::Config;
use crate::diagnose::Evidence;
use crate::forward::DropSample;
use crate::protocol::Router;
use crate::types::{Family, Time};
use crate::wire::mesh::Keys;

/// How many packets are read before timers run and packets are sent.
const BATCH: usize = 1024;

/// How many reloads there have been.
#[derive(Clone, Copy, Default)]
pub(super) struct Reloads {
    pub applied: u64,
    pub refused: u64,
}

pub(super) struct Daemon {
    pub wiring: Wiring,
    pub interfaces: Interfaces,
    pub mesh: Option<MeshDriver>,
    pub drops: DropLog,
    pub reloads: Reloads,
    pub tracer: Tracer,
    /// Whether `--ipv6` was given, which holds whatever the file says.
    pub has_ipv6_flag: bool,
    /// Whether the configuration comes from a file, and not from flags.
    pub has_file: bool,
}

/// The top-level keys whose values differ.
fn differences(old: &Config<IpAddr>, new: &Config<IpAddr>) -> Vec<&'static str> {
    let keys = [
        ("interfaces", old.interfaces != new.interfaces),
        ("cores", old.cores != new.cores),
        ("routes", old.routes != new.routes),
        ("bootstrap", old.bootstrap() != new.bootstrap()),
        ("ssm_ranges", old.ssm_ranges != new.ssm_ranges),
        ("msnip", old.msnip != new.msnip),
        ("border", old.border != new.border),
        ("mesh", old.mesh != new.mesh),
        ("timers", old.timers != new.timers),
        ("metrics", old.metrics != new.metrics),
        ("limits", old.limits != new.limits),
        ("decapsulate_from", old.decapsulate_from != new.decapsulate_from),
    ];
    keys.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
}

/// What `explain` will need to know of a drop, if it is of this router's family.
fn gather<A: Family>(
    wiring: &Wiring,
    router: &Router<A>,
    sample: DropSample<IpAddr>,
) -> Option<Evidence> {
    let forwarded = |source, group| wiring.dataplane.watch((Some(source), group)).packets;
    Some(Evidence::gather(router, sample.only()?, forwarded))
}

impl Daemon {
    pub fn now(&self) -> Time {
        self.wiring.now()
    }

    /// Serves ports, packets and timers. Returns whether more may be waiting.
    pub fn turn(&mut self) -> bool {
        let has_more_ports = self.interfaces.open_ports(&mut self.wiring);
        self.interfaces.follow_programs(&mut self.wiring);
        let Self { mesh, wiring, interfaces, .. } = self;
        let has_more_datagrams = mesh.as_mut().is_some_and(|mesh| mesh.turn(wiring, interfaces));
        // Packets come before timers: after a stall, an answer may already be waiting.
        let has_more_packets = self.receive();
        self.tracer.turn(&mut self.wiring);
        self.wiring.handle_timeout();
        self.flush();
        has_more_ports || has_more_datagrams || has_more_packets
    }

    fn receive(&mut self) -> bool {
        let (now, wiring) = (self.now(), &mut self.wiring);
        while let Some(sample) = wiring.dataplane.poll_drop_sample() {
            let sender = sample.interface.zip(sample.mac);
            let is_from_a_host = sender.is_some_and(|(id, mac)| !wiring.is_router_mac(id, mac));
            let evidence = gather(wiring, wiring.v4(), sample)
                .or_else(|| gather(wiring, wiring.v6_for_peers()?, sample));
            let name = sample.interface.and_then(|id| self.interfaces.name(id));
            self.drops.note(now, sample, name, is_from_a_host, evidence.unwrap_or_default());
            wiring.handle_drop_sample(now, sample);
        }
        while let Some(upcall) = wiring.dataplane.poll_upcall() {
            wiring.handle_upcall(now, upcall);
        }
        for _ in 0..BATCH {
            let Some(control) = wiring.dataplane.poll_control() else { return false };
            if !self.interfaces.is_for_tunnel(control.interface, &control.packet) {
                wiring.deliver(now, &control);
            }
        }
        true
    }

    pub fn flush(&mut self) {
        self.wiring.flush(|id| self.interfaces.name(id));
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let Self { wiring, mesh, .. } = self;
        let (seeds, peers) = mesh.as_ref().map(|mesh| mesh.peers(wiring)).unwrap_or_default();
        let mut checkpoint = Checkpoint { seeds, peers, ..Checkpoint::default() };
        checkpoint.add(wiring.now(), wiring.v4());
        wiring.v6().into_iter().for_each(|router| checkpoint.add(wiring.now(), router));
        checkpoint
    }

    /// Tells all neighbours that this router leaves, and frees what the next one needs for itself.
    pub fn stop(&mut self) {
        self.wiring.shut_down();
        self.flush();
        self.mesh.iter_mut().for_each(MeshDriver::shut_down);
        self.interfaces.close_virtual_ports(&mut self.wiring);
    }

    pub fn reload(
        &mut self,
        new: Result<(Keys, Config<IpAddr>), String>,
    ) -> Result<String, String> {
        let outcome = new.and_then(|(keys, new)| self.apply(new, keys));
        match &outcome {
            Ok(changed) => {
                self.reloads.applied += 1;
                tracing::info!(changed, "reloaded");
            }
            Err(error) => {
                self.reloads.refused += 1;
                tracing::error!(error, "reload failed; the old configuration stays");
            }
        }
        outcome.map(|changed| format!("reloaded; {changed} changed"))
    }

    /// Applies a new configuration, and returns the keys that changed.
    fn apply(&mut self, mut new: Config<IpAddr>, keys: Keys) -> Result<String, String> {
        new.ipv6 |= self.has_ipv6_flag;
        let old = self.wiring.config();
        let meshes = [old, &new].map(|config| config.mesh.as_ref());
        let [old_port, new_port] = meshes.map(|mesh| mesh.map(|mesh| mesh.port));
        let [was_plain, is_plain] = meshes.map(|mesh| mesh.map(|mesh| mesh.key_file.is_none()));
        let [was_over, is_over] = meshes.map(|mesh| mesh.map(|mesh| &mesh.over));
        let [old_listen, new_listen] =
            [old, &new].map(|config| config.metrics.as_ref().map(|metrics| metrics.listen));
        let need_restart = [
            ("dataplane.shards", old.dataplane.shards != new.dataplane.shards),
            ("dataplane.helpers", old.dataplane.helpers != new.dataplane.helpers),
            ("dataplane.poll", old.dataplane.poll != new.dataplane.poll),
            ("ipv6", old.ipv6 != new.ipv6),
            ("mesh", old.mesh.is_some() != new.mesh.is_some()),
            ("mesh.port", old_port != new_port),
            ("mesh.over", was_over != is_over),
            ("mesh.plaintext", was_plain != is_plain),
            ("control_socket", old.control_socket != new.control_socket),
            ("metrics.listen", old_listen != new_listen),
        ];
        if let Some((key, _)) = need_restart.iter().find(|(_, differs)| *differs) {
            return Err(format!("{key}: changing this key needs a restart"));
        }
        let mut changed = differences(old, &new);
        if *old != new {
            self.wiring.dataplane.set_flow_limit(new.limits.flows);
            self.wiring.set_config(new);
        }
        if self.mesh.as_mut().is_some_and(|mesh| mesh.reload(&self.wiring, keys)) {
            changed.push("the keys");
        }
        // This also gives a port that could not be opened another try.
        self.interfaces.match_interfaces(&mut self.wiring);
        self.flush();
        Ok(if changed.is_empty() { "nothing".to_owned() } else { changed.join(", ") })
    }
}
