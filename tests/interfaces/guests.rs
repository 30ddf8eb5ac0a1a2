//! What a virtual machine or a hostile host can send to an ordinary interface.

use std::net::SocketAddrV4;

use cbtd::sys::io::TapDevice;
use cbtd::wire::ip::Packet;
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::shapes::{ALL, CORE, SLOW_TICKS, config};
use crate::support::{SILENCE, assert_silent_after, sandbox, wait_until};
use crate::{ADDRESS, GROUP, counted, reload};

/// A UDP datagram without a checksum, from 10.9.0.2 to [`GROUP`].
fn datagram(payload: &[u8]) -> Vec<u8> {
    let header = [4000, 5000, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    let (source, destination) = (std::net::Ipv4Addr::new(10, 9, 0, 2), ADDRESS.parse().unwrap());
    let payload = &[header.as_flattened(), payload].concat();
    Packet { source, destination, protocol: 17, ttl: 9, payload }.encode()
}

#[test]
fn a_frame_with_ufo_does_not_stop_its_interface() {
    sandbox(|net| {
        let router = net.router("r", ALL);
        router.node.become_core();
        let guest = router.node.run(|| TapDevice::open("eth9")).unwrap();
        router.node.ip("address add 10.9.0.1/24 dev eth9");
        let receiver = net.host_behind(&router, 1).receiver("eth0", GROUP);
        let ethernet = [1, 0, 0x5e, 1, 1, 1, 2, 0, 0, 0, 0, 9, 8, 0];
        // Flags and GSO type, header length, segment size, and the checksum's start and offset.
        let ufo = [
            [1, 3],
            42_u16.to_ne_bytes(),
            1480_u16.to_ne_bytes(),
            34_u16.to_ne_bytes(),
            6_u16.to_ne_bytes(),
        ];
        for round in 0..3 {
            wait_until("a datagram arrives", || {
                guest.send([&[0; 10], &ethernet, &datagram(&[round])]).unwrap();
                receiver.recv(SILENCE) == Some(vec![round])
            });
            receiver.drain();
            guest.send([ufo.as_flattened(), &ethernet, &datagram(&[0; 3000])]).unwrap();
        }
        let lost = || {
            counted(&router, "dropped", "overrun")
                + counted(&router, "dropped", "unsupported_offload")
        };
        wait_until("the frames are counted", || lost() >= 3);
    });
}

#[test]
fn ip_in_ip_gets_past_neither_a_boundary_nor_hosts_only() {
    sandbox(|net| {
        let (router, host) = (net.router("r", ALL), net.node("host"));
        router.node.become_core();
        net.link((&router.node, "eth9", "10.9.0.1/24"), (&host, "eth0", "10.9.0.2/24"));
        host.ip("route add default via 10.9.0.1");
        let receiver = net.host_behind(&router, 1).receiver("eth0", GROUP);
        let raw =
            host.run(|| Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(4)))).unwrap();
        let core = SocketAddrV4::new(CORE.parse().unwrap(), 0).into();
        let arrives = || {
            raw.send_to(&datagram(&[0; 1472]), &core).is_ok() && receiver.recv(SILENCE).is_some()
        };
        wait_until("it arrives while nothing forbids it", arrives);
        receiver.drain();
        for (setting, reason) in
            [("hosts_only: true", "not_allowed"), ("boundary: 239.1.0.0/16", "boundary")]
        {
            reload(&router, &config(&format!("{{name: eth9, {setting}}}, {ALL}"), SLOW_TICKS));
            assert!(!arrives(), "{setting}");
            assert_silent_after(&[&receiver], || {
                wait_until("it is counted", || router.dropped(reason) == 1);
            });
        }
    });
}
