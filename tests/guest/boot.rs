//! One boot for each of this binary's guests: it runs again there, with the same choice of tests.

use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;
use std::{env, thread};

use crate::support::{Net, Outcome, finish, sandbox_for};

/// Set in a guest, to its name.
const INSIDE: &str = "CBTD_GUEST";
const PACKAGES: [&str; 6] = ["ethtool", "frr", "pimd", "ppp", "smcroute", "wireguard-tools"];

/// A kernel and its settings.
pub struct Guest {
    name: &'static str,
    kernel: &'static str,
    /// A shell command that runs before the tests.
    setup: &'static str,
    run: OnceLock<Outcome>,
}

/// Linux 6.1, whose packet sockets know nothing of UDP GSO. /dev/ppp appears with its module.
pub static OLD: Guest = Guest::new("old", "linux-image-amd64", "modprobe ppp_async");
/// The same, where a sandbox gets the socket buffers that root would.
pub static OLD_AS_ROOT: Guest =
    Guest::new("old-as-root", "linux-image-amd64", "echo 4194304 >/proc/sys/net/core/rmem_max");
/// Linux 6.12, where cbtd sends GSO frames.
pub static NEW: Guest = Guest::new("new", "linux-image-6.12-amd64", "true");

impl Guest {
    const fn new(name: &'static str, kernel: &'static str, setup: &'static str) -> Self {
        Self { name, kernel, setup, run: OnceLock::new() }
    }

    /// Runs `body` in a sandbox in this guest. Call it once, as the whole of a `#[test]`.
    pub fn test(&self, body: impl FnOnce(&Net)) {
        self.test_for(Duration::from_secs(90), body);
    }

    /// [`test`](Self::test) with another time limit.
    pub fn test_for(&self, limit: Duration, body: impl FnOnce(&Net)) {
        match env::var(INSIDE) {
            Ok(name) if name == self.name => sandbox_for(limit, body),
            // Only the verdict from its own guest is read.
            Ok(_) => {}
            Err(_) => self.check_verdict(),
        }
    }

    fn check_verdict(&self) {
        let name = thread::current().name().expect("a test's thread has its name").to_owned();
        let Outcome { stdout, stderr, .. } = self.run.get_or_init(|| self.boot());
        if !stdout.lines().any(|line| line == format!("test {name} ... ok")) {
            let own = stdout.split_once(&format!("---- {name} stdout ----")).map(|(_, rest)| rest);
            let own = own.and_then(|rest| rest.split(" stdout ----").next());
            panic!("it did not pass in the guest:\n{}\n{stderr}", own.unwrap_or(stdout));
        }
    }

    fn boot(&self) -> Outcome {
        let mut guest = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/guest/guest"));
        guest.args(["-k", self.kernel]).args(PACKAGES.iter().flat_map(|package| ["-p", package]));
        let script = format!("{} && {INSIDE}={} exec \"$@\"", self.setup, self.name);
        guest
            .args(["-T", "1500", "--", "sh", "-c", &script, "sh"])
            .arg(env::current_exe().unwrap());
        // Each test's verdict must stand on a line of its own.
        let hides_verdicts = ["--nocapture", "--no-capture", "--quiet", "-q"];
        let arguments = env::args().skip(1).filter(|one| !hides_verdicts.contains(&one.as_str()));
        // The ARM tests boot guests of their own, and inside this one would starve the others.
        finish(guest.args(arguments).args(["--skip", "arm::"]))
    }
}
