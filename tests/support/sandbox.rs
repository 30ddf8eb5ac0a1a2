//! Runs a test again as process 1 of new namespaces, so that all it starts dies with it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use cbtd::sys::namespace::{Isolated, Lifetime};

use super::Net;

/// Set inside the sandbox, to its scratch folder.
const FOLDER: &str = "CBTD_SANDBOX";
/// Created in that folder once the body has returned.
const FINISHED: &str = "finished";

/// Runs `body` in a sandbox, for at most 90 s. Call it once, as the whole of a `#[test]`.
pub fn sandbox(body: impl FnOnce(&Net)) {
    sandbox_for(Duration::from_secs(90), body);
}

/// [`sandbox`] with another time limit.
pub fn sandbox_for(limit: Duration, body: impl FnOnce(&Net)) {
    enter(limit, body, |command, folder| {
        let test = thread::current().name().expect("a test's thread has its name").to_owned();
        let output = File::create(folder.join("output")).unwrap();
        command.args([&test, "--exact", "--include-ignored", "--nocapture"]);
        command.stdout(output.try_clone().unwrap()).stderr(output);
    });
}

/// [`sandbox`] as the whole of a benchmark's `main`: keeps the arguments, stdout and stderr.
pub fn sandbox_main(limit: Duration, body: impl FnOnce(&Net)) {
    enter(limit, body, |command, _| {
        command.args(env::args_os().skip(1));
    });
}

/// Whether this is the test's second run, inside its sandbox.
pub fn is_sandboxed() -> bool {
    env::var_os(FOLDER).is_some()
}

fn enter(limit: Duration, body: impl FnOnce(&Net), prepare: impl FnOnce(&mut Command, &Path)) {
    if let Some(folder) = env::var_os(FOLDER).map(PathBuf::from) {
        assert_eq!(std::process::id(), 1, "{FOLDER} is set outside a sandbox");
        body(&Net::new(folder.clone()));
        File::create(folder.join(FINISHED)).unwrap();
        return;
    }
    let scratch = tempfile::Builder::new().prefix("cbtd-").tempdir().unwrap();
    let folder = scratch.path();
    let mut command = Command::new(env::current_exe().unwrap());
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    command.env(FOLDER, folder).env("PATH", path).stdin(Stdio::null());
    prepare(&mut command, folder);
    let mut inside = Isolated::spawn(command, Lifetime::Caller).unwrap_or_else(|e| panic!("{e}"));

    let start = Instant::now();
    let failure = loop {
        match inside.shim.try_wait().unwrap() {
            Some(status) if !status.success() => break Some(format!("failed ({status})")),
            Some(_) if !folder.join(FINISHED).exists() => break Some("ran no test".to_owned()),
            Some(_) => break None,
            None if start.elapsed() > limit => break Some(format!("took more than {limit:?}")),
            None => thread::sleep(Duration::from_millis(20)),
        }
    };
    inside.stop().unwrap();
    print!("{}", String::from_utf8_lossy(&fs::read(folder.join("output")).unwrap_or_default()));
    if let Some(failure) = failure {
        print_logs(folder);
        panic!("the sandbox {failure}");
    }
}

/// Prints the end of every `*.log` in `folder`.
fn print_logs(folder: &Path) {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|e| e.unwrap().path()).collect();
    paths.sort();
    for path in paths.iter().filter(|path| path.extension().is_some_and(|e| e == "log")) {
        let bytes = fs::read(path).unwrap();
        let text = String::from_utf8_lossy(&bytes);
        let lines: Vec<_> = text.lines().collect();
        let end = lines[lines.len().saturating_sub(80)..].join("\n");
        println!("---- {} ----\n{end}", path.file_name().unwrap().display());
    }
}
