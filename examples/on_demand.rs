//! Sends a line ten times a second to each group that has receivers, and nothing to the others.
//!
//! ```sh
//! cargo build --example on_demand
//! sudo target/debug/examples/on_demand eth0 232.1.1.1 232.1.1.2
//! ```

use std::collections::BTreeSet;
use std::error::Error;
use std::net::UdpSocket;
use std::time::Duration;

use cbtd::msnip::{Client, Event};

const PORT: u16 = 5000;

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let client = Client::open(&arguments.next().ok_or("usage: on_demand INTERFACE GROUP...")?)?;
    for group in arguments {
        client.register(group.parse()?)?;
    }

    // Linux sends multicast on the interface whose address the socket is bound to.
    let socket = UdpSocket::bind((client.address(), 0))?;
    socket.set_multicast_ttl_v4(32)?;
    let mut wanted = BTreeSet::new();
    loop {
        match client.next_event(Duration::from_millis(100))? {
            Some(Event::Start(group)) => _ = wanted.insert(group),
            Some(Event::Stop(group)) => _ = wanted.remove(&group),
            None => {
                for group in &wanted {
                    socket.send_to(format!("this is {group}\n").as_bytes(), (*group, PORT))?;
                }
            }
        }
    }
}
