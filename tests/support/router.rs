//! The real `cbtd run`, as a child process.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::network::unique;
use super::{CBTD, Node, wait_until};

/// A running router, which is killed when dropped. Its log is printed if the test fails.
#[must_use = "dropping a router kills it"]
pub struct Router {
    /// Where it runs.
    pub node: Node,
    /// Its configuration file.
    pub config: PathBuf,
    /// Its control socket.
    pub socket: PathBuf,
    binary: PathBuf,
    /// What it runs with in place of the file, if anything.
    flags: Option<String>,
    log: PathBuf,
    process: Option<Child>,
}

impl Node {
    /// Starts a router with this configuration (block style, without `control_socket`), and waits
    /// for its control socket. The node also starts to route unicast, around dead links.
    pub fn router(&self, yaml: &str) -> Router {
        self.router_from(Path::new(CBTD), yaml)
    }

    /// [`router`](Self::router) with another build of cbtd. Today's build still asks the questions.
    pub fn router_from(&self, binary: &Path, yaml: &str) -> Router {
        self.sysctl("net.ipv4.ip_forward", "1");
        self.sysctl("net.ipv4.conf.all.ignore_routes_with_linkdown", "1");
        let mut router = self.unstarted(binary);
        router.write_config(yaml);
        router.restart();
        router
    }

    /// Starts `cbtd run` with these blank-separated flags, and changes nothing on the node.
    pub fn router_with(&self, flags: &str) -> Router {
        self.router_from_with(Path::new(CBTD), flags)
    }

    /// [`router_with`](Self::router_with) with another build of cbtd, or a script that starts it.
    pub fn router_from_with(&self, binary: &Path, flags: &str) -> Router {
        let mut router = self.unstarted(binary);
        router.flags = Some(flags.to_owned());
        router.restart();
        router
    }

    fn unstarted(&self, binary: &Path) -> Router {
        let stem = format!("{}-{}", self.name, unique());
        let [config, socket, log] =
            ["yml", "sock", "log"].map(|kind| self.folder.join(format!("{stem}.{kind}")));
        let (node, binary) = (self.clone(), binary.to_owned());
        Router { node, config, socket, binary, flags: None, log, process: None }
    }
}

impl Router {
    /// Replaces the configuration file, without telling the router. `yaml` may be indented.
    pub fn write_config(&self, yaml: &str) {
        let lines = || yaml.lines().filter(|line| !line.trim().is_empty());
        let indent = lines().map(|line| line.len() - line.trim_start().len()).min().unwrap_or(0);
        let body = lines().map(|line| &line[indent..]).collect::<Vec<_>>().join("\n");
        let socket = Value::from(self.socket.to_str().unwrap());
        // In one step, since the router may still be reading after an earlier SIGHUP.
        let draft = self.config.with_added_extension("new");
        fs::write(&draft, format!("{body}\ncontrol_socket: {socket}\n")).unwrap();
        fs::rename(draft, &self.config).unwrap();
    }

    /// Kills the router if it runs, and starts it again.
    pub fn restart(&mut self) {
        self.kill();
        self.spawn(&[]);
        self.wait_for_answer();
    }

    /// Starts a second process with `--take-over`, and returns the first once that is idle.
    pub fn take_over(&mut self) -> Child {
        let old = self.process.take().expect("the router was stopped");
        self.spawn(&["--take-over"]);
        wait_until("the old process is idle", || {
            assert!(self.is_running(), "{}: the new process has exited", self.node.name);
            fs::read(format!("/proc/{}/cmdline", old.id())).unwrap().starts_with(b"cbtd\0idle\0")
        });
        self.wait_for_answer();
        old
    }

    fn spawn(&mut self, more: &[&str]) {
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        let mut command = self.node.command(&self.binary);
        match &self.flags {
            Some(flags) => {
                command.arg("run").args(flags.split_whitespace()).arg("--socket").arg(&self.socket)
            }
            None => command.args(["run", "-c"]).arg(&self.config),
        };
        command.args(more).stdout(log.try_clone().unwrap()).stderr(log);
        self.process = Some(command.spawn().expect("starting cbtd"));
    }

    fn wait_for_answer(&mut self) {
        wait_until("the router's control socket answers", || {
            assert!(self.is_running(), "{}: cbtd exited at start", self.node.name);
            // The socket takes connections from before the rest of the router has started.
            UnixStream::connect(&self.socket).is_ok_and(|mut stream| {
                let mut answer = String::new();
                let _ = stream.write_all(b"{\"show\":\"border\"}\n");
                stream.read_to_string(&mut answer).is_ok() && answer.starts_with("{\"Ok\"")
            })
        });
    }

    /// Runs `cbtd ARGUMENTS --socket SOCKET`.
    pub fn cbtd(&self, arguments: &[&str]) -> Output {
        Command::new(CBTD).args(arguments).arg("--socket").arg(&self.socket).output().unwrap()
    }

    /// The output of `cbtd show WHAT --json`.
    #[track_caller]
    pub fn show(&self, what: &str) -> Value {
        let output = self.cbtd(&["show", what, "--json"]);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{}: show {what}: {complaint}", self.node.name);
        serde_json::from_slice(&output.stdout).expect("show prints JSON")
    }

