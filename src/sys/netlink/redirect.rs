//! Makes what is written to a TAP device arrive on another device, as these commands would:
//!
//! ```text
//! tc qdisc add dev TAP ingress
//! tc filter add dev TAP ingress u32 match u32 0 0 action mirred ingress redirect dev TARGET
//! ```
//!
//! The filter belongs to the TAP device, and so ends with the process.

use std::io;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};

use super::{attribute, open_socket, request};

/// How the names of such TAP devices begin. They are no interfaces, and no snapshot has them.
pub const REDIRECT_PREFIX: &str = "cbtd-rx";

/// Below IPv6's minimum, so the device gets no address and sends nothing. Input has no limit.
const MTU: u32 = 68;

const INGRESS_HANDLE: u32 = 0xffff_0000;
const TC_H_INGRESS: u32 = 0xffff_fff1;
const TCA_U32_SEL: u16 = 5;
const TCA_U32_ACT: u16 = 7;
const TC_U32_TERMINAL: u8 = 1;
const TCA_MIRRED_PARMS: u16 = 2;
const TC_ACT_STOLEN: u32 = 4;
const TCA_INGRESS_REDIR: u32 = 3;

fn words<const N: usize>(words: [u32; N]) -> Vec<u8> {
    words.map(u32::to_ne_bytes).concat()
}

/// A kind and its options, which is how both a filter and an action are described.
fn of_kind(kind: &[u8], options: &[u8]) -> Vec<u8> {
    [attribute(libc::TCA_KIND, kind), attribute(libc::TCA_OPTIONS, options)].concat()
}

/// Redirects from the device with the index `tap` to `target`, and sets the former up.
pub fn redirect(tap: u32, target: u32) -> io::Result<()> {
    let socket = open_socket()?;
    let send = |kind, flags, header: Vec<u8>, attributes: Vec<u8>| {
        request(&socket, kind, NLM_F_ACK | flags, &[header, attributes].concat()).map(drop)
    };
    let qdisc = words([0, tap, INGRESS_HANDLE, TC_H_INGRESS, 0]);
    send(libc::RTM_NEWQDISC, NLM_F_CREATE, qdisc, attribute(libc::TCA_KIND, b"ingress\0"))?;

    // A selector with one key, whose mask is empty.
    let mut selector = [0; 32];
    (selector[0], selector[2]) = (TC_U32_TERMINAL, 1);
    let mirred = words([0, 0, TC_ACT_STOLEN, 0, 0, TCA_INGRESS_REDIR, target]);
    let actions = attribute(1, &of_kind(b"mirred\0", &attribute(TCA_MIRRED_PARMS, &mirred)));
    let options = [attribute(TCA_U32_SEL, &selector), attribute(TCA_U32_ACT, &actions)].concat();
    let every_protocol = u32::from((libc::ETH_P_ALL as u16).to_be());
    let filter = words([0, tap, 0, INGRESS_HANDLE, 1 << 16 | every_protocol]);
    send(libc::RTM_NEWTFILTER, NLM_F_CREATE, filter, of_kind(b"u32\0", &options))?;

    // Without MULTICAST, programs that use every interface pass the device over.
    let flags = (libc::IFF_UP | libc::IFF_NOARP).cast_unsigned();
    let link = words([0, tap, flags, flags | libc::IFF_MULTICAST.cast_unsigned()]);
    send(libc::RTM_SETLINK, 0, link, attribute(libc::IFLA_MTU, &MTU.to_ne_bytes()))
}
