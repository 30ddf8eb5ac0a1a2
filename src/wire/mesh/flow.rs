//! The messages with which the routers of a mesh move a flow to its source tree, and shape that.

use std::net::IpAddr;
use std::time::Duration;

use super::{PeerId, put_duration, put_ip};
use crate::types::{Channel, Group};
use crate::wire::Malformed;
use crate::wire::reader::Reader;

const PRUNE: u8 = 0;
const REDIRECT: u8 = 1;
const RELEASE: u8 = 2;
const RELAYING: u8 = 3;
const REMINDER: u8 = 4;
const DETOURED: u8 = 5;
const LISTENING: u8 = 6;

/// Why a router takes a flow from another member, and not from the tree's root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Motive {
    /// The two are near each other, and far from their parent.
    Site,
    /// The parent would send too many copies.
    FanOut,
    /// The router has no link with the root, and would need a bystander.
    NoLink,
}

/// The member through which a router is to join a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub parent: PeerId,
    pub motive: Motive,
    /// The round trip along the tree, from its root to `parent`.
    pub upstream: Duration,
    /// The round trip from there to the router. Only [`Motive::NoLink`] gives it.
    pub hop: Duration,
}

/// What a [`FlowMessage`] says of its tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FlowRequest {
    /// No router at or beyond the sender needs this origin's data from the shared tree.
    Prune,
    /// This origin's data still comes on the shared tree, although the receiver may have lost all.
    Reminder,
    /// The receiver should take another parent.
    Redirect(Placement),
    /// The sender is no longer a member, so the receiver should go back to the root.
    Release,
    /// The sender is a bystander, and carries the tree only for its children.
    Relaying,
    /// The sender is no longer a bystander.
    Listening,
    /// This member has no link with the root. The receiver should find it another to join through.
    Detoured(PeerId),
}

/// A message about a source tree or a channel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowMessage {
    /// A source tree has its origin's mesh address as the source.
    pub tree: Channel<IpAddr>,
    pub request: FlowRequest,
}

impl FlowMessage {
    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        put_ip(bytes, self.tree.source);
        put_ip(bytes, self.tree.group.address());
        match &self.request {
            FlowRequest::Prune => bytes.push(PRUNE),
            FlowRequest::Reminder => bytes.push(REMINDER),
            FlowRequest::Redirect(Placement { parent, motive, upstream, hop }) => {
                bytes.extend([REDIRECT, *motive as u8]);
                bytes.extend(parent.0.to_be_bytes());
                put_duration(bytes, Some(*upstream));
                put_duration(bytes, Some(*hop));
            }
            FlowRequest::Release => bytes.push(RELEASE),
            FlowRequest::Relaying => bytes.push(RELAYING),
            FlowRequest::Listening => bytes.push(LISTENING),
            FlowRequest::Detoured(member) => {
                bytes.push(DETOURED);
                bytes.extend(member.0.to_be_bytes());
            }
        }
    }

    pub(super) fn parse(body: &mut Reader) -> Result<Self, Malformed> {
        let (source, group) = (body.ip()?, Group::new(body.ip()?).ok_or(Malformed::BadAddress)?);
        let request = match body.u8()? {
            PRUNE => FlowRequest::Prune,
            REMINDER => FlowRequest::Reminder,
            REDIRECT => FlowRequest::Redirect(Placement {
                motive: body.listed(&[Motive::Site, Motive::FanOut, Motive::NoLink])?,
                parent: body.peer()?,
                upstream: body.duration()?.ok_or(Malformed::BadField)?,
                hop: body.duration()?.ok_or(Malformed::BadField)?,
            }),
            RELEASE => FlowRequest::Release,
            RELAYING => FlowRequest::Relaying,
            LISTENING => FlowRequest::Listening,
            DETOURED => FlowRequest::Detoured(body.peer()?),
            _ => return Err(Malformed::UnknownType),
        };
        Ok(Self { tree: Channel { source, group }, request })
    }
}
