//! Keeps this machine's programs in the mesh on a link whose DR is outside it.
//!
//! A link has one DR, and a router that is not the DR serves nobody there. So such a link is *ceded*: for
//! as long as that DR is heard, the device serves only the programs, as if it had not been listed.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::daemon::kernel::Interfaces;
use crate::daemon::wiring::Wiring;
use crate::protocol::Hop;
use crate::protocol::mesh::Mesh;
use crate::types::{IfId, Time, is_self_made};
use crate::wire::introduction::Rank;

/// The time between two looks at the links.
const PERIOD: Duration = Duration::from_millis(200);
/// A DR that is in a mesh may be in this one, with its card on the way, or may just have died.
const PATIENCE: Duration = Duration::from_secs(5);

/// A link's DR that is not in the mesh.
struct Outsider {
    interface: String,
    address: IpAddr,
    /// When the link is ceded to it, unless it is already.
    cede_at: Option<Time>,
    heard_at: Time,
    /// How long a DR may be silent on that link, if one of its HELLOs is lost.
    holdtime: Duration,
}

#[derive(Default)]
pub struct Outsiders {
    /// By the kernel's index of the device.
    by_device: BTreeMap<u32, Outsider>,
    look_at: Time,
}

/// The DR of a link, if that is outside the mesh. Every link elects one in IPv4, even without an address.
fn outside_dr(wiring: &Wiring, mesh: &Mesh, interface: IfId) -> Option<Outsider> {
    let (now, link) = (wiring.now(), wiring.v4().link(interface)?);
    let address = link.dr.filter(|dr| *dr != link.address && mesh.is_outside((*dr).into()))?;
    let cede_at = match wiring.v4().rank_of(Hop { interface, address }) {
        Rank::Plain => now,
        // No card has an address that its router has made up.
        Rank::Meshed if !is_self_made(address) => now + PATIENCE,
        Rank::Meshed | Rank::Isolated => return None,
    };
    Some(Outsider {
        interface: link.spec.name.clone(),
        address: address.into(),
        cede_at: Some(cede_at),
        heard_at: now,
        holdtime: link.timers.hello_interval * 2 + link.timers.holdtime,
    })
}

impl Outsiders {
    /// Cedes links, and takes back those whose DR has fallen silent or has joined the mesh.
    pub fn follow(&mut self, wiring: &mut Wiring, interfaces: &mut Interfaces, mesh: &Mesh) {
        let now = wiring.now();
        if now < self.look_at {
            return;
        }
        self.look_at = now + PERIOD;
        self.by_device
            .retain(|_, dr| now - dr.heard_at < dr.holdtime && mesh.is_outside(dr.address));
        for (id, device, heard) in interfaces.with_programs() {
            let mut dr = match (self.by_device.remove(&device), outside_dr(wiring, mesh, id)) {
                (Some(old), _) if old.cede_at.is_none() => Outsider {
                    heard_at: if heard.contains(&old.address) { now } else { old.heard_at },
                    ..old
                },
                (Some(old), Some(new)) => Outsider { cede_at: old.cede_at.min(new.cede_at), ..new },
                (None, Some(new)) => new,
                (_, None) => continue,
            };
            if dr.cede_at.take_if(|at| *at <= now).is_some() {
                tracing::warn!(reason = "outside_mesh", interface = dr.interface, address = %dr.address, "a router outside the mesh serves the link's hosts");
            }
            self.by_device.insert(device, dr);
        }
        interfaces.cede(wiring, self.ceded().map(|(device, _)| *device).collect());
    }

    fn ceded(&self) -> impl Iterator<Item = (&u32, &Outsider)> {
        self.by_device.iter().filter(|(_, dr)| dr.cede_at.is_none())
    }

    /// Each ceded interface, with its DR.
    pub fn view(&self) -> Vec<(String, IpAddr)> {
        self.ceded().map(|(_, dr)| (dr.interface.clone(), dr.address)).collect()
    }
}
