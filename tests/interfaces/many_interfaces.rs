//! More interfaces than the kernel's multicast routing allows.

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::support::shapes::ALL;
use crate::support::{sandbox, veth_command, wait_within};

const GROUP: &str = "239.1.1.1:5000";

#[test]
fn one_group_reaches_33_then_65_then_500_interfaces() {
    sandbox(|net| {
        // The usual soft limit, which the router inherits.
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, 1024, hard).unwrap();
        let (router, far) = (net.router("r", ALL), net.node("far"));
        router.node.become_core();
        let sender = net.host_behind(&router, 1).sender("eth0", GROUP);
        let mut receivers = Vec::new();
        for total in [33, 65, 500] {
            let names: Vec<_> =
                (receivers.len() + 1..=total).map(|n| (n, format!("eth{n}"))).collect();
            let each = |line: &dyn Fn(usize, &str) -> String| {
                names.iter().map(|(n, name)| line(*n, name)).collect::<Vec<_>>().join("\n")
            };
            far.batch(&each(&|_, name| {
                veth_command((&router.node, name, ""), (&far, name, ""), 1500)
            }));
            for (node, end) in [(&far, 2), (&router.node, 1)] {
                node.batch(&each(&|n, name| {
                    let address = format!("10.{}.{}.{end}/24", 1 + n / 256, n % 256);
                    format!("address add {address} dev {name}\nlink set {name} up")
                }));
            }
            wait_within(Duration::from_secs(60), "the router is the DR on every link", || {
                let rows = router.show("interfaces");
                rows.as_array().unwrap().iter().filter(|row| row["dr"].is_string()).count() > total
            });
            receivers.extend(names.iter().map(|(_, name)| far.receiver(name, GROUP)));
            let receivers: Vec<_> = receivers.iter().collect();
            sender.wait_for_path(&receivers);
            sender.assert_delivery(&receivers, 10, 1000);
        }
    });
}
