//! Checks the configuration reference and the troubleshooting guide against the code.

use std::collections::BTreeSet;
use std::fs;

use cbtd::config::Config;
use cbtd::diagnose::Code;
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

/// The names in the first column of the troubleshooting guide's tables, under these headings.
fn listed(headings: &[&str]) -> BTreeSet<String> {
    let text = page("troubleshooting.md");
    let section = |heading| text.split("\n## ").find(|part| part.starts_with(heading)).unwrap();
    let lines = headings.iter().copied().flat_map(|heading| section(heading).lines());
    let cells = lines.filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2).map(str::to_owned)).collect()
}

/// The `own` sections list only these names, and each name is there or in a `shared` section.
#[track_caller]
fn assert_listed<'a>(names: impl Iterator<Item = &'a str>, own: &[&str], shared: &[&str]) {
    let names: BTreeSet<_> = names.map(str::to_owned).collect();
    let (stale, missing) = (&listed(own) - &names, &(&names - &listed(own)) - &listed(shared));
    assert!(stale.is_empty() && missing.is_empty(), "{own:?} has {stale:?}, and lacks {missing:?}");
}

#[test]
fn troubleshooting_has_every_finding_and_reason_and_no_other() {
    let codes = Code::ALL.iter().map(|code| code.name());
    assert_listed(codes, &["Verdicts", "Findings"], &["Drop", "Refused"]);
    assert_listed(DropReason::ALL.iter().map(|reason| reason.name()), &["Drop"], &["Findings"]);
    assert_listed(Refusal::ALL.iter().map(|refusal| refusal.name()), &["Refused"], &[]);
    assert_listed(Malformed::ALL.iter().map(|fault| fault.name()), &["Malformed"], &[]);
    assert!(DropReason::ALL.iter().all(|reason| Code::from(*reason).name() == reason.name()));
}

#[test]
fn troubleshooting_has_exactly_the_events_that_are_warnings() {
    let warnings = listed(&["Warnings"]);
    for kind in EventKind::ALL {
        assert_eq!(warnings.contains(kind.name()), kind.is_warning(), "{}", kind.name());
    }
}
