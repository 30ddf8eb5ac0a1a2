//! The events of `cbtd::msnip::Client`.

use std::io::ErrorKind;
use std::net::Ipv4Addr;

use cbtd::msnip::Client;
use cbtd::msnip::Event::{Start, Stop};
use socket2::{Domain, Socket, Type};

use super::{CHANNEL, GROUP, address, client, expect, listen};
use crate::support::shapes::{ALL, Chain, DEFAULT, SLOW_TICKS, config};
use crate::support::studio::managing;
use crate::support::{Net, PATIENCE, sandbox, wait_until};

#[test]
fn applications_on_one_host_get_their_own_events_whenever_they_come() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: _routers } = &Chain::managed(net, SLOW_TICKS);
        let both = [CHANNEL, GROUP].map(address);
        let (first, second) = (client(h1, &[CHANNEL, GROUP]), client(h1, &[GROUP]));
        let receivers = [CHANNEL, GROUP].map(|group| listen(h3, group, h1));
        expect(&first, both.map(Start));
        expect(&second, [Start(both[1])]);
        second.register(both[0]).unwrap();
        expect(&second, [Start(both[0])]);

        // As after a restart of the host, the routers already know the address.
        drop(first);
        let third = client(h1, &[CHANNEL, GROUP]);
        expect(&third, both.map(Start));

        second.deregister(both[1]);
        assert_eq!(both.map(|group| second.is_started(group)), [true, false]);
        drop(receivers);
        expect(&third, both.map(Stop));
        expect(&second, [Stop(both[0])]);
    });
}

#[test]
fn each_address_of_a_host_hears_of_its_own_channels() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: _routers } = &Chain::managed(net, SLOW_TICKS);
        h1.ip("address add 10.0.1.3/24 dev eth0");
        let (first, second) =
            (client(h1, &[CHANNEL]), h1.run(|| Client::open("10.0.1.3")).unwrap());
        second.register(address(CHANNEL)).unwrap();
        let _receiver = h3.source_receiver("eth0", CHANNEL, &[second.address()]);
        expect(&second, [Start(address(CHANNEL))]);
        expect(&first, []);
    });
}

#[test]
fn a_group_that_no_router_manages_is_started() {
    sandbox(|net| {
        let router = net.router("r", ALL);
        let host = net.host_behind(&router, 1);
        let (unmanaged, channel) = ("239.200.0.1:5000", address(CHANNEL));
        let client = client(&host, &[CHANNEL, unmanaged]);
        expect(&client, [Start(channel), Start(address(unmanaged))]);
        for (yaml, event) in
            [(managing(SLOW_TICKS), Stop(channel)), (config(ALL, SLOW_TICKS), Start(channel))]
        {
            router.write_config(&yaml);
            assert!(router.cbtd(&["reload"]).status.success());
            expect(&client, [event]);
        }
    });
}

#[test]
fn wrong_arguments_and_a_deleted_interface_are_errors() {
    sandbox(|net| {
        let (host, other) = (net.node("host"), net.node("other"));
        let absent = host.run(|| Client::open("eth0").map(drop)).unwrap_err();
        assert_eq!(absent.kind(), ErrorKind::NotFound);
        net.link((&host, "eth0", "10.0.0.1/24"), (&other, "eth0", ""));
        let client = client(&host, &[]);
        assert_eq!(
            client.register(Ipv4Addr::LOCALHOST).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );

        // The next solicitation finds it out. Only the first few come soon, so it may take a retry.
        drop(client);
        wait_until("a client reports the deletion", || {
            let client = super::client(&host, &[]);
            host.ip("link del eth0");
            net.link((&host, "eth0", "10.0.0.1/24"), (&other, "eth0", ""));
            client.next_event(PATIENCE / 10).is_err_and(|e| e.to_string().contains("was deleted"))
        });
    });
}

/// The sender is behind r1, the receiver behind r2, and r3 is the core.
fn restart(net: &Net, which: usize) {
    let Chain { hosts: [h1, h2, _], routers } = &mut Chain::managed(net, DEFAULT);
    let (before, after) = ([CHANNEL, GROUP], ["232.1.1.2:5000", "239.1.1.2:5000"]);
    let client = client(h1, &[before, after].concat());
    let old = before.map(|group| listen(h2, group, h1));
    expect(&client, before.map(address).map(Start));

    routers[which].restart();
    let new = after.map(|group| listen(h2, group, h1));
    let all = [before, after].concat();
    for (group, receiver) in all.iter().zip(old.iter().chain(&new)) {
        h1.sender("eth0", group).wait_for_path(&[receiver]);
    }
    let are_all = |state| all.iter().all(|group| client.is_started(address(group)) == state);
    wait_until("all are started", || are_all(true));
    drop((old, new));
    wait_until("all are stopped", || are_all(false));
}

#[test]
fn a_restart_of_the_first_hop_router_is_survived() {
    sandbox(|net| restart(net, 0));
}

#[test]
fn a_restart_of_the_core_is_survived() {
    sandbox(|net| restart(net, 2));
}

#[test]
fn a_thousand_groups_and_a_thousand_channels_start_and_stop() {
    sandbox(|net| {
        let Chain { hosts: [h1, _, h3], routers: _routers } = &Chain::managed(net, SLOW_TICKS);
        let [groups, channels] =
            [0xef02_0000, 0xe802_0000].map(|first| (first..).map(Ipv4Addr::from_bits));
        let registered = || {
            let client = client(h1, &[]);
            let all = groups.clone().take(1100).chain(channels.clone().take(1100));
            all.for_each(|group| client.register(group).unwrap());
            client
        };
        let early = registered();
        let crowd = h3.crowd("eth0", 1000);
        let channels: Vec<_> = channels.clone().take(1000).collect();
        let (source, own) = (h1.address("eth0"), h3.address("eth0"));
        let join = |some: &[Ipv4Addr]| {
            let socket = h3.run(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).unwrap();
            some.iter().for_each(|group| socket.join_ssm_v4(&source, group, &own).unwrap());
            socket
        };
        let sockets: Vec<_> = channels.chunks(20).map(join).collect();
        let joined = || groups.clone().take(1000).chain(channels.iter().copied());
        expect(&early, joined().map(Start));
        expect(&registered(), joined().map(Start));
        drop((crowd, sockets));
        expect(&early, joined().map(Stop));
    });
}
