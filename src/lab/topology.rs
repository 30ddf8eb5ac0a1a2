//! Validates a topology file, and resolves it into nodes with merged settings and links. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_yaml::Value;

use super::line::Impairment;
use super::schema;

/// containerlab's MTU for a link that names none.
const DEFAULT_MTU: u32 = 9500;
/// Each node is a namespace with processes of its own.
const MAX_NODES: usize = 5000;
/// Every node gets a copy of what it inherits. This bounds the bytes of all nodes' settings together.
const MAX_SETTINGS_BYTES: usize = 8 << 20;
/// How many nodes an error names.
const MAX_LISTED_NODES: usize = 40;

/// A checked topology: every endpoint names a node, and no interface is used twice.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    pub name: String,
    /// Sorted by name.
    pub nodes: Vec<Node>,
    /// In the file's order.
    pub links: Vec<Link>,
    /// The keys that were ignored, because they mean something only to Docker.
    #[serde(skip)]
    pub ignored: Vec<String>,
}

/// A node, with what it inherits from `defaults`, `kinds` and `groups`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// Also the node's host name.
    pub name: String,
    /// A bridge has none of the settings below.
    pub kind: Kind,
    /// The container image, which only containerlab uses.
    pub image: Option<String>,
    /// The words of the command that starts before the links exist.
    pub cmd: Option<Vec<String>>,
    /// The words of each command that runs once the links exist.
    pub exec: Vec<Vec<String>>,
    /// Sorted by target, so that a folder comes before what is bound inside it.
    pub binds: Vec<Bind>,
    /// Values by dotted key, all under `net.`.
    pub sysctls: BTreeMap<String, String>,
    pub env: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A host or a router.
    #[default]
    Linux,
    /// A Linux bridge, whose ports are its endpoints.
    Bridge,
}

/// A file or folder that appears inside a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bind {
    /// As written: absolute, or relative to the topology file's folder.
    pub source: PathBuf,
    /// Absolute, inside the node.
    pub target: PathBuf,
    pub read_only: bool,
}

/// A veth pair, or with an impairment a [`Line`](super::Line).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub ends: [Endpoint; 2],
    pub mtu: u32,
    pub impairment: Impairment,
}

/// One end of a link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub node: String,
    pub interface: String,
    /// Its Ethernet address, if the file sets one.
    #[serde(skip)]
    pub mac: Option<pnet::util::MacAddr>,
}

impl Topology {
    /// Parses the text of a `*.clab.yml` file.
    pub fn parse(text: &str) -> Result<Self> {
        let (schema::File { name, topology: file, .. }, removed) = schema::parse(text)?;
        ensure!(
            file.nodes.len() <= MAX_NODES,
            "topology.nodes: expected at most {MAX_NODES} nodes"
        );
        let (mut errors, mut nodes, mut size) = (removed.refused, Vec::new(), 0);
        let mut report =
            |path: &str, error: anyhow::Error| errors.push(format!("{path}: {error:#}"));
        check_name(&name, 63).unwrap_or_else(|error| report("name", error));
        if file.nodes.is_empty() {
            report("topology.nodes", anyhow!("expected at least one node"));
        }
        for (name, own) in &file.nodes {
            nodes.push(merge_node(name, own.as_ref(), &file, &mut size).unwrap_or_else(|error| {
                report(&format!("topology.nodes.{}", name.escape_debug()), error);
                // A placeholder, so that the node's links are still checked.
                Node { name: name.escape_debug().to_string(), ..Node::default() }
            }));
            ensure!(
                size <= MAX_SETTINGS_BYTES,
                "topology.nodes: with what each inherits, the settings come to more than {} MiB",
                MAX_SETTINGS_BYTES >> 20
            );
        }
        // The name of a refused node has been escaped, which may have changed the order.
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        let mut topology = Self { name, nodes, links: Vec::new(), ignored: removed.ignored };
        let mut used = BTreeSet::new();
        for (index, written) in file.links.iter().enumerate() {
            match topology.link(written, &mut used) {
                Ok(link) => topology.links.push(link),
                Err(error) => report(&format!("topology.links[{index}]"), error),
            }
        }
        if errors.is_empty() { Ok(topology) } else { Err(schema::combine_errors(errors)) }
    }

