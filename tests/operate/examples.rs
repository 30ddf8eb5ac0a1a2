//! The demo, the tutorial, the recipes, and every file in labs/ with the commands that it says to try.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use nix::sys::signal::{Signal, kill};

use crate::lab::other_processes;
use crate::support::{CBTD, cbtd, finish, sandbox, wait_until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs the lab's `$` lines.
fn try_out(lab: &str, expected: &[&str]) {
    let file = fs::read_to_string(format!("{ROOT}/labs/{lab}/{lab}.clab.yml")).unwrap();
    run(file.lines().filter_map(|line| line.strip_prefix("#   $ ")), expected);
}

/// Runs the `sh` blocks of a page, or of one section of it.
fn follow(page: &str, heading: &str, expected: &[&str]) {
    let text = fs::read_to_string(format!("{ROOT}/docs/{page}.md")).unwrap();
    let sections = text.split("\n## ").filter(|section| section.starts_with(heading));
    let blocks =
        sections.flat_map(|one| one.split("```").filter_map(|block| block.strip_prefix("sh\n")));
    run(blocks.flat_map(str::lines), expected);
}

/// Runs lines as one script, which must print each of `expected`. Each must succeed, unless it says otherwise.
fn run<'a>(lines: impl Iterator<Item = &'a str>, expected: &[&str]) {
    let checked = |line: &str| match line.strip_suffix("# exits 1") {
        Some(command) => format!("status=0; {command} || status=$?; test $status = 1"),
        None => line.to_owned(),
    };
    let script = Vec::from_iter(lines.map(checked));
    sandbox(|net| {
        let bin = Path::new(CBTD).parent().unwrap().display();
        let mut shell = Command::new("sh");
        shell.env("PATH", format!("{bin}:{}", env::var("PATH").unwrap())).current_dir(ROOT);
        // Into a file, because a pipe would stay open in a lab that a failed script left up.
        let log = net.folder().join("script.log");
        let sink = fs::File::create(&log).unwrap();
        shell.stdout(sink.try_clone().unwrap()).stderr(sink);
        assert!(shell.args(["-exc", &script.join("\n")]).status().unwrap().success());

        let output = fs::read_to_string(log).unwrap();
        let reports: Vec<_> = output.lines().filter(|line| line.contains("duplicated")).collect();
        assert!(!reports.is_empty() && reports.iter().all(|line| line.contains(" 0 duplicated")));
        // `send` warns of TTL 1 and of link-local groups, which some examples use on purpose.
        assert!(
            output.lines().all(|line| !line.contains("warning") || line.contains(", unless it "))
        );
        for text in expected {
            assert!(output.contains(text), "the output lacks {text:?}");
        }
        wait_until("the lab's processes are gone", || other_processes().is_empty());
    });
}

