//! The query that `cbtd trace` passes from router to router, and its answer.

use std::net::Ipv4Addr;

use super::Malformed;
use super::reader::{Reader, put};
use crate::types::{Family, Group, IfId};

/// One hop of a query's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waypoint<A: Family = Ipv4Addr> {
    /// The link, as the previous router numbers it.
    pub link: IfId,
    /// The neighbour on that link.
    pub router: A,
}

/// What a [`Query`] asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Subject {
    /// The router's part in the group's path.
    #[default]
    Path,
    /// Its neighbours, faults and flows.
    AllFlows,
    /// The same, with only the group's flows.
    GroupFlows,
    /// Nothing but an answer, which gives the round trip.
    Echo,
}

impl Subject {
    pub const ALL: [Self; 4] = [Self::Path, Self::AllFlows, Self::GroupFlows, Self::Echo];
}

/// Asks a router what it does with a group. No origin is named: the answer retraces the path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query<A: Family = Ipv4Addr> {
    /// Drawn anew for each link.
    pub nonce: u32,
    pub subject: Subject,
    pub group: Group<A>,
    /// The sender, if the query is about one.
    pub source: Option<A>,
    /// In a mesh, the address of the router whose source tree the query is about.
    pub origin: Option<A>,
    /// The remaining hops. If there are none, the query is for the router that receives it.
    pub path: Vec<Waypoint<A>>,
}

impl<A: Family> Query<A> {
    /// The most hops in a query.
    pub const PATH: usize = 64;

    /// Takes the three bytes after the subtype, and then the rest.
    pub(super) fn parse(
        [count, has_origin, subject]: [u8; 3],
        body: &mut Reader,
    ) -> Result<Self, Malformed> {
        if usize::from(count) > Self::PATH {
            return Err(Malformed::BadField);
        }
        let subject = *Subject::ALL.get(usize::from(subject)).ok_or(Malformed::BadField)?;
        let (nonce, group) = (body.u32()?, body.group()?);
        let source = Some(body.address::<A>()?).filter(|source| !source.is_unspecified());
        let path = body.repeat(count, |body| {
            Ok(Waypoint { link: IfId(body.u16()?), router: body.unicast()? })
        })?;
        let origin = (has_origin != 0).then(|| body.unicast()).transpose()?;
        Ok(Self { nonce, subject, group, source, origin, path })
    }

    /// Appends what follows the subtype.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend([self.path.len() as u8, self.origin.is_some().into(), self.subject as u8]);
        bytes.extend(self.nonce.to_be_bytes());
        put(bytes, [self.group.address(), self.source.unwrap_or(A::UNSPECIFIED)]);
        for hop in &self.path {
            bytes.extend(hop.link.0.to_be_bytes());
            put(bytes, [hop.router]);
        }
        put(bytes, self.origin);
    }
}

/// One part of the answer to a [`Query`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// The nonce that the query had on this link.
    pub nonce: u32,
    /// This part's number, from 0.
    pub part: u8,
    /// How many parts the answer has.
    pub parts: u8,
    /// The parts together are a report in JSON.
    pub text: Vec<u8>,
}

impl Answer {
    /// The most parts of one answer.
    pub const PARTS: usize = 24;
    /// The most text in one part, so that the part fits the smallest MTU of IPv4 paths.
    pub const TEXT: usize = 480;

    /// Takes the three bytes after the subtype, and then the rest.
    pub(super) fn parse([part, parts, _]: [u8; 3], body: &mut Reader) -> Result<Self, Malformed> {
        let nonce = body.u32()?;
        if part >= parts || usize::from(parts) > Self::PARTS || body.0.len() > Self::TEXT {
            return Err(Malformed::BadField);
        }
        Ok(Self { nonce, part, parts, text: body.0.to_vec() })
    }

    /// Appends what follows the subtype.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend([self.part, self.parts, 0]);
        bytes.extend(self.nonce.to_be_bytes());
        bytes.extend(&self.text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::assert_layout;
    use crate::wire::cbt::Message;

    #[test]
    fn the_layouts_are_the_documented_ones() {
        let path = vec![Waypoint { link: IfId(2), router: [10, 0, 0, 1].into() }];
        let (group, origin) = ("239.1.2.3".parse().unwrap(), Some([240, 0, 0, 7].into()));
        let query = Query { nonce: 7, subject: Subject::Echo, group, source: None, origin, path };
        assert_layout(
            Message::TraceQuery(query.into()),
            "1a 01 01 03 00000007 ef010203 00000000 0002 0a000001 f0000007",
        );
        let answer = Answer { nonce: 7, part: 1, parts: 2, text: b"{}".into() };
        assert_layout(Message::TraceAnswer(answer.into()), "1b 01 02 00 00000007 7b7d");
    }
}