    pub fn node(&self, name: &str) -> Result<&Node> {
        let index = self.nodes.binary_search_by_key(&name, |node| &node.name).ok();
        index.map(|index| &self.nodes[index]).with_context(|| {
            let names =
                self.nodes.iter().take(MAX_LISTED_NODES).map(|node| format!("{:.63}", node.name));
            let more = if self.nodes.len() > MAX_LISTED_NODES { " and more" } else { "" };
            format!("no node {name:?}; the nodes are {}{more}", Vec::from_iter(names).join(", "))
        })
    }

    /// The far end of the link on a node's interface.
    pub fn peer(&self, node: &str, interface: &str) -> Option<&Endpoint> {
        self.links.iter().find_map(|Link { ends, .. }| {
            let near =
                ends.iter().position(|end| end.node == node && end.interface == interface)?;
            Some(&ends[1 - near])
        })
    }

    fn link(&self, link: &schema::Link, used: &mut BTreeSet<(String, String)>) -> Result<Link> {
        if let Some(kind) = link.kind.as_deref().filter(|kind| *kind != "veth") {
            bail!("cbtd lab does not support `{}` links, only veth", kind.escape_debug());
        }
        let [a, b] = link.endpoints.as_slice() else { bail!("expected exactly two endpoints") };
        let mtu = link.mtu.unwrap_or(DEFAULT_MTU);
        ensure!((68..=65535).contains(&mtu), "mtu: expected 68 to 65535, found {mtu}");
        let mut end = |schema::Fields { node, interface, mac }: &schema::Fields| {
            if let Err(missing) = self.node(node) {
                ensure!(
                    !["host", "mgmt-net", "macvlan"].contains(&node.as_str()),
                    "cbtd lab does not support `{node}` endpoints: it never touches the host's network"
                );
                return Err(missing);
            }
            check_name(interface, 15).context("interface")?;
            ensure!(
                interface != "lo" && used.insert((node.clone(), interface.clone())),
                "{node}:{interface} is already in use"
            );
            let mac = mac.as_ref().map(|mac| {
                let parsed = mac.replace('-', ":").parse().ok();
                parsed.with_context(|| format!("mac: expected six bytes in hex, found {mac:?}"))
            });
            Ok(Endpoint { node: node.clone(), interface: interface.clone(), mac: mac.transpose()? })
        };
        Ok(Link { ends: [end(&a.0)?, end(&b.0)?], mtu, impairment: impairment(link)? })
    }
}

fn impairment(link: &schema::Link) -> Result<Impairment> {
    let text = |value: &Option<Value>, default: &str| match value {
        Some(Value::String(text)) => text.clone(),
        Some(other) => serde_yaml::to_string(other).unwrap_or_default().trim().to_owned(),
        None => default.to_owned(),
    };
    let (delay, loss) = (text(&link.delay, "0s"), text(&link.loss, "0"));
    let rate = link.rate.is_some().then(|| {
        let rate = text(&link.rate, "");
        (rate.parse().ok().filter(|rate| *rate > 0)).with_context(|| {
            format!("rate: expected a number of kbit/s above 0, such as 10000, found {rate:?}")
        })
    });
    Ok(Impairment {
        delay: (humantime::parse_duration(&delay).ok().filter(|delay| delay.as_secs() < 60))
            .with_context(|| {
                format!("delay: expected a time below a minute, such as 40ms, found {delay:?}")
            })?,
        loss: (loss
            .trim_end_matches(['%', ' '])
            .parse()
            .ok()
            .filter(|loss| (0.0..=100.0).contains(loss)))
        .with_context(|| format!("loss: expected a percentage from 0 to 100, found {loss:?}"))?,
        rate: rate.transpose()?,
    })
}

