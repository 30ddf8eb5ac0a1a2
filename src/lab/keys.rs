//! Takes the keys that `cbtd lab` does not use out of a topology file, and says which they were.

use serde_yaml::Value;

use crate::config::{position_of, spell, suggest};
use crate::types::printable;

/// How many keys are told one by one.
const TOLD: usize = 40;
/// Finding a key's line takes a pass over the file. After this many bytes of such passes, keys are told without one.
const SEARCHED: usize = 1 << 20;

/// The keys of one kind of mapping: those that are read, and those that mean something only to Docker.
struct Keys {
    read: &'static [&'static str],
    dockers: &'static [&'static str],
}

const FILE: Keys = Keys { read: &["name", "topology", "prefix"], dockers: &["mgmt", "settings"] };
const TOPOLOGY: Keys =
    Keys { read: &["defaults", "kinds", "groups", "nodes", "links"], dockers: &[] };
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
    dockers: &[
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
const LINK: Keys = Keys { read: &["type", "endpoints", "mtu", "labels", "vars"], dockers: &[] };
const ENDPOINT: Keys = Keys { read: &["node", "interface", "mac"], dockers: &[] };

/// What was taken out.
#[derive(Default)]
pub struct Removed {
    /// Docker's keys, each once.
    pub ignored: Vec<String>,
    /// A complaint about each other key.
    pub refused: Vec<String>,
}

struct Sieve<'a> {
    text: &'a str,
    removed: Removed,
}

impl Sieve<'_> {
    fn sift(&mut self, value: &mut Value, path: &[&str], keys: &Keys) {
        let Some(map) = value.as_mapping_mut() else { return };
        map.retain(|key, _| {
            let Some(key) = key.as_str().filter(|key| !keys.read.contains(key)) else {
                return true;
            };
            if !keys.dockers.contains(&key) {
                self.refuse(path, key, keys);
            } else if !self.removed.ignored.iter().any(|one| one == key) {
                self.removed.ignored.push(key.to_owned());
            }
            false
        });
    }

    fn refuse(&mut self, path: &[&str], key: &str, keys: &Keys) {
        let refused = &mut self.removed.refused;
        if refused.len() >= TOLD {
            return refused.resize(TOLD + 1, "and more".into());
        }
        let place = if path.is_empty() { String::new() } else { spell(path) + ": " };
        let plain = format!("{place}cbtd lab does not support the key `{key}`");
        let question = suggest(format!("{plain}, expected `{}`", keys.read.join("`, `")));
        let line = ((refused.len() + 1) * self.text.len() <= SEARCHED)
            .then(|| position_of(self.text, &[path, &[key]].concat()))
            .flatten()
            .map(|(line, _)| format!(" (line {line})"));
        let complaint = if question.ends_with('?') { question } else { plain };
        refused.push(printable(&(complaint + &line.unwrap_or_default())));
    }

    fn sift_links(&mut self, links: &mut [Value]) {
        for (index, link) in links.iter_mut().enumerate() {
            let path = ["topology", "links", &index.to_string()];
            // The type's own complaint says enough.
            if link.get("type").is_some_and(|kind| kind != "veth") {
                link.as_mapping_mut()
                    .into_iter()
                    .for_each(|map| map.retain(|key, _| key == "type"));
            }
            self.sift(link, &path, &LINK);
            let ends = link.get_mut("endpoints").and_then(Value::as_sequence_mut);
            for (index, end) in ends.into_iter().flatten().enumerate() {
                self.sift(
                    end,
                    &[&path[..], &["endpoints", &index.to_string()]].concat(),
                    &ENDPOINT,
                );
            }
        }
    }
}

/// `text` is what `file` was read from.
pub fn remove_unused(file: &mut Value, text: &str) -> Removed {
    let mut sieve = Sieve { text, removed: Removed::default() };
    sieve.sift(file, &[], &FILE);
    let Some(topology) = file.get_mut("topology") else { return sieve.removed };
    sieve.sift(topology, &["topology"], &TOPOLOGY);
    if let Some(defaults) = topology.get_mut("defaults") {
        sieve.sift(defaults, &["topology", "defaults"], &NODE);
    }
    for section in ["kinds", "groups", "nodes"] {
        for (name, node) in
            topology.get_mut(section).and_then(Value::as_mapping_mut).into_iter().flatten()
        {
            sieve.sift(node, &["topology", section, name.as_str().unwrap_or("?")], &NODE);
        }
    }
    if let Some(links) = topology.get_mut("links").and_then(Value::as_sequence_mut) {
        sieve.sift_links(links);
    }
    sieve.removed
}
