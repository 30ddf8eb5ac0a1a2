//! `cbtd trace` on real routers, with the default timers. Each fault of the troubleshooting guide has a
//! test of its name, which places it two routers from the one that is asked.

#[allow(dead_code)]
#[path = "../borders/script.rs"]
mod script;
#[path = "../support/mod.rs"]
mod support;

mod borders;
mod counts;
mod losses;
mod members;
mod mesh;
mod paths;
mod row;
mod senders;
mod ways;

use std::process::Command;

use cbtd::diagnose::Code;

/// Where tests send, unless they need several groups.
const GROUP: &str = "239.1.1.1:5000";
const CHANNEL: &str = "232.1.1.1:5000";

/// The test function that provokes a finding. A new code needs a test, or a reason to have none.
fn test_of(code: Code) -> Option<String> {
    use Code::*;
    let module = match code {
        UpstreamSilent | OneWay | NoOutsideNeighbor | OtherProtocol | NoRp | BidirectionalRange
        | OutsideRoute | NoReversePath | GraftUnanswered | Returned | NotAdvertised
        | NoDependent | BarredOutward | BorderFlowLimit => Some("borders"),
        NoMembers | SsmMismatch | OlderIgmp | SendFailed | LocalMember | OwnFirewall
        | MembershipLimit | SourceLimit => Some("members"),
        PeerRefused | PeerUnresolved | PeerUnreachable | PeerSilent | WrongKey | PeerLimit
        | PeerLost | MeshAlone | OutsideMesh | SourceAmbiguous => Some("mesh"),
        TtlExpired | TtlThreshold | Boundary | TooBig | NoCore | InterfaceDown
        | InterfaceAbsent | InterfaceUnused | LocalSender | InterfaceFailed | OffTree | NotCore
        | NotAllowed | IpipLost | CoreSilent | LinkLocal | NotRelayed | RelayLimit | RelayAlone
        | RelayUntrusted | ReservedGroup | LinkLocalSource | HeaderChain | InsideSource
        | FromFilter => Some("senders"),
        NoRoute | RouteLoop | JoinUnanswered | NoGateway | FarEndSilent | CoreMismatch
        | CoreUnreached | NeighborGone | NotANeighbor | TunnelDown | TunnelSilent | UnknownPeer
        | GroupLimit | PendingJoinLimit | NeighborWithoutIpv6 | OtherFamily => Some("ways"),
        // The verdicts of `trace` itself, which `paths`, `losses` and `counts` are about.
        Delivered | NoPackets | SenderUnfound | HopSilent | LostBetween | LostInside | TwoCores => {
            None
        }
        // These are only ever notes, and so stop nothing.
        AddressPassedOver | AddressTaken | AssertLost | CoreAlone | Damped | HandedOver
        | InheritedJoin | IpipUnconfirmed | KeptInside | NarrowPath | NotDesignated | OnBackup
        | Registering | ServedByAnother | TimersDiffer | Twin | UnwantedOutside | HostsOnly => None,
        // These need NAT. See tests/mesh/nat.rs and vpn.rs.
        NoPath | NoDirectLink | BehindNat => None,
        // These need Kubernetes. See tests/cluster.
        ClusterUnreachable | PodNotFound | NamespaceUnlabelled | SharedBridge => None,
        // These need a line that loses or fills up. See tests/mesh/wan.rs.
        LossyLink | Unrepaired | Congested => None,
        // These depend on what a datagram says, so only its counter tells. See tests/discovery.
        ServiceFilter | Unparsable | UnlistedPort | LinkLocalAddress | Unsolicited
        | SearchLimit => None,
        // These need RTP or MPEG-TS. See tests/flows.
        LostBefore | StreamLoss => None,
        // Such a router cannot be asked. See tests/mesh/security.rs and `neighbor_without_ipv6`.
        OtherVersion | Ipv6Off => None,
        // These need a neighbour that hides its timers, or is deaf. See tests/protocol/trace.rs.
        TimerMismatch | OneWayLink => None,
        // Drop reasons and limits that the guide does not list among the findings.
        BorderRouteLimit | Malformed | BadSource | SourceFiltered | Looped | Overrun
        | UnsupportedOffload | NotMulticast | Incomplete | Forged | Replayed | Stale
        | Duplicate => None,
    };
    module.map(|module| format!("{module}::{code}"))
}

#[test]
fn every_finding_that_stops_packets_has_a_test() {
    let output = Command::new(std::env::current_exe().unwrap()).arg("--list").output().unwrap();
    let tests = String::from_utf8(output.stdout).unwrap();
    for name in Code::ALL.iter().copied().filter_map(test_of) {
        assert!(tests.contains(&format!("{name}: test")), "there is no test {name}");
    }
}
