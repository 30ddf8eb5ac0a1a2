//! The Wireshark dissector, against `cbtd decode`.

use std::collections::BTreeSet;
use std::path::Path;

use cbtd::wire::cbt::Message;
use pcap_file::DataLink;
use serde_json::{Value, json};

use crate::frames::{decoded, join, packet, text, tshark, write_pcap};
use crate::show::solicit;
use crate::support::shapes::{ALL, CORE, Chain, config};
use crate::support::{Frame, sandbox};
use crate::{GROUP, project};

/// Each field of the dissector, with the keys of `cbtd decode` that hold its values.
const FIELDS: [(&str, &[&str]); 36] = [
    ("cbt.message", &["type"]),
    ("cbt.preference", &["preference"]),
    ("cbt.tree", &["tree", "trees"]),
    ("cbt.target", &["target", "targets"]),
    ("cbt.originator", &["originator"]),
    ("cbt.child", &["child"]),
    ("cbt.parent", &["parent"]),
    ("cbt.tag", &["tag"]),
    ("cbt.hash_mask_length", &["hash_mask_length"]),
    ("cbt.priority", &["priority"]),
    ("cbt.bsr", &["bsr"]),
    ("cbt.range", &["range", "ranges"]),
    ("cbt.total", &["total"]),
    ("cbt.core", &["core"]),
    ("cbt.holdtime", &["holdtime"]),
    ("cbt.first", &["first"]),
    ("cbt.last", &["last"]),
    ("cbt.link", &["link"]),
    ("cbt.router", &["router"]),
    ("cbt.serial", &["serial"]),
    ("cbt.address", &["address", "addresses"]),
    ("cbt.ipv6", &["ipv6"]),
    ("cbt.subnet", &["subnets"]),
    ("cbt.sought", &["sought"]),
    ("cbt.offered", &["offered"]),
    ("cbt.database", &["database"]),
    ("cbt.digest", &["digest"]),
    ("cbt.fact", &["facts"]),
    ("cbt.first_router", &["first_router"]),
    ("cbt.last_router", &["last_router"]),
    ("cbt.role", &["role"]),
    ("cbt.nonce", &["nonce"]),
    ("cbt.from", &["from"]),
    ("cbt.to", &["to"]),
    ("cbt.sender", &["sender"]),
    ("cbt.witness", &["witness"]),
];

fn dissected(file: &Path, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let script = format!("lua_script:{}", project("contrib/cbt.lua").display());
    tshark(file, &["-X", &script], filter, fields)
}

/// The plain values under any of `keys`, at any depth and in order.
fn values(value: &Value, keys: &[&str], is_wanted: bool) -> String {
    match value {
        Value::Object(fields) => {
            join(fields.iter().map(|(key, value)| values(value, keys, keys.contains(&&**key))))
        }
        Value::Array(items) => join(items.iter().map(|item| values(item, keys, is_wanted))),
        plain => {
            if is_wanted {
                text(plain)
            } else {
                String::new()
            }
        }
    }
}

/// Compares every CBT message of `file`, and returns them.
fn assert_agreement(file: &Path) -> Vec<Value> {
    let whole = decoded(file).into_iter().map(|line| line.get("inner").cloned().unwrap_or(line));
    let ours: Vec<_> = whole.filter(|line| line["protocol"] == "CBT").collect();
    let fields: Vec<_> = FIELDS.iter().map(|(field, _)| *field).chain(["cbt.group"]).collect();
    let theirs = dissected(file, "cbt && !icmp", &fields);
    assert_eq!(ours.len(), theirs.len());
    for (ours, theirs) in ours.iter().zip(theirs) {
        assert_eq!(
            FIELDS.map(|(_, keys)| values(ours, keys, false)),
            theirs[..FIELDS.len()],
            "{ours}"
        );
        assert!(
            ours["type"] != "interest" || text(&ours["groups"]) == theirs[FIELDS.len()],
            "{ours}"
        );
    }
    let faults =
        dissected(file, "cbt && !icmp && _ws.expert.severity >= warning", &["frame.number"]);
    assert!(faults.is_empty(), "tshark finds fault with frames {faults:?}");
    ours
}

