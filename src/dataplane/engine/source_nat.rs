//! Source NAT (`masquerade`): a port that replaces a run's source needs its own copy of the run.

use std::iter::once;

use super::copies::{Copies, MtuDrops};
use super::frames::Edit;
use super::ingress::Ingress;
use crate::dataplane::packet::Packet;
use crate::types::{Family, IfId};

/// [`Copies::replicate`] for a run from `source`, with the source address that each output needs.
#[inline]
pub fn replicate<'a, 'p: 'a, A: Family>(
    &Ingress { shared, table, ports, .. }: &Ingress<'_, A>,
    copies: &mut Copies,
    (first, edit, source): (&Packet<'_>, Edit, A),
    rest: impl Iterator<Item = &'a Packet<'p>> + Clone,
    outputs: impl Iterator<Item = IfId> + Clone,
    mut on_fragment: impl FnMut(&[u8]),
) -> Option<MtuDrops> {
    let ports = outputs.filter_map(|id| Some((id, ports.get(id)?)));
    let translate = |id| table.has_source_nat().then(|| table.nat_source(id, source)).flatten();
    let plain = ports.clone().filter(|(id, _)| translate(*id).is_none());
    let mut drops = copies.replicate(shared, (first, edit), rest.clone(), plain, &mut on_fragment);
    if table.has_source_nat() {
        for (port, source) in ports.filter_map(|port| Some((port, translate(port.0)?))) {
            let run = (first, Edit { source: Some(source.ip()), ..edit });
            let more = copies.replicate(shared, run, rest.clone(), once(port), &mut on_fragment);
            drops = drops.into_iter().chain(more).reduce(MtuDrops::merge);
        }
    }
    drops
}
