//! The sockets that only one router can have. They are bound before privileges are dropped, or else
//! shared with the router that this one is to replace.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::api::exporter;
use super::api::server::Server;
use super::mesh;
use super::restart::{Predecessor, Successors};
use crate::config::Config;
use crate::sys::io::MeshSocket;

pub(super) struct Sockets {
    pub control: Server,
    pub metrics: Option<exporter::Listener>,
    pub mesh: Option<MeshSocket>,
    pub predecessor: Option<Predecessor>,
    pub successors: Successors,
    /// Why no successor can reach this router, if that is so.
    pub warning: Option<anyhow::Error>,
    /// Where predecessor and successors are met. The checkpoint lies beside it.
    pub hand_over: PathBuf,
}

impl Sockets {
    /// `path` is the control socket's, and `take_over` is the flag with its value.
    pub fn bind(
        config: &Config<IpAddr>,
        path: &Path,
        take_over: Option<Option<PathBuf>>,
    ) -> Result<Self> {
        let named = take_over.clone().flatten();
        let hand_over = named.clone().unwrap_or(path.with_added_extension("next"));
        let found = take_over.is_some().then(|| Predecessor::find(&hand_over));
        let (predecessor, inherited) = found.transpose()?.flatten().unzip();
        let mut inherited = inherited.unwrap_or_default();

        let control = Server::bind(path, &mut inherited)?;
        let mut successors = Successors::new(path, predecessor.is_some());
        let warning = match successors.bind(&hand_over, &mut inherited) {
            Err(error) if named.is_some() => return Err(error),
            outcome => outcome.err(),
        };
        let metrics = config.metrics.as_ref();
        let metrics =
            metrics.map(|metrics| exporter::Listener::bind(metrics.listen, &mut inherited));
        let mesh = config.mesh.as_ref().map(|section| mesh::bind(section, &mut inherited));
        let (metrics, mesh) = (metrics.transpose()?, mesh.transpose()?);
        Ok(Self { control, metrics, mesh, predecessor, successors, warning, hand_over })
    }

    /// Copies, for a successor.
    pub fn duplicate(&self) -> io::Result<Vec<OwnedFd>> {
        let others = self.metrics.iter().map(AsFd::as_fd);
        let others = others.chain(self.mesh.iter().flat_map(MeshSocket::sources));
        let all = self.control.descriptors().into_iter().chain(others);
        all.map(|descriptor| descriptor.try_clone_to_owned()).collect()
    }
}
