//! Finds the devices that lead to a Kubernetes node's pods, and decides which of them are served.
//!
//! A pod's device is the one that its address is routed over, whatever the network plugin calls it.
//! The API learns that address up to seconds after the pod has begun to send. Until then its device
//! is *undecided*: the port is open but not read, so nothing is lost and nothing leaks.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::programs::DefaultDevices;
use super::{Interface, Interfaces};
use crate::config::{self, Config, Pattern};
use crate::daemon::cluster::Pods;
use crate::daemon::wiring::Wiring;
use crate::diagnose::{ClusterFacts, PodFacts};
use crate::sys::netlink::{Device, Snapshot};

/// What is done with a device that leads to pods, or may.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PodLink {
    Served,
    Undecided,
    Unserved,
}

#[derive(Default)]
pub(super) struct Cluster {
    pods: Pods,
    facts: ClusterFacts,
    /// By the device's index.
    links: BTreeMap<u32, PodLink>,
    /// The veth on which each pod was found. If its address turns up on another, the API is behind,
    /// and that may be a pod of any namespace.
    veths: BTreeMap<((String, u64), IpAddr), u32>,
}

fn is_veth(device: &Device) -> bool {
    matches!(&*device.info.kind, "veth" | "netkit")
}

/// Whether a device leads only into other network namespaces: a veth of its own, or a bridge of veths.
fn may_lead_to_pods(device: &Device, kernel: &Snapshot) -> bool {
    let mut ports = kernel.devices.iter().filter(|port| port.info.master == Some(device.index));
    let leaves = device.info.link.is_some_and(|peer| peer.namespace.is_some());
    match &*device.info.kind {
        "bridge" => ports.all(is_veth),
        _ => is_veth(device) && leaves && device.info.master.is_none(),
    }
}

/// The index of the device on whose link an address is.
fn device_of(address: &IpAddr, kernel: &Snapshot) -> Option<u32> {
    let covering = kernel.routes.iter().filter(|hop| hop.prefix.contains(address));
    let best = covering.min_by_key(|hop| (u8::MAX - hop.prefix.prefix_len(), hop.metric))?;
    best.device.filter(|_| best.gateway.is_none())
}

impl Cluster {
    /// Returns whether any device is to be treated differently now.
    fn locate(&mut self, kernel: &Snapshot, defaults: &DefaultDevices) -> bool {
        let candidates = kernel.devices.iter().filter(|device| !defaults.contains(device));
        let candidates = candidates.filter(|device| may_lead_to_pods(device, kernel));
        let candidates = BTreeMap::from_iter(candidates.map(|device| (device.index, device)));
        let known = std::mem::take(&mut self.veths);
        let located = Vec::from_iter(self.pods.list.iter().map(|pod| {
            let device = pod.addresses.iter().find_map(|address| {
                let found =
                    device_of(address, kernel).and_then(|index| candidates.get(&index).copied());
                let key = (pod.life.clone(), *address);
                let first =
                    known.get(&key).copied().or(found.filter(|it| is_veth(it)).map(|it| it.index));
                self.veths.extend(first.map(|index| (key, index)));
                found.filter(|device| first.is_none_or(|index| index == device.index))
            });
            (pod, device)
        }));
        // For each device with pods, whether any of them is to be served.
        let mut has_enabled = BTreeMap::<u32, bool>::new();
        for (pod, device) in &located {
            device
                .inspect(|device| *has_enabled.entry(device.index).or_default() |= pod.is_enabled);
        }
        let is_awaited =
            self.pods.list.iter().any(|pod| pod.is_enabled && pod.addresses.is_empty());
        let links = BTreeMap::from_iter(candidates.values().filter_map(|device| {
            let link = match (has_enabled.get(&device.index), is_veth(device)) {
                (Some(true), _) => PodLink::Served,
                // The new pod will be on this bridge too.
                (Some(false), false) if is_awaited => PodLink::Served,
                (None, _) if is_awaited => PodLink::Undecided,
                (Some(false), _) | (None, true) => PodLink::Unserved,
                // A bridge without pods, such as Docker's.
                (None, false) => return None,
            };
            Some((device.index, link))
        }));
        let pods = located.iter().filter(|(pod, device)| {
            device.is_some() || pod.is_running && !pod.addresses.is_empty()
        });
        let pods = pods.map(|(pod, device)| PodFacts {
            name: pod.name.clone(),
            addresses: pod.addresses.clone(),
            is_enabled: pod.is_enabled,
            device: device.map(|device| device.name.clone()),
            is_served: device.is_some_and(|device| links[&device.index] == PodLink::Served),
        });
        let Pods { is_known, error, .. } = &self.pods;
        let facts =
            ClusterFacts { is_known: *is_known, error: error.clone(), pods: pods.collect() };
        log_changes(&std::mem::replace(&mut self.facts, facts), &self.facts);
        std::mem::replace(&mut self.links, links) != self.links
    }
}

