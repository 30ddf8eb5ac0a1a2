//! Holds the manual to the code.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use cbtd::config::Config;
use cbtd::forward::DropReason;
use cbtd::protocol::{EventKind, Refusal};
use cbtd::wire::Malformed;
use serde_json::{Value, json};

use crate::project;

fn page(name: &str) -> String {
    fs::read_to_string(project("docs").join(name)).unwrap()
}

fn quoted(cell: &str) -> Option<&str> {
    cell.strip_prefix('`')?.strip_suffix('`')
}

/// The table rows of the configuration reference that start with a key.
fn key_rows() -> Vec<Vec<String>> {
    let text = page("configuration.md");
    let rows = text.lines().filter(|line| line.starts_with("| `"));
    rows.map(|line| line.split('|').skip(1).map(|cell| cell.trim().to_owned()).collect()).collect()
}

/// Every key that the parser takes below `path`, learned from its complaint about another.
fn keys_below(path: &[&str]) -> BTreeSet<String> {
    let probe = path.iter().rev().fold(json!({"#": 0}), |inner, key| json!({*key: inner}));
    let complaint = Config::parse(&probe.to_string()).unwrap_err().to_string();
    let Some((_, keys)) = complaint.split_once("unknown key `#`, expected ") else {
        return [path.join(".")].into();
    };
    keys.split('`')
        .skip(1)
        .step_by(2)
        .flat_map(|key| keys_below(&[path, &[key]].concat()))
        .collect()
}

#[test]
fn the_configuration_reference_has_every_key_and_no_other() {
    let rows = key_rows();
    let listed = rows.iter().map(|row| quoted(&row[0]).unwrap().to_owned());
    assert_eq!(listed.collect::<BTreeSet<_>>(), keys_below(&[]));
}

#[test]
fn writing_a_documented_default_changes_nothing() {
    let parse =
        |file: &Value| Config::parse(&file.to_string()).unwrap().only::<std::net::Ipv4Addr>();
    let mut checked = 0;
    for row in key_rows() {
        let key = quoted(&row[0]).unwrap();
        let profiles =
            if key.starts_with("timers.") { &["auto", "rfc", "fast"][..] } else { &["auto"] };
        for (profile, cell) in profiles.iter().zip(&row[1..]) {
            let Some(default) = quoted(cell) else { continue };
            let mut file = json!({
                "interfaces": {"name": "eth1"},
                "bootstrap": {"candidate_bsr": {}, "candidate_core": {}},
                "timers": {"profile": profile},
            });
            let without = parse(&file);
            *key.split('.').fold(&mut file, |section, part| &mut section[part]) =
                serde_yaml::from_str(default).unwrap();
            assert_eq!(parse(&file), without, "{key} is not {default} by default");
            checked += 1;
        }
    }
    assert!(checked > 60, "only {checked} defaults");
}

#[test]
fn the_reference_opens_with_a_valid_file_and_a_real_error() {
    let text = page("configuration.md");
    let example = text.split("```").find_map(|block| block.strip_prefix("yaml\n")).unwrap();
    Config::parse(example).unwrap();
    let error = Config::parse(&example.replace("hosts_only", "host_only")).unwrap_err();
    assert!(text.contains(&format!("error: cbtd.yml:{error}\n")), "{error}");
}

/// The text of all source files below a folder of `src`.
fn sources(folder: &Path) -> String {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .map(|path| if path.is_dir() { sources(&path) } else { fs::read_to_string(path).unwrap() })
        .collect()
}

/// What the first column of the troubleshooting guide's tables quotes.
fn indexed() -> BTreeSet<String> {
    let text = page("troubleshooting.md");
    let cells = text.lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2).map(str::to_owned)).collect()
}

#[test]
fn troubleshooting_has_every_warning_reason_and_finding() {
    let daemon = sources(&project("src/daemon")) + &sources(&project("src/diagnose"));
    // A log line's message is the last string of its macro. A finding's code is the first of its.
    let calls = |start: &'static str| daemon.split(start).skip(1);
    let logged = calls("tracing::warn!(").chain(calls("tracing::error!("));
    let logged = logged.filter_map(|call| call.split_once("\")")?.0.rsplit('"').next());
    let found = calls("fault(\"").chain(calls("note(\"")).filter_map(|call| call.split('"').next());
    let names = (EventKind::ALL.iter().filter(|kind| kind.is_warning()).map(|kind| kind.name()))
        .chain(DropReason::ALL.iter().map(|reason| reason.name()))
        .chain(Refusal::ALL.iter().map(|refusal| refusal.name()))
        .chain(Malformed::ALL.iter().map(|fault| fault.name()))
        .chain(logged.filter(|message| *message != "{message}"))
        .chain(found);
    let indexed = indexed();
    let missing: Vec<_> = names.filter(|name| !indexed.contains(*name)).collect();
    assert!(missing.is_empty(), "docs/troubleshooting.md lacks {missing:?}");
}

#[test]
fn troubleshooting_quotes_only_what_the_code_says() {
    let (code, indexed) = (sources(&project("src")), indexed());
    let stale: Vec<_> = indexed.iter().filter(|message| !code.contains(*message)).collect();
    assert!(indexed.len() > 60 && stale.is_empty(), "nothing says {stale:?}");
}
