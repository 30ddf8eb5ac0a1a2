//! Compares what cbtd and tshark read from captures of other implementations.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::PathBuf;

use cbtd::wire::bootstrap::{Advertisement, Bootstrap};
use cbtd::wire::ip::Packet;
use serde_json::Value;

use crate::frames::{decoded, join, text, tshark};

fn folder() -> PathBuf {
    let data = std::env::var_os("CBTD_REFERENCE_DATA");
    PathBuf::from(data.expect("CBTD_REFERENCE_DATA names the reference data")).join("captures")
}

fn captures() -> Vec<PathBuf> {
    let list = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = list(folder()).filter(|path| path.is_dir()).flat_map(list);
    let is_capture = |ending: &OsStr| ending == "pcap" || ending == "pcapng";
    files.filter(|path| path.extension().is_some_and(is_capture)).collect()
}

const IGMP_FIELDS: [&str; 13] = [
    "frame.number",
    "ip.src",
    "ip.dst",
    "igmp.type",
    "igmp.version",
    "igmp.max_resp",
    "igmp.s",
    "igmp.qrv",
    "igmp.qqic",
    "igmp.maddr",
    "igmp.saddr",
    "igmp.record_type",
    "igmp.num_src",
];

/// Our reading of a packet, as [`IGMP_FIELDS`].
fn as_tshark(ours: &Value) -> Vec<String> {
    let records = ours["records"].as_array().cloned().unwrap_or_else(|| vec![ours.clone()]);
    let each = |field: &dyn Fn(&Value) -> String| join(records.iter().map(field));
    let kind = match (text(&ours["type"]).as_str(), ours["version"].as_u64()) {
        ("query", _) => "0x11",
        ("report", Some(1)) => "0x12",
        ("report", Some(2)) => "0x16",
        ("leave", _) => "0x17",
        ("report", Some(3)) => "0x22",
        _ => panic!("not IGMP: {ours}"),
    };
    let kinds = ["is_include", "is_exclude", "to_include", "to_exclude", "allow", "block"];
    let code = |record: &Value| kinds.iter().position(|kind| record["type"] == *kind);
    let count = |record: &Value| {
        record["sources"].as_array().filter(|_| ours["version"] == 3).map(Vec::len)
    };
    let unused = if ours["version"] == 2 { "0" } else { "" };
    vec![
        text(&ours["frame"]),
        text(&ours["source"]),
        text(&ours["destination"]),
        kind.to_owned(),
        text(&ours["version"]),
        ours["max_response"].as_f64().map_or(unused.into(), |s| (s * 10.0).round().to_string()),
        text(&ours["suppress"].as_bool().map(u8::from).into()),
        text(&ours["robustness"]),
        text(&ours["interval"]),
        each(&|record| record["group"].as_str().unwrap_or("0.0.0.0").to_owned()),
        each(&|record| text(&record["sources"])),
        each(&|record| text(&code(record).map(|index| index + 1).into())),
        each(&|record| text(&count(record).into())),
    ]
}

/// Takes the records for addresses that are no groups out of tshark's row, and counts them.
fn without_unicast_records(row: &mut [String]) -> u64 {
    let [.., groups, sources, kinds, counts] = row else { unreachable!() };
    let split = |text: &str| text.split(',').map(str::to_owned).collect::<Vec<_>>().into_iter();
    let mut rest = split(sources);
    let records =
        split(groups).zip(split(kinds)).zip(split(counts)).map(|((group, kind), count)| {
            [group, join(rest.by_ref().take(count.parse().unwrap())), kind, count]
        });
    let (kept, others): (Vec<_>, Vec<_>) =
        records.partition(|record| record[0].parse::<Ipv4Addr>().unwrap().is_multicast());
    for (index, column) in [groups, sources, kinds, counts].into_iter().enumerate() {
        *column = join(kept.iter().map(|record| record[index].clone()));
    }
    others.len() as u64
}

