//! Why the router does not hear the sender that the question names.

use super::{Bypass, Case, Condition, Finding, fault, hosts};
use crate::types::Family;

pub(super) fn findings<A: Family>(case: &Case<A>) -> Vec<Finding> {
    let Some(source) = case.source.filter(|_| case.is_source_given) else { return Vec::new() };
    Vec::from_iter(match case.is_local(source) {
        true => local_sender(case, source),
        false => interface_unused(case, source),
    })
}

/// Another router or a border may bring the packets, so this is a fault only where there is neither.
fn interface_unused<A: Family>(case: &Case<A>, source: A) -> Option<Finding> {
    let Bypass { device, is_on_link, is_default } =
        (case.around.bypass)(source).filter(|_| case.router.locate(source).is_none())?;
    let place = match is_on_link {
        _ if is_default => format!("Only the default route leads to {source}, over {device}"),
        true => format!("{source} is on {device}"),
        false => format!("The route to {source} leads over {device}"),
    };
    let cause = format!("{place}, and the router does not use that interface.");
    let cure = match is_default {
        // That is often the way to the Internet, where `-i` would let anybody in.
        true => format!(
            "Check that address. If it is a provider's, start the router with `--upstream {device}`, or make {device} the \
             `border.upstream` with `direction: in`. If that link is your own, use `-i {device}` or `interfaces`."
        ),
        false => format!(
            "Start the router with `-i {device}` too, or add {device} to `interfaces` and reload."
        ),
    };
    let is_fetched = (is_default || !is_on_link) && case.router.borders().next().is_some();
    let is_dark = case.tree.as_ref().is_none_or(|tree| (case.around.counts)(tree.key).0 == 0);
    let is_fault = is_dark && !is_fetched && case.router.neighbors().next().is_none();
    Some(Finding { is_fault, ..fault("interface_unused", cause, cure) })
}

fn local_sender<A: Family>(case: &Case<A>, source: A) -> Option<Finding> {
    let home = case.links().find(|(_, link)| link.spec.addresses.contains(&source));
    let is_served = match &home {
        // In a mesh, programs send by the default route's interface, from any address.
        Some((_, link)) if case.around.mesh.is_none() => link.spec.settings.has_programs(),
        _ => case.links().any(|(_, link)| link.spec.settings.has_programs()),
    };
    let is_left = case.around.interfaces.iter().any(|one| one.condition == Condition::Resting);
    let name = home.as_ref().map_or("the interface that it sends by", |(_, link)| &link.spec.name);
    let cause = format!(
        "{source} is this machine's own address. The router does not forward what programs here send on {name}."
    );
    let cure = home.as_ref().and_then(|(_, link)| hosts::unfit_for_programs(case, &link.spec.name));
    let cure = match cure {
        Some(why) => {
            format!("{why} Let it send by another interface, and set `local_apps: true` there.")
        }
        None => format!("Set `local_apps: true` on {name} in `interfaces`, and reload."),
    };
    // Another router on that link takes the packets for a host's.
    let is_fault =
        home.is_none_or(|(id, _)| case.router.neighbors().all(|one| one.hop.interface != id));
    (!is_served && !is_left).then(|| Finding { is_fault, ..fault("local_sender", cause, cure) })
}
