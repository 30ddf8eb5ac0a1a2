//! `cbtd trace` on real routers, with the default timers. Each fault of the troubleshooting guide has a
//! test of its name, which places it two routers from the one that is asked.

#[allow(dead_code)]
#[path = "../borders/script.rs"]
mod script;
#[path = "../support/mod.rs"]
mod support;

mod borders;
mod counts;
mod losses;
mod members;
mod mesh;
mod paths;
mod row;
mod senders;
mod ways;

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";
const CHANNEL: &str = "232.1.1.1:5000";

/// The guide's findings that are only ever notes, and so stop nothing.
const NOTES: &str = "address_passed_over address_taken assert_lost core_alone damped handed_over \
    inherited_join ipip_unconfirmed kept_inside narrow_path not_designated on_backup registering \
    served_by_another timers_differ twin unwanted_outside";
/// Those that cannot be placed here, and why.
const UNPLACED: [(&str, &str); 3] = [
    ("other_version", "such a router cannot be asked; see tests/mesh/security.rs"),
    ("timer_mismatch", "it takes a neighbour that hides its timers; see tests/protocol/trace.rs"),
    ("ipv6_off", "such a router cannot be asked; see `neighbor_without_ipv6`"),
];

#[test]
fn every_finding_of_the_guide_that_stops_packets_has_a_test() {
    let tests = [
        include_str!("borders.rs"),
        include_str!("members.rs"),
        include_str!("mesh.rs"),
        include_str!("senders.rs"),
        include_str!("ways.rs"),
    ]
    .concat();
    let guide = include_str!("../../docs/troubleshooting.md");
    let section = guide.split("\n## ").find(|one| one.starts_with("Findings")).unwrap();
    let codes = section.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let mut others =
        Vec::from_iter(codes.filter(|code| !tests.contains(&format!("\nfn {code}() {{"))));
    let mut excused =
        Vec::from_iter(NOTES.split_whitespace().chain(UNPLACED.map(|(code, _)| code)));
    excused.sort_unstable();
    others.sort_unstable();
    assert_eq!(others, excused);
}
