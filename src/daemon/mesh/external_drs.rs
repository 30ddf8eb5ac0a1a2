//! Keeps this machine's programs in the mesh on a link whose DR is outside it.
//!
//! A link has one DR, and a router that is not the DR serves nobody there. So such a link is
//! *ceded*: while that DR is heard, the device serves only the programs, as if it were not listed.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::daemon::kernel::Interfaces;
use crate::daemon::wiring::Wiring;
use crate::protocol::Hop;
use crate::protocol::mesh::Mesh;
use crate::types::{IfId, Time, is_self_made};
use crate::wire::introduction::Rank;

/// The time between two checks of the links.
const PERIOD: Duration = Duration::from_millis(200);
/// A meshed DR may be in this mesh, with its link-state record on the way, or may just have died.
const MESHED_DR_DELAY: Duration = Duration::from_secs(5);

/// A link's DR that is not in the mesh.
struct ExternalDr {
    interface: String,
    address: IpAddr,
    /// When the link will be ceded to the DR. `None` once it has been.
    cede_at: Option<Time>,
    heard_at: Time,
    /// How long a DR may be silent on that link, if one of its HELLOs is lost.
    holdtime: Duration,
}

#[derive(Default)]
pub struct ExternalDrs {
    /// By the kernel's index of the device.
    by_device: BTreeMap<u32, ExternalDr>,
    check_at: Time,
}

/// A link's DR, if it is outside the mesh. Every link elects one in IPv4, even without an address.
fn external_dr(wiring: &Wiring, mesh: &Mesh, interface: IfId) -> Option<ExternalDr> {
    let (now, link) = (wiring.now(), wiring.v4().link(interface)?);
    let address = link.dr.filter(|dr| *dr != link.address && mesh.is_outside((*dr).into()))?;
    let cede_at = match wiring.v4().rank_of(Hop { interface, address }) {
        Rank::Plain => now,
        // A made-up address is in no link-state record, so its absence there proves nothing.
        Rank::Meshed if !is_self_made(address) => now + MESHED_DR_DELAY,
        Rank::Meshed | Rank::Isolated => return None,
    };
    Some(ExternalDr {
        interface: link.spec.name.clone(),
        address: address.into(),
        cede_at: Some(cede_at),
        heard_at: now,
        holdtime: link.timers.hello_interval * 2 + link.timers.holdtime,
    })
}

impl ExternalDrs {
    /// Cedes links, and takes back those whose DR has fallen silent or has joined the mesh.
    pub fn follow(&mut self, wiring: &mut Wiring, interfaces: &mut Interfaces, mesh: &Mesh) {
        let now = wiring.now();
        if now < self.check_at {
            return;
        }
        self.check_at = now + PERIOD;
        self.by_device
            .retain(|_, dr| now - dr.heard_at < dr.holdtime && mesh.is_outside(dr.address));
        for (id, device, heard) in interfaces.with_programs() {
            let mut dr = match (self.by_device.remove(&device), external_dr(wiring, mesh, id)) {
                (Some(old), _) if old.cede_at.is_none() => ExternalDr {
                    heard_at: if heard.contains(&old.address) { now } else { old.heard_at },
                    ..old
                },
                (Some(old), Some(new)) => {
                    ExternalDr { cede_at: old.cede_at.min(new.cede_at), ..new }
                }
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

    fn ceded(&self) -> impl Iterator<Item = (&u32, &ExternalDr)> {
        self.by_device.iter().filter(|(_, dr)| dr.cede_at.is_none())
    }

    /// Each ceded interface, with its DR.
    pub fn view(&self) -> Vec<(String, IpAddr)> {
        self.ceded().map(|(_, dr)| (dr.interface.clone(), dr.address)).collect()
    }
}