/// Merges the node's own settings over its group's, those over its kind's, and those over the
/// defaults. Adds the bytes of all the settings that it reads to `size`.
fn merge_node(
    name: &str,
    own: Option<&schema::Node>,
    file: &schema::Topology,
    size: &mut usize,
) -> Result<Node> {
    *size += file.defaults.size();
    let kind_of = |layers: [Option<&schema::Node>; 3]| {
        layers.into_iter().flatten().find_map(|layer| layer.kind.clone())
    };
    // A kind may name the group, and a group the kind.
    let by_kind =
        kind_of([own, None, Some(&file.defaults)]).and_then(|kind| file.kinds.get(&kind)?.as_ref());
    let group = [own, by_kind, Some(&file.defaults)]
        .into_iter()
        .flatten()
        .find_map(|layer| layer.group.as_str());
    let of_group = group.and_then(|name| file.groups.get(name)?.as_ref());
    *size += [own, by_kind, of_group].into_iter().flatten().map(schema::Node::size).sum::<usize>();
    let kind_name = kind_of([own, of_group, Some(&file.defaults)]);
    let kind_name = kind_name.as_deref().context("expected `kind: linux` or `kind: bridge`")?;
    let kind = match kind_name {
        "linux" => Kind::Linux,
        "bridge" => Kind::Bridge,
        _ => bail!("cbtd lab does not support kind {kind_name:?}, only linux and bridge"),
    };
    let of_kind = file.kinds.get(kind_name).and_then(Option::as_ref);
    let is_counted = |kind: &&schema::Node| by_kind.is_some_and(|other| std::ptr::eq(*kind, other));
    *size += of_kind.filter(|kind| !is_counted(kind)).map_or(0, schema::Node::size);
    let layers = || [Some(&file.defaults), of_kind, of_group, own].into_iter().flatten();
    if let Some(mode) = layers().rev().find_map(|layer| layer.network_mode.as_deref()) {
        ensure!(mode == "none", "cbtd lab does not support network-mode {mode:?}, only none");
    }
    check_name(name, 63)?;
    let mut node = Node { name: name.to_owned(), kind, ..Node::default() };
    if kind == Kind::Bridge {
        for layer in [of_kind, of_group, own].into_iter().flatten() {
            ensure!(
                layer.cmd.is_none()
                    && layer.exec.is_empty()
                    && layer.binds.is_empty()
                    && layer.sysctls.is_empty(),
                "cbtd lab does not support cmd, exec, binds or sysctls on a bridge"
            );
        }
        return Ok(node);
    }
    let mut binds = BTreeMap::new();
    for layer in layers() {
        node.image = layer.image.clone().or(node.image);
        if let Some(cmd) = layer.cmd.as_ref().filter(|cmd| !cmd.is_empty()) {
            node.cmd = Some(words(cmd).context("cmd")?);
        }
        for command in &layer.exec {
            node.exec.push(words(command).context("exec")?);
        }
        for text in &layer.binds {
            let bind = bind(text).with_context(|| format!("binds: {text:?}"))?;
            binds.insert(bind.target.clone(), bind);
        }
        for (key, value) in &layer.sysctls {
            ensure!(
                key.starts_with("net.") && key.split('.').all(|part| check_name(part, 63).is_ok()),
                "cbtd lab does not support the sysctl {key:?}: only net.* is a node's own"
            );
            node.sysctls.insert(key.clone(), scalar(value).context(format!("sysctls.{key}"))?);
        }
        for (key, value) in &layer.env {
            ensure!(!key.is_empty() && !key.contains(['=', '\0']), "env: {key:?} is not a name");
            node.env.insert(key.clone(), scalar(value).context(format!("env: {key:?}"))?);
        }
    }
    node.binds = binds.into_values().collect();
    Ok(node)
}

/// Names appear in commands, paths and terminals, so only harmless characters are allowed.
pub(super) fn check_name(name: &str, longest: usize) -> Result<()> {
    ensure!(
        name.len() <= longest
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)),
        "expected 1 to {longest} letters, digits, `-`, `_` or `.`, found {name:?}"
    );
    Ok(())
}

