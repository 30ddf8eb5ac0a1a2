//! Why the data plane or a port could not be started.

use std::{fmt, io};

/// What failed, and the cure where one is known.
#[derive(Debug)]
pub struct Error {
    action: String,
    cause: io::Error,
}

impl Error {
    /// For `map_err`. `action` completes "cannot …".
    pub(super) fn during(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self { action: action.into(), cause }
    }

    fn cure(&self) -> Option<&'static str> {
        Some(match self.cause.raw_os_error()? {
            libc::EPERM | libc::EACCES => {
                "cbtd needs the capability CAP_NET_RAW: run it as root, grant it with `setcap \
                 cap_net_raw+ep` on the binary, or start its container with `--cap-add NET_RAW`"
            }
            libc::EAFNOSUPPORT => {
                "cbtd needs packet sockets (CONFIG_PACKET, module af_packet), and for `ipv6` a kernel with IPv6"
            }
            libc::EMFILE => "each interface takes three descriptors: raise `ulimit -n`",
            libc::EAGAIN => "each interface takes a thread: raise `ulimit -u` or the pids limit",
            _ => return None,
        })
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot {}: {}", self.action, self.cause)?;
        self.cure().map_or(Ok(()), |cure| write!(f, "; {cure}"))
    }
}

impl std::error::Error for Error {}
