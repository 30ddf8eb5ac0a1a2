//! What a router leaves for the next one: the facts that take longest to learn again.
//!
//! All of it is checked by the protocols within seconds, so a checkpoint that is missing, late or of
//! another version only makes the start slower.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::forward::SourceFilter;
use crate::protocol::Router;
use crate::types::{Family, Group, IfId, Time};
use crate::wire::igmp::{Record, RecordType};

/// How long after the stop a checkpoint is still believed.
const LIFETIME: Duration = Duration::from_secs(10);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Checkpoint {
    /// By the interface's name.
    pub links: BTreeMap<String, LinkState>,
    /// Whether the router was the BSR, in IPv4 and in IPv6.
    pub was_bsr: [bool; 2],
    /// The configured peers. A router with others may be meant for another mesh.
    pub seeds: Vec<String>,
    /// The endpoints of the mesh's links.
    pub peers: Vec<SocketAddr>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkState {
    /// Whether the router was the DR and the only router there, in IPv4 and in IPv6.
    was_alone: [bool; 2],
    members: Vec<Member>,
}

/// What the hosts of a link have joined.
#[derive(Serialize, Deserialize)]
struct Member {
    group: IpAddr,
    /// Whether they want all but the `sources`, or only those.
    excludes: bool,
    sources: Vec<IpAddr>,
}

impl LinkState {
    /// Tells a router what was known of a link that has just come up.
    pub fn resume<A: Family>(&self, now: Time, router: &mut Router<A>, id: IfId) {
        let records = self.members.iter().filter_map(|member| {
            let mut sources = Vec::from_iter(member.sources.iter().copied().filter_map(A::of));
            sources.sort_unstable();
            let kind = if member.excludes { RecordType::IsExclude } else { RecordType::IsInclude };
            Some(Record { kind, group: Group::new(A::of(member.group)?)?, sources })
        });
        router.resume_link(now, id, self.was_alone[usize::from(A::IS_V6)], records);
    }
}

impl Checkpoint {
    /// Notes what one family's router knows.
    pub fn add<A: Family>(&mut self, now: Time, router: &Router<A>) {
        let (family, roles) = (usize::from(A::IS_V6), router.bootstrap());
        self.was_bsr[family] =
            roles.bsr.is_some_and(|bsr| Some(bsr.address) == roles.candidate_bsr);
        for (id, link) in router.links().filter(|(_, link)| !link.spec.has_session) {
            let state = self.links.entry(link.spec.name.clone()).or_default();
            state.was_alone[family] = router.is_alone_on(id);
        }
        for member in router.members().filter(|member| member.expires_at > now) {
            let (excludes, sources) = match &member.filter {
                SourceFilter::Any => (true, &[][..]),
                SourceFilter::Exclude(sources) => (true, &sources[..]),
                SourceFilter::Include(sources) => (false, &sources[..]),
            };
            let (group, sources) =
                (member.group.address().ip(), sources.iter().copied().map(A::ip).collect());
            let link = router.link(member.interface);
            if let Some(state) = link.and_then(|link| self.links.get_mut(&link.spec.name)) {
                state.members.push(Member { group, excludes, sources });
            }
        }
    }

    pub fn write(&self, path: &Path) -> io::Result<()> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        let mut out = BufWriter::new(file);
        serde_json::to_writer(&mut out, self)?;
        out.flush()
    }

    /// Reads a checkpoint that this user has just written, and removes the file.
    pub fn take(path: &Path) -> Option<Self> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options().read(true).custom_flags(flags).open(path).ok()?;
        fs::remove_file(path).ok()?;
        let status = file.metadata().ok()?;
        let is_fresh = status.modified().ok()?.elapsed().is_ok_and(|age| age < LIFETIME);
        let is_trusted = is_fresh && status.uid() == nix::unistd::geteuid().as_raw();
        is_trusted.then(|| serde_json::from_reader(BufReader::new(file)).ok())?
    }
}
