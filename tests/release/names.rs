//! The words that appear as label values, JSON values and log messages. Too many of them need a
//! fault of their own to appear, so they are read from the tables that the router prints from.

use cbtd::forward::DropReason;
use cbtd::protocol::{EventKind, MessageKind, Refusal};
use cbtd::wire::Malformed;

#[track_caller]
fn assert_kept<T: Copy>(all: &[T], name: fn(T) -> &'static str, released: &str) {
    for old in released.split(',').map(str::trim) {
        assert!(all.iter().any(|one| name(*one) == old), "{old:?} is gone");
    }
}

#[test]
fn reasons_message_types_and_events_keep_their_names() {
    let drops = "malformed, bad_source, link_local, ttl_expired, ttl_threshold, boundary,
        interface_down, off_tree, not_designated, no_core, no_members, source_filtered, not_core,
        looped, too_big, overrun, send_failed, unsupported_offload, not_multicast, not_allowed,
        incomplete";
    assert_kept(DropReason::ALL, DropReason::name, drops);
    let refusals = "hosts_only, not_a_neighbor, not_allowed, no_route_to_bsr, boundary,
        core_mismatch, ssm_mismatch, control_rate_limit, group_limit, membership_limit,
        source_limit, pending_join_limit, neighbor_limit, msnip_host_limit,
        interest_subscriber_limit, bootstrap_set_limit, backlog_limit";
    assert_kept(Refusal::ALL, Refusal::name, refusals);
    let faults = "truncated, bad_checksum, bad_version, unknown_type, bad_group, bad_address,
        bad_field, fragment";
    assert_kept(Malformed::ALL, Malformed::name, faults);
    let types = "hello, join_request, join_ack, quit_notification, echo_request, echo_reply,
        flush_tree, bootstrap, core_advertisement, interest, igmp_query, igmp_report,
        router_discovery, msnip";
    assert_kept(MessageKind::ALL, MessageKind::name, types);
    let events = "joining the tree, on the tree, root of the tree, left the tree, branch added,
        branch removed, join gets no answer, cannot join the tree, designated router, IGMP querier,
        query of an older IGMP version, bootstrap router, bootstrap candidate, core set changed,
        designated border router, malformed control packet, control message refused";
    assert_kept(EventKind::ALL, EventKind::name, events);
}
