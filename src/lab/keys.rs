//! Removes the keys that `cbtd lab` does not use from a topology file, and reports them.

use serde_yaml::Value;

use crate::config::{format_key_path, position_of, suggest};
use crate::types::printable;

/// How many unsupported keys are reported individually.
const MAX_REPORTED: usize = 40;
/// Finding a key's line takes a pass over the file. Once the passes add up to this many bytes, keys
/// are reported without a line.
const MAX_SEARCH_BYTES: usize = 1 << 20;

/// The keys of one kind of mapping: those that are read, and those that only Docker uses.
struct Keys {
    read: &'static [&'static str],
    docker_only: &'static [&'static str],
}

const FILE: Keys =
    Keys { read: &["name", "topology", "prefix"], docker_only: &["mgmt", "settings"] };
const TOPOLOGY: Keys =
    Keys { read: &["defaults", "kinds", "groups", "nodes", "links"], docker_only: &[] };
const NODE: Keys = Keys {
    read: &[
        "kind",
        "image",
        "cmd",
        "exec",
        "binds",
        "sysctls",
        "env",
        "network-mode",
        "image-pull-policy",
        "group",
        "labels",
    ],
    docker_only: &[
        "aliases",
        "auto-remove",
        "cap-add",
        "certificate",
        "cpu",
        "cpu-set",
        "dns",
        "healthcheck",
        "memory",
        "mgmt-ipv4",
        "mgmt-ipv6",
        "ports",
        "position",
        "restart-policy",
        "runtime",
        "shm-size",
    ],
};
const LINK: Keys = Keys {
    read: &["type", "endpoints", "mtu", "delay", "loss", "rate", "labels", "vars"],
    docker_only: &[],
};
const ENDPOINT: Keys = Keys { read: &["node", "interface", "mac"], docker_only: &[] };

/// The keys that were removed.
#[derive(Default)]
pub struct Removed {
    /// Docker's keys, each once.
    pub ignored: Vec<String>,
    /// An error message for each other key.
    pub refused: Vec<String>,
}

struct KeyFilter<'a> {
    text: &'a str,
    removed: Removed,
}

impl KeyFilter<'_> {
    fn apply(&mut self, value: &mut Value, path: &[&str], keys: &Keys) {
        let Some(map) = value.as_mapping_mut() else { return };
        map.retain(|key, _| {
            let Some(key) = key.as_str().filter(|key| !keys.read.contains(key)) else {
                return true;
            };
            if !keys.docker_only.contains(&key) {
                self.refuse(path, key, keys);
            } else if !self.removed.ignored.iter().any(|ignored| ignored == key) {
                self.removed.ignored.push(key.to_owned());
            }
            false
        });
    }

    fn refuse(&mut self, path: &[&str], key: &str, keys: &Keys) {
        let refused = &mut self.removed.refused;
        if refused.len() >= MAX_REPORTED {
            return refused.resize(MAX_REPORTED + 1, "and more".into());
        }
        let prefix = if path.is_empty() { String::new() } else { format_key_path(path) + ": " };
        let plain = format!("{prefix}cbtd lab does not support the key `{key}`");
        let suggestion = suggest(format!("{plain}, expected `{}`", keys.read.join("`, `")));
        let line = ((refused.len() + 1) * self.text.len() <= MAX_SEARCH_BYTES)
            .then(|| position_of(self.text, &[path, &[key]].concat()))
            .flatten()
            .map(|(line, _)| format!(" (line {line})"));
        let message = if suggestion.ends_with('?') { suggestion } else { plain };
        refused.push(printable(&(message + &line.unwrap_or_default())));
    }

    fn apply_to_links(&mut self, links: &mut [Value]) {
        for (index, link) in links.iter_mut().enumerate() {
            let path = ["topology", "links", &index.to_string()];
            // The link's type is reported as unsupported, so its other keys need no errors.
            if link.get("type").is_some_and(|kind| kind != "veth") {
                link.as_mapping_mut()
                    .into_iter()
                    .for_each(|map| map.retain(|key, _| key == "type"));
            }
            self.apply(link, &path, &LINK);
            let ends = link.get_mut("endpoints").and_then(Value::as_sequence_mut);
            for (index, end) in ends.into_iter().flatten().enumerate() {
                let index = index.to_string();
                self.apply(end, &[&path[..], &["endpoints", &index]].concat(), &ENDPOINT);
            }
        }
    }
}

/// Removes the unused keys from `file`. Its source `text` gives the line numbers.
pub fn remove_unused(file: &mut Value, text: &str) -> Removed {
    let mut filter = KeyFilter { text, removed: Removed::default() };
    filter.apply(file, &[], &FILE);
    let Some(topology) = file.get_mut("topology") else { return filter.removed };
    filter.apply(topology, &["topology"], &TOPOLOGY);
    if let Some(defaults) = topology.get_mut("defaults") {
        filter.apply(defaults, &["topology", "defaults"], &NODE);
    }
    for section in ["kinds", "groups", "nodes"] {
        for (name, node) in
            topology.get_mut(section).and_then(Value::as_mapping_mut).into_iter().flatten()
        {
            filter.apply(node, &["topology", section, name.as_str().unwrap_or("?")], &NODE);
        }
    }
    if let Some(links) = topology.get_mut("links").and_then(Value::as_sequence_mut) {
        filter.apply_to_links(links);
    }
    filter.removed
}
