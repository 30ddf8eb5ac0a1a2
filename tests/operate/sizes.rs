//! Files whose lists would take long to compare are refused at a stated limit.

use std::fs;
use std::net::Ipv4Addr;

use tempfile::NamedTempFile;

use crate::support::{Outcome, cbtd, finish};

fn read(command: &str, text: &str) -> Outcome {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    finish(cbtd(command).arg(file.path()))
}

fn list(count: u32, entry: impl Fn(u32) -> String) -> String {
    Vec::from_iter((0..count).map(entry)).join(", ")
}

fn group(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xef00_0000 + number)
}

#[test]
fn a_list_is_taken_up_to_its_limit_and_refused_beyond() {
    type Entry = fn(u32) -> String;
    let cases: [(&str, u32, &str, Entry); 5] = [
        ("interfaces", 5000, "interfaces: [@]", |n| format!("eth{n}")),
        ("cores", 20_000, "interfaces: a\ncores: [@]", |n| {
            format!("{{groups: {}, address: 10.0.0.1}}", group(n))
        }),
        ("boundary", 20_000, "interfaces: {name: a, boundary: [@]}", |n| group(n).to_string()),
        ("ssm_ranges", 1000, "interfaces: a\nssm_ranges: [@]", |n| group(n).to_string()),
        ("border", 64, "interfaces: a\nborder: [@]", |n| {
            format!("{{upstream: wan{n}, groups: {}}}", group(n))
        }),
    ];
    for (key, most, frame, entry) in cases {
        let check = |count| read("check", &frame.replace('@', &list(count, entry)));
        check(most).success();
        let complaint = format!("`{key}` has {} entries in all; expected at most {most}", most + 1);
        check(most + 1).assert_failure(1, &complaint);
    }
}

#[test]
fn lists_that_multiply_each_other_are_refused() {
    let copies = list(300, |n| format!("{{name: eth{n}, relay: *all}}"));
    let aliased = format!(
        "interfaces: [{{name: a, relay: &all [{}]}}, {copies}]",
        list(100, |_| "ssdp".into())
    );
    let globs = format!(
        "interfaces: [{}, {}]",
        list(2000, |n| format!("vlan{n}*")),
        list(2000, |n| format!("eth{n}"))
    );
    for (text, complaint) in [
        (aliased, "`relay` has 30100 entries in all"),
        (globs, "use fewer globs"),
        (format!("interfaces: {}", "[\"]\", ".repeat(300)), "nest more than"),
        (format!("interfaces: {}", "[ # ]\n ".repeat(300)), "nest more than"),
        (list(300, |n| format!("\n%TAG !a{n}! x")).replace(',', ""), "directives"),
    ] {
        read("check", &text).assert_failure(1, complaint);
    }
}

#[test]
fn a_lab_is_refused_before_its_nodes_multiply_their_settings() {
    let lab = |nodes, commands| {
        let (nodes, exec) =
            (list(nodes, |n| format!("n{n}: {{}}")), list(commands, |_| "true".into()));
        let text = format!(
            "name: big\ntopology:\n  defaults: {{kind: linux, exec: [{exec}]}}\n  nodes: {{{nodes}}}\n  \
             links: [{{endpoints: ['n0:a', 'absent:a']}}]"
        );
        read("sim --seed 1 --lab", &text)
    };
    lab(5001, 1).assert_failure(1, "expected at most 5000 nodes");
    lab(1000, 1000).assert_failure(1, "with what each inherits");
    let named = lab(5000, 1);
    named.assert_failure(1, "no node \"absent\"");
    assert!(named.stderr.len() < 1000, "it lists every node");
}
