//! Policy rules: the routing tables that apply to this machine's unmarked packets, in order.

use super::{RULES, address, attributes, number};
use crate::types::{Family, Net};

const FRA_DST: u16 = 1;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_PAD: u16 = 18;
const FRA_PROTOCOL: u16 = 21;
const FR_ACT_TO_TBL: u8 = 1;
const FIB_RULE_INVERT: u32 = 2;

/// A rule that looks a destination up in a table.
#[derive(Clone, Copy)]
pub(super) struct Lookup<A> {
    pub table: u32,
    /// Routes with a shorter prefix are ignored (`suppress_prefixlength`).
    pub min_length: u32,
    /// The destinations that the rule applies to.
    pub to: Net<A>,
}

/// The lookups of a dump, in order. A rule that selects packets by anything but their mark or
/// destination is ignored.
pub(super) fn read<A: Family>(rules: &[Vec<u8>]) -> Vec<Lookup<A>> {
    let main = Lookup { table: libc::RT_TABLE_MAIN.into(), min_length: 0, to: Net::default() };
    let lookups = rules.iter().filter_map(|message| lookup::<A>(message));
    let lookups = lookups.filter(|lookup| lookup.table != u32::from(libc::RT_TABLE_LOCAL));
    lookups.chain([main]).collect()
}

/// The message starts with a `fib_rule_hdr`.
fn lookup<A: Family>(message: &[u8]) -> Option<Lookup<A>> {
    let header: &[u8; RULES.2] = message.first_chunk()?;
    let [_, length, _, tos, table, _, _, action, ..] = *header;
    let (mut lookup, mut is_for_unmarked) =
        (Lookup { table: table.into(), min_length: 0, to: Net::default() }, true);
    let is_inverted = number(&header[8..])? & FIB_RULE_INVERT != 0;
    for attribute in attributes(message, RULES) {
        match (attribute.kind(), number(attribute.value())) {
            (FRA_TABLE, table) => lookup.table = table?,
            (FRA_SUPPRESS_PREFIXLEN, length) => lookup.min_length = length?.wrapping_add(1),
            (FRA_DST, _) if !is_inverted => {
                lookup.to = Net::new(address(attribute.value())?, length)?
            }
            (FRA_FWMARK, mark) => is_for_unmarked = mark? == 0,
            (FRA_PRIORITY | FRA_FWMASK | FRA_PAD | FRA_PROTOCOL, _) => {}
            _ => return None,
        }
    }
    (action == FR_ACT_TO_TBL && tos == 0 && is_for_unmarked != is_inverted).then_some(lookup)
}
