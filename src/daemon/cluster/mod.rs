//! Follows a Kubernetes node's pods and the namespaces that take part, each on a thread of its own.

mod api;

use std::net::IpAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use parking_lot::Mutex;

use self::api::{Api, Object, RETRY, Selection};
use crate::dataplane::Wake;
use crate::diagnose::NAMESPACE_LABEL;

/// A pod with a network of its own, which has not ended.
#[derive(Clone, Debug)]
pub struct Pod {
    /// With its namespace.
    pub name: String,
    /// It has none until its first container has started.
    pub addresses: Vec<IpAddr>,
    /// Whether its namespace has the label.
    pub is_enabled: bool,
    /// Whether a container runs and is meant to. If not, the pod's device may be gone.
    pub is_running: bool,
    /// Its UID and its count of restarts. While these stay the same, so does its device.
    pub life: (String, u64),
}

/// What is known of the node's pods. While the API fails, that stays as it was.
#[derive(Clone, Debug, Default)]
pub struct Pods {
    pub list: Vec<Pod>,
    /// Whether the API has ever answered.
    pub is_known: bool,
    /// Why it does not answer now.
    pub error: Option<String>,
}

/// What one thread has found.
#[derive(Default)]
struct Watched {
    objects: Option<Vec<Object>>,
    error: Option<String>,
}

struct Shared {
    /// The pods and the namespaces.
    watched: [Watched; 2],
    has_changed: bool,
}

pub struct PodWatcher {
    node: String,
    shared: Arc<Mutex<Shared>>,
}

impl PodWatcher {
    /// Adds its threads to `handles`.
    pub fn start(node: &str, wake: &Wake, handles: &mut Vec<JoinHandle<()>>) -> Result<Self> {
        let api =
            Api::open().context("--kubernetes works only in a pod that has a service account")?;
        let shared =
            Arc::new(Mutex::new(Shared { watched: Default::default(), has_changed: false }));
        let selections = [
            Selection {
                kind: "pods",
                selector: ("fieldSelector", format!("spec.nodeName={node}")),
            },
            Selection { kind: "namespaces", selector: ("labelSelector", NAMESPACE_LABEL.into()) },
        ];
        for (index, selection) in selections.into_iter().enumerate() {
            let (api, shared, wake) = (api.clone(), Arc::clone(&shared), wake.clone());
            let post = move |objects: Option<Vec<Object>>, error| {
                let Shared { watched, has_changed } = &mut *shared.lock();
                let objects = objects.or(watched[index].objects.take());
                (watched[index], *has_changed) = (Watched { objects, error }, true);
                wake();
            };
            handles.push(thread::Builder::new().name(selection.kind.into()).spawn(move || {
                loop {
                    if let Err(error) = api.follow(&selection, |objects| post(Some(objects), None))
                    {
                        post(None, Some(format!("{error:#}")));
                    }
                    thread::sleep(RETRY);
                }
            })?);
        }
        Ok(Self { node: node.to_owned(), shared })
    }

    /// The pods, if there is news of them.
    pub fn poll(&self) -> Option<Pods> {
        let Shared { watched: [pods, namespaces], has_changed } = &mut *self.shared.lock();
        std::mem::take(has_changed).then(|| {
            let both = pods.objects.as_ref().zip(namespaces.objects.as_ref());
            // Not even the router's own pod is there.
            let wrong_node = both.filter(|(pods, _)| pods.is_empty());
            let wrong_node =
                wrong_node.map(|_| format!("it has no pod on a node named {:?}", self.node));
            Pods {
                list: both.map(|(pods, namespaces)| list(pods, namespaces)).unwrap_or_default(),
                is_known: both.is_some() && wrong_node.is_none(),
                error: pods.error.clone().or(namespaces.error.clone()).or(wrong_node),
            }
        })
    }
}

fn list(pods: &[Object], namespaces: &[Object]) -> Vec<Pod> {
    // A pod that has ended keeps its address in the API, although another may have it by now.
    let has_ended = |pod: &Object| matches!(&*pod.status.phase, "Succeeded" | "Failed");
    let pods = pods.iter().filter(|pod| !pod.spec.host_network && !has_ended(pod));
    let pods = pods.map(|Object { metadata, status, .. }| Pod {
        name: format!("{}/{}", metadata.namespace, metadata.name),
        addresses: status.addresses.iter().map(|address| address.ip).collect(),
        is_enabled: namespaces.iter().any(|it| it.metadata.name == metadata.namespace),
        is_running: metadata.deletion_timestamp.is_none()
            && status.containers.iter().any(|container| container.state.contains_key("running")),
        life: (metadata.uid.clone(), status.containers.iter().map(|it| it.restart_count).sum()),
    });
    pods.collect()
}
