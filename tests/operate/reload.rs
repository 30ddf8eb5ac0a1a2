//! Reloading while a stream crosses the router.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::GROUP;
use crate::counters::count;
use crate::support::shapes::{ALL, CORE, Chain, SLOW_TICKS, config};
use crate::support::{Outcome, Router, Stream, cbtd, finish, sandbox, wait_until};

const A_WHILE: Duration = Duration::from_millis(100);

fn reload(router: &Router, yaml: &str) -> Outcome {
    router.write_config(yaml);
    finish(cbtd("reload --socket").arg(&router.socket))
}

/// Streams both ways between h1 and h3, which are both members.
fn streams(Chain { hosts: [h1, _, h3], .. }: &Chain) -> [Stream; 2] {
    let ways = [(h1, h3, GROUP), (h3, h1, "239.1.1.1:5001")];
    let streams =
        ways.map(|(a, b, to)| Stream::start(a.sender("eth0", to), b.receiver("eth0", to)));
    streams.iter().for_each(|stream| stream.run_for(A_WHILE));
    streams
}

#[test]
fn adding_and_removing_settings_loses_no_packet_of_an_untouched_group() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let ([_, h2, _], [_, r2, _]) = (&chain.hosts, &chain.routers);
        let guest = net.node("guest");
        net.link((&r2.node, "lan0", "10.0.9.1/24"), (&guest, "eth0", "10.0.9.2/24"));
        let streams = streams(&chain);
        let (marks, before) = (streams.each_ref().map(Stream::mark), count(r2, "forwarded", None));
        let plain = config(ALL, SLOW_TICKS);
        let apply = |yaml: &str, changed: &str| {
            assert_eq!(reload(r2, yaml).success(), format!("reloaded; {changed} changed\n"));
            streams[0].run_for(A_WHILE);
        };
        apply(&plain, "nothing");

        apply(&config(&format!("{ALL}, {{name: lan0}}"), SLOW_TICKS), "interfaces");
        let visitor = guest.receiver("eth0", GROUP);
        wait_until("the new interface delivers", || visitor.recv(A_WHILE).is_some());
        apply(&plain, "interfaces");
        visitor.drain();
        assert!(r2.row("interfaces", "name", "lan0").is_none());

        // These two change the very interfaces that the streams cross.
        apply(&config("{name: 'eth*', static_groups: 239.7.7.7}", SLOW_TICKS), "interfaces");
        r2.wait_for_row("groups", "group", "239.7.7.7", json!({"state": "on-tree"}));
        apply(&plain, "interfaces");
        wait_until("the static group is gone", || {
            r2.row("members", "group", "239.7.7.7").is_none()
        });

        let other = "239.8.8.8:5000";
        let (receiver, sender) = (h2.receiver("eth0", other), chain.hosts[2].sender("eth0", other));
        sender.wait_for_path(&[&receiver]);
        apply(&config("{name: 'eth*', boundary: 239.8.0.0/16}", SLOW_TICKS), "interfaces");
        let allowed = "239.9.9.9:5000";
        let control = chain.hosts[2].sender("eth0", allowed);
        sender.assert_barred(&[&receiver], (&control, &h2.receiver("eth0", allowed)));
        apply(&plain, "interfaces");
        sender.wait_for_path(&[&receiver]);

        let second = "cores: [{groups: 239.8.0.0/16, address: 10.0.2.1}, ";
        apply(&plain.replace("cores: [", second), "cores");
        r2.wait_for_row("groups", "group", "239.8.8.8", json!({"state": "core"}));
        apply(&plain, "cores");
        r2.wait_for_row("groups", "group", "239.8.8.8", json!({"state": "on-tree", "core": CORE}));

        for (stream, mark) in streams.iter().zip(marks) {
            stream.assert_unbroken_since(mark);
        }
        let sent = (streams[0].mark() - marks[0]) as u64;
        assert!(count(r2, "forwarded", None) > before + sent, "counters carry on");
    });
}

#[test]
fn a_bad_file_or_a_key_that_needs_a_restart_changes_nothing() {
    sandbox(|net| {
        let chain = Chain::new(net);
        let (r2, streams) = (&chain.routers[1], streams(&chain));
        r2.wait_for_agreement("eth1", &chain.routers[0], "eth2");
        r2.wait_for_agreement("eth3", &chain.routers[2], "eth2");
        let (marks, before) = (streams.each_ref().map(Stream::mark), r2.show("interfaces"));
        // Each of these would also take away the interfaces that the streams cross.
        let narrow = config("{name: eth0}", SLOW_TICKS);
        for (rest, complaint) in [
            ("limits: {groups: none}", ":4:18: limits.groups: expected a whole number"),
            ("dataplane: {helpers: 0}", "dataplane.helpers: changing this key needs a restart"),
            ("dataplane: {poll: busy}", "dataplane.poll: changing this key needs a restart"),
            ("dataplane: {shards: 3}", "dataplane.shards: changing this key needs a restart"),
            ("metrics: {listen: '127.0.0.1:9707'}", "metrics.listen: changing this key needs"),
        ] {
            reload(r2, &format!("{narrow}\n{rest}")).assert_failure(1, complaint);
        }
        std::fs::remove_file(&r2.config).unwrap();
        r2.signal(Signal::SIGHUP);
        wait_until("the failure is logged", || r2.log().contains("cannot read the file"));
        assert_eq!(r2.log().matches("reload failed; the old configuration stays").count(), 6);
        assert_eq!(r2.show("interfaces"), before);

        r2.write_config(&config(ALL, "{holdtime: 600ms}"));
        r2.signal(Signal::SIGHUP);
        wait_until("SIGHUP reloads", || r2.log().contains(r#"reloaded changed="timers""#));
        for (stream, mark) in streams.iter().zip(marks) {
            stream.assert_unbroken_since(mark);
        }
    });
}
