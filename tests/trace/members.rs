//! Faults that keep the group from r3's own members. r1, which is asked, has none.

use serde_json::json;

use crate::row::{Row, row};
use crate::support::{Background, Stream, finish};
use crate::{CHANNEL, GROUP};

const OF_H4: &str = "232.1.1.1 --source 10.0.4.2";
const FROM_H1: &str = "239.1.1.1 --source 10.0.1.2";

#[test]
fn no_members() {
    row(3, |row| {
        let [r1, _r2, _r3] = row.start_with([0; 3].map(|_| row.config("", "")));
        let _stream =
            Stream::start(row.h1.sender("eth0", GROUP), row.h3.receiver("eth0", "239.9.9.9:1"));
        r1.blames(FROM_H1, "no_members", "r3");
    });
}

/// h3 joins a channel without naming its source, h4.
fn unnamed(row: &Row, code: &str) {
    let (_h4, [r1, _r2, _r3]) = (row.host_on(row.r3(), "eth5"), row.start("", ""));
    let _member = row.h3.receiver("eth0", CHANNEL);
    r1.blames(OF_H4, code, "r3");
}

#[test]
fn ssm_mismatch() {
    row(3, |row| unnamed(row, "ssm_mismatch"));
}

#[test]
fn older_igmp() {
    row(3, |row| {
        row.h3.sysctl("net.ipv4.conf.eth0.force_igmp_version", "2");
        unnamed(row, "older_igmp");
    });
}

#[test]
fn send_failed() {
    row(3, |row| {
        row.h3.ip("link set eth0 mtu 1000");
        let ([r1, _r2, _r3], _member) = (row.start("", ""), row.h3.receiver("eth0", GROUP));
        let mut send = row.h1.cbtd(&format!("send {GROUP} -i eth0 --ttl 9 -s 1400 -r 100 -d 60s"));
        let _sender = Background::start(&mut send, "sending");
        r1.blames(FROM_H1, "send_failed", "r3");
    });
}

#[test]
fn local_member() {
    row(3, |row| {
        let [r1, _r2, _r3] = row.start("", "");
        let _stream = Stream::start(row.h1.sender("eth0", GROUP), row.r3().receiver("eth0", GROUP));
        r1.blames(FROM_H1, "local_member", "r3");
    });
}

#[test]
#[ignore = "needs nft"]
fn own_firewall() {
    row(3, |row| {
        let rules = "add table ip t; add chain ip t out { type filter hook output priority 0; }; \
                     add rule ip t out oifname eth0 ip saddr != 10.0.3.1 drop";
        finish(row.r3().command("nft").arg(rules)).success();
        let [r1, _r2, _r3] = row.start("{name: eth0, type: local}", "");
        let _stream = Stream::start(row.h1.sender("eth0", GROUP), row.r3().receiver("eth0", GROUP));
        r1.blames(FROM_H1, "own_firewall", "r3");
    });
}

#[test]
fn membership_limit() {
    row(3, |row| {
        let [r1, _r2, r3] = row.start("", "limits: {memberships: 1}");
        let _first = row.h3.receiver("eth0", "239.9.9.9:5000");
        r3.wait_for_row("members", "group", "239.9.9.9", json!({}));
        let _stream = Stream::start(row.h1.sender("eth0", GROUP), row.h3.receiver("eth0", GROUP));
        r1.blames(FROM_H1, "membership_limit", "r3");
    });
}

#[test]
fn source_limit() {
    row(3, |row| {
        let (h4, [r1, _r2, r3]) =
            (row.host_on(row.r3(), "eth5"), row.start("", "limits: {sources: 1}"));
        let _first = row.h3.source_receiver("eth0", "232.9.9.9:5000", &[h4.address("eth0")]);
        r3.wait_for_row("members", "group", "232.9.9.9", json!({}));
        let _member = row.h3.source_receiver("eth0", CHANNEL, &[h4.address("eth0")]);
        r1.blames(OF_H4, "source_limit", "r3");
    });
}
