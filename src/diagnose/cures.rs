//! Rewrites the cures of findings for a router that was started with flags.
//!
//! A cure is written for a router with a file: it quotes the keys to change, and may end in a reload.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::Finding;
use crate::config::Config;

/// The configuration keys. A cure that quotes a key asks for a change to the file.
const KEYS: &str = "interfaces ipv6 cores routes bootstrap ssm_ranges msnip border mesh timers limits \
    decapsulate_from dataplane name type preference ttl_threshold boundary groups static_groups relay from services masquerade \
    hosts_only local_apps any_ttl neighbors igmp rps advertise protocol direction";

fn quotes_a_key(cure: &str) -> bool {
    let mut quotes = cure.split('`').skip(1).step_by(2);
    quotes.any(|quote| {
        let key = quote.trim_start_matches('{').split(['.', ':']).next();
        KEYS.split_whitespace().any(|known| Some(known) == key)
    })
}

/// The text of a configuration file that is equivalent to the flags.
fn file_for(flags: &Config<IpAddr>) -> String {
    let names = flags.interfaces.iter().map(|entry| match &entry.relay.entries[..] {
        [] => entry.name.to_string().into(),
        relay => json!({"name": entry.name.to_string(), "relay": relay}),
    });
    let border = flags.border.first();
    let border = border.map(|border| json!({"upstream": border.upstream, "direction": "in"}));
    let mesh = flags.mesh.as_ref().map(|mesh| {
        let peers = Value::from_iter(mesh.peers.iter().map(ToString::to_string));
        let mut section = match mesh
            .key_file
            .as_ref()
            .map(|file| std::path::absolute(file).unwrap_or(file.clone()))
        {
            Some(file) => {
                json!({"peers": peers, "port": mesh.port, "key_file": file.to_string_lossy()})
            }
            None => json!({"peers": peers, "port": mesh.port, "plaintext": true}),
        };
        if let Some(device) = &mesh.over {
            section["over"] = json!(device);
        }
        if let Some(name) = &mesh.name {
            section["name"] = json!(name);
        }
        if !mesh.relay.is_empty() {
            section["relay"] = json!(mesh.relay.entries);
        }
        section
    });
    let sections = [
        ("interfaces", (!flags.interfaces.is_empty()).then(|| Value::from_iter(names))),
        ("ipv6", flags.ipv6.then_some(true.into())),
        ("border", border),
        ("mesh", mesh),
        ("metrics", flags.metrics.as_ref().map(|metrics| json!({"listen": metrics.listen}))),
    ];
    let given = sections.into_iter().filter_map(|(key, value)| Some(format!("{key}: {}", value?)));
    format!("{{{}}}", Vec::from_iter(given).join(", "))
}

/// Rewrites the cures for a router that was started with `flags`, and so has no file to change.
pub fn fit_to_flags(findings: &mut [Finding], flags: &Config<IpAddr>) {
    let has_key_file = flags.mesh.as_ref().is_some_and(|mesh| mesh.key_file.is_some());
    for Finding { cure, .. } in findings {
        // A reload does read the key file again.
        if cure.contains("key file") && !quotes_a_key(cure) {
            if !has_key_file {
                *cure = cure.replace("reload", "restart");
            }
        } else if cure.contains("reload") || quotes_a_key(cure) {
            // A cure that has a flag for the change needs no file.
            let has_a_flag = cure.contains("`-i ") || cure.contains("`--ipv6`");
            if cure.contains("to `relay`") {
                *cure += " `--relay` does that for every interface.";
            }
            *cure = cure.replace("reload", "restart");
            if !has_a_flag {
                *cure += &format!(
                    " This router was started with flags. To set a key here, write `{}` to a file, change that, \
                     and start the router with `cbtd run -c FILE`.",
                    file_for(flags)
                );
            }
        }
    }
}
