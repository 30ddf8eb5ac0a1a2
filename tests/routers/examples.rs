//! The demo, and every file in labs/ with the commands that its opening comment says to try.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use nix::sys::signal::{Signal, kill};

use crate::lab::other_processes;
use crate::support::{CBTD, cbtd, finish, sandbox, wait_until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs the lab's `$` lines as one script, which must succeed and print each of `expected`.
fn try_out(lab: &str, expected: &[&str]) {
    sandbox(|net| {
        let file = fs::read_to_string(format!("{ROOT}/labs/{lab}/{lab}.clab.yml")).unwrap();
        let script: Vec<_> = file.lines().filter_map(|line| line.strip_prefix("#   $ ")).collect();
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
        assert!(!output.contains("warning"));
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
    lan prints ["from 10.0.1.2", "10.0.0.2", "10.0.13.1"];
    mesh prints ["from 10.0.3.2", "10.0.3.2:2189", "direct"];
    #[ignore = "needs bird"]
    ospf prints ["300 received", "10.0.24.2", "10.0.34.3"];
    ring prints ["300 received", "10.0.23.2", "10.0.34.4"];
    senders prints ["from 10.0.1.11", "from 10.0.1.13", "from 10.0.2.11", "from 10.0.3.13"];
    sites prints ["from 10.0.1.2", "from 10.0.2.2", "198.51.100.1"];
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
        check(lab).success();
    }
    check(&labs[0].replace("exec:", "execute:")).assert_failure(1, "ValidationError");
}
