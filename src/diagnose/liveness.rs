//! Findings from the liveness pulses: one-way links, dead neighbours, flap damping, backup cores.

use super::{Code, Facts, Finding, fault_if, list, note};
use crate::protocol::view::Progress;
use crate::types::Family;

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let checks = [one_way, neighbor_gone, damped, on_backup];
    checks.into_iter().filter_map(|check| check(facts)).collect()
}

fn one_way<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let unheard_by = Vec::from_iter(facts.router.one_way());
    let hops = list(unheard_by.iter().map(|hop| facts.hop(*hop)));
    let cause = format!("This router hears {hops}, and is not heard there.");
    let cure = "Look for what stops IP protocol 7 in that direction: a filter, a broken link, or that router's \
                `neighbors`.";
    let is_fault =
        matches!(facts.progress(), Progress::Joining { hop, .. } if unheard_by.contains(&hop));
    (!unheard_by.is_empty()).then(|| fault_if(is_fault, Code::OneWayLink, cause, cure))
}

fn neighbor_gone<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let hop = facts.next_hop().filter(|hop| facts.router.is_gone(hop.interface, hop.address))?;
    if facts.router.one_way().any(|peer| peer == hop) {
        return None;
    }
    let cause = format!(
        "The next hop {} has stopped or fallen silent, and no route leads round it.",
        facts.hop(hop)
    );
    let cure = match facts.is_peer(hop.interface) {
        true => "Start cbtd there, or mend the network between. `cbtd show peers` has its state.",
        false => {
            "Start cbtd there, or mend the link. For next time, add a second route with a higher metric through \
             another cbtd router."
        }
    };
    // Without a join, the kernels may still carry all that is needed.
    let is_fault = matches!(facts.progress(), Progress::Joining { .. });
    Some(fault_if(is_fault, Code::NeighborGone, cause, cure))
}

fn damped<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let name = |(id, neighbor): (_, Option<A>)| match neighbor {
        Some(neighbor) => format!("{neighbor} on {}", facts.name(id)),
        None => facts.name(id),
    };
    let damped = Vec::from_iter(facts.router.damped().map(name));
    let cause =
        format!("Trees avoid {} for a while, after several failures in a row.", list(&damped));
    let cure =
        "Find out why it keeps failing. It is used again within a minute of its last return.";
    (!damped.is_empty()).then(|| note(Code::Damped, cause, cure))
}

fn on_backup<A: Family>(facts: &Facts<A>) -> Option<Finding> {
    let (range, _) = facts.table.cores().configured_for(facts.group).filter(|_| !facts.is_ssm)?;
    let entry = facts.config.cores.iter().find(|entry| entry.groups.contains(&range))?;
    let backup = entry.backup.filter(|_| facts.router.is_absent(entry.address))?;
    let cause = format!(
        "The core {} is not heard, so its backup {backup} serves the group.",
        entry.address
    );
    let cure = "Start that router. If it runs, check that all routers have the same `cores`, and send pulses.";
    Some(note(Code::OnBackup, cause, cure))
}
