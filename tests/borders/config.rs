//! What the `border` section refuses.

use cbtd::config::Config;

#[test]
fn each_mistake_is_named() {
    let tunnel = "{name: far, type: tunnel, local: 10.0.0.1, remote: 10.0.0.2}";
    for (keys, complaint) in [
        ("upstream: eth1, protocol: pim-sm", "pim"),
        ("upstream: eth1, rps: {groups: 239.0.0.0/8, address: 10.0.0.1}", "needs `protocol: pim`"),
        (
            "upstream: eth1, protocol: pim, rps: {groups: 'ff05::/16', address: 10.0.0.1}",
            "IPv6 address as the RP",
        ),
        ("upstream: eth1, advertise: 10.0.0.0/8", "needs `protocol: pim` or"),
        ("upstream: eth1, protocol: pim, advertise: 0.0.0.0/0", "the domain's senders"),
        ("upstream: eth1, protocol: dvmrp, advertise: 8.0.0.0/7", "at least 8 bits"),
        ("upstream: far, protocol: pim", "except with `protocol: dvmrp`"),
    ] {
        let text =
            format!("interfaces: [{{name: eth0}}, {{name: eth1}}, {tunnel}]\nborder: {{{keys}}}");
        let error = Config::parse(&text).unwrap_err().to_string();
        assert!(error.contains(complaint), "{keys}: {error}");
    }
}
