//! `cbtd decode`: prints the multicast control messages in a capture, one packet a line.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::decode::{self, Decoded, Decoder};

#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, plain or in gzip, or - for stdin, as in `tcpdump -U -w - | cbtd decode -`
    file: PathBuf,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Line {
    frame: u64,
    /// Seconds since 1970.
    time: f64,
    #[serde(flatten)]
    packet: Decoded,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let is_stdin = args.file == Path::new("-");
    let name = if is_stdin { "stdin".to_owned() } else { format!("{:?}", args.file) };
    // A pipe carries a live capture, so each line is flushed at once.
    let is_live = is_stdin || !args.file.is_file();
    let input: Box<dyn Read> = if is_stdin {
        ensure!(!io::stdin().is_terminal(), "stdin is a terminal; pipe a capture into it");
        Box::new(io::stdin())
    } else {
        Box::new(File::open(&args.file).with_context(|| format!("cannot open {name}"))?)
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let (mut first_time, mut frames, mut decoded) = (None, 0, 0_u64);
    let mut decoder = Decoder::default();
    let outcome = decode::read(input, |frame| {
        frames = frame.number;
        let time = frame.time.as_secs_f64();
        let since = time - *first_time.get_or_insert(time);
        let Some(packet) = decoder.frame(&frame) else { return Ok(()) };
        decoded += 1;
        if args.json {
            let line = Line { frame: frame.number, time, packet };
            writeln!(out, "{}", serde_json::to_string(&line)?)?;
        } else {
            writeln!(out, "{:>4} {since:>10.6} {packet}", frame.number)?;
        }
        if is_live { out.flush() } else { Ok(()) }
    });
    out.flush()?;
    outcome.map_err(|error| match super::is_closed_stdout(&error) {
        true => error,
        false => error.context(format!("cannot decode {name}")),
    })?;
    if decoded < frames || frames == 0 {
        let summary = format!(
            "{decoded} of {frames} packets are CBT, IGMP, MLD, MSNIP, PIM, DVMRP or IP-in-IP"
        );
        let _ = writeln!(io::stderr(), "{summary}");
    }
    Ok(ExitCode::SUCCESS)
}
