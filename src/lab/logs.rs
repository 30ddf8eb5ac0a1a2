//! The latest output of a lab's nodes.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, PipeWriter, Read, Write};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use crate::types::printable;

const MAX_LINES: usize = 10_000;
/// A longer line is broken up.
const MAX_LINE_BYTES: u64 = 2000;

/// Log lines, each with the node that wrote it. Clones share the lines.
#[derive(Clone)]
pub struct Logs {
    lines: Arc<Mutex<VecDeque<(String, String)>>>,
    echo: bool,
}

impl Logs {
    /// With `echo`, each line also goes to stdout as it comes.
    pub fn new(echo: bool) -> Self {
        Self { lines: Arc::default(), echo }
    }

    /// A pipe whose lines are recorded under `node`.
    pub fn pipe(&self, node: &str) -> io::Result<PipeWriter> {
        let (reader, writer) = io::pipe()?;
        let (logs, node) = (self.clone(), node.to_owned());
        thread::Builder::new().spawn(move || {
            let (mut reader, mut line) = (BufReader::new(reader), Vec::new());
            while let Ok(1..) = reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line) {
                logs.add(&node, String::from_utf8_lossy(&line).trim_end());
                line.clear();
            }
        })?;
        Ok(writer)
    }

    pub fn add(&self, node: &str, text: &str) {
        let line =
            format!("{node} | {}", text.split('\t').map(printable).collect::<Vec<_>>().join("\t"));
        if self.echo {
            let _ = writeln!(io::stdout(), "{line}");
        }
        let mut lines = self.lines.lock();
        if lines.len() == MAX_LINES {
            lines.pop_front();
        }
        lines.push_back((node.to_owned(), line));
    }

    /// The lines of one node or of all, oldest first.
    pub fn lines(&self, only: Option<&str>) -> Vec<String> {
        let lines = self.lines.lock();
        let wanted = lines.iter().filter(|(node, _)| only.is_none_or(|only| only == node));
        wanted.map(|(_, line)| line.clone()).collect()
    }
}
