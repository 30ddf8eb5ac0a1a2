//! Findings about a sender that the question names, and that the router does not hear.

use super::{Code, Condition, Facts, Finding, UnusedRoute, fault_if, hosts};
use crate::types::Family;

pub(super) fn findings<A: Family>(facts: &Facts<A>) -> Vec<Finding> {
    let Some(source) = facts.source.filter(|_| facts.is_source_given) else { return Vec::new() };
    Vec::from_iter(match facts.is_local(source) {
        true => local_sender(facts, source),
        false => interface_unused(facts, source),
    })
}

/// Another router or a border may bring the packets, so this is a fault only without either.
fn interface_unused<A: Family>(facts: &Facts<A>, source: A) -> Option<Finding> {
    let UnusedRoute { device, is_on_link, is_default } =
        (facts.machine.unused_route)(source).filter(|_| facts.router.locate(source).is_none())?;
    let place = match is_on_link {
        _ if is_default => format!("Only the default route leads to {source}, over {device}"),
        true => format!("{source} is on {device}"),
        false => format!("The route to {source} leads over {device}"),
    };
    let cause = format!("{place}, and the router does not use that interface.");
    let cure = match is_default {
        // A default route often leads to the Internet, where `-i` would let anybody in.
        true => format!(
            "Check that address. If it is a provider's, start the router with `--upstream {device}`, or make {device} the \
             `border.upstream` with `direction: in`. If that link is your own, use `-i {device}` or `interfaces`."
        ),
        false => format!(
            "Start the router with `-i {device}` too, or add {device} to `interfaces` and reload."
        ),
    };
    let is_fetched = (is_default || !is_on_link) && facts.router.borders().next().is_some();
    let is_idle = facts.tree.as_ref().is_none_or(|tree| facts.counts(tree.key).0 == 0);
    let is_fault = is_idle && !is_fetched && facts.router.neighbors().next().is_none();
    Some(fault_if(is_fault, Code::InterfaceUnused, cause, cure))
}

fn local_sender<A: Family>(facts: &Facts<A>, source: A) -> Option<Finding> {
    let own_link = facts.links().find(|(_, link)| link.spec.addresses.contains(&source));
    let is_served = match &own_link {
        // In a mesh, programs send by the default route's interface, from any address.
        Some((_, link)) if !facts.config.serves_default_device() => {
            link.spec.settings.has_programs()
        }
        _ => facts.links().any(|(_, link)| link.spec.settings.has_programs()),
    };
    let is_served_by_peer =
        facts.machine.interfaces.iter().any(|port| port.condition == Condition::Resting);
    let name =
        own_link.as_ref().map_or("the interface that it sends by", |(_, link)| &link.spec.name);
    let cause = format!(
        "{source} is this machine's own address. The router does not forward what programs here send on {name}."
    );
    let cure =
        own_link.as_ref().and_then(|(_, link)| hosts::unfit_for_programs(facts, &link.spec.name));
    let cure = match cure {
        Some(why) => {
            format!("{why} Let it send by another interface, and set `local_apps: true` there.")
        }
        None => format!("Set `local_apps: true` on {name} in `interfaces`, and reload."),
    };
    // Another router on that link takes the packets for a host's.
    let is_fault = own_link.is_none_or(|(id, _)| !facts.has_neighbor_on(id));
    (!is_served && !is_served_by_peer).then(|| fault_if(is_fault, Code::LocalSender, cause, cure))
}