    /// The sum of the rows of `show counters` that are `wanted`.
    #[track_caller]
    pub fn sum_counters(&self, wanted: impl Fn(&Value) -> bool) -> u64 {
        let rows = self.show("counters");
        let rows = rows.as_array().expect("an array of rows").iter().filter(|row| wanted(row));
        rows.map(|row| row["value"].as_u64().unwrap()).sum()
    }

    /// How many data packets the router has handled, whether it forwarded or dropped them.
    #[track_caller]
    pub fn received(&self) -> u64 {
        self.sum_counters(|row| row["counter"] == "received")
    }

    /// How many data packets the router has dropped for this reason.
    #[track_caller]
    pub fn dropped(&self, reason: &str) -> u64 {
        self.sum_counters(|row| row["counter"] == "dropped" && row["reason"] == reason)
    }

    /// The first row of `show WHAT` whose `column` is `value`.
    #[track_caller]
    pub fn row(&self, what: &str, column: &str, value: &str) -> Option<Value> {
        let rows = self.show(what);
        rows.as_array().expect("an array of rows").iter().find(|row| row[column] == value).cloned()
    }

    /// Waits until [`row`](Self::row) has all the columns of the object `expected`.
    #[track_caller]
    pub fn wait_for_row(&self, what: &str, column: &str, value: &str, expected: Value) {
        let (name, columns) = (&self.node.name, expected.as_object().expect("an object"));
        wait_until(&format!("{name} shows {what} with {value} as {expected}"), || {
            let row = self.row(what, column, value);
            row.is_some_and(|row| columns.iter().all(|(key, value)| row[key] == *value))
        });
    }

    /// Waits until `show WHAT` has no rows.
    #[track_caller]
    pub fn wait_for_no(&self, what: &str) {
        wait_until(&format!("{} shows no {what}", self.node.name), || self.show(what)[0].is_null());
    }

    /// Waits until each of these interfaces is up and knows its DR.
    #[track_caller]
    pub fn wait_for_elections(&self, interfaces: &[&str]) {
        for name in interfaces {
            wait_until(&format!("{} knows the DR on {name}", self.node.name), || {
                let row = self.row("interfaces", "name", name);
                row.is_some_and(|row| row["state"] == "up" && row["dr"].is_string())
            });
        }
    }

    /// Waits until this router on `own`, and `other` on `theirs`, name the same DR and querier.
    #[track_caller]
    pub fn wait_for_agreement(&self, own: &str, other: &Router, theirs: &str) {
        wait_until(&format!("{} and {} agree on {own}", self.node.name, other.node.name), || {
            let [a, b] = [(self, own), (other, theirs)]
                .map(|(router, name)| router.row("interfaces", "name", name).unwrap_or_default());
            ["dr", "querier"].iter().all(|role| a[role].is_string() && a[role] == b[role])
        });
    }

    /// The findings of `cbtd explain QUESTION`, each as its code and whether it is a fault.
    pub fn findings(&self, question: &str) -> Vec<(String, bool)> {
        let output = self
            .cbtd(&Vec::from_iter(["explain", "--json"].into_iter().chain(question.split(' '))));
        let answer: Value = serde_json::from_slice(&output.stdout).expect("explain prints JSON");
        let rows = answer["findings"].as_array().unwrap().iter();
        rows.map(|row| (row["code"].as_str().unwrap().to_owned(), row["is_fault"] == true))
            .collect()
    }

    /// Waits until [`findings`](Self::findings) has this one.
    #[track_caller]
    pub fn wait_for_finding(&self, question: &str, code: &str, is_fault: bool) {
        wait_until(&format!("{} finds {code}", self.node.name), || {
            self.findings(question).contains(&(code.to_owned(), is_fault))
        });
    }

    /// Waits until [`findings`](Self::findings) has no fault.
    #[track_caller]
    pub fn wait_for_no_fault(&self, question: &str) {
        let (start, faults) = (std::time::Instant::now(), || {
            Vec::from_iter(self.findings(question).into_iter().filter(|(_, is_fault)| *is_fault))
        });
        while !faults().is_empty() {
            assert!(start.elapsed() < super::PATIENCE, "{}: {:?}", self.node.name, faults());
            std::thread::sleep(super::SILENCE);
        }
    }

    /// Everything that the router has logged, over all restarts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    /// Stops the router, and returns all that it logged before. A running router's log may lag, so
    /// only this can show that a line is absent.
    #[track_caller]
    pub fn stop_and_read_log(&mut self) -> String {
        self.stop();
        let log = self.log();
        log.rsplit_once("leaving the trees and stopping").expect("the stop is logged").0.to_owned()
    }

    /// The process id, as the sandbox's /proc has it.
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the router was stopped").id()
    }

    /// Whether the process is still there.
    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.try_wait().unwrap().is_none())
    }

    /// Sends a signal. SIGSTOP takes effect thread by thread, so that is waited for.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
        if signal == Signal::SIGSTOP {
            wait_until("every thread has stopped", || {
                let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().flatten();
                let mut states =
                    threads.flat_map(|task| fs::read_to_string(task.path().join("status")));
                states.all(|status| status.contains("State:\tT"))
            });
        }
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// Waits for the exit.
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the router exits", || !self.is_running());
        self.process.take().expect("the router was stopped").wait().unwrap()
    }

    /// Ends the router with SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.kill();
    }
}
