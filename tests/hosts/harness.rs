//! Traffic across a Linux bridge, with no router: checks of the test harness itself.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use crate::GROUP;
use crate::support::{Net, Node, sandbox, sandbox_for};

/// Hosts 10.0.0.1, 10.0.0.2 and so on, each with `eth0` on one LAN and with no other route.
pub fn hosts<const N: usize>(net: &Net) -> [Node; N] {
    let lan = net.lan("lan", false);
    std::array::from_fn(|i| {
        let host = net.node(&format!("h{}", i + 1));
        lan.attach((&host, "eth0", &format!("10.0.0.{}/24", i + 1)));
        host
    })
}

#[test]
fn the_harness_sees_delivery_and_source_filters() {
    sandbox(|net| {
        let [a, b, c] = hosts(net);
        let any = c.receiver("eth0", GROUP);
        let only_a = c.source_receiver("eth0", GROUP, &[a.address("eth0")]);
        let sender = a.sender("eth0", GROUP);
        sender.wait_for_path(&[&any, &only_a]);
        sender.assert_delivery(&[&any, &only_a], 100, 1472);
        sender.assert_delivery(&[&any, &only_a], 10, 8000);
        b.sender("eth0", GROUP).assert_delivery_only(&[&any], &[&only_a], 5, 64);
    });
}

#[test]
fn the_harness_notices_datagrams_that_should_have_been_stopped() {
    sandbox(|net| {
        let [a, b] = hosts(net);
        let [leaking, control] = [GROUP, "239.1.1.2:5000"]
            .map(|group| (a.sender("eth0", group), b.receiver("eth0", group)));
        let checks: [&dyn Fn(); 2] =
            [&|| leaking.0.assert_barred(&[&leaking.1], (&control.0, &control.1)), &|| {
                drop(leaking.0.assert_stopped(&[&leaking.1], || 0))
            }];
        for check in checks {
            let complaint = catch_unwind(AssertUnwindSafe(check)).unwrap_err();
            assert!(complaint.downcast::<String>().unwrap().contains("expected silence"));
            leaking.1.drain();
        }
    });
}

#[test]
fn the_harness_notices_a_replayed_frame() {
    sandbox(|net| {
        let [a, b] = hosts(net);
        // Otherwise the captured frame's checksum is unfinished, and its replay is dropped.
        a.disable_offloads("eth0");
        let (capture, receiver) = (a.capture("eth0"), b.receiver("eth0", GROUP));
        let sender = a.sender("eth0", GROUP);
        let datagram = sender.send(100);
        receiver.expect(&datagram);
        let frame = capture.wait_for("the datagram", |frame| frame.protocol() == Some(17));
        assert!(frame.outgoing);
        assert_eq!(frame.payload().unwrap()[8..], datagram);

        a.inject("eth0", &frame.bytes);
        let check = AssertUnwindSafe(|| sender.assert_delivery(&[&receiver], 1, 100));
        let complaint = catch_unwind(check).unwrap_err().downcast::<String>().unwrap();
        assert!(complaint.contains("expected datagram 1 of 100 bytes, got datagram 0"));

        let path = net.folder().join("a.pcap");
        capture.write_pcap(&path);
        let file = std::fs::read(path).unwrap();
        assert_eq!(file.windows(frame.bytes.len()).filter(|w| *w == frame.bytes).count(), 2);
    });
}

#[test]
#[should_panic(expected = "the sandbox took more than")]
fn the_harness_ends_a_test_that_hangs() {
    sandbox_for(Duration::from_millis(200), |_| std::thread::sleep(Duration::from_secs(60)));
}

#[test]
#[should_panic(expected = "the sandbox ran no test")]
fn the_harness_fails_a_test_that_did_not_finish() {
    sandbox(|_| std::process::exit(0));
}