fn log_changes(old: &ClusterFacts, new: &ClusterFacts) {
    if let Some(cause) = new.error.as_ref().filter(|_| old.error.is_none()) {
        tracing::warn!(
            reason = "cluster_unreachable",
            cause,
            "Kubernetes does not say which pods to serve"
        );
    }
    if new.finds_no_pod() && !old.finds_no_pod() {
        tracing::warn!(reason = "pod_not_found", "no bridge or veth leads to this node's pods");
    }
    if let Some(pod) = new.bystanders().next().filter(|_| old.bystanders().next().is_none()) {
        let interface = pod.device.as_deref();
        tracing::warn!(
            reason = "shared_bridge",
            interface,
            "pods of unlabelled namespaces share a bridge that is served"
        );
    }
}

/// The settings of a device that leads to pods. No pod can pose as a router, so none is waited for.
pub(super) fn settings(
    config: &Config<IpAddr>,
    device: &Device,
) -> Option<config::Interface<IpAddr>> {
    let relay = config.mesh.as_ref().map(|mesh| mesh.relay.clone()).unwrap_or_default();
    let unlisted =
        config::Interface { relay, ..config::Interface::new(Pattern::literal(&device.name)?) };
    let settings = config.interface(&device.name).unwrap_or(unlisted);
    Some(config::Interface {
        hosts_only: true,
        any_ttl: settings.any_ttl.or(Some(true)),
        ..settings
    })
}

impl Interfaces {
    pub fn cluster(&self) -> Option<&ClusterFacts> {
        self.cluster.as_ref().map(|cluster| &cluster.facts)
    }

    pub(in crate::daemon) fn follow_pods(&mut self, wiring: &mut Wiring, pods: Pods) {
        self.cluster.get_or_insert_default().pods = pods;
        if self.locate_pods() {
            self.match_interfaces(wiring);
        }
    }

    /// Returns whether the interfaces must be matched again.
    pub(super) fn locate_pods(&mut self) -> bool {
        let Self { cluster, kernel, default_devices, .. } = self;
        cluster.as_mut().is_some_and(|cluster| cluster.locate(kernel, default_devices))
    }

    /// `None` if the labels do not decide on a device: it leads to no pod, or is listed by its name.
    pub(super) fn pod_link(&self, config: &Config<IpAddr>, device: &Device) -> Option<PodLink> {
        let link = *self.cluster.as_ref()?.links.get(&device.index)?;
        match config.interface(&device.name) {
            Some(listed) if listed.name.as_name().is_some() => None,
            // Docker's bridge is not disturbed by a pod that is on its way.
            Some(_) if link == PodLink::Undecided && !is_veth(device) => None,
            _ => Some(link),
        }
    }

    pub(super) fn mark_undecided(&mut self, config: &Config<IpAddr>) {
        let links = self.by_id.values().map(|it| self.pod_link(config, it.device.as_ref()?));
        let links = Vec::from_iter(links);
        for (interface, link) in self.by_id.values_mut().zip(links) {
            interface.is_undecided = link == Some(PodLink::Undecided);
        }
    }

    /// Lets the ports be read whose pods have turned out to be served.
    pub(super) fn release_holds(&mut self, wiring: &mut Wiring) {
        let is_due = |interface: &Interface| interface.hold.is_some() && !interface.is_undecided;
        if self.by_id.values().any(is_due) {
            // The table must have the links before their first packet is read.
            wiring.flush(|id| self.name(id));
            self.by_id.values_mut().filter(|it| is_due(it)).for_each(|it| it.hold = None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::cluster::Pod;
    use crate::sys::netlink::{DeviceId, LinkInfo, NextHop};

    const ADDRESS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(10, 244, 0, 2));

    /// A node with one veth, over which [`ADDRESS`] is routed.
    fn node(index: u32) -> Snapshot {
        let link = Some(DeviceId { namespace: Some(0), index: 2 });
        let device = Device {
            index,
            name: format!("veth{index}"),
            mac: None,
            info: LinkInfo { kind: "veth".into(), link, ..LinkInfo::default() },
            mtu: 1500,
            is_up: true,
            is_enabled: true,
            is_loopback: false,
            addresses: Vec::new(),
            ipv6: Vec::new(),
            forwards: true,
            is_older_querier: false,
            is_older_mld_querier: false,
        };
        let route =
            NextHop { prefix: ADDRESS.into(), metric: 0, device: Some(index), gateway: None };
        Snapshot { devices: vec![device], routes: vec![route], ..Snapshot::default() }
    }

    #[test]
    fn a_veth_that_gets_a_served_pods_address_is_served_only_if_that_pod_has_restarted() {
        let mut cluster = Cluster::default();
        let mut link_of = |index, addresses: &[IpAddr], restarts| {
            let (name, addresses, life) =
                ("a/b".into(), addresses.to_vec(), ("uid".into(), restarts));
            cluster.pods.list =
                vec![Pod { name, addresses, is_enabled: true, is_running: true, life }];
            cluster.locate(&node(index), &DefaultDevices::default());
            cluster.links[&index]
        };
        assert_eq!(link_of(7, &[], 0), PodLink::Undecided);
        assert_eq!(link_of(7, &[ADDRESS], 0), PodLink::Served);
        assert_eq!([link_of(8, &[ADDRESS], 0), link_of(8, &[ADDRESS], 0)], [PodLink::Unserved; 2]);
        assert_eq!(link_of(8, &[ADDRESS], 1), PodLink::Served);
    }
}
