//! Builds a topology's nodes and links, in containerlab's order: `cmd`, then links, then `exec`.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::sethostname;

use super::line::{Impairment, Line};
use super::logs::Logs;
use super::rootfs::{self, Source};
use super::topology::{Endpoint, Kind, Link, Node, Topology};
use crate::sys::namespace::Namespaces;
use crate::types::printable;

/// The device in a bridge node. No endpoint can have this name.
const BRIDGE: &str = "_bridge";
const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// A running lab. It ends with this process, which is process 1 of the lab's PID namespace.
pub struct Lab {
    pub topology: Topology,
    logs: Logs,
    namespaces: BTreeMap<String, Namespaces>,
    lines: Vec<Line>,
    /// The node of each `cmd`, by process id.
    pub commands: BTreeMap<u32, String>,
}

/// A command that starts inside a node, with a container's bare environment.
pub fn command_in(
    namespaces: &Namespaces,
    variables: &BTreeMap<String, String>,
    words: &[impl AsRef<OsStr>],
) -> Command {
    let mut command = Command::new(words.first().map_or(OsStr::new("sh"), AsRef::as_ref));
    command.args(words.iter().skip(1)).env_clear().env("HOME", "/tmp");
    for key in ["TERM", "LANG", "NO_COLOR"] {
        command.envs(env::var_os(key).map(|value| (key, value)));
    }
    let path = variables.get("PATH").cloned().unwrap_or_else(|| match env::var("PATH") {
        Ok(own) => format!("{SYSTEM_PATH}:{own}"),
        Err(_) => SYSTEM_PATH.to_owned(),
    });
    command.envs(variables).env("PATH", format!("{}:{path}", rootfs::BIN));
    namespaces.confine(&mut command);
    command
}

