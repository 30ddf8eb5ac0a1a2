//! The arm64 package, under a real arm64 kernel. The script `arm` beside this file boots that in QEMU.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use crate::GROUP;
use crate::support::{Background, End, Net, finish, sandbox_for, wait_within};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
/// How long the emulated machine may take over a step.
const LIMIT: Duration = Duration::from_secs(120);

/// A running guest, which ends with the sandbox.
struct Board {
    console: PathBuf,
}

impl Board {
    /// Boots a guest whose `eth0`, `eth1`, ... lead to `ends`, and runs a shell script there.
    #[expect(clippy::zombie_processes)]
    fn boot(net: &Net, ends: &[End], script: &str) -> Self {
        let package = format!("{PROJECT}/target/cbtd_{}_arm64.deb", env!("CARGO_PKG_VERSION"));
        assert!(fs::exists(&package).unwrap(), "run .ci/arm first, for {package}");
        let fields = finish(Command::new("dpkg-deb").args(["--field", &package])).success();
        assert!(
            fields.contains("Architecture: arm64")
                && fields.contains("Depends: libc6 (>=")
                && !fields.contains("cross"),
            "{fields}"
        );

        let (node, [file, console]) =
            (net.node("board"), ["script", "console.log"].map(|name| net.folder().join(name)));
        fs::write(&file, format!("echo running on $(uname -m)\n{script}")).unwrap();
        let mut qemu = node.command(format!("{PROJECT}/tests/guest/arm"));
        qemu.arg(package).arg(file).env("TMPDIR", net.folder());
        for (n, end) in ends.iter().enumerate() {
            net.link((&node, &format!("port{n}"), ""), *end);
            node.batch(&format!(
                "link add br{n} up type bridge mcast_snooping 0\ntuntap add tap{n} mode tap\n\
                 link set tap{n} up master br{n}\nlink set port{n} master br{n}"
            ));
            qemu.arg(format!("tap{n}"));
        }
        let log = File::create(&console).unwrap();
        qemu.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        let board = Self { console };
        board.wait_for("running on aarch64");
        board
    }

    /// Waits for some text on the console.
    #[track_caller]
    fn wait_for(&self, text: &str) {
        wait_within(LIMIT, &format!("the guest says {text:?}"), || {
            let console = String::from_utf8_lossy(&fs::read(&self.console).unwrap()).into_owned();
            assert!(!console.contains("Power down"), "the guest's script has ended");
            console.contains(text)
        });
    }
}

/// h1 - r1 - the guest - r3 - h3, all on their defaults.
#[test]
#[ignore = "boots a guest, with the package that .ci/arm builds"]
fn it_routes_between_x86_routers() {
    sandbox_for(LIMIT * 2, |net| {
        let routers = ["r1", "r3"].map(|name| net.node(name).router("interfaces: [eth*]"));
        let [r1, r3] = &routers;
        let hosts = [net.host_behind(r1, 1), net.host_behind(r3, 3)];
        let board = Board::boot(
            net,
            &[(&r1.node, "eth2", "10.0.12.1/24"), (&r3.node, "eth2", "10.0.23.3/24")],
            "ip link set eth0 up; ip address add 10.0.12.2/24 dev eth0; ip route add 10.0.1.0/24 via 10.0.12.1
             ip link set eth1 up; ip address add 10.0.23.2/24 dev eth1; ip route add 10.0.3.0/24 via 10.0.23.3
             echo 1 >/proc/sys/net/ipv4/ip_forward; cbtd run -i 'eth*'",
        );
        r1.node.ip("route add default via 10.0.12.2");
        r3.node.ip("route add default via 10.0.23.2");
        board.wait_for("interface is up");
        wait_within(LIMIT, "all three routers know each other as cores", || {
            let count = |router: &crate::Router| {
                let rows = router.show("cores");
                rows.as_array().unwrap().iter().filter(|row| row["role"] == "core").count()
            };
            routers.iter().all(|router| count(router) == 3)
        });
        for (from, to, group) in [(0, 1, GROUP), (1, 0, "239.1.1.2:5000"), (0, 1, "232.1.1.1:5000")]
        {
            let sender = hosts[from].sender("eth0", group);
            let member = hosts[to].source_receiver("eth0", group, &[hosts[from].address("eth0")]);
            sender.wait_for_path(&[&member]);
            [64, 1472, 8192]
                .into_iter()
                .for_each(|size| sender.assert_delivery(&[&member], 20, size));
        }
        let trace = r3.cbtd(&["trace", "239.1.1.1", "--source", "10.0.1.2"]).stdout;
        assert!(String::from_utf8_lossy(&trace).contains("10.0.23.2"));
    });
}

#[test]
#[ignore = "boots a guest, with the package that .ci/arm builds"]
fn it_is_a_peer_of_an_x86_machine_in_a_mesh() {
    sandbox_for(LIMIT * 2, |net| {
        let (node, key, file) = (
            net.node("x86"),
            finish(&mut crate::support::cbtd("keygen")).success(),
            net.folder().join("key"),
        );
        fs::write(&file, &key).unwrap();
        let cloud = net.node("cloud");
        cloud.sysctl("net.ipv4.ip_forward", "1");
        net.link((&node, "eth0", "10.1.0.2/24"), (&cloud, "to1", "10.1.0.1/24"));
        node.ip("route add default via 10.1.0.1");
        let router = node.router_with(&format!("--key-file {}", file.display()));
        let send = "send --ttl 1 --rate 20 --size 64-4000 --duration 4m";
        let board = Board::boot(
            net,
            &[(&cloud, "to2", "10.2.0.1/24")],
            &format!(
                "ip link set eth0 up; ip address add 10.2.0.2/24 dev eth0; ip route add default via 10.2.0.1
                 echo '{key}' >key; cbtd run --peer 10.1.0.2 --key-file key --name board &
                 until cbtd health; do sleep 1; done; cbtd {send} 239.1.1.2:5000 &
                 cbtd recv {GROUP} --count 20; cbtd recv {GROUP} --count 100 | sed 's/^/result /'; wait"
            ),
        );
        let _stream = Background::start(&mut node.cbtd(&format!("{send} {GROUP}")), "sending");
        board.wait_for("result from 10.1.0.2");
        board.wait_for("100 received, 0 lost, 0 duplicated, 0 reordered\r");
        let report =
            finish(&mut node.cbtd("recv 239.1.1.2:5000 --count 100 --timeout 60s --json")).json();
        let sender = &report["senders"][0];
        assert!(
            ["lost", "duplicates", "corrupt"].iter().all(|count| sender[count] == 0),
            "{report}"
        );
        assert_eq!(router.peers(&["direct"])[0]["name"], "board");
    });
}
