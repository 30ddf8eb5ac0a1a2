//! The router as a process: its privileges and its control socket.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixStream;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::GROUP;
use crate::support::shapes::{ALL, SLOW_TICKS, config};
use crate::support::{Background, CBTD, finish, sandbox, wait_until};

/// Bits 12 and 13.
const NET_ADMIN_AND_RAW: u64 = 0x3000;

#[test]
fn every_thread_keeps_only_the_network_capabilities() {
    sandbox(|net| {
        let text = config(ALL, SLOW_TICKS);
        let router = net.node("r").router(&format!("{text}\nmetrics: {{listen: '127.0.0.1:80'}}"));
        net.host_behind(&router, 1);
        router.wait_for_elections(&["eth0"]);
        let tasks = fs::read_dir(format!("/proc/{}/task", router.pid())).unwrap();
        let statuses =
            tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("status")).ok());
        let statuses: Vec<_> = statuses.collect();
        assert!(statuses.len() >= 8);
        for status in statuses {
            let field = |name| {
                let value = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
                u64::from_str_radix(value.trim(), 16).unwrap()
            };
            assert_eq!(["CapEff:", "CapPrm:"].map(field), [NET_ADMIN_AND_RAW; 2], "{status}");
            assert_eq!(["CapInh:", "CapAmb:", "CapBnd:"].map(field), [0; 3], "{status}");
            assert_eq!(field("NoNewPrivs:"), 1);
        }
    });
}

#[test]
fn a_file_that_only_root_can_read_is_still_reloaded() {
    sandbox(|net| {
        let mut router = net.router("r", ALL);
        fs::set_permissions(&router.config, Permissions::from_mode(0o000)).unwrap();
        router.restart();
        assert!(router.cbtd(&["reload"]).status.success());
        wait_until("what is kept for that is logged", || router.log().contains("CAP_DAC_"));
    });
}

#[test]
#[ignore = "needs real root, to become other users, and setpriv"]
fn an_ordinary_user_with_cap_net_raw_routes_and_others_cannot_reach_its_socket() {
    sandbox(|net| {
        let [node, a, b] = ["r", "a", "b"].map(|name| net.node(name));
        node.become_core();
        net.link((&node, "eth0", "10.0.1.1/24"), (&a, "eth0", "10.0.1.2/24"));
        net.link((&node, "eth1", "10.0.2.1/24"), (&b, "eth0", "10.0.2.2/24"));
        let [binary, file, socket] =
            ["cbtd", "cbtd.yml", "cbtd.sock"].map(|n| net.folder().join(n));
        fs::copy(CBTD, &binary).unwrap();
        fs::write(&file, config(ALL, SLOW_TICKS)).unwrap();
        chown(net.folder(), Some(1000), None).unwrap();
        fs::set_permissions(net.folder(), Permissions::from_mode(0o755)).unwrap();
        let as_user = |options: &str, arguments: &str| -> Command {
            let mut command = node.command("setpriv");
            command.args(options.split(' ')).arg("--clear-groups").arg(&binary);
            command.args(arguments.split(' ')).arg("--socket").arg(&socket);
            command
        };
        let (owner, run) = ("--reuid=1000 --regid=1000", format!("run -c {}", file.display()));
        finish(&mut as_user(owner, &run)).assert_failure(1, "CAP_NET_RAW");

        let able = format!("{owner} --inh-caps=+net_raw --ambient-caps=+net_raw");
        let router = Background::start(&mut as_user(&able, &run), r#"capabilities="CAP_NET_RAW""#);
        let (receiver, sender) = (b.receiver("eth0", GROUP), a.sender("eth0", GROUP));
        sender.wait_for_path(&[&receiver]);
        sender.assert_delivery(&[&receiver], 50, 1472);

        finish(&mut as_user("--reuid=1001 --regid=1000", "reload")).success();
        finish(&mut as_user("--reuid=1001 --regid=1001", "show groups"))
            .assert_failure(1, "run this as the router's user, or in its group");
        router.signal(Signal::SIGTERM);
        router.finish().success();
    });
}

#[test]
fn the_control_socket_is_private_and_a_second_router_cannot_take_it_over() {
    sandbox(|net| {
        let mut router = net.router("r", "{name: first}");
        assert_eq!(fs::metadata(&router.socket).unwrap().permissions().mode() & 0o777, 0o660);

        let second = |socket| finish(net.node("other").cbtd("run -i second --socket").arg(socket));
        second(router.socket.clone()).assert_failure(1, "another cbtd is using it");
        fs::remove_file(router.socket.with_added_extension("lock")).unwrap();
        second(router.socket.clone()).assert_failure(1, "something else is there");
        second(router.config.clone()).assert_failure(1, "something else is there");
        assert_eq!(router.show("interfaces")[0]["name"], "first");

        // What a crash leaves behind is replaced, and a clean stop leaves no socket.
        router.restart();
        assert_eq!(router.show("interfaces")[0]["name"], "first");
        assert!(router.stop().success() && !router.socket.exists());
    });
}

#[test]
fn a_client_that_talks_nonsense_or_is_one_too_many_is_told_so() {
    sandbox(|net| {
        let router = net.router("r", ALL);
        let connect = || UnixStream::connect(&router.socket).unwrap();
        for request in ["hello\n", "{\"explain\":{\"group\":\"10.0.0.1\"}}\n", &"[".repeat(16_384)]
        {
            let (mut stream, mut answer) = (connect(), String::new());
            stream.write_all(request.as_bytes()).unwrap();
            stream.read_to_string(&mut answer).unwrap();
            assert!(answer.starts_with(r#"{"Err":"bad request"#), "{answer}");
        }
        // The thread of an earlier client may end late, and free a place.
        let mut idle = Vec::new();
        wait_until("a client is refused", || {
            idle.extend((0..20).map(|_| connect()));
            let refused = router.cbtd(&["show", "groups"]);
            String::from_utf8_lossy(&refused.stderr).contains("too many clients")
        });
        drop(idle);
        wait_until("there is room again", || router.cbtd(&["show", "groups"]).status.success());
        assert_eq!(router.show("groups"), json!([]));
    });
}