impl Lab {
    /// Starts every node. `resolve_bind` finds the source of a bind.
    pub fn start(
        topology: Topology,
        resolve_bind: impl Fn(&Path) -> Result<Source>,
        logs: Logs,
    ) -> Result<Self> {
        ensure!(std::process::id() == 1, "this command is internal; use `cbtd lab run`");
        // Each node holds a few descriptors, and the usual soft limit is 1,024.
        if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
        }
        let mut namespaces = BTreeMap::new();
        for node in &topology.nodes {
            let created =
                create(node, &resolve_bind).with_context(|| format!("node {}", node.name))?;
            namespaces.insert(node.name.clone(), created);
        }
        let mut lab =
            Self { topology, logs, namespaces, lines: Vec::new(), commands: BTreeMap::new() };
        for node in &lab.topology.nodes {
            lab.ip(&node.name, "link set dev lo up")?;
            if node.kind == Kind::Bridge {
                lab.ip(&node.name, &format!("link add name {BRIDGE} up type bridge"))?;
            }
            if let Some(cmd) = &node.cmd {
                lab.commands.insert(lab.spawn(node, cmd)?.id(), node.name.clone());
            }
        }
        for (index, link) in lab.topology.links.iter().enumerate() {
            let line =
                lab.connect(index, link).with_context(|| format!("topology.links[{index}]"))?;
            lab.lines.extend(line);
        }
        for node in &lab.topology.nodes {
            for words in &node.exec {
                // containerlab, too, only logs a failure.
                if let Err(error) = lab.exec(node, words) {
                    let _ = writeln!(io::stderr(), "warning: {error:#}");
                }
            }
        }
        Ok(lab)
    }

    /// Starts a topology that needs no file, and shows no log.
    pub fn without_binds(topology: &str) -> Result<Self> {
        let refuse = |_: &Path| anyhow::bail!("this lab has no files");
        Self::start(Topology::parse(topology)?, refuse, Logs::new(false))
    }

    pub fn namespaces(&self, node: &str) -> Result<&Namespaces> {
        Ok(&self.namespaces[&self.topology.node(node)?.name])
    }

    /// Runs a command in a node, and returns its stdout if it succeeds.
    pub fn output(&self, node: &str, words: &[&str]) -> Result<Vec<u8>> {
        let mut command = command_in(self.namespaces(node)?, &BTreeMap::new(), words);
        let output = command.output().with_context(|| cannot_start(node, words[0]))?;
        let stderr = printable(String::from_utf8_lossy(&output.stderr).trim());
        ensure!(output.status.success(), "{node}: `{}`: {stderr}", words.join(" "));
        Ok(output.stdout)
    }

    /// Runs `ip` with blank-separated arguments. The topology's names have no blanks.
    pub fn ip(&self, node: &str, arguments: &str) -> Result<()> {
        let words: Vec<_> = ["ip"].into_iter().chain(arguments.split_whitespace()).collect();
        self.output(node, &words).map(drop)
    }

    fn spawn(&self, node: &Node, words: &[String]) -> Result<Child> {
        let spawn = || {
            let log = self.logs.pipe(&node.name)?;
            let mut command = command_in(&self.namespaces[&node.name], &node.env, words);
            command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()
        };
        spawn().with_context(|| cannot_start(&node.name, &words[0]))
    }

    fn exec(&self, node: &Node, words: &[String]) -> Result<()> {
        let status = self.spawn(node, words)?.wait()?;
        ensure!(status.success(), "{}: exec {:?} failed ({status})", node.name, words.join(" "));
        Ok(())
    }

    fn start_line(&self, Link { ends, mtu, impairment }: &Link) -> Result<Line> {
        let open = |Endpoint { node, interface, mac }: &Endpoint| {
            let device = self.namespaces[node].run(|| Line::open_end(interface))?;
            let device = device
                .context("cannot create a TAP device, which `delay`, `loss` and `rate` need")?;
            let mac = mac.map(|mac| format!("address {mac}")).unwrap_or_default();
            self.ip(node, &format!("link set dev {interface} mtu {mtu} {mac} txqueuelen 10000"))
                .map(|()| device)
        };
        Ok(Line::start([open(&ends[0])?, open(&ends[1])?], *impairment)?)
    }

    fn connect(
        &self,
        index: usize,
        link @ Link { ends: [a, b], mtu, impairment }: &Link,
    ) -> Result<Option<Line>> {
        // The kernel holds back carrier changes for up to 1 s if both ends have the same index.
        let describe = |end: &Endpoint, side: usize| {
            let mac = end.mac.map(|mac| format!("address {mac}")).unwrap_or_default();
            let namespace = self.namespaces[&end.node].network_path();
            let (name, index) = (&end.interface, 1000 + 2 * index + side);
            format!("name {name} index {index} mtu {mtu} {mac} netns {}", namespace.display())
        };
        let (near, far) = (describe(a, 0), describe(b, 1));
        let line =
            (*impairment != Impairment::default()).then(|| self.start_line(link)).transpose()?;
        if line.is_none() {
            self.ip(&a.node, &format!("link add {near} type veth peer {far}"))?;
        }
        for Endpoint { node, interface, .. } in [a, b] {
            let master = match self.topology.node(node)?.kind {
                Kind::Bridge => format!("master {BRIDGE}"),
                Kind::Linux => String::new(),
            };
            self.ip(node, &format!("link set dev {interface} {master} up"))?;
        }
        Ok(line)
    }
}

/// The error message for a program that did not start.
pub fn cannot_start(node: &str, program: &str) -> String {
    match program {
        "ip" => format!("{node}: cannot start `ip` (is iproute2 installed?)"),
        _ => format!("{node}: cannot start {program:?} (nodes run this machine's programs)"),
    }
}

fn create(node: &Node, resolve_bind: impl Fn(&Path) -> Result<Source>) -> Result<Namespaces> {
    let binds = node.binds.iter().map(|bind| {
        let source =
            resolve_bind(&bind.source).with_context(|| format!("binds: {:?}", bind.source))?;
        Ok((bind, source))
    });
    let binds = binds.collect::<Result<Vec<_>>>()?;
    let binary = env::current_exe().context("cannot find this program's own file")?;
    let namespaces = Namespaces::container().context("cannot create its namespaces")?;
    namespaces.run(|| {
        sethostname(&node.name).context("cannot set its host name")?;
        for (key, value) in &node.sysctls {
            let file =
                File::options().write(true).open(format!("/proc/sys/{}", key.replace('.', "/")));
            file.and_then(|mut file| file.write_all(value.as_bytes()))
                .with_context(|| format!("cannot set the sysctl {key} to {value:?}"))?;
        }
        rootfs::build(&binary, &binds)
    })??;
    Ok(namespaces)
}
