//! The manual's recipe with programs that we did not write, behind a stateful firewall.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::SSDP;
use crate::messages::{Talker, contains, search};
use crate::services::home;
use crate::support::{Background, Node, finish, recipe, sandbox, wait_until};

/// The LAN and the guests may call the devices, and nobody may call the gateway.
const FIREWALL: &str = "add table inet t; \
    add chain inet t forward { type filter hook forward priority 0; policy drop; }; \
    add rule inet t forward ct state established,related accept; \
    add rule inet t forward iifname { lan, guest } oifname iot accept; \
    add chain inet t input { type filter hook input priority 0; policy drop; }";

const OFFER: &str = "import socket, sys, time, zeroconf as z
address, kind = sys.argv[1], sys.argv[2] + '.local.'
name = kind.split('.')[0][1:]
own = z.Zeroconf(interfaces=[address])
own.register_service(z.ServiceInfo(kind, name + '.' + kind, 80, addresses=[socket.inet_aton(address)], server=name + '.local.'))
print('offered', file=sys.stderr, flush=True); time.sleep(80)";

/// Prints the address of each type's instance on another host.
const BROWSE: &str = "import sys, time, zeroconf as z
own, seen = z.Zeroconf(interfaces=[sys.argv[1]]), set()
kinds = [kind + '._tcp.local.' for kind in ['_ipp', '_rtsp', '_ssh', '_smb']]
z.ServiceBrowser(own, kinds, handlers=[lambda service_type, name, **_: seen.add((service_type, name))])
time.sleep(5)
for kind, name in list(seen):
    print(*[kind.split('.')[0] + '@' + at for at in own.get_service_info(kind, name, 10000).parsed_addresses(z.IPVersion.V4Only) if at != sys.argv[1]])";

const PRINTER: &str = "<service-group><name>printer</name>\
    <service><type>_ipp._tcp</type><port>631</port></service></service-group>";

fn python(node: &Node, script: &str) -> Command {
    let mut command = node.command("/usr/bin/python3");
    command.args(["-c", script, &node.address("eth0").to_string()]);
    command
}

/// Starts a shell script in the folder, and returns its log. It ends with the sandbox.
#[expect(clippy::zombie_processes, reason = "the sandbox ends it")]
fn start(node: &Node, folder: &Path, name: &str, script: &str) -> PathBuf {
    let path = folder.join(format!("{name}.log"));
    let log = File::create(&path).unwrap();
    let mut command = node.command("unshare");
    command.args(["--mount", "sh", "-ec", script]).current_dir(folder);
    command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
    path
}

fn says(log: &Path, text: &str) -> bool {
    contains(&fs::read(log).unwrap(), text)
}

fn start_devices(iot: &Node, folder: &Path) {
    for (name, text) in [
        ("services/printer.service", PRINTER),
        ("avahi.conf", "[server]\nhost-name=printer\nenable-dbus=no\nuse-ipv6=no\n"),
        // avahi gives its folder to its own user, and the sandbox may have only one.
        ("passwd", "avahi:x:0:0::/:/bin/false\n"),
        ("group", "avahi:x:0:\n"),
        ("minidlna.conf", "network_interface=eth0\nmedia_dir=services\ndb_dir=.\nlog_dir=.\n"),
    ] {
        fs::create_dir_all(folder.join("services")).unwrap();
        fs::write(folder.join(name), text).unwrap();
    }
    let avahi = "mount --bind services /etc/avahi/services; mount -t tmpfs none /run
        mount --bind passwd /etc/passwd; mount --bind group /etc/group
        exec avahi-daemon --no-chroot --no-drop-root --no-rlimits -f $PWD/avahi.conf";
    let devices = [
        ("avahi", avahi, "successfully established"),
        ("minidlna", "exec minidlnad -d -f minidlna.conf -P $PWD/minidlna.pid", "HTTP listening"),
        ("wsdd", "exec wsdd -v -4 -i eth0 -n scanner", "scheduling Hello"),
    ];
    let logs = devices.map(|(name, script, ready)| (start(iot, folder, name, script), ready));
    logs.iter().for_each(|(log, ready)| wait_until(ready, || says(log, ready)));
}

/// The types of SSDP that answer within 3 s.
fn count_ssdp_answers(node: &Node) -> usize {
    let searcher = Talker::new(node, "0.0.0.0:0");
    searcher.0.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
    searcher.send(&search("ssdp:all"), SSDP);
    let answers = Vec::from_iter(std::iter::from_fn(|| {
        let mut buffer = [0; 2000];
        let length = searcher.0.recv(&mut buffer).ok()?;
        let text = String::from_utf8_lossy(&buffer[..length]).into_owned();
        text.lines().find(|line| line.starts_with("ST:")).map(str::to_owned)
    }));
    assert_eq!(BTreeSet::from_iter(&answers).len(), answers.len(), "{answers:?}");
    answers.len()
}

#[test]
#[ignore = "needs avahi-daemon, python3-zeroconf, minidlna, wsdd and nft"]
fn the_lan_finds_all_guests_only_the_printer_and_the_devices_nothing() {
    sandbox(|net| {
        let text = recipe("discovery", 2);
        assert!(text.lines().count() <= 10);
        let (hosts, router) = home(net, &text);
        let [lan, iot, guest] = &hosts;
        finish(router.node.command("nft").arg(FIREWALL)).success();
        start_devices(iot, net.folder());
        let _offers = [(iot, "_rtsp._tcp"), (lan, "_ssh._tcp"), (guest, "_smb._tcp")]
            .map(|(node, kind)| Background::start(python(node, OFFER).arg(kind), "offered"));

        // The scanner's Hellos are over by now, so only an answer to a probe can tell of it.
        let probe = "exec wsdd -v -4 -i eth0 --discovery --no-host";
        let probers = [(lan, "lan"), (guest, "guest")]
            .map(|(node, name)| start(node, net.folder(), name, probe));
        let found = std::thread::scope(|scope| {
            let browse = |node| {
                let text = finish(&mut python(node, BROWSE)).success();
                Vec::from_iter(BTreeSet::from_iter(text.split_whitespace())).join(" ")
            };
            hosts
                .each_ref()
                .map(|node| scope.spawn(move || browse(node)))
                .map(|thread| thread.join().unwrap())
        });
        assert_eq!(found, ["_ipp@10.0.2.2 _rtsp@10.0.2.2", "", "_ipp@10.0.2.2"]);
        assert_eq!([lan, guest].map(count_ssdp_answers), [6, 0]);
        wait_until("the LAN's wsdd finds the scanner", || says(&probers[0], "discovered SCANNER"));
        assert!(!says(&probers[1], "discovered"));
        for kind in ["_ipp._tcp", "urn:schemas-upnp-org:device:MediaServer:1", "wsd"] {
            router.wait_for_row("services", "type", kind, serde_json::json!({"interface": "iot"}));
        }
    });
}