#[test]
#[ignore = "needs tshark and the reference data"]
fn reference_igmp_captures_parse_to_the_fields_that_tshark_shows() {
    let mut compared = 0;
    for file in captures() {
        let lines = decoded(&file);
        let is_igmp = |line: &&Value| {
            line["protocol"] == "IGMP" && line["type"] != "unknown" && line["type"] != "malformed"
        };
        let ours: Vec<_> = lines.iter().filter(is_igmp).collect();
        let sound = "igmp.version && igmp.type != 0x1f && igmp.checksum.status == 1";
        let theirs = tshark(&file, &[], sound, &IGMP_FIELDS);
        assert_eq!(ours.len(), theirs.len(), "{file:?}");
        for (ours, mut theirs) in ours.into_iter().zip(theirs) {
            // Newer versions of tshark spell a flag out.
            theirs[6] = theirs[6].replace("False", "0").replace("True", "1");
            if theirs[3] == "0x22" {
                let ignored = ours["ignored_records"].as_u64().unwrap_or(0);
                assert_eq!(without_unicast_records(&mut theirs), ignored, "{file:?}");
            }
            assert_eq!(as_tshark(ours), theirs, "{file:?}");
            compared += 1;
        }
    }
    assert!(compared >= 70, "only {compared} packets");
}

#[test]
#[ignore = "needs tshark and the reference data"]
fn reference_captures_all_decode_with_no_packet_missed_and_only_bad_checksums_refused() {
    assert!(captures().len() >= 11);
    for file in captures() {
        let lines = decoded(&file);
        let ours: Vec<_> = lines.iter().map(|line| vec![text(&line["frame"])]).collect();
        assert_eq!(
            ours,
            tshark(&file, &[], "ip.proto in {2, 4, 7, 103}", &["frame.number"]),
            "{file:?}"
        );
        let refused = lines.iter().filter(|line| line["type"] == "malformed");
        let refused: Vec<_> = refused.map(|line| vec![text(&line["frame"])]).collect();
        let bad = tshark(&file, &[], "igmp.checksum.status == 0", &["frame.number"]);
        assert_eq!(refused, bad, "{file:?}");
    }
    let file = folder().join("zeek/4in4.pcap");
    let line = &decoded(&file)[0];
    let both = |outer: &str, inner: &str| join([text(&line[outer]), text(&line[inner])]);
    let ours = [both("source", "sender"), both("destination", "group")];
    assert_eq!(tshark(&file, &[], "ip", &["ip.src", "ip.dst"]), [ours]);
}

#[test]
#[ignore = "needs tshark and the reference data"]
fn reference_bootstrap_bodies_parse_to_the_fields_that_tshark_shows_and_encode_back() {
    let file = folder().join("tcpdump/PIMv2_bootstrap.pcap");
    let (mut sets, mut offers) = (Vec::new(), Vec::new());
    let take = |frame: cbtd::decode::Frame| {
        let message = <Packet>::parse(frame.packet.unwrap()).unwrap().payload;
        // PIM's header is as long as CBT's.
        let (body, mut again) = (&message[4..], Vec::new());
        if message[0] == 0x24 {
            let set = <Bootstrap>::parse(body).unwrap();
            set.encode(&mut again);
            let cores = || set.ranges.iter().flat_map(|range| &range.cores);
            sets.push(vec![
                format!("{:#06x}", set.tag),
                set.hash_mask_length.to_string(),
                set.priority.to_string(),
                set.bsr.to_string(),
                join(set.ranges.iter().map(|range| range.groups.addr().to_string())),
                join(set.ranges.iter().map(|range| range.groups.prefix_len().to_string())),
                join(set.ranges.iter().map(|range| range.total.to_string())),
                join(cores().map(|offer| offer.core.to_string())),
                join(cores().map(|offer| offer.holdtime.to_string())),
                join(cores().map(|offer| offer.priority.to_string())),
            ]);
        } else {
            let offer = <Advertisement>::parse(body).unwrap();
            offer.encode(&mut again);
            offers.push(vec![
                join(offer.ranges.iter().map(|range| range.addr().to_string())),
                join(offer.ranges.iter().map(|range| range.prefix_len().to_string())),
                offer.ranges.len().to_string(),
                offer.candidate.core.to_string(),
                offer.candidate.holdtime.to_string(),
                offer.candidate.priority.to_string(),
            ]);
        }
        assert_eq!(again, body);
        Ok(())
    };
    cbtd::decode::read(File::open(&file).unwrap(), take).unwrap();
    assert_eq!((sets.len(), offers.len()), (4, 4));

    let theirs = |filter, fields: &str| {
        let mut rows = tshark(&file, &[], filter, &fields.split(' ').collect::<Vec<_>>());
        // tshark gives an encoded group's address twice: as a whole, and among its parts.
        let group = fields.split(' ').position(|field| field == "pim.group").unwrap();
        for row in &mut rows {
            let mut addresses: Vec<_> = row[group].split(',').map(str::to_owned).collect();
            addresses.dedup();
            row[group] = join(addresses);
        }
        rows
    };
    let fields = "pim.fragment_tag pim.hash_mask_len pim.bsr_priority pim.bsr pim.group \
                  pim.mask_len pim.rp_count pim.rp pim.holdtime pim.priority";
    assert_eq!(sets, theirs("pim.type == 4", fields));
    let fields = "pim.group pim.mask_len pim.prefix_count pim.rp pim.holdtime pim.priority";
    assert_eq!(offers, theirs("pim.type == 8", fields));
}

