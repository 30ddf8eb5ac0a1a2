//! The cluster of the script beside this file, and the pods in it.

use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::{Background, CBTD, Outcome, finish, wait_within};

/// Set beside the cluster's control plane.
const INSIDE: &str = "CBTD_CLUSTER";
/// How long Kubernetes may take over anything.
pub const LIMIT: Duration = Duration::from_secs(120);

/// Starts a cluster with this network plugin, and runs the test again in it. Call it once, as the
/// whole of a `#[test]`.
pub fn in_cluster(plugin: &str, body: impl FnOnce()) {
    /// Two clusters would share their state's folder.
    static TURN: Mutex<()> = Mutex::new(());
    if env::var_os(INSIDE).is_some() {
        return body();
    }
    let (_turn, test) = (TURN.lock(), thread::current().name().unwrap().to_owned());
    let mut cluster = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/cluster"));
    cluster.envs([("CBTD", CBTD), ("CNI", plugin), ("LIMIT", "600"), (INSIDE, "1")]);
    cluster.arg(env::current_exe().unwrap()).args([&test, "--exact", "--ignored", "--nocapture"]);
    let output = finish(cluster.stdin(Stdio::null())).success();
    print!("{output}");
    assert!(output.contains("1 passed"));
}

fn command(arguments: &str) -> Command {
    let mut command = Command::new("kubectl");
    command.args(arguments.split_whitespace());
    command
}

/// Runs kubectl with these blank-separated arguments. It must succeed.
#[track_caller]
pub fn kubectl(arguments: &str) -> String {
    finish(&mut command(arguments)).success()
}

pub struct Pod {
    pub namespace: String,
    pub name: String,
}

impl Pod {
    /// Creates a pod that runs a shell script once.
    pub fn create(namespace: &str, name: &str, node: &str, script: &str) -> Self {
        let overrides = json!({"spec": {"nodeName": node, "terminationGracePeriodSeconds": 0}});
        wait_within(LIMIT, "the namespace has its account", || {
            finish(&mut command(&format!("-n {namespace} get serviceaccount default"))).code
                == Some(0)
        });
        let mut run = command(&format!(
            "-n {namespace} run {name} --image app --image-pull-policy Never --restart Never --overrides {overrides} --command -- sh -c"
        ));
        finish(run.arg(script)).success();
        Self { namespace: namespace.into(), name: name.into() }
    }

    /// Starts a pod that only waits.
    pub fn start(namespace: &str, name: &str, node: &str) -> Self {
        let pod = Self::create(namespace, name, node, "exec pause");
        pod.wait_for("Running");
        pod
    }

    /// The routers' pods on a node, the oldest first.
    pub fn routers(node: &str) -> Vec<Self> {
        let names = kubectl(&format!(
            "-n cbtd get pods --field-selector spec.nodeName={node} --sort-by .metadata.creationTimestamp -o name"
        ));
        let pod = |name: &str| Self { namespace: "cbtd".into(), name: name.replace("pod/", "") };
        names.lines().map(pod).collect()
    }

    /// The newest router's pod on a node, once it runs.
    pub fn router(node: &str) -> Self {
        wait_within(LIMIT, "the node has a router", || !Self::routers(node).is_empty());
        let pod = Self::routers(node).pop().unwrap();
        pod.wait_for("Running");
        pod
    }

    pub fn status(&self) -> Value {
        let arguments = format!("-n {} get pod {} -o json", self.namespace, self.name);
        finish(&mut command(&arguments)).json()["status"].take()
    }

    #[track_caller]
    pub fn wait_for(&self, phase: &str) {
        wait_within(LIMIT, &format!("{} is {phase}", self.name), || {
            self.status()["phase"] == phase
        });
    }

    pub fn address(&self) -> String {
        self.status()["podIP"].as_str().unwrap().to_owned()
    }

    pub fn is_ready(&self) -> bool {
        self.status()["containerStatuses"][0]["ready"] == true
    }

    pub fn log(&self) -> String {
        finish(&mut command(&format!("-n {} logs {}", self.namespace, self.name))).stdout
    }

    fn exec(&self, line: &str) -> Command {
        command(&format!("-n {} exec {} -- {line}", self.namespace, self.name))
    }

    /// Runs a program with blank-separated arguments to its end.
    pub fn run(&self, line: &str) -> Outcome {
        finish(&mut self.exec(line))
    }

    /// Starts a program, and waits for `ready` on its stderr.
    pub fn spawn(&self, line: &str, ready: &str) -> Job<'_> {
        let file = format!("/tmp/{}.pid", fastrand::u32(..));
        let script = format!("echo $$ >{file}; echo started >&2; exec {line}");
        Job { pod: self, process: Background::start(self.exec("sh -c").arg(script), ready), file }
    }

    /// Waits until `cbtd explain` in this pod has a finding, and returns it.
    #[track_caller]
    pub fn wait_for_finding(&self, question: &str, code: &str) -> Value {
        let find = || self.findings(question).into_iter().find(|finding| finding["code"] == code);
        wait_within(LIMIT, &format!("{} finds {code}", self.name), || find().is_some());
        find().unwrap()
    }

    pub fn findings(&self, question: &str) -> Vec<Value> {
        let answer = self.run(&format!("cbtd explain --json {question}")).stdout;
        serde_json::from_str::<Value>(&answer).unwrap()["findings"].as_array().unwrap().clone()
    }
}

/// A program that runs in a pod.
pub struct Job<'a> {
    pod: &'a Pod,
    process: Background,
    /// Holds its process id.
    file: String,
}

impl Job<'_> {
    pub fn finish(self) -> Outcome {
        self.process.finish()
    }

    pub fn interrupt(self) -> Outcome {
        finish(self.pod.exec("sh -c").arg(format!("kill -INT $(cat {})", self.file))).success();
        self.finish()
    }
}
