//! A node's file system: the host's, read-only, with private scratch folders and the binds.
//!
//! The root is a tmpfs into which each of the host's top-level folders is bound. A bind needs a
//! mount point, so where its target is missing, the nearest folder is rebuilt the same way. Nothing
//! is ever created on the host.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::mount::{MntFlags, umount2};
use nix::unistd::{chdir, pivot_root};

use super::topology::Bind;
use crate::sys::mount;

/// The folder in which a node finds this binary, as `cbtd`.
pub const BIN: &str = "/.lab/bin";
/// Where the host's root is while the node's is being built.
const HOST: &str = "/.lab/host";

pub enum Source {
    /// A canonical path on the host.
    Host(PathBuf),
    /// A folder with one file, `cbtd.yml`, of this content.
    Embedded(&'static str),
}

/// Replaces the root of this thread's mount namespace, which must be the node's own.
pub fn build(binary: &Path, binds: &[(&Bind, Source)]) -> Result<()> {
    let mut root = Root::create(binary).context("cannot build the file system")?;
    for (index, (bind, source)) in binds.iter().enumerate() {
        root.bind(index, bind, source)
            .with_context(|| format!("cannot bind {:?} to {:?}", bind.source, bind.target))?;
    }
    umount2(HOST, MntFlags::MNT_DETACH).context("cannot let go of the host's root")
}

fn on_host(path: &Path) -> PathBuf {
    Path::new(HOST).join(path.strip_prefix("/").unwrap_or(path))
}

struct Root {
    /// The devices of the file systems that we mounted, and so may write to.
    writable_devices: Vec<u64>,
}

impl Root {
    fn create(binary: &Path) -> io::Result<Self> {
        let mut root = Self { writable_devices: Vec::new() };
        // Any folder serves as a temporary mount point: `pivot_root` uncovers it again.
        let staging = Path::new("/dev");
        root.tmpfs(staging)?;
        let old_root = staging.join(&HOST[1..]);
        fs::create_dir_all(&old_root)?;
        pivot_root(staging, &old_root)?;
        chdir("/")?;

        let private = ["run", "tmp", "sys", ".lab"].map(OsStr::new);
        for path in mirror(Path::new(HOST), Path::new("/"), &private)? {
            // A node's sysctls are in /proc.
            if path != Path::new("/proc") {
                mount::make_read_only(&path)?;
            }
        }
        for folder in ["/run", "/tmp", "/sys", BIN] {
            fs::create_dir(folder)?;
        }
        fs::set_permissions("/tmp", Permissions::from_mode(0o1777))?;
        if Path::new("/dev/shm").is_dir() {
            root.tmpfs(Path::new("/dev/shm"))?;
        }
        // This fails where the host hides part of its own /sys. The node's then stays empty.
        let _ = mount::sysfs(Path::new("/sys"));
        // NixOS keeps its programs here.
        let programs = Path::new("/run/current-system");
        if let Ok(target) = fs::read_link(on_host(programs)) {
            symlink(target, programs)?;
        }
        root.bind_over(&Path::new(BIN).join("cbtd"), &on_host(binary), true)?;
        Ok(root)
    }

    fn tmpfs(&mut self, folder: &Path) -> io::Result<()> {
        mount::tmpfs(folder)?;
        self.writable_devices.push(fs::metadata(folder)?.dev());
        Ok(())
    }

    fn bind(&mut self, index: usize, bind: &Bind, source: &Source) -> io::Result<()> {
        let source = match source {
            Source::Host(path) => on_host(path),
            Source::Embedded(content) => {
                let path = PathBuf::from(format!("/.lab/folder{index}"));
                fs::create_dir(&path)?;
                fs::write(path.join("cbtd.yml"), content)?;
                path
            }
        };
        self.bind_over(&bind.target, &source, bind.read_only)
    }

    fn bind_over(&mut self, target: &Path, source: &Path, read_only: bool) -> io::Result<()> {
        // For example /etc/resolv.conf, which may point into the host's /run.
        let is_dangling = target.is_symlink() && !target.exists();
        if !target.exists() {
            let nearest = target.ancestors().find(|path| path.exists()).unwrap_or(Path::new("/"));
            if !self.writable_devices.contains(&fs::metadata(nearest)?.dev()) {
                self.rebuild(&nearest.canonicalize()?)?;
            }
            if is_dangling {
                fs::remove_file(target)?;
            }
            fs::create_dir_all(target.parent().unwrap_or(nearest))?;
            create_like(source, target)?;
        }
        mount::bind(source, target)?;
        if read_only { mount::make_read_only(target) } else { Ok(()) }
    }

    /// Covers `folder` with a writable one that has the same entries.
    fn rebuild(&mut self, folder: &Path) -> io::Result<()> {
        let covered = File::open(folder)?;
        self.tmpfs(folder)?;
        mirror(Path::new(&format!("/proc/self/fd/{}", covered.as_raw_fd())), folder, &[]).map(drop)
    }
}

/// Makes the entries of `from` appear in `to`, and returns those that became mounts.
fn mirror(from: &Path, to: &Path, except: &[&OsStr]) -> io::Result<Vec<PathBuf>> {
    let mut mounts = Vec::new();
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        let (source, target) = (from.join(&name), to.join(&name));
        if except.contains(&name.as_os_str()) {
            continue;
        }
        if let Ok(destination) = fs::read_link(&source) {
            symlink(destination, target)?;
        } else if source.exists() {
            create_like(&source, &target)?;
            mount::bind(&source, &target)?;
            mounts.push(target);
        }
    }
    Ok(mounts)
}

/// Creates an empty folder or file, on which `source` can be mounted.
fn create_like(source: &Path, target: &Path) -> io::Result<()> {
    if source.is_dir() { fs::create_dir(target) } else { File::create_new(target).map(drop) }
}
