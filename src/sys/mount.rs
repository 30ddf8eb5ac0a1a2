//! The mount operations that a lab node's file system is built from.

use std::io;
use std::path::Path;

use nix::NixPath;
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};

const NONE: Option<&str> = None;

/// Mounts an empty file system in memory.
pub fn tmpfs(target: &Path) -> io::Result<()> {
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
    Ok(mount(Some("tmpfs"), target, Some("tmpfs"), flags, Some("mode=755"))?)
}

/// Mounts a read-only sysfs that shows this thread's network namespace.
pub fn sysfs(target: &Path) -> io::Result<()> {
    let flags = MsFlags::MS_RDONLY | MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    Ok(mount(Some("sysfs"), target, Some("sysfs"), flags, NONE)?)
}

/// Makes `source`, with the mounts below it, appear at `target` too.
pub fn bind(source: &Path, target: &Path) -> io::Result<()> {
    Ok(mount(Some(source), target, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?)
}

/// Makes the mount at `target`, and every mount below it, read-only. Needs Linux 5.12.
pub fn make_read_only(target: &Path) -> io::Result<()> {
    // struct mount_attr: attributes to set (MOUNT_ATTR_RDONLY), to clear, propagation, userns_fd.
    let attributes: [u64; 4] = [1, 0, 0, 0];
    let result = target.with_nix_path(|path| {
        // SAFETY: `path` is terminated, `attributes` has the size given, and the kernel only reads
        // them, during the call.
        unsafe {
            libc::syscall(
                libc::SYS_mount_setattr,
                libc::AT_FDCWD,
                path.as_ptr(),
                libc::AT_RECURSIVE,
                attributes.as_ptr(),
                size_of_val(&attributes),
            )
        }
    })?;
    match Errno::result(result) {
        Err(Errno::ENOSYS) => Err(io::Error::other("labs need Linux 5.12 or later")),
        result => Ok(result.map(drop)?),
    }
}
