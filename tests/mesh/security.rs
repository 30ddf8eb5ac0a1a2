//! What somebody without the key can see and do.

use std::fs;
use std::net::{SocketAddrV4, UdpSocket};

use socket2::{Domain, Protocol, Socket, Type};

use crate::delivery::is_data;
use crate::support::{
    Cloud, Frame, Node, Router, SILENCE, Stream, assert_silent_after, cbtd, finish, sandbox,
    wait_until,
};
use crate::{GROUP, sender, settle};

fn stranger(node: &Node) -> UdpSocket {
    let socket = node.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.connect("10.1.0.2:2189").unwrap();
    socket.set_read_timeout(Some(SILENCE)).unwrap();
    socket
}

fn body(frame: &Frame) -> Vec<u8> {
    frame.payload().unwrap()[8..].to_vec()
}

#[test]
fn a_capture_shows_no_payload_and_nothing_of_it_can_be_used_again() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b, outsider] = cloud.machines();
        let wire = cloud.node.capture("to1");
        let routers = [&a, &b].map(|node| cloud.join(node, ""));
        let (sender, receiver) = (sender(&b, GROUP), a.receiver("eth0", GROUP));
        settle(&sender, &[&receiver]);
        let secret = sender.send(1000);
        receiver.expect(&secret);
        let frames = wire.frames();
        assert!(
            frames
                .iter()
                .all(|frame| !frame.bytes.windows(16).any(|part| part == &secret[500..516]))
        );
        assert!(
            frames.iter().all(|frame| frame.protocol().is_none_or(|one| ![4, 7].contains(&one)))
        );

        let (socket, inward) =
            (stranger(&outsider), frames.iter().filter(|frame| frame.outgoing && frame.is_udp()));
        let data =
            body(inward.clone().rfind(|frame| is_data(frame) && frame.bytes.len() > 1000).unwrap());
        let call = inward.map(body).find(|one| one[0] == 0xb0).unwrap();
        let changed = |at: usize| {
            Vec::from_iter(
                data.iter().enumerate().map(|(index, byte)| byte ^ u8::from(index == at)),
            )
        };
        let attempts = [
            (data.clone(), "replayed"),
            (call.clone(), "replayed"),
            (changed(11), "forged"),
            (changed(500), "forged"),
            (changed(data.len() - 1), "forged"),
            (data[..100].to_vec(), "forged"),
            (changed(2), "unknown_peer"),
            (b"hello".to_vec(), "unknown_peer"),
            ([&call[..60], &[!call[60]], &call[61..]].concat(), "wrong_key"),
        ];
        for (datagram, reason) in attempts {
            let before = routers[0].dropped(reason);
            socket.send(&datagram).unwrap();
            wait_until(&format!("it is counted as {reason}"), || {
                routers[0].dropped(reason) > before
            });
        }
        receiver.assert_nothing_before(&sender);
        assert!(socket.recv(&mut [0; 2048]).is_err(), "a stranger got an answer");
        assert_eq!(routers[0].peers(&["direct", "relayed", "lost"]).len(), 1);
        assert_eq!(routers[0].peers(&["direct"])[0]["endpoint"], "10.2.0.2:2189");
        sender.assert_delivery(&[&receiver], 5, 1000);

        let key = fs::read_to_string(&cloud.key).unwrap();
        let shown =
            ["peers", "interfaces", "counters"].map(|topic| routers[0].show(topic).to_string());
        assert!(!(shown.concat() + &routers[0].log()).contains(&key[..16]));
    });
}

#[test]
fn another_key_or_none_gets_no_answer_and_both_sides_say_what_they_know() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let (seed, other) = (cloud.join(&a, ""), net.folder().join("other"));
        fs::write(&other, finish(&mut cbtd("keygen")).success()).unwrap();
        let (wire, receiver) = (cloud.node.capture("to2"), a.receiver("eth0", GROUP));
        for flag in [format!("--key-file {}", other.display()), "--plaintext".into()] {
            let (before, caller) =
                (seed.dropped("wrong_key"), b.router_with(&format!("--peer 10.1.0.2 {flag}")));
            wait_until("the calls are counted", || seed.dropped("wrong_key") > before + 1);
            seed.wait_for_finding("239.1.1.1", "wrong_key", true);
            caller.wait_for_finding("239.1.1.1", "peer_silent", true);
            sender(&b, GROUP).assert_stopped(&[&receiver], || caller.received());
        }
        wire.wait_for("a handshake initiation", |frame| frame.source() == Some(b.address("eth0")));
        assert_eq!(wire.count(|frame| frame.source() == Some([10, 1, 0, 2].into())), 0);
    });
}

#[test]
fn ip_in_ip_is_no_way_around_the_key() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, outsider] = cloud.machines();
        let receiver = a.receiver("eth0", GROUP);
        let mut inner = [
            0x45, 0, 0, 29, 0, 1, 0, 0, 32, 17, 0, 0, 10, 2, 0, 2, 239, 1, 1, 1, 0, 9, 0x13, 0x88,
            0, 9, 0, 0, 7,
        ];
        cbtd::wire::checksum::fill(&mut inner[..20], 10);
        let socket =
            outsider.run(|| Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(4)))).unwrap();
        for flags in ["", "-i eth0"] {
            let router = cloud.join(&a, flags);
            router.wait_for_row(
                "groups",
                "group",
                "239.1.1.1",
                serde_json::json!({"state": "core"}),
            );
            socket.send_to(&inner, &SocketAddrV4::new([10, 1, 0, 2].into(), 0).into()).unwrap();
            assert_silent_after(&[&receiver], || {
                wait_until("it is refused", || router.dropped("not_allowed") == 1);
            });
        }
    });
}

