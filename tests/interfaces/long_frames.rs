//! Long GSO frames with DF set go only where cbtd sees that no kernel routes them on.

use nix::sys::signal::Signal;

use crate::GROUP;
use crate::sites::{Joint, Sites};
use crate::support::{Capture, sandbox, wait_until};

#[test]
fn long_frames_go_to_a_host_on_a_veth_but_not_through_a_macvlan() {
    sandbox(|net| {
        let Sites { hosts: [h1, h2], routers: [r1, r2], .. } = &Sites::new(net, Joint::Macvlan);
        let beside = net.node("beside");
        net.link((&r2.node, "eth3", "10.0.3.1/24"), (&beside, "eth0", "10.0.3.2/24"));
        let members = [h1, &beside].map(|host| host.receiver("eth0", GROUP));
        let sender = h2.sender("eth0", GROUP);
        sender.wait_for_path(&members.each_ref());
        let (macvlan, veth) = (r1.node.capture("below"), beside.capture("eth0"));
        let longer =
            |link: &Capture, length: usize| link.count(|frame| frame.bytes.len() > 14 + length);
        let send = |size| {
            r2.signal(Signal::SIGSTOP);
            let mut sent: Vec<_> = (0..30).map(|_| sender.send(size)).collect();
            sent.push(sender.send(7));
            r2.signal(Signal::SIGCONT);
            for member in &members {
                sent.iter().for_each(|datagram| member.expect(datagram));
            }
        };
        wait_until("the host gets a long frame", || {
            send(300);
            longer(&veth, 1280) != 0
        });
        [50, 626, 627, 1252].into_iter().for_each(send);
        assert_eq!(longer(&macvlan, 1280), 0);
        assert_ne!(macvlan.count(|frame| frame.bytes.len() == 14 + 28 + 4 * 300), 0, "short runs");
    });
}

#[test]
fn long_frames_lets_them_go_where_cbtd_cannot_look() {
    sandbox(|net| {
        let [a, r, b] = ["a", "r", "b"].map(|name| net.node(name));
        net.link((&a, "eth0", "10.0.1.2/24"), (&r, "eth1", "10.0.1.1/24"));
        net.link((&b, "eth0", "10.0.2.2/24"), (&r, "below", ""));
        r.batch("link add link below name eth2 up type macvlan mode bridge\naddress add 10.0.2.1/24 dev eth2");
        let router = r.router("interfaces: [eth1, {name: eth2, long_frames: true}]");
        let (sender, member, wire) =
            (a.sender("eth0", GROUP), b.receiver("eth0", GROUP), b.capture("eth0"));
        sender.wait_for_path(&[&member]);
        wait_until("the host gets a long frame", || {
            router.signal(Signal::SIGSTOP);
            let sent = Vec::from_iter((0..30).map(|_| sender.send(1316)));
            router.signal(Signal::SIGCONT);
            sent.iter().for_each(|datagram| member.expect(datagram));
            wire.count(|frame| frame.bytes.len() > 2 * 1316) != 0
        });
    });
}
