//! What the copies of a relayed datagram and of its answers have in common.

use crate::dataplane::engine::shared::Shared;
use crate::dataplane::packet::ip;
use crate::forward::{DropReason, Header, Interface, Table};
use crate::types::Family;
use crate::wire::discovery::{Message, Protocol, Services};
use crate::wire::ipip::Outer;

/// Wraps a datagram for the routers on a link, from this router's address there.
pub fn wrap<A: Family>(
    shared: &Shared,
    own: A,
    Header { group, ttl, .. }: Header<A>,
    inner: &[u8],
) -> Option<Vec<u8>> {
    let (ends, tos, mut outer) =
        ([own, group.carrier().address()], ip::outer_tos(inner), Vec::new());
    Outer { ends, tos, ttl, id: shared.next_outer_id(), is_alerted: false }
        .wrap(inner, &mut outer)?;
    Some(outer)
}

/// The address of this router on a link that suits a host with the address `other`.
pub fn own_address<A: Family>(table: &Table<A>, link: &Interface<A>, other: A) -> Option<A> {
    link.routable
        .filter(|_| !other.is_scoped())
        .or(link.address)
        .filter(|own| is_own(table, link, *own))
}

/// Whether an address on a link is this machine's. The table lists none that is link-local.
pub fn is_own<A: Family>(table: &Table<A>, link: &Interface<A>, address: A) -> bool {
    if address.is_scoped() { link.address == Some(address) } else { table.is_local(address) }
}

/// What a link's `services` leave of a message. Without them, or in another protocol, that is all.
pub fn filter<'a, A: Family>(
    link: &Interface<A>,
    (protocol, message): (Option<Protocol>, &Option<Message<'a>>),
    keep: impl FnOnce(Message<'a>, &Services) -> Option<Message<'a>>,
) -> Result<Option<Message<'a>>, DropReason> {
    let Some(services) =
        link.services.as_ref().filter(|_| protocol.is_some_and(Protocol::has_services))
    else {
        return Ok(message.clone());
    };
    let message = message.clone().ok_or(DropReason::Unparsable)?;
    keep(message, services).map(Some).ok_or(DropReason::ServiceFilter)
}
