//! Flags, keys and what is wrong with them.

use std::time::Duration;

use cbtd::config::Config;

use crate::support::{cbtd, finish, sandbox};

#[test]
fn keygen_prints_a_new_key_each_time() {
    let [one, other] = [(); 2].map(|()| finish(&mut cbtd("keygen")).success());
    assert!(one != other && one.len() == 65 && one.trim().chars().all(|c| c.is_ascii_hexdigit()));
}

#[test]
fn a_mesh_refuses_to_start_without_a_key_or_a_port() {
    sandbox(|net| {
        let (node, file) = (net.node("r"), net.folder().join("key"));
        let run = |flags: &str| {
            finish(&mut node.cbtd(&format!("run {flags} --socket {}.sock", file.display())))
        };
        run("--peer 10.0.0.1").assert_failure(2, "--plaintext");
        run("--peer 10.0.0.1 --plaintext --key-file k").assert_failure(2, "cannot be used with");
        run("--peer a:b --plaintext").assert_failure(2, "expected a name or a unicast address");
        run(&format!("--key-file {}", file.display())).assert_failure(1, "No such file");
        std::fs::write(&file, "secret\n").unwrap();
        let outcome = run(&format!("--key-file {}", file.display()));
        outcome.assert_failure(1, "line 1 is not 64 hexadecimal digits; `cbtd keygen`");
        assert!(!outcome.stderr.contains("secret"));
        let _first = node.router_with("--plaintext");
        run("--plaintext").assert_failure(1, "cannot listen on UDP port 2189");
    });
}

#[test]
fn a_file_needs_no_interfaces_gets_the_meshs_timers_and_is_told_its_mistakes() {
    let config =
        Config::parse("mesh: {peers: [seed.example.com], key_file: /etc/cbtd/key, port: 2189}")
            .unwrap();
    assert_eq!(config.timers.hello_interval, Duration::from_secs(1));
    for (text, complaint) in [
        ("mesh: {peers: a}", "`cbtd keygen`"),
        ("mesh: {key_file: k, plaintext: true}", "is encrypted"),
        ("mesh: {key_file: k, peers: [239.1.1.1]}", "mesh.peers"),
        ("mesh: {key_file: k}\nbootstrap: {}", "chooses its cores"),
        ("mesh: {key_file: k}\ntimers: {profile: rfc}", "profile: mesh"),
        ("mesh: {key_file: k}\nlimits: {peers: 5000}", "2 to 4096"),
        ("interfaces: [{name: a, type: mesh}]", "interfaces"),
        (
            "interfaces: [{name: a, type: tap, address: 10.0.0.1/24, local_apps: true}]",
            "type: packet",
        ),
    ] {
        let error = Config::parse(text).unwrap_err().to_string();
        assert!(error.contains(complaint), "{text}: {error}");
    }
}
