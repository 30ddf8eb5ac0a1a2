//! A UDP tunnel whose far end arrives from elsewhere than the configuration says.

use crate::sites::{ENDS, Joint, Sites, site_config, tunnel};
use crate::support::shapes::DEFAULT;
use crate::support::{Net, sandbox, wait_until};
use crate::{ADDRESS, GROUP, counted, reload};

/// A tunnel entry with `settings` added.
fn far(local: &str, remote: &str, settings: &str) -> String {
    tunnel("far", local, remote, &format!("udp, {settings}"))
}

/// r2 becomes `moved`, and so speaks `from` elsewhere. r1 must tell, and its `cure` must work.
fn the_far_end_is_named(net: &Net, moved: &str, from: &str, cure: &str) {
    let Sites { hosts: [h1, h2], routers: [r1, r2], .. } =
        &Sites::without_core(net, Joint::Tunnel("udp"), DEFAULT);
    r2.node.become_core();
    r2.node.ip("address add 198.51.100.7/24 dev wan");
    reload(r2, &site_config(moved, None, DEFAULT));
    let (member, sender) = (h1.receiver("eth0", GROUP), h2.sender("eth0", GROUP));
    wait_until("several are counted", || counted(r1, "dropped", "unknown_peer") >= 2);
    wait_until("it is logged", || r1.log().contains("unknown_peer"));
    let log = r1.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains("unknown_peer")).collect();
    assert!(matches!(lines[..], [line] if line.contains(from)), "{log}");

    let finding = || {
        let said = r1.cbtd(&["explain", ADDRESS, "--json"]).stdout;
        let said: serde_json::Value = serde_json::from_slice(&said).unwrap();
        said["findings"]
            .as_array()
            .unwrap()
            .iter()
            .find(|one| one["code"] == "unknown_peer")
            .cloned()
    };
    wait_until("explain finds the fault", || finding().is_some_and(|one| one["is_fault"] == true));
    let advice = finding().unwrap()["cure"].to_string();
    assert!(advice.contains(&format!("set `{cure}` on far")), "{advice}");

    let cured = match cure.strip_prefix("remote: ") {
        Some(remote) => far(ENDS[0], remote, ""),
        None => far(ENDS[0], ENDS[1], cure),
    };
    reload(r1, &site_config(&cured, Some("interface: far"), DEFAULT));
    sender.wait_for_path(&[&member]);
    sender.assert_delivery(&[&member], 20, 1000);
    assert_eq!(finding(), None);
}

#[test]
fn a_far_end_at_another_address_is_named() {
    sandbox(|net| {
        let moved = far("198.51.100.7", ENDS[0], "");
        the_far_end_is_named(net, &moved, "198.51.100.7:2189", "remote: 198.51.100.7");
    });
}

#[test]
fn a_far_end_at_another_port_is_named() {
    sandbox(|net| {
        let moved = far(ENDS[1], ENDS[0], "port: 40000, remote_port: 2189");
        the_far_end_is_named(net, &moved, "198.51.100.1:40000", "remote_port: 40000");
    });
}