/// Our reading of a PIM or DVMRP packet, under tshark's names.
fn border_fields(ours: &Value) -> Vec<(&'static str, String)> {
    let items = |list: &str| ours[list].as_array().cloned().unwrap_or_default();
    let each = |list: &str, key: &str| join(items(list).iter().map(|item| text(&item[key])));
    let roots = |list: &str| {
        let roots =
            items("groups").into_iter().flat_map(|set| set[list].as_array().cloned().unwrap());
        join(roots.map(|root| text(&root["rp"]) + &text(&root["source"])))
    };
    let field = |key: &str| text(&ours[key]);
    match field("type").as_str() {
        "hello" => vec![
            ("pim.holdtime", field("holdtime")),
            ("pim.dr_priority", field("priority")),
            ("pim.generation_id", field("generation")),
        ],
        "join_prune" => vec![
            ("pim.upstream_neighbor", field("upstream")),
            ("pim.holdtime", field("holdtime")),
            ("pim.group", each("groups", "group")),
            ("pim.join_ip", roots("joins")),
            ("pim.prune_ip", roots("prunes")),
        ],
        "register" => vec![
            ("ip.src", join([field("source"), field("sender")])),
            ("ip.dst", join([field("destination"), field("group")])),
        ],
        "register_stop" | "assert" => {
            vec![("pim.group", field("group")), ("pim.source", field("sender"))]
        }
        "bootstrap" => vec![("pim.bsr", field("bsr"))],
        "probe" => {
            vec![("dvmrp.genid", field("generation")), ("dvmrp.neighbor", field("neighbors"))]
        }
        "report" => {
            let networks = items("routes")
                .into_iter()
                .map(|route| text(&route["prefix"]).split('/').next().unwrap().to_owned());
            vec![("dvmrp.saddr", join(networks)), ("dvmrp.metric", each("routes", "metric"))]
        }
        "prune" | "graft" | "graft_ack" => vec![
            ("dvmrp.saddr", field("sender")),
            ("dvmrp.maddr", field("group")),
            ("dvmrp.lifetime", field("lifetime")),
        ],
        "neighbors" => vec![
            ("dvmrp.local", each("interfaces", "address")),
            ("dvmrp.neighbor", each("interfaces", "neighbors")),
        ],
        "ask_neighbors" => vec![("dvmrp.v3.code", "0x05".into())],
        "candidate_advertisement" | "advertisement" => vec![("pim.rp", field("rp"))],
        _ => panic!("not compared: {ours}"),
    }
}

#[test]
#[ignore = "needs tshark and the reference data"]
fn reference_captures_of_mrouted_frr_and_pimd_parse_to_the_fields_that_tshark_shows() {
    for name in ["dvmrp-mrouted", "pim-frr", "pim-pimd"] {
        let file = folder().join(format!("peers/{name}.pcap"));
        let mut lines = decoded(&file);
        lines.retain(|line| line["protocol"] == "PIM" || line["protocol"] == "DVMRP");
        let ours = Vec::from_iter(lines.iter().map(border_fields));
        let names = Vec::from_iter(BTreeSet::from_iter(ours.iter().flatten().map(|field| field.0)));
        let theirs = tshark(&file, &[], "pim || dvmrp", &names);
        assert!(ours.len() >= 8 && ours.len() == theirs.len(), "{name}: {}", ours.len());
        for (fields, row) in ours.iter().zip(theirs) {
            for (field, value) in fields {
                let mut parts = Vec::from_iter(row[names.binary_search(field).unwrap()].split(','));
                if *field == "pim.group" {
                    parts.dedup();
                }
                assert_eq!(*value, parts.join(","), "{name}: {field} of {fields:?}");
            }
        }
    }
}
