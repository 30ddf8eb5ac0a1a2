//! What pulses have found.

use super::{Case, Finding, fault, list, note};
use crate::protocol::view::Progress;
use crate::types::Family;

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    [one_way, neighbor_gone, damped, on_backup]
        .into_iter()
        .filter_map(|finding| finding(case))
        .collect()
}

fn one_way<A: Family>(case: &Case<A>) -> Option<Finding> {
    let deaf = Vec::from_iter(case.router.one_way());
    let cause = format!(
        "This router hears {}, and is not heard there.",
        list(deaf.iter().map(|hop| case.hop(*hop)))
    );
    let cure = "Look for what stops IP protocol 7 in that direction: a filter, a broken link, or that router's \
                `neighbors`.";
    let is_fault = matches!(case.progress(), Progress::Joining { hop, .. } if deaf.contains(&hop));
    (!deaf.is_empty()).then(|| Finding { is_fault, ..fault("one_way", cause, cure) })
}

fn neighbor_gone<A: Family>(case: &Case<A>) -> Option<Finding> {
    let hop = case.way().filter(|hop| case.router.is_gone(hop.interface, hop.address))?;
    if case.router.one_way().any(|deaf| deaf == hop) {
        return None;
    }
    let cause = format!(
        "The next hop {} has stopped or fallen silent, and no route leads round it.",
        case.hop(hop)
    );
    let cure = match case.is_peer(hop.interface) {
        true => "Start cbtd there, or mend the network between. `cbtd show peers` has its state.",
        false => {
            "Start cbtd there, or mend the link. For next time, add a second route with a higher metric through \
             another cbtd router."
        }
    };
    // Without a join, the kernels may still carry all that is needed.
    let is_fault = matches!(case.progress(), Progress::Joining { .. });
    Some(Finding { is_fault, ..fault("neighbor_gone", cause, cure) })
}

fn damped<A: Family>(case: &Case<A>) -> Option<Finding> {
    let name = |(id, neighbor): (_, Option<A>)| match neighbor {
        Some(neighbor) => format!("{neighbor} on {}", case.name(id)),
        None => case.name(id),
    };
    let all = Vec::from_iter(case.router.damped().map(name));
    let cause = format!("Trees avoid {} for a while, after several failures in a row.", list(&all));
    let cure =
        "Find out why it keeps failing. It is used again within a minute of its last return.";
    (!all.is_empty()).then(|| note("damped", cause, cure))
}

fn on_backup<A: Family>(case: &Case<A>) -> Option<Finding> {
    let (range, _) =
        case.router.table().cores().configured_for(case.group).filter(|_| !case.is_ssm)?;
    let entry = case.router.config().cores.iter().find(|one| one.groups.contains(&range))?;
    let backup = entry.backup.filter(|_| case.router.is_absent(entry.address))?;
    let cause = format!(
        "The core {} is not heard, so its backup {backup} serves the group.",
        entry.address
    );
    let cure = "Start that router. If it runs, check that all routers have the same `cores`, and send pulses.";
    Some(note("on_backup", cause, cure))
}
