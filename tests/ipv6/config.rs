//! How a file's keys fall to the two families.

use std::net::{Ipv4Addr, Ipv6Addr};

use cbtd::config::Config;
use cbtd::types::covers;

fn parse(rest: &str) -> Result<Config<std::net::IpAddr>, String> {
    let interfaces =
        if rest.starts_with("interfaces") { "" } else { "interfaces: [{name: eth0}]\n" };
    Config::parse(&format!("{interfaces}{rest}")).map_err(|error| error.to_string())
}

#[test]
fn a_value_of_the_wrong_family_is_refused_with_its_place() {
    for (text, complaint) in [
        (
            "cores:\n  - groups: ff05::/16\n    address: 10.0.0.1",
            "4:14: cores[0].address: expected an IPv6 address as the core of ff05::/16",
        ),
        (
            "cores: [{groups: 239.0.0.0/8, address: 'fd00::1'}]",
            "cores[0].address: expected an IPv4 address",
        ),
        ("cores: [{groups: ff05::/16, address: 'fe80::1'}]", "not link-local"),
        (
            "bootstrap: {candidate_core: {address: 10.0.0.1, groups: ff05::/16}}",
            "candidate_core.address: expected an IPv6",
        ),
        (
            "routes: [{prefix: fd00::/8, via: 10.0.0.1}]",
            "routes[0].via: expected an address of the family of `prefix`",
        ),
        ("routes: [{prefix: fd00::/8, via: 'fe80::1'}]", "a link-local next hop needs `interface`"),
        ("interfaces: [{name: e, neighbors: 'fd00::2'}]", "expected one in fe80::/10"),
        ("msnip: {ranges: ff05::/16}", "IPv4 only"),
        (
            "interfaces: [{name: t, type: tunnel, local: 10.0.0.1, remote: 'fd00::1'}]",
            "remote: expected an address of the family of `local`",
        ),
        (
            "interfaces: [{name: t, type: tap, address: ['fd00::1/64', 'fd01::1/64']}]",
            "one address of each family",
        ),
        ("interfaces: [{name: e, static_groups: 'ff02::fb'}]", "never forwarded"),
        ("interfaces: [{name: e, static_groups: 'ff3e::1'}]", "ssm_ranges"),
        ("interfaces: [{name: e, boundary: sight}]", "the scopes are realm, admin, site"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
}

#[test]
fn what_is_said_of_one_family_opens_nothing_in_the_other() {
    let file = parse("cores: [{groups: 239.0.0.0/8, address: 10.0.0.1}]\ndecapsulate_from: 10.0.0.0/8\nssm_ranges: 233.0.0.0/8").unwrap();
    let (v4, v6) = (file.only::<Ipv4Addr>(), file.only::<Ipv6Addr>());
    assert!(
        !file.ipv6
            && v4.bootstrap().candidate_core.is_none()
            && v6.bootstrap().candidate_core.is_some()
    );
    assert!(
        !v6.decapsulate_from.is_empty()
            && !covers(&v6.decapsulate_from, "fd00::1".parse().unwrap())
    );
    let is_ssm = |group: &str| v6.is_ssm(group.parse().unwrap());
    assert_eq!(
        ["ff3e::8000:1", "ff35::1", "ff3e:30:2001:db8::1", "ff0e::1"].map(is_ssm),
        [true, true, false, false]
    );
}