/// containerlab substitutes environment variables, and reads `$$` as `$`.
fn unescape(text: &str) -> Result<String> {
    let parts: Vec<_> = text.split("$$").collect();
    let starts_variable = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '{';
    let mut after_dollars = parts.iter().flat_map(|part| part.split('$').skip(1));
    ensure!(
        !after_dollars.any(|rest| rest.starts_with(starts_variable)),
        "cbtd lab does not support environment variables, as in {text:?}; write $$ for a plain $"
    );
    Ok(parts.join("$"))
}

fn words(command: &str) -> Result<Vec<String>> {
    shlex::split(&unescape(command)?)
        .filter(|words| !words.is_empty())
        .with_context(|| format!("expected a command with balanced quotes, found {command:?}"))
}

fn scalar(value: &Value) -> Result<String> {
    match value {
        Value::String(text) => unescape(text),
        Value::Number(number) => Ok(number.to_string()),
        Value::Bool(flag) => Ok(flag.to_string()),
        _ => bail!("expected a string or a number"),
    }
}

fn bind(text: &str) -> Result<Bind> {
    let text = unescape(text)?;
    let (source, target, read_only) = match text.split(':').collect::<Vec<_>>()[..] {
        [source, target] | [source, target, "rw"] if !source.is_empty() => (source, target, false),
        [source, target, "ro"] if !source.is_empty() => (source, target, true),
        _ => bail!("expected SOURCE:TARGET, SOURCE:TARGET:ro or SOURCE:TARGET:rw"),
    };
    let target = PathBuf::from(target);
    ensure!(
        target.is_absolute()
            && target.parent().is_some()
            && target.components().all(|part| part != Component::ParentDir),
        "expected an absolute target below /, without `..`"
    );
    Ok(Bind { source: source.into(), target, read_only })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_merges_over_its_kind_and_the_defaults() {
        let topology = Topology::parse(
            r#"
name: t
topology:
  defaults: {kind: linux, cmd: a, exec: [one], env: {A: 1, B: x}, binds: ["d:/etc/x", "d:/y"]}
  kinds:
    linux: {cmd: "b 'c d'", exec: [two], sysctls: {net.ipv4.ip_forward: 1}}
  nodes:
    n: &n {exec: ["sh -c 'echo $$B'"], env: {B: true}, binds: ["own:/etc/x:ro"]}
    o: {<<: *n, cmd: e}
    plain:
    sw: {kind: bridge}
  links:
    - endpoints: ["n:eth1", "sw:p1"]
    - type: veth
      mtu: 1400
      endpoints: [{node: o, interface: eth1, mac: "02:00:00:00:00:01"}, {node: sw, interface: p2}]
"#,
        )
        .unwrap();
        let [n, o, plain, sw] = &topology.nodes[..] else { panic!("four nodes") };
        assert_eq!(n.cmd.as_ref().unwrap(), &["b", "c d"]);
        assert_eq!(n.exec, [vec!["one"], vec!["two"], vec!["sh", "-c", "echo $B"]]);
        assert_eq!(n.env.values().collect::<Vec<_>>(), ["1", "true"]);
        assert_eq!(n.binds, [bind("own:/etc/x:ro").unwrap(), bind("d:/y").unwrap()]);
        assert_eq!((&o.exec, &o.cmd), (&n.exec, &Some(vec!["e".to_owned()])));
        assert_eq!(plain.sysctls["net.ipv4.ip_forward"], "1");
        assert_eq!((sw.kind, &sw.cmd), (Kind::Bridge, &None));
        assert_eq!([topology.links[0].mtu, topology.links[1].mtu], [9500, 1400]);
        assert_eq!(topology.peer("sw", "p2").unwrap().mac.unwrap().octets(), [2, 0, 0, 0, 0, 1]);
    }

    #[test]
    fn a_group_lies_between_the_kind_and_the_node_and_dockers_keys_are_passed_over() {
        let topology = Topology::parse(
            "
name: t
mgmt: {network: x}
topology:
  kinds: {linux: {cmd: a, exec: [one], cpu: 1}}
  groups: {hosts: {kind: linux, cmd: b, exec: [two], cpu: 2}}
  nodes:
    n: {group: hosts, exec: [three], ports: [80]}
    o: {kind: linux, group: only-a-label}
",
        )
        .unwrap();
        let [n, o] = &topology.nodes[..] else { panic!("two nodes") };
        assert_eq!(
            (n.cmd.clone().unwrap().concat(), n.exec.concat().join(" ")),
            ("b".into(), "one two three".into())
        );
        assert_eq!(o.cmd.clone().unwrap().concat(), "a");
        assert_eq!(topology.ignored, ["mgmt", "cpu", "ports"]);
    }

    #[test]
    fn all_that_is_unsupported_is_told_at_once() {
        let text = "name: t\ntopology:\n  nodes:\n    a: {kind: ceos, user: x}\n    b: {kind: linux, exce: []}\n  \
                    links: [{type: host, host-interface: x}, {endpoints: ['a:e1', 'c:e1']}]";
        let error = Topology::parse(text).unwrap_err().to_string();
        for part in [
            "5 problems",
            "`user` (line 4)",
            "did you mean `exec`?",
            "\"ceos\"",
            "`host` links",
            "no node \"c\"",
        ] {
            assert!(error.contains(part), "{part}: {error}");
        }
    }

    #[test]
    fn what_is_unsupported_or_wrong_is_refused_by_name() {
        let link = |link| format!("{{a: {{kind: linux}}}}\n  links: [{link}]");
        let node = |settings| format!("{{a: {{kind: linux, {settings}}}}}");
        for (nodes, expected) in [
            (node("user: x"), "topology.nodes.a: cbtd lab does not support the key `user`"),
            (node("user: x"), "line 3"),
            (node("network-mode: host"), "network-mode \"host\""),
            (node("sysctls: {vm.swappiness: 1}"), "sysctl \"vm.swappiness\""),
            (node("sysctls: {net./../vm/x: 1}"), "does not support the sysctl"),
            (node("cmd: echo $HOME"), "environment variables"),
            (node("exec: [\"echo 'a\"]"), "balanced quotes"),
            (node("binds: ['a:b']"), "absolute target"),
            (node("binds: ['a:/b:z']"), "SOURCE:TARGET"),
            ("{a: {kind: nokia_srlinux}}".into(), "kind \"nokia_srlinux\""),
            ("{a: {kind: bridge, cmd: x}}".into(), "on a bridge"),
            ("{a: {}}".into(), "expected `kind: linux`"),
            ("{a: {}, a: {}}".into(), "duplicate"),
            ("{\"a\\e\": {kind: linux}}".into(), "found \"a\\u{1b}\""),
            (link("{endpoints: ['a:e1', 'a:e2'], delay: 40}"), "delay: expected a time"),
            (link("{endpoints: ['a:e1', 'a:e2'], loss: 101%}"), "loss: expected a percentage"),
            (link("{type: vxlan}"), "does not support `vxlan`"),
            (link("{endpoints: ['a:e1', 'a:e2'], ipv4: []}"), "the key `ipv4`"),
            (link("{endpoints: ['a:e1', 'host:e2']}"), "`host` endpoints"),
            (link("{endpoints: ['a:e1', 'b:e1']}"), "links[0]: no node \"b\"; the nodes are a"),
            (link("{endpoints: ['a:e1', 'a:e1']}"), "a:e1 is already in use"),
            (link("{endpoints: ['a:e1']}"), "two endpoints"),
        ] {
            let error = Topology::parse(&format!("name: t\ntopology:\n  nodes: {nodes}\n"));
            let error = format!("{:#}", error.unwrap_err());
            assert!(error.contains(expected), "{nodes}: {error}");
        }
    }
}
