//! A small domain with border routers on one LAN outside.

use serde_json::json;

use super::shapes::{ALL, CORE, config};
use super::{Lan, Net, Node, Router};

/// ```text
///                    +- b1 -+
/// h1 --- core -------+      +--- outside     192.0.2.0/24, where bN is .N on `up0`.
/// 10.0.1.2           +- b2 -+                The borders' default route leads to .254.
/// ```
pub struct Stub {
    /// h1.
    pub host: Node,
    /// The core of 239.0.0.0/8.
    pub core: Router,
    /// The first is the designated one.
    pub borders: Vec<Router>,
    /// A bridge that does not snoop.
    pub outside: Lan,
}

impl Stub {
    /// `keys` go into each router's `border`.
    pub fn new(net: &Net, borders: u8, timers: &str, keys: &str) -> Self {
        let (core, outside) =
            (net.node("core").router(&config(ALL, timers)), net.lan("out", false));
        core.node.become_core();
        let host = net.host_behind(&core, 1);
        host.ip("route add default via 10.0.1.1");
        let border = |n| {
            let router = net.node(&format!("b{n}")).router(&Self::config(n, timers, keys));
            let [near, far] = [1, 2].map(|end| format!("10.0.1{n}.{end}/24"));
            net.link((&core.node, &format!("eth{n}"), &near), (&router.node, "eth0", &far));
            outside.attach((&router.node, "up0", &format!("192.0.2.{n}/24")));
            router.node.batch(&format!(
                "route add default via 192.0.2.254\nroute add 10.0.0.0/16 via 10.0.1{n}.1\n\
                 route add {CORE} via 10.0.1{n}.1"
            ));
            core.node.ip(&format!("route add default via 10.0.1{n}.2 metric {n}"));
            let state = if n == 1 { "forwarding" } else { "standby" };
            router.wait_for_row("groups", "group", "0.0.0.0", json!({"state": "on-tree"}));
            router.wait_for_row("border", "upstream", "up0", json!({"state": state}));
            router
        };
        let borders = (1..=borders).map(border).collect();
        core.wait_for_elections(&["eth0"]);
        Self { host, core, borders, outside }
    }

    /// The configuration of border `n`.
    pub fn config(n: u8, timers: &str, keys: &str) -> String {
        let common = config(&format!("{{name: up0}}, {ALL}"), timers);
        format!("{common}\nborder: {{upstream: up0, preference: {n}, {keys}}}")
    }
}

impl Router {
    /// Waits until one of the rows in this table of `show border` has all the columns of `expected`.
    #[track_caller]
    pub fn wait_for_outside(&self, table: &str, expected: serde_json::Value) {
        super::wait_until(&format!("{} has {expected} among its {table}", self.node.name), || {
            let borders = self.show("border");
            let mut rows = borders
                .as_array()
                .unwrap()
                .iter()
                .filter_map(|border| border[table].as_array())
                .flatten();
            rows.any(|row| {
                expected.as_object().unwrap().iter().all(|(key, value)| row[key] == *value)
            })
        });
    }
}
