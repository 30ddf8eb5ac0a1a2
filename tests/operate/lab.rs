//! `cbtd lab` itself: what a node sees, and what is left afterwards.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::GROUP;
use crate::support::{Background, Net, Outcome, cbtd, finish, sandbox, wait_until};

/// Two hosts on a bridge. `a` has a process that tries to get away.
const PAIR: &str = r#"
name: pair
topology:
  defaults: {kind: linux}
  nodes:
    a:
      cmd: sh -c 'echo started as $$ROLE; setsid sleep 600 & exec sleep 600'
      env: {ROLE: first}
      binds: ["note:/etc/cbtd/note:ro", "shared:/mnt/shared"]
      sysctls: {net.ipv4.ip_default_ttl: 77}
      exec: [ip address add 10.0.0.1/24 dev eth1]
    b:
      exec: [ip address add 10.0.0.2/24 dev eth1]
    switch: {kind: bridge}
  links:
    - {endpoints: ["a:eth1", "switch:p1"], mtu: 1400}
    - endpoints: ["b:eth1", "switch:p2"]
"#;

/// `cbtd lab VERB FILE`, on a file that holds `topology`.
fn lab(net: &Net, verb: &str, topology: &str) -> Command {
    let file = net.folder().join("test.clab.yml");
    fs::write(&file, topology).unwrap();
    fs::write(net.folder().join("note"), "bound\n").unwrap();
    fs::create_dir_all(net.folder().join("shared")).unwrap();
    let mut command = cbtd("lab");
    command.arg(verb).arg(file);
    command
}

fn shell(node: &str, script: &str) -> Outcome {
    finish(cbtd("lab exec pair").args([node, "sh", "-c", script]))
}

/// The ids and command lines of the sandbox's living processes, other than the test.
pub fn other_processes() -> Vec<(Pid, String)> {
    let folders = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().file_name());
    let ids = folders.filter_map(|name| name.to_str()?.parse::<i32>().ok()).filter(|id| *id != 1);
    let line = |id| fs::read_to_string(format!("/proc/{id}/cmdline")).unwrap_or_default();
    ids.map(|id| (Pid::from_raw(id), line(id))).filter(|(_, line)| !line.is_empty()).collect()
}

/// What a lab must not change where it was started.
fn surroundings() -> [String; 3] {
    ["self/mountinfo", "net/dev", "sys/net/ipv4/ip_default_ttl"]
        .map(|name| fs::read_to_string(PathBuf::from("/proc").join(name)).unwrap())
}

#[test]
fn a_lab_comes_up_carries_traffic_and_goes_down() {
    sandbox(|net| {
        let before = surroundings();
        finish(&mut lab(net, "up", PAIR)).success();
        assert_eq!(surroundings(), before);
        finish(&mut lab(net, "up", PAIR)).assert_failure(1, "already running");
        assert_eq!(finish(&mut cbtd("lab list")).success(), "pair: a b switch\n");

        let mut recv = cbtd(&format!("lab exec pair b cbtd recv {GROUP} -n 5 -t 15s"));
        let receiver = Background::start(&mut recv, "joined");
        shell("a", &format!("cbtd send {GROUP} -n 5 -r 100")).success();
        assert!(receiver.finish().success().contains("5 received, 0 lost"));
        assert_eq!(finish(&mut cbtd("lab logs pair a")).success(), "a | started as first\n");
        assert_eq!(shell("b", "exit 7").code, Some(7));
        shell("c", "true").assert_failure(1, "the nodes are a, b, switch");

        finish(&mut lab(net, "down", PAIR)).success();
        wait_until("the lab's processes are gone", || other_processes().is_empty());
        shell("a", "true").assert_failure(1, "no running lab pair");
        assert_eq!(finish(&mut cbtd("lab list")).success(), "");
    });
}

#[test]
fn a_node_has_its_own_name_settings_and_files() {
    sandbox(|net| {
        finish(&mut lab(net, "up", PAIR)).success();
        let survey = "uname -n; echo $ROLE; cat /etc/cbtd/note /proc/sys/net/ipv4/ip_default_ttl";
        assert_eq!(shell("a", survey).success(), "a\nfirst\nbound\n77\n");
        assert!(shell("a", "ip link show eth1").success().contains("mtu 1400"));
        assert!(shell("b", "ip link show eth1").success().contains("mtu 9500"));

        shell("a", "touch /run/mine /tmp/mine /mnt/shared/ours").success();
        shell("b", "! test -e /run/mine -o -e /tmp/mine -o -e /etc/cbtd/note").success();
        assert!(net.folder().join("shared/ours").exists());
        shell("a", "! test -w /etc/cbtd/note -o -w /usr").success();
    });
}

#[test]
fn nothing_outlives_a_lab_however_it_ends() {
    sandbox(|net| {
        let before = surroundings();
        for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
            let running = Background::start(&mut lab(net, "run", PAIR), "lab pair is up");
            let sleepers = || other_processes().iter().filter(|p| p.1.starts_with("sleep")).count();
            wait_until("both of a's processes run", || sleepers() == 2);
            running.signal(signal);
            assert_eq!(running.finish().code, (signal != Signal::SIGKILL).then_some(0));
            wait_until("the lab's processes are gone", || other_processes().is_empty());
            assert_eq!(surroundings(), before);
        }
    });
}

#[test]
fn a_lab_that_cannot_start_says_why_and_leaves_nothing() {
    sandbox(|net| {
        for (settings, complaint) in [
            ("user: x", "does not support the key `user`"),
            ("binds: ['missing:/x']", "node a: binds: \"missing\""),
            ("sysctls: {net.ipv4.nonsense: 1}", "cannot set the sysctl net.ipv4.nonsense"),
            ("cmd: no-such-program", "cannot start \"no-such-program\""),
        ] {
            let topology =
                format!("name: t\ntopology: {{nodes: {{a: {{kind: linux, {settings}}}}}}}");
            finish(&mut lab(net, "up", &topology)).assert_failure(1, complaint);
            wait_until("the lab's processes are gone", || other_processes().is_empty());
        }
    });
}

#[test]
fn a_reload_sees_a_replaced_file_in_a_bound_folder_and_names_one_that_is_bound_alone() {
    const TWO: &str = "
name: pair
mgmt: {network: unused}
topology:
  defaults: {kind: linux, cmd: cbtd run -c /etc/cbtd/cbtd.yml, cpu: 1}
  nodes:
    a: {binds: ['.:/etc/cbtd:ro']}
    b: {binds: ['cbtd.yml:/etc/cbtd/cbtd.yml:ro']}
";
    sandbox(|net| {
        let [file, draft] = ["cbtd.yml", "draft"].map(|name| net.folder().join(name));
        fs::write(&file, "interfaces: [eth1]").unwrap();
        let up = finish(&mut lab(net, "up", TWO));
        assert!(up.stderr.contains("no effect: `mgmt`, `cpu`"), "{}", up.stderr);
        for node in ["a", "b"] {
            wait_until("the router answers", || shell(node, "cbtd status").code == Some(0));
        }
        fs::write(&draft, "interfaces: [eth1, eth2]").unwrap();
        fs::rename(draft, file).unwrap();
        assert_eq!(shell("a", "cbtd reload").success(), "reloaded; interfaces changed\n");
        shell("b", "cbtd reload").assert_failure(1, "bind its folder");
        finish(&mut lab(net, "down", TWO)).success();
    });
}