#[test]
#[ignore = "needs tshark"]
fn tshark_and_decode_agree_on_a_capture_of_routers_that_has_every_message() {
    sandbox(|net| {
        let usual = config(
            ALL,
            "{profile: fast, pulse_interval: 750ms, echo_rtx_interval: 1s, bootstrap_timeout: 9s}",
        );
        let first = format!(
            "{usual}\nmsnip: {{ranges: 239.0.0.0/8}}\n\
             bootstrap: {{candidate_core: {{address: 10.0.12.1, groups: [237.0.0.0/8, 238.0.0.0/8]}}}}"
        );
        let third = format!("{usual}\nbootstrap: {{candidate_bsr: {{address: {CORE}}}}}");
        let Chain { hosts: [h1, _, h3], routers: [r1, r2, _r3] } =
            Chain::with(net, [first, usual, third], 1500);
        let capture = r1.node.capture("eth2");
        let wait_for_extension = |subtype: u8| {
            let is_it = |frame: &Frame| frame.is_cbt(15) && frame.payload().unwrap()[4] == subtype;
            capture.wait_for(&format!("subtype {subtype}"), is_it);
        };
        h1.sender("eth0", "239.3.3.3:5000").send(100);
        let join = |n: u8| {
            let channel = format!("232.1.1.{n}:5000");
            let shared = h1.receiver("eth0", &format!("239.1.1.{n}:5000"));
            (shared, h1.source_receiver("eth0", &channel, &[h3.address("eth0")]))
        };
        let (staying, leaving) = ([join(1), join(2)], join(3));
        h3.sender("eth0", GROUP).wait_for_path(&[&staying[0].0]);
        r1.wait_for_row("groups", "group", "232.1.1.3", json!({"state": "on-tree"}));
        solicit(&h1);
        drop(leaving);
        [1, 2, 3, 5, 21, 24].into_iter().for_each(wait_for_extension);
        capture.wait_for("a relayed extension", |frame| {
            let payload = frame.payload().unwrap_or_default();
            frame.is_cbt(15) && payload[4] == 21 && payload[20..22] == [0x2f, 4]
        });
        r1.wait_for_row("msnip", "role", "core", json!({"state": "answering"}));
        for kind in [0, 1, 2, 3, 4, 5, 7] {
            capture.wait_for(&format!("type {kind}"), |frame| frame.is_cbt(kind));
        }
        r2.node.ip("route del default");
        capture.wait_for("a flush", |frame| frame.is_cbt(6));
        wait_for_extension(6);

        let file = net.folder().join("lab.pcap");
        capture.write_pcap(&file);
        let messages = assert_agreement(&file);
        let all = values(&messages.into(), &["type"], false);
        let kinds: BTreeSet<_> = all.split(',').collect();
        // The next test has the others.
        let expected = "hello join_request join_ack quit_notification echo_request echo_reply \
                        flush_tree bootstrap subscribe interest pulse relay";
        assert!(expected.split(' ').all(|kind| kinds.contains(kind)), "{kinds:?}");
        let wrapped = decoded(&file).into_iter().filter(|line| line["protocol"] == "IPIP");
        let wrapped = wrapped.map(|line| vec![values(&line, &["source", "sender"], false)]);
        for all in [wrapped.collect(), dissected(&file, "ip.proto == 4 && !icmp", &["ip.src"])] {
            // r1 also tests the way to the core, with two fragments from a made-up sender.
            let is_test =
                |row: &Vec<String>| row[0] == "10.0.12.1" || row[0].starts_with("10.0.12.1,100.");
            let (tests, data): (Vec<_>, Vec<_>) = all.into_iter().partition(is_test);
            assert_eq!(data, [["10.0.12.1,10.0.1.2"]]);
            assert!(!tests.is_empty());
        }
    });
}

