//! Configuration files: the examples, bad ones, and good ones as people save them.

use std::fs;

use cbtd::config::Config;
use tempfile::NamedTempFile;

use crate::project;
use crate::support::{cbtd, finish, sandbox};

fn file_with(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    file
}

fn load(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    Config::load(file_with(bytes).path()).map(|both| both.only()).map_err(|error| error.to_string())
}

#[test]
fn every_example_is_valid_and_starts_a_router() {
    sandbox(|net| {
        let files: Vec<_> = fs::read_dir(project("configs")).unwrap().collect();
        assert!(files.len() >= 7);
        for file in files.into_iter().map(|entry| entry.unwrap().path()) {
            assert!(finish(cbtd("check -c").arg(&file)).success().ends_with("is valid\n"));
            let mut router = net.node("r").router(&fs::read_to_string(&file).unwrap());
            assert!(router.show("interfaces").is_array());
            assert!(router.stop().success(), "{file:?}");
        }
    });
}

#[test]
fn a_bad_file_gets_its_name_line_key_and_what_was_expected() {
    for (rest, line, message) in [
        (
            "    preference: 300",
            3,
            "interfaces[0].preference: expected a whole number from 1 to 254",
        ),
        ("    host_only: true", 3, "unknown key `host_only`; did you mean `hosts_only`?"),
        (
            "    coalesce: maybe",
            3,
            "interfaces[0].coalesce: expected true or false, found \"maybe\"",
        ),
        ("    boundary: [10.0.0.0/8]", 3, "interfaces[0].boundary[0]: expected a multicast range"),
        ("    boundary: 239.1.1.1/8", 3, "did you mean 239.0.0.0/8?"),
        ("    type: tunel", 3, "did you mean `tunnel`?"),
        ("    type: tap", 2, "interfaces[0].address: `type: tap` needs this key"),
        ("  - name: eth1", 3, "interfaces[1].name: the earlier entry \"eth1\" matches it"),
        ("cores:\n  - groups: 239.0.0.0/8", 4, "cores[0]: missing key `address`"),
        ("timers:\n  holdtime: soon", 4, "timers.holdtime: expected a time from 10ms to 6h"),
        (
            "timers:\n  join_timeout: 1s",
            4,
            "timers.join_timeout: expected more than `rtx_interval`",
        ),
        ("metrics:\n  listen: 9707", 4, "metrics.listen: expected an address and a port"),
        ("timers:\n\tprofile: fast", 4, "not tabs"),
    ] {
        let file = file_with(format!("interfaces:\n  - name: eth1\n{rest}\n"));
        let outcome = finish(cbtd("check -c").arg(file.path()));
        outcome.assert_failure(1, &format!("error: {}:{line}:", file.path().display()));
        outcome.assert_failure(1, message);
    }
}

#[test]
fn run_refuses_a_bad_file_as_check_does() {
    sandbox(|net| {
        let file = file_with("interfaces:\n  - {name: eth1, ttl_threshold: many}\n");
        let outcome = finish(net.node("r").cbtd("run -c").arg(file.path()));
        outcome.assert_failure(1, &finish(cbtd("check -c").arg(file.path())).stderr);
        outcome.assert_failure(1, "interfaces[0].ttl_threshold: expected a whole number");
    });
}

const CLEAN: &str = "# Büro\ninterfaces:\n  - name: eth1\n    hosts_only: true\n    \
                     boundary: [239.255.0.0/16]\ntimers:\n  echo_interval: 60s\n";

#[test]
fn a_file_as_people_save_it_means_what_the_clean_file_means() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let marked = format!("\u{feff}{CLEAN}");
    let typed = [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "  \n"),
        ("true", "yes"),
        ("true", "On"),
        ("true", "\"true\""),
        ("60s", "60"),
        ("60s", "1 min"),
        ("[239.255.0.0/16]", "239.255.0.0/16"),
        ("  - name", "    name"),
    ];
    let typed = typed.map(|(clean, other)| CLEAN.replace(clean, other).into_bytes());
    let saved: [Vec<u8>; 3] =
        [utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes), marked.into_bytes()];
    let clean = load(CLEAN).unwrap();
    for bytes in typed.iter().chain(&saved) {
        assert_eq!(load(bytes).as_ref(), Ok(&clean), "{}", String::from_utf8_lossy(bytes));
    }
}

