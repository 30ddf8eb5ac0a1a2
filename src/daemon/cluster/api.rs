//! A client of the Kubernetes API, with a pod's service account. It only lists and watches.

use std::collections::BTreeMap;
use std::io::{BufReader, Read};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde::de::IgnoredAny;
use ureq::Agent;
use ureq::tls::{PemItem, RootCerts, TlsConfig};

const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// The server ends each watch after this long, so that a dead connection is noticed.
const WATCH_TIME: Duration = Duration::from_secs(30);
const TIMEOUT: Duration = Duration::from_secs(10);
/// The least time between two watches, and the time after a failure.
pub const RETRY: Duration = Duration::from_secs(1);

/// What is read of a pod or a namespace.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Object {
    pub metadata: Metadata,
    pub spec: Spec,
    pub status: Status,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub uid: String,
    resource_version: String,
    pub name: String,
    pub namespace: String,
    pub deletion_timestamp: Option<String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Spec {
    pub host_network: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Status {
    pub phase: String,
    #[serde(rename = "podIPs")]
    pub addresses: Vec<PodAddress>,
    #[serde(rename = "containerStatuses")]
    pub containers: Vec<Container>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Container {
    pub restart_count: u64,
    /// Its one key is `waiting`, `running` or `terminated`.
    pub state: BTreeMap<String, IgnoredAny>,
}

#[derive(Clone, Deserialize)]
pub struct PodAddress {
    pub ip: IpAddr,
}

#[derive(Deserialize)]
struct List {
    metadata: Metadata,
    items: Vec<Object>,
}

#[derive(Deserialize)]
#[serde(tag = "type", content = "object", rename_all = "UPPERCASE")]
enum Event {
    #[serde(alias = "ADDED")]
    Modified(Object),
    Deleted(Object),
    Bookmark(Object),
    /// As a rule, the server no longer has the version that the watch was to start from.
    Error(IgnoredAny),
}

/// A kind of object, and the selector of those that matter.
pub struct Selection {
    pub kind: &'static str,
    pub selector: (&'static str, String),
}

#[derive(Clone)]
pub struct Api {
    agent: Agent,
    server: SocketAddr,
}

impl Api {
    /// Reads what Kubernetes gives each pod.
    pub fn open() -> Result<Self> {
        let variable = |name| env::var(name).with_context(|| name);
        let host = variable("KUBERNETES_SERVICE_HOST")?.parse()?;
        let server = SocketAddr::new(host, variable("KUBERNETES_SERVICE_PORT")?.parse()?);
        let path = format!("{ACCOUNT}/ca.crt");
        let pem = fs::read(&path).context(path)?;
        let mut roots = Vec::new();
        for item in ureq::tls::parse_pem(&pem) {
            if let PemItem::Certificate(certificate) = item? {
                roots.push(certificate);
            }
        }
        #[expect(
            deprecated,
            reason = "the mesh has ring already; the other provider is a second crypto library"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(RootCerts::new_with_certs(&roots));
        let config = Agent::config_builder().tls_config(tls.build()).proxy(None).max_redirects(0);
        let config =
            config.timeout_connect(Some(TIMEOUT)).timeout_global(Some(WATCH_TIME + TIMEOUT));
        Ok(Self { agent: config.build().into(), server })
    }

    fn get(&self, selection: &Selection, query: &[(&str, &str)]) -> Result<impl Read + use<>> {
        // The kubelet replaces the token from time to time.
        let path = format!("{ACCOUNT}/token");
        let token = fs::read_to_string(&path).context(path)?;
        let Selection { kind, selector: (key, value) } = selection;
        let request = self.agent.get(format!("https://{}/api/v1/{kind}", self.server));
        let request = request.query(key, value).query_pairs(query.iter().copied());
        match request.header("Authorization", format!("Bearer {}", token.trim())).call() {
            Err(ureq::Error::StatusCode(403)) => {
                bail!("the service account may not list and watch {kind}")
            }
            outcome => {
                let response =
                    outcome.with_context(|| format!("asking {} for {kind}", self.server))?;
                Ok(BufReader::new(response.into_body().into_reader()))
            }
        }
    }

    /// Posts the selected objects, and again after each change. It returns when they must be listed anew.
    pub fn follow(&self, selection: &Selection, post: impl Fn(Vec<Object>)) -> Result<()> {
        let List { metadata, items } = serde_json::from_reader(self.get(selection, &[])?)?;
        let mut objects =
            BTreeMap::from_iter(items.into_iter().map(|it| (it.metadata.uid.clone(), it)));
        let (mut version, seconds) = (metadata.resource_version, WATCH_TIME.as_secs().to_string());
        loop {
            let start = Instant::now();
            let query = [
                ("watch", "true"),
                ("allowWatchBookmarks", "true"),
                ("timeoutSeconds", &seconds),
                ("resourceVersion", &version),
            ];
            let events = serde_json::Deserializer::from_reader(self.get(selection, &query)?);
            // Only now, so that a list that cannot be watched never counts as a success.
            post(objects.values().cloned().collect());
            for event in events.into_iter() {
                let Metadata { resource_version, .. } = match event? {
                    Event::Modified(object) => {
                        objects.insert(object.metadata.uid.clone(), object.clone());
                        object.metadata
                    }
                    Event::Deleted(object) => {
                        objects.remove(&object.metadata.uid);
                        object.metadata
                    }
                    Event::Bookmark(object) => object.metadata,
                    Event::Error(_) => return Ok(()),
                };
                version = resource_version;
                post(objects.values().cloned().collect());
            }
            thread::sleep(RETRY.saturating_sub(start.elapsed()));
        }
    }
}
