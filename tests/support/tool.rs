//! Commands that run to their end, or beside the test.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStderr, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::{CBTD, Node};

/// `cbtd` with these blank-separated arguments.
pub fn cbtd(arguments: &str) -> Command {
    let mut command = Command::new(CBTD);
    command.args(arguments.split_whitespace());
    command
}

impl Node {
    /// [`cbtd`], in this node.
    pub fn cbtd(&self, arguments: &str) -> Command {
        let mut command = self.command(CBTD);
        command.args(arguments.split_whitespace());
        command
    }
}

/// Runs `command` to its end.
#[track_caller]
pub fn finish(command: &mut Command) -> Outcome {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
    Outcome { code: output.status.code(), stdout, stderr }
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    /// Its results.
    pub stdout: String,
    /// Its log.
    pub stderr: String,
}

impl Outcome {
    /// The stdout of a command that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "\n{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// [`success`](Self::success), as JSON.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.success()).expect("JSON on stdout")
    }

    /// Fails unless the command ended with `code`, and said `complaint` on stderr.
    #[track_caller]
    pub fn assert_failure(&self, code: i32, complaint: &str) {
        assert!(self.code == Some(code) && self.stderr.contains(complaint), "{self:#?}");
    }
}

/// A command that runs beside the test. The sandbox's end is its end too.
pub struct Background {
    child: Child,
    stderr: BufReader<ChildStderr>,
}

impl Background {
    /// Starts `command`, and waits for a line on its stderr that contains `ready`.
    #[track_caller]
    pub fn start(command: &mut Command, ready: &str) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stderr, mut said) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        while !said.contains(ready) {
            assert!(stderr.read_line(&mut said).unwrap() > 0, "{command:?} ended early: {said}");
        }
        Self { child, stderr }
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    /// Waits for the end.
    pub fn finish(mut self) -> Outcome {
        let (output, mut stderr) = (self.child.wait_with_output().unwrap(), String::new());
        self.stderr.read_to_string(&mut stderr).unwrap();
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        Outcome { code: output.status.code(), stdout, stderr }
    }
}
