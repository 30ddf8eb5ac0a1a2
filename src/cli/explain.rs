//! `cbtd explain`.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use crate::daemon::{Request, client};
use crate::diagnose::{Explanation, Question};
use crate::types::printable;

const COLUMNS: usize = 80;
const MARGIN: usize = 9;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    question: Question,
    /// Print the same as a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: super::Socket,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Question { group, source, .. } = args.question;
    anyhow::ensure!(
        source.is_none_or(|source| source.is_ipv6() == group.address().is_ipv6()),
        "--source must be of the same address family as {group}"
    );
    let answer: Explanation = client::ask(&args.socket.path, &Request::Explain(args.question))?;
    let mut out = BufWriter::new(io::stdout().lock());
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&answer)?)?;
    } else {
        write(&mut out, &answer)?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn write(out: &mut impl Write, answer: &Explanation) -> io::Result<()> {
    paragraph(out, "Group", &answer.group)?;
    paragraph(out, "Core", &answer.core)?;
    paragraph(out, "Route", &answer.route)?;
    paragraph(out, "Role", &answer.role)?;
    paragraph(out, "Members", &answer.members)?;
    for (index, fate) in answer.packets.iter().enumerate() {
        paragraph(out, if index == 0 { "Packets" } else { "" }, fate)?;
    }
    paragraph(out, "Traffic", &answer.traffic)?;
    if !answer.findings.iter().any(|finding| finding.is_fault) {
        writeln!(out, "\nThis router sees no fault.")?;
    }
    for finding in &answer.findings {
        writeln!(out)?;
        let label = if finding.is_fault { "Fault" } else { "Note" };
        paragraph(out, label, &format!("{}: {}", finding.code, finding.cause))?;
        paragraph(out, "Cure", &finding.cure)?;
    }
    Ok(())
}

/// Wraps `text` beside its label.
fn paragraph(out: &mut impl Write, label: &str, text: &str) -> io::Result<()> {
    let mut line = format!("{label:width$}", width = MARGIN - 1);
    for word in printable(text).split(' ') {
        let used = line.chars().count();
        if used >= MARGIN && used + 1 + word.chars().count() > COLUMNS {
            writeln!(out, "{line}")?;
            line = " ".repeat(MARGIN - 1);
        }
        line += " ";
        line += word;
    }
    writeln!(out, "{line}")
}
