//! `cbtd lab tree`, on the labs that ship.

use std::fs;
use std::process::Command;

use crate::support::{Background, cbtd, finish, sandbox, wait_until};
use crate::{GROUP, project};

fn up(lab: &str) {
    finish(cbtd("lab up").arg(project(&format!("labs/{lab}/{lab}.clab.yml")))).success();
}

fn join(lab: &str, host: &str, what: &str) -> Background {
    Background::start(&mut cbtd(&format!("lab exec {lab} {host} cbtd recv {what}")), "")
}

#[track_caller]
fn wait_for_tree(arguments: &str, expected: &str) {
    let mut last = String::new();
    wait_until(&format!("the tree is\n{expected}"), || {
        let text = finish(&mut cbtd(&format!("lab tree {arguments}"))).success();
        if text != last {
            println!("{text}");
        }
        last = text;
        last == expected
    });
}

/// The demo's topology, with three members.
fn demo() -> [Background; 3] {
    up("demo");
    let members = ["h1", "h2", "h4"].map(|host| join("demo", host, GROUP));
    let expected = "\
The tree of 239.1.1.1
r1 (core)
├─eth1── h1 (member)
└─eth2── r2
         ├─eth1── h2 (member)
         └─eth3── r4
                  └─eth1── h4 (member)
off the tree: h3, r3
";
    wait_for_tree("demo 239.1.1.1", expected);
    members
}

#[test]
fn the_picture_in_the_manual_is_that_of_the_running_demo() {
    sandbox(|_| {
        finish(&mut cbtd("lab tree demo 239.1.1.1")).assert_failure(1, "no running lab demo");
        let _members = demo();
        let svg = finish(&mut cbtd("lab tree demo 239.1.1.1 --format svg")).success();
        assert_eq!(svg, fs::read_to_string(project("docs/tree.svg")).unwrap());
    });
}

#[test]
#[ignore = "needs Graphviz"]
fn graphviz_reads_the_dot_and_finds_the_tree_in_it() {
    sandbox(|net| {
        let (_members, file) = (demo(), net.folder().join("tree.dot"));
        fs::write(&file, finish(&mut cbtd("lab tree demo 239.1.1.1 --format dot")).success())
            .unwrap();
        let plain = finish(Command::new("dot").arg("-Tplain").arg(file)).success();
        let edges =
            |style| plain.lines().filter(|l| l.starts_with("edge") && l.contains(style)).count();
        assert_eq!((edges("solid"), edges("dashed")), (5, 3), "{plain}");
    });
}

#[test]
fn on_a_lan_only_the_dr_and_the_hosts_that_joined_are_on_the_tree() {
    sandbox(|_| {
        up("lan");
        finish(&mut cbtd("lab exec lan r2 ip link set eth1 down")).success();
        let _member = join("lan", "h3", GROUP);
        let expected = "\
The tree of 239.1.1.1
r1 (core)
└─eth3── r3
         └─eth1── [cbtd-lan]
                  └── h3 (member)
off the tree: h1, h2, r2
";
        wait_for_tree("lan 239.1.1.1", expected);
    });
}

#[test]
fn a_channel_is_drawn_from_its_source() {
    sandbox(|_| {
        up("demo");
        finish(&mut cbtd("lab exec demo r2 ip route add 10.0.1.0/24 via 10.0.12.1")).success();
        let _member = join("demo", "h2", "232.1.1.1:5000 --source 10.0.1.2");
        let expected = "\
The tree of 232.1.1.1 from 10.0.1.2
r1 (first-hop)
├─eth1── h1 (source)
└─eth2── r2
         └─eth1── h2 (member)
off the tree: h3, h4, r3, r4
";
        wait_for_tree("demo 232.1.1.1", expected);
    });
}