#[test]
fn a_key_is_changed_without_losing_a_datagram_and_the_old_one_then_opens_nothing() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b, c] = cloud.machines();
        let (old, new) =
            (fs::read_to_string(&cloud.key).unwrap(), finish(&mut cbtd("keygen")).success());
        let routers = [&a, &b].map(|node| cloud.join(node, ""));
        Router::wait_for_mesh(&routers, 1);
        let (sender, receiver) = (sender(&b, GROUP), a.receiver("eth0", GROUP));
        settle(&sender, &[&receiver]);
        let stream = Stream::start(sender, receiver);
        for text in [format!("{old}{new}"), new] {
            fs::write(&cloud.key, text).unwrap();
            for router in &routers {
                assert_eq!(
                    String::from_utf8_lossy(&router.cbtd(&["reload"]).stdout).trim(),
                    "reloaded; the keys changed"
                );
                stream.run_for(SILENCE);
            }
        }
        // A session under a key that has gone ends within three seconds.
        stream.run_for(std::time::Duration::from_secs(4));
        stream.assert_unbroken();

        fs::write(&cloud.key, "no key").unwrap();
        assert!(!routers[0].cbtd(&["reload"]).status.success());
        fs::write(&cloud.key, old).unwrap();
        let _late = cloud.join(&c, "");
        routers[0].wait_for_finding("239.1.1.1", "wrong_key", true);
        stream.assert_unbroken();
    });
}

/// The caller's datagrams pass a NAT, which the test plays. It shows the first of each kind in `copied` to
/// the callee from another address first. Returns the first bytes of what is sent to that address.
fn copy_first(cloud: &Cloud, [a, b]: &[Node; 2], mut copied: Vec<u8>) -> Vec<u8> {
    let [inside, outside, copier] = ["10.2.0.1:2189", "10.1.0.1:0", "10.2.0.1:0"].map(|at| {
        let socket = cloud.node.run(|| UdpSocket::bind(at)).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket
    });
    let callee = cloud.join(a, "");
    let _caller = b.router_with(&format!("--peer 10.2.0.1 --key-file {}", cloud.key.display()));
    let mut buffer = [0; 2048];
    wait_until("the callee has measured the path", || {
        while let Ok(length) = inside.recv(&mut buffer) {
            if let Some(at) = copied.iter().position(|kind| *kind == buffer[0]) {
                copied.remove(at);
                copier.send_to(&buffer[..length], "10.1.0.2:2189").unwrap();
            }
            outside.send_to(&buffer[..length], "10.1.0.2:2189").unwrap();
        }
        while let Ok(length) = outside.recv(&mut buffer) {
            inside.send_to(&buffer[..length], "10.2.0.2:2189").unwrap();
        }
        callee.peers(&["direct"]).iter().any(|peer| peer["mtu"] == 1500)
    });
    assert!(copied.is_empty());
    assert_eq!(callee.peers(&["direct"])[0]["endpoint"], outside.local_addr().unwrap().to_string());
    std::iter::from_fn(|| copier.recv(&mut buffer).ok().map(|_| buffer[0])).collect()
}

#[test]
fn a_new_link_does_not_lead_to_where_a_copy_came_from_first() {
    const CALL: u8 = 0xb0;
    const ANSWER: u8 = 0xb1;
    const CONTROL: u8 = 0xb2;
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let machines = cloud.machines();
        assert_eq!(copy_first(&cloud, &machines, vec![CONTROL]), Vec::<u8>::new());
        assert_eq!(copy_first(&cloud, &machines, vec![CALL, CONTROL]), [ANSWER]);
    });
}

#[test]
fn calls_that_come_while_a_router_starts_are_not_taken_for_a_wrong_key() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let wire = cloud.node.capture("to1");
        let caller = cloud.join(&b, "");
        let call = body(&wire.wait_for("a call", Frame::is_udp));
        drop((caller, wire));
        let socket = stranger(&b);
        for _ in 0..3 {
            let router = std::thread::scope(|scope| {
                let (node, flags) = (&a, format!("--key-file {}", cloud.key.display()));
                let starting = scope.spawn(move || node.router_with(&flags));
                while !starting.is_finished() {
                    // It fails while the port is closed.
                    let _ = socket.send(&call);
                    std::thread::sleep(std::time::Duration::from_micros(200));
                }
                starting.join().unwrap()
            });
            wait_until("the copies are counted", || router.dropped("replayed") > 0);
            assert_eq!((router.dropped("wrong_key"), router.peers(&["wrong-key"])), (0, vec![]));
        }
    });
}

#[test]
fn a_caller_of_another_version_is_named_as_such() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let (router, socket) = (cloud.join(&a, ""), stranger(&b));
        let call = [&[0xb0, 0, 0, 0, 0][..], &[7; 118]].concat();
        wait_until("the caller is listed", || {
            // It fails while the port is closed.
            let _ = socket.send(&call);
            router.peers(&["other-version"]).len() == 1
        });
        let findings = router.cbtd(&["explain", "239.1.1.1", "--json"]);
        assert!(String::from_utf8_lossy(&findings.stdout).contains("\"other_version\""));
        assert_eq!(router.dropped("wrong_key"), 0);
    });
}
