//! `cbtd explain`: asks the running router about one group, and prints its answer.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use super::paragraph::paragraph;
use crate::daemon::{Request, client};
use crate::diagnose::{Explanation, Question};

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

pub(super) fn check(Question { group, source, .. }: &Question) -> anyhow::Result<()> {
    anyhow::ensure!(
        source.is_none_or(|source| source.is_ipv6() == group.address().is_ipv6()),
        "--source must be of the same address family as {group}"
    );
    Ok(())
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    check(&args.question)?;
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
    for (index, path) in answer.paths.iter().enumerate() {
        paragraph(out, if index == 0 { "Paths" } else { "" }, path)?;
    }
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
