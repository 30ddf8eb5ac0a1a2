//! `cbtd::msnip`, as a program that was written against the release uses it.

use std::fmt::Debug;
use std::hash::Hash;
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::time::Duration;

use cbtd::msnip::{Client, Event};

use crate::support::{PATIENCE, sandbox};

const fn can_be_shared<T: Send + Sync + Unpin + 'static>() {}
const fn is_plain_data<T: Copy + Debug + Ord + Hash + Send + Sync>() {}
const _: () = (can_be_shared::<Client>(), is_plain_data::<Event>()).0;

#[test]
fn the_msnip_api_keeps_its_signatures_and_its_errors() {
    let open: fn(&str) -> io::Result<Client> = Client::open;
    let address: fn(&Client) -> Ipv4Addr = Client::address;
    let register: fn(&Client, Ipv4Addr) -> io::Result<()> = Client::register;
    let deregister: fn(&Client, Ipv4Addr) = Client::deregister;
    let is_started: fn(&Client, Ipv4Addr) -> bool = Client::is_started;
    let next_event: fn(&Client, Duration) -> io::Result<Option<Event>> = Client::next_event;
    sandbox(|net| {
        let (host, group) = (net.node("h"), Ipv4Addr::new(232, 1, 1, 1));
        net.link((&host, "eth0", "10.0.0.2/24"), (&net.node("other"), "eth0", ""));
        assert_eq!(host.run(|| open("eth9")).err().map(|e| e.kind()), Some(ErrorKind::NotFound));
        for name in ["eth0", "10.0.0.2"] {
            let client = host.run(|| open(name)).unwrap();
            let own = address(&client);
            assert_eq!(own, host.address("eth0"));
            assert_eq!(register(&client, own).unwrap_err().kind(), ErrorKind::InvalidInput);
            register(&client, group).unwrap();
            // Programs match without a wildcard, so a new variant would break them.
            match next_event(&client, PATIENCE).unwrap().expect("an event") {
                Event::Start(started) => assert_eq!(started, group),
                Event::Stop(stopped) => panic!("no router manages {stopped}"),
            }
            assert!(is_started(&client, group));
            deregister(&client, group);
            assert!(!is_started(&client, group));
        }
    });
}
