//! What a router's fault has to do with the path that is traced.

/// Whose packets a fault stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// Any that pass this router.
    Path,
    /// The same, because the router has no way on. A fault of one of its links may be why.
    Way,
    /// Those that it has dropped. The finding stays for a minute after the last.
    Drops,
    /// Those that it has lost before it could tell their group, so that its counts lack them.
    Intake,
    /// Those that need an interface which does not work. The path has come by others.
    Port,
    /// Those that need a certain link or neighbour, which this path may not.
    Link,
    /// Those of the sender that is asked about, unless they find another way.
    Sender,
    /// Those of a router that is missing from the mesh.
    Peer,
    /// Those for this router's own members.
    Members,
    /// Those for members outside a border.
    Outsiders,
    /// None by itself: it follows from another router's fault.
    Symptom,
}

impl Scope {
    /// Of a finding's code.
    pub fn of(code: &str) -> Self {
        match code {
            "no_route" | "tunnel_silent" => Self::Way,
            "ttl_expired" | "ttl_threshold" | "too_big" | "not_core" | "not_allowed"
            | "off_tree" | "relay_limit" | "header_chain" | "link_local_source" => Self::Drops,
            "overrun" | "incomplete" | "stale" => Self::Intake,
            "interface_absent" | "interface_down" | "interface_failed" | "tunnel_down" => {
                Self::Port
            }
            "not_a_neighbor" | "unknown_peer" | "looped" | "unsupported_offload" => Self::Link,
            "interface_unused" | "local_sender" => Self::Sender,
            "peer_unresolved" | "peer_refused" | "peer_unreachable" | "peer_silent"
            | "peer_lost" | "peer_limit" | "wrong_key" | "other_version" => Self::Peer,
            "older_igmp" | "ssm_mismatch" | "local_member" | "own_firewall" | "inside_source"
            | "send_failed" => Self::Members,
            "not_advertised" | "barred_outward" | "kept_inside" | "no_dependent" => Self::Outsiders,
            "join_unanswered" | "no_members" | "core_unreached" | "core_silent" | "ipip_lost"
            | "one_way" | "timer_mismatch" | "relay_alone" => Self::Symptom,
            _ => Self::Path,
        }
    }
}
