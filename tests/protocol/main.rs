//! The protocols, as stories on virtual time. `docs/protocol.md` names the test of each rule.

mod auto;
mod bootstrap;
mod border;
mod echo;
mod election;
mod hostile;
mod imports;
mod join;
mod lan;
mod losses;
mod mesh;
mod msnip;
mod quit;
mod regressions;
mod seeds;
mod story;
mod trace;
mod untidy;
