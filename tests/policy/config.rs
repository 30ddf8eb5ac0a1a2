//! What is wrong with a file, or with the flags.

use cbtd::config::Config;

use crate::support::{cbtd, finish};

#[test]
fn each_mistake_is_named() {
    let interface = |keys| format!("interfaces: [{{name: a, {keys}}}]");
    let borders = |list| format!("interfaces: {{name: a}}\nborder: [{list}]");
    for (text, complaint) in [
        (interface("relay: [bonjour]"), "the names are mdns, llmnr, ssdp and wsd"),
        (interface("relay: [224.0.0.5]"), "never relayed"),
        (interface("relay: [224.0.0.0/24]"), "never relayed"),
        (interface("relay: ['ff02::1']"), "never relayed"),
        (interface("relay: [239.0.0.0/8]"), "no wider than /16"),
        (interface("static_groups: 232.1.0.0/16"), "must name a source"),
        (interface("static_groups: {group: 232.1.1.1, source: 'fd00::1'}"), "the group's family"),
        (interface("static_groups: {group: 232.1.1.1, from: 10.0.0.1}"), "from"),
        (
            interface("groups: 239.1.0.0/16, static_groups: 239.2.2.2"),
            "outside this interface's `groups`",
        ),
        (interface("masquerade: true, local_apps: true"), "masquerade"),
        (borders("{upstream: b, direction: down}"), "`in`"),
        (
            borders("{upstream: b}, {upstream: c}"),
            "border[1].upstream: an earlier entry has no `groups`",
        ),
        (
            borders("{upstream: b, groups: 239.0.0.0/8}, {upstream: c, preference: 1}"),
            "only the first entry",
        ),
    ] {
        let error = Config::parse(&text).unwrap_err().to_string();
        assert!(error.contains(complaint), "{text}: {error}");
    }
    finish(&mut cbtd("run --upstream wan")).assert_failure(2, "--interface");
    finish(&mut cbtd("run --upstream wan* -i br0")).assert_failure(2, "one interface");
}
