//! A mesh's key stays private.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::support::{CBTD, cbtd, finish, sandbox, wait_until};

/// Runs `cbtd keygen` from a shell, with this redirection to `file`. Returns the file's mode.
fn keygen(redirection: &str, file: &Path) -> u32 {
    let script = format!("umask 022; \"$0\" keygen {redirection} \"$1\"");
    finish(Command::new("sh").args(["-c", &script, CBTD]).arg(file)).success();
    file.metadata().unwrap().permissions().mode() & 0o777
}

#[test]
fn keygen_closes_the_file_that_the_shell_has_made() {
    let folder = tempfile::tempdir().unwrap();
    let key = folder.path().join("key");
    assert_eq!(keygen(">", &key), 0o600);
    // A second key leaves the router's group its access.
    fs::set_permissions(&key, Permissions::from_mode(0o644)).unwrap();
    assert_eq!(keygen(">>", &key), 0o640);
    assert_eq!(fs::read_to_string(&key).unwrap().lines().count(), 2);
    assert_eq!(keygen(">", &key), 0o600);
    assert_eq!(keygen(">", Path::new("/dev/null")), 0o666);
}

#[test]
fn a_key_that_others_can_read_is_named_and_still_used() {
    sandbox(|net| {
        let key = net.folder().join("key");
        keygen(">", &key);
        fs::set_permissions(&key, Permissions::from_mode(0o644)).unwrap();
        let router = net.node("r").router("mesh: {key_file: key}");
        let warnings = || router.log().matches(&format!("chmod 600 {}", key.display())).count();
        wait_until("the key is named", || warnings() == 1);
        let checked = finish(cbtd("check").arg(&router.config));
        checked.assert_failure(0, "has mode 644");

        for (reloads, mode) in [(1, 0o600), (2, 0o640)] {
            fs::set_permissions(&key, Permissions::from_mode(mode)).unwrap();
            assert!(router.cbtd(&["reload"]).status.success());
            wait_until("it has reloaded", || router.log().matches("reloaded").count() == reloads);
            assert_eq!(warnings(), reloads, "{mode:o}");
        }
    });
}