macro_rules! labs {
    ($($(#[$attribute:meta])* $lab:ident prints $expected:expr;)*) => {
        $(#[test] $(#[$attribute])* fn $lab() { try_out(stringify!($lab), &$expected) })*

        #[test]
        fn every_lab_has_a_test() {
            let folders = fs::read_dir(format!("{ROOT}/labs")).unwrap();
            let mut names: Vec<_> = folders.map(|entry| entry.unwrap().file_name()).collect();
            names.sort();
            assert_eq!(names, [$(stringify!($lab)),*]);
        }
    };
}

labs! {
    bootstrap prints ["from 10.0.1.2", "10.255.0.3", "10.255.0.2"];
    border prints ["from 192.0.2.9", "from 10.0.3.2"];
    chain prints ["from 10.0.1.2", "core"];
    channels prints ["from 10.0.1.2", "232.1.1.7: start", "232.1.1.7: stop"];
    demo prints ["from 10.0.3.2", "10.0.24.2", "10.0.34.3"];
    dual prints ["from 10.0.1.2", "from [fd01:1::2]", "fe80::", "ff05::1:7, with one tree"];
    home prints ["from 10.0.2.2"];
    lan prints ["from 10.0.1.2", "10.0.0.2", "10.0.13.1"];
    mesh prints ["from 10.0.3.2", "10.0.3.2:2189", "direct"];
    #[ignore = "needs bird"]
    ospf prints ["300 received", "10.0.24.2", "10.0.34.3"];
    regions prints ["from 10.1.2.2", "site", "Verdict  delivered"];
    ring prints ["300 received", "10.0.23.2", "10.0.34.4"];
    senders prints ["from 10.0.1.11", "from 10.0.1.13", "from 10.0.2.11", "from 10.0.3.13"];
    sites prints ["from 10.0.1.2", "from 10.0.2.2", "198.51.100.1"];
}

#[test]
fn the_tutorial_works_as_it_is_written() {
    follow(
        "tutorial",
        "",
        &["100 received", "Verdict  delivered", "no_route at r1", "ttl_expired at r1"],
    );
}

macro_rules! recipes {
    ($($name:ident: $heading:literal prints $expected:expr;)*) => {
        $(#[test] fn $name() { follow("recipes", $heading, &$expected) })*

        #[test]
        fn every_recipe_has_a_test() {
            let text = fs::read_to_string(format!("{ROOT}/docs/recipes.md")).unwrap();
            let sections = text.split("\n## ").filter(|section| section.contains("```sh"));
            assert_eq!(Vec::from_iter(sections.filter_map(|one| one.lines().next())), [$($heading),*]);
        }
    };
}

recipes! {
    recipe_for_lans: "Route multicast between LANs" prints ["from 10.0.2.2", "up: lan1, lan2"];
    recipe_for_discovery: "Find printers and speakers on another LAN" prints ["from 10.0.2.2", "the sender is on lan2"];
    recipe_for_iptv: "Watch a provider's IPTV" prints ["from 192.0.2.9", "forwarding"];
    recipe_for_msnip: "Send only while somebody listens" prints ["from 10.0.2.2"];
    recipe_for_a_mesh: "Multicast between cloud machines" prints ["from 10.0.1.2", "direct"];
    recipe_for_sites: "Join two sites" prints ["from 10.0.1.2", "Hop 2    r1", "the sender is on eth1"];
}

#[test]
fn the_examples_bind_folders_so_that_a_reload_sees_what_an_editor_saves() {
    let files = ["labs/*/*.clab.yml", "examples/*/compose.yaml"].into_iter();
    let files = files
        .flat_map(|name| glob::glob(&format!("{}/{name}", glob::Pattern::escape(ROOT))).unwrap());
    let texts = Vec::from_iter(files.map(|file| fs::read_to_string(file.unwrap()).unwrap()));
    assert!(texts.len() > 12 && texts.iter().all(|text| !text.contains(":/etc/cbtd/")));
}

#[test]
fn the_demo_draws_both_trees_and_delivers_from_any_folder() {
    sandbox(|net| {
        let output = finish(cbtd("lab demo").current_dir(net.folder())).success();
        for (text, times) in [("r1 (core)", 2), ("off the tree: r3", 1), (" got 500/500,", 10)] {
            assert_eq!(output.matches(text).count(), times, "{text:?} in:\n{output}");
        }
        assert_eq!(other_processes(), []);
    });
}

#[test]
fn the_demo_fails_when_delivery_does() {
    sandbox(|_| {
        let mut demo = cbtd("lab demo").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with("3. ")));
        for (id, line) in other_processes() {
            if line.starts_with("cbtd\0run") {
                kill(id, Signal::SIGKILL).unwrap();
            }
        }
        lines.for_each(drop);
        assert_eq!(demo.wait().unwrap().code(), Some(1));
    });
}

#[test]
#[ignore = "needs CBTD_REFERENCE_DATA, python3-jsonschema and python3-yaml"]
fn reference_schema_of_containerlab_accepts_every_lab() {
    const CHECK: &str = "import json, jsonschema, sys, yaml
jsonschema.Draft7Validator(json.load(open(sys.argv[1]))).validate(yaml.safe_load(sys.argv[2]))";
    let folder = env::var("CBTD_REFERENCE_DATA").expect("CBTD_REFERENCE_DATA names a folder");
    let schema = format!("{folder}/containerlab/clab.schema.json");
    // Debian's modules belong to Debian's interpreter, which need not be first on the PATH.
    let check =
        |text: &str| finish(Command::new("/usr/bin/python3").args(["-c", CHECK, &schema, text]));
    let files = glob::glob(&format!("{}/labs/*/*.clab.yml", glob::Pattern::escape(ROOT))).unwrap();
    let labs: Vec<_> = files.map(|file| fs::read_to_string(file.unwrap()).unwrap()).collect();
    for lab in &labs {
        // The lab says how to set this with containerlab.
        check(&lab.replace("      delay: 40ms\n", "")).success();
    }
    check(&labs[0].replace("exec:", "execute:")).assert_failure(1, "ValidationError");
}
