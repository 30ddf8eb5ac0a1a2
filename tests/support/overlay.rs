//! Other ways to carry multicast between machines. Each gives them a device `over`.

use std::fs;
use std::process::{Child, Stdio};

use super::{Net, Node, finish, wait_until};

/// The kernel's VXLAN, flooding to a fixed list.
pub fn start_vxlan(nodes: &[Node]) {
    for (own, node) in nodes.iter().enumerate() {
        node.batch(&format!(
            "link add over up type vxlan id 1 dstport 4789\naddress add 10.200.0.{}/24 dev over",
            own + 1
        ));
        for other in nodes.iter().filter(|other| other.name != node.name) {
            let entry =
                format!("fdb append 00:00:00:00:00:00 dev over dst {}", other.address("eth0"));
            finish(node.command("bridge").args(entry.split(' '))).success();
        }
    }
}

/// tinc in switch mode, on its defaults, until it is dropped.
pub struct Tinc(Vec<Child>);

impl Tinc {
    /// As in a mesh, each machine names only the first.
    pub fn start(net: &Net, nodes: &[Node]) -> Self {
        let root = tempfile::tempdir_in(net.folder()).unwrap().keep();
        let (hosts, folder) = (root.join("hosts"), |node: &Node| root.join(&node.name));
        fs::create_dir(&hosts).unwrap();
        for node in nodes {
            fs::create_dir(folder(node)).unwrap();
            std::os::unix::fs::symlink(&hosts, folder(node).join("hosts")).unwrap();
            let seed = if node.name == nodes[0].name {
                String::new()
            } else {
                format!("ConnectTo = {}\n", nodes[0].name)
            };
            fs::write(
                folder(node).join("tinc.conf"),
                format!("Name = {}\nMode = switch\nInterface = over\n{seed}", node.name),
            )
            .unwrap();
            fs::write(hosts.join(&node.name), format!("Address = {}\n", node.address("eth0")))
                .unwrap();
            finish(
                node.command("tincd").arg("-K").arg("-c").arg(folder(node)).stdin(Stdio::null()),
            )
            .success();
        }
        let start = |(own, node): (usize, &Node)| {
            let mut command = node.command("tincd");
            command
                .args(["-D", "-c"])
                .arg(folder(node))
                .arg("--pidfile")
                .arg(folder(node).join("pid"));
            let daemon = command.stderr(Stdio::null()).spawn().expect("tinc is installed");
            wait_until("tinc has its device", || node.ip("link").contains("over"));
            node.batch(&format!("link set over up\naddress add 10.200.0.{}/24 dev over", own + 1));
            daemon
        };
        Self(nodes.iter().enumerate().map(start).collect())
    }
}

impl Drop for Tinc {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|daemon| _ = daemon.kill().and(daemon.wait()));
    }
}