#[test]
#[ignore = "needs tshark"]
fn the_dissector_reads_wildcards_and_marks_what_is_damaged() {
    use cbtd::types::{Channel, Core, Net, RouterId, TreeKey};
    use cbtd::wire::bootstrap::{Advertisement, Candidate};
    use cbtd::wire::extension::{Role, TreeList};
    use cbtd::wire::introduction::Introduction;
    use cbtd::wire::link_state::{Fact, Summary, Update};
    use cbtd::wire::pulse::{Heard, Pulse};
    use cbtd::wire::reach::{Obstacle, Receipt, Verdict};
    let (core, router) = (CORE.parse::<std::net::Ipv4Addr>().unwrap(), "10.0.1.2".parse().unwrap());
    let tree = TreeKey::Wildcard(Core(core));
    let (id, group) = (RouterId(0xf000_0007), "239.1.1.1".parse().unwrap());
    let trees = [tree, TreeKey::Group(group), TreeKey::Channel(Channel { source: core, group })];
    let facts = vec![
        Fact::Neighbor { router: id, link: 1, far_link: 2 },
        Fact::Open,
        Fact::Bsr { address: core, priority: 64, hash_mask_length: 30 },
        Fact::Core { address: core, priority: 192 },
        Fact::Border { address: core, is_designated: true },
        Fact::Serves(core),
        Fact::CandidateAddress(core),
        Fact::Groups(Net::GROUPS),
        Fact::Allows(core.into()),
        Fact::Boundary { link: 1, groups: Net::GROUPS },
        Fact::Unreachable(router, Obstacle::Loop),
        Fact::Subnet(router.into()),
        Fact::Onward(id),
        Fact::Toward(core, id),
    ];
    let messages = [
        Message::Join(cbtd::wire::cbt::Join { tree, target: core, originator: router }),
        Message::Quit { tree, child: router },
        Message::FlushAll,
        Message::Advertisement(Box::new(Advertisement {
            candidate: Candidate { core: Core(core), holdtime: 150, priority: 192 },
            ranges: vec![Net::GROUPS],
        })),
        Message::Inquiry { sender: router },
        Message::TraceQuery(Box::new(cbtd::wire::trace::Query {
            subject: Default::default(),
            nonce: 5,
            group: "239.1.1.1".parse().unwrap(),
            source: None,
            origin: Some([240, 0, 0, 7].into()),
            path: vec![cbtd::wire::trace::Waypoint { link: cbtd::types::IfId(1), router }],
        })),
        Message::TraceAnswer(Box::new(cbtd::wire::trace::Answer {
            nonce: 5,
            part: 0,
            parts: 1,
            text: b"{}".into(),
        })),
        Message::Update(Update { router: id, serial: 2, part: 0, parts: 1, facts }.into()),
        Message::Summary(
            Summary { first: RouterId(0), last: RouterId(!0), serials: vec![(id, 2)] }.into(),
        ),
        Message::TreeList(
            TreeList { role: Role::Parent, trees: trees.map(|tree| (tree, core)).into() }.into(),
        ),
        Message::Receipt(Receipt { verdict: Verdict::Loop, nonce: 9, reporter: core }),
        Message::Pulse(Box::new(Pulse {
            router: id,
            database: Some(5),
            heard: vec![Heard { router: RouterId(8), serial: 3, trees: 4 }],
            introduction: Some(Box::new(Introduction {
                ipv6: vec!["fe80::1".parse().unwrap()],
                sought: vec![core.into()],
                offered: vec![router.into()],
                ..Introduction::default()
            })),
            ..Pulse::default()
        })),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    let write = |payloads: &[Vec<u8>]| {
        let packets = payloads.iter().map(|bytes| packet("10.0.1.2", "224.0.0.15", 7, bytes));
        write_pcap(file.path(), DataLink::RAW, &packets.collect::<Vec<_>>());
    };
    let payloads = messages.map(|message| message.encode());
    write(&payloads);
    assert_eq!(assert_agreement(file.path()).len(), 12);

    write(&Vec::from_iter((1..16).map(|length| payloads[0][..length].to_vec())));
    assert_eq!(dissected(file.path(), "cbt.truncated && !_ws.lua.error", &["ip.len"]).len(), 15);
    write(&[vec![0x20, 4, 0, 1, 255, 0, 0, 0]]);
    assert_eq!(dissected(file.path(), "cbt.bad_checksum", &["cbt.preference"]), [["255"]]);
}
