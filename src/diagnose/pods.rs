//! Findings about a Kubernetes node: pods that are not served, and pods that are served unasked.

use std::net::IpAddr;

use super::{Code, Facts, Finding, fault, fault_if, list, note};
use crate::types::Family;

/// The label of the namespaces whose pods are served.
pub const NAMESPACE_LABEL: &str = "cbtd/multicast=enabled";

/// A pod of this node that has an address.
#[derive(Clone, Debug)]
pub struct PodFacts {
    /// With its namespace.
    pub name: String,
    pub addresses: Vec<IpAddr>,
    /// Whether its namespace has the label.
    pub is_enabled: bool,
    /// The bridge or veth that leads to it.
    pub device: Option<String>,
    /// Whether that device is served, perhaps for another pod's sake.
    pub is_served: bool,
}

/// What a router knows of its node's pods.
#[derive(Clone, Debug, Default)]
pub struct ClusterFacts {
    /// Whether the API has ever answered.
    pub is_known: bool,
    /// Why it does not answer now.
    pub error: Option<String>,
    pub pods: Vec<PodFacts>,
}

impl ClusterFacts {
    /// Whether the node has pods, and no device leads to any of them.
    pub fn finds_no_pod(&self) -> bool {
        !self.pods.is_empty() && self.pods.iter().all(|pod| pod.device.is_none())
    }

    /// The pods that are served only because they share a bridge.
    pub fn bystanders(&self) -> impl Iterator<Item = &PodFacts> {
        self.pods.iter().filter(|pod| pod.is_served && !pod.is_enabled)
    }

    /// Why no pod can be served, if that is so.
    pub fn failure(&self) -> Option<String> {
        let cause = self.error.as_deref().unwrap_or("no answer yet");
        match self.is_known {
            false => Some(format!("Kubernetes has not said which pods to serve: {cause}")),
            true => {
                self.finds_no_pod().then(|| "no bridge or veth leads to this node's pods".into())
            }
        }
    }

    /// Whether a device leads to a pod.
    pub fn has_device(&self, name: &str) -> bool {
        self.pods.iter().any(|pod| pod.device.as_deref() == Some(name))
    }
}

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let Some(cluster) = facts.machine.cluster else { return Vec::new() };
    let source = facts.source.filter(|_| facts.is_source_given).map(A::ip);
    let findings = [
        unreachable(cluster),
        not_found(cluster),
        unlabelled(cluster, source),
        shared_bridge(cluster),
    ];
    findings.into_iter().flatten().collect()
}

fn names<'a>(pods: impl Iterator<Item = &'a PodFacts>) -> Option<String> {
    let mut names = pods.map(|pod| &pod.name).peekable();
    names.peek().is_some().then(|| list(names))
}

fn unreachable(cluster: &ClusterFacts) -> Option<Finding> {
    let cause = format!(
        "Kubernetes does not say which pods to serve ({}). New pods and labels are not seen.",
        cluster.error.as_ref()?
    );
    let cure = "Check that the API server is up, that the manifest's service account and role are applied, and the name after `--kubernetes`.";
    Some(fault(Code::ClusterUnreachable, cause, cure))
}

fn not_found(cluster: &ClusterFacts) -> Option<Finding> {
    let finds_none = cluster.finds_no_pod();
    let lost =
        cluster.pods.iter().filter(|pod| pod.device.is_none() && (pod.is_enabled || finds_none));
    let cause = format!("No bridge or veth of this node leads to the pod {}.", names(lost)?);
    let cure = "The node must route each pod's address over such a device: see `ip route get ADDRESS`. \
                Check the network plugin, and that the router's pod has `hostNetwork`.";
    Some(fault(Code::PodNotFound, cause, cure))
}

/// Most nodes have such pods, so this is a fault only if the question names one as the sender.
fn unlabelled(cluster: &ClusterFacts, source: Option<IpAddr>) -> Option<Finding> {
    let unserved = || cluster.pods.iter().filter(|pod| !pod.is_enabled && !pod.is_served);
    let sender =
        names(unserved().filter(|pod| source.is_some_and(|it| pod.addresses.contains(&it))));
    let cause = format!(
        "The pod {} can neither send nor join, because its namespace lacks the label.",
        sender.clone().or_else(|| names(unserved()))?
    );
    let cure = format!("If it should, run `kubectl label namespace NAME {NAMESPACE_LABEL}`.");
    Some(fault_if(sender.is_some(), Code::NamespaceUnlabelled, cause, cure))
}

fn shared_bridge(cluster: &ClusterFacts) -> Option<Finding> {
    let cause = format!(
        "The pod {} can send and join although its namespace lacks the label: it shares a bridge with pods that are served.",
        names(cluster.bystanders())?
    );
    let cure = "To keep it out, run it on another node, or use a network plugin that gives each pod a routed veth.";
    Some(note(Code::SharedBridge, cause, cure))
}
