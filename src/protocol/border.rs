//! What trees ask of the border role. No router has it so far.

use std::net::Ipv4Addr;

use super::Router;
use crate::types::{IfId, TreeKey};

impl Router {
    pub(super) fn is_wanted_by_border(&self, _: TreeKey) -> bool {
        false
    }

    pub(super) fn outside_branch(&self, _: TreeKey) -> Option<IfId> {
        None
    }

    pub(super) fn root_changed(
        &mut self,
        _: TreeKey,
        _: Option<Ipv4Addr>,
        _: Option<IfId>,
        _: bool,
    ) {
    }
}