#[test]
fn a_file_that_cannot_be_understood_gets_the_cause() {
    let bomb: String =
        (1..30).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9))).collect();
    for (bytes, cause) in [
        (b"interfaces:\n  - name: b\xfcro\n".to_vec(), "line 2 is not valid UTF-8"),
        (b"a\0:\0 \0b\0".to_vec(), "line 1 is not valid UTF-8; save the file as UTF-8"),
        (b"\xff\xfea\0\n\0b".to_vec(), "line 2 is not valid UTF-16"),
        (format!("a0: &a0 x\n{bomb}").into_bytes(), "aliases expand to too many values"),
        (format!("interfaces: {}", "[".repeat(100_000)).into_bytes(), "nest more than"),
        (vec![b'#'; 5 << 20], "larger than 4 MiB"),
        (format!("{CLEAN}timers: {{}}").into_bytes(), "duplicate key `timers`"),
        (format!("```yaml\n{CLEAN}```").into_bytes(), "line 1 is a Markdown fence"),
        (CLEAN.replace("name: ", "name:\u{a0}").into_bytes(), "line 3 has a no-break"),
        (CLEAN.replace("eth1", "“eth*”").into_bytes(), "line 3 has typographic quotes"),
        (CLEAN.replace("eth1", "*").into_bytes(), "needs quotes"),
        (Vec::new(), "`interfaces`"),
    ] {
        let error = load(bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    finish(&mut cbtd("check -c /dev/zero")).assert_failure(1, "larger than 4 MiB");
}

#[test]
fn a_lab_file_is_read_with_the_same_care() {
    let clean = std::fs::read_to_string(crate::project("labs/chain/chain.clab.yml")).unwrap();
    let shape = |bytes: &[u8]| finish(cbtd("sim --seed 1 --lab").arg(file_with(bytes).path()));
    let saved = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(shape(&utf16).success(), shape(clean.as_bytes()).success());

    let level = |n| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9));
    let bomb = format!("a0: &a0 x\n{}", (1..30).map(level).collect::<String>());
    shape(bomb.as_bytes()).assert_failure(1, "aliases expand to too many values");
    shape(&vec![b'#'; 5 << 20]).assert_failure(1, "larger than 4 MiB");
    shape(clean.replace("links:", "link:").as_bytes()).assert_failure(1, "did you mean `links`?");
}

#[test]
fn short_forms_mean_what_the_long_ones_do_however_they_are_saved() {
    for (short, long) in [
        ("interfaces: [eth1, 'eth[2-3]']", "interfaces: [{name: eth1}, {name: 'eth[2-3]'}]"),
        ("interfaces:\n  - eth1\n  - {name: eth2}", "interfaces: [{name: eth1}, {name: eth2}]"),
        (
            "interfaces: e\nmetrics: {listen: ':9707'}",
            "interfaces: {name: e}\nmetrics: {listen: '0.0.0.0:9707'}",
        ),
        (
            "interfaces: e\nmetrics:\n  listen: localhost:9707",
            "interfaces: e\nmetrics: {listen: '127.0.0.1:9707'}",
        ),
    ] {
        let long = load(long).unwrap();
        as_editors_save(short)
            .into_iter()
            .for_each(|bytes| assert_eq!(load(bytes).as_ref(), Ok(&long), "{short}"));
    }
    assert!(load("interfaces: [eth1, 'a b']").unwrap_err().contains("interfaces[1]"));
    let file = file_with("interfaces: [eth1]");
    assert!(finish(cbtd("check").arg(file.path())).success().contains("is valid"));
    std::fs::write(file.path(), "mesh: {key_file: /no/such/key}").unwrap();
    let outcome = finish(cbtd("check").arg(file.path()));
    assert!(
        outcome.stderr.contains("warning: the key file /no/such/key") && outcome.code == Some(0)
    );
    finish(&mut cbtd("check")).assert_failure(2, "<FILE>");
    std::fs::write(file.path(), "name: one\ntopology: {nodes: {}}").unwrap();
    finish(cbtd("check").arg(file.path())).assert_failure(1, "start it with `cbtd lab up`");
}

fn as_editors_save(text: &str) -> [Vec<u8>; 5] {
    let dos = format!("\u{feff}{}", format!("{text}\n").replace('\n', "  \r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| dos.encode_utf16().flat_map(unit).collect();
    [
        text.into(),
        dos[3..].into(),
        dos.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ]
}

#[test]
fn the_newer_keys_and_a_key_file_read_the_same_however_they_are_saved() {
    const NEWER: &str = "ipv6: true\ninterfaces:\n  - name: eth1\n    relay: [mdns]\n    local_apps: true\n  - eth2\n\
        border:\n  upstream: wan\n  protocol: pim\ndataplane:\n  poll: busy\ntimers:\n  profile: auto\n\
        cores:\n  - groups: 239.0.0.0/8\n    address: 10.0.0.1\n    backup: 10.0.0.2";
    let clean = load(NEWER).unwrap();
    as_editors_save(NEWER)
        .into_iter()
        .for_each(|bytes| assert_eq!(load(bytes).as_ref(), Ok(&clean)));

    let key = finish(&mut cbtd("keygen")).success();
    let read = |bytes| {
        let file = file_with(bytes);
        let text =
            format!("mesh:\n  peers:\n    - a.example\n  key_file: {}", file.path().display());
        as_editors_save(&text).map(|bytes| {
            Config::load(file_with(bytes).path()).unwrap().keys().unwrap().for_attempt(0).unwrap()
        })
    };
    let keys = as_editors_save(key.trim()).map(read).concat();
    assert!(keys.iter().all(|key| *key == keys[0]));
}
