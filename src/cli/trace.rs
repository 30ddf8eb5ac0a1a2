//! `cbtd trace`: follows a group's path through the running router, and prints hops and verdict.

use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::paragraph::paragraph;
use crate::daemon::{Request, client};
use crate::diagnose::trace::{Hop, Network, Report, Step, Trace, trace};
use crate::diagnose::{Code, LinkFigures, Question, count_packets};
use crate::types::{Group, is_mesh};

#[derive(clap::Args)]
pub struct Args {
    /// The group
    group: Group<IpAddr>,
    /// The sender; without it, the path ends at the core, or in a mesh at each sending machine
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
    /// For how long packets are counted
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    interval: Duration,
    /// Print the same as a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: super::Socket,
}

impl Network for Args {
    type Error = anyhow::Error;

    fn ask(&mut self, path: &[Step], question: &Question) -> Result<Option<(Report, Duration)>> {
        client::ask(&self.socket.path, &Request::Hop(path.to_vec(), question.clone()))
    }

    fn pause(&mut self) {
        thread::sleep(self.interval);
    }
}

pub fn run(mut args: Args) -> Result<ExitCode> {
    let question = Question::new(args.group, args.source);
    super::explain::check(&question)?;
    let trace = trace(&mut args, &question)?.context("the router does not answer")?;
    let mut out = BufWriter::new(io::stdout().lock());
    let printed = match args.json {
        true => writeln!(out, "{}", serde_json::to_string_pretty(&trace)?),
        false => write(&mut out, &trace, args.interval.saturating_mul(trace.intervals)),
    };
    let printed = printed.and_then(|()| out.flush());
    // A fault sets the exit status even if the output could not be written.
    Ok(if trace.verdict.is_fault {
        ExitCode::FAILURE
    } else {
        printed.map(|()| ExitCode::SUCCESS)?
    })
}

fn headline(hop: &Hop, interval: Duration) -> String {
    // A mesh address is generated, and tells a user nothing.
    let address = hop.address.filter(|ip| !is_mesh(*ip)).map(|ip| ip.to_string());
    let address = address.filter(|ip| *ip != hop.router);
    let mut line = hop.router.clone() + &address.map(|ip| format!(" ({ip})")).unwrap_or_default();
    line.extend(hop.rtt_ms.map(|rtt| format!(", {rtt:.1} ms")));
    if let Some((taken, out)) = hop.packets_in.zip(hop.packets_out) {
        let interval = humantime::format_duration(interval);
        line += &format!(", {} in and {out} out in {interval}", count_packets(taken));
    }
    line.extend(hop.lost.map(|lost| format!(", {lost} lost so far")));
    line
}

fn write(out: &mut impl Write, trace: &Trace, interval: Duration) -> io::Result<()> {
    for (number, hop) in (1..).zip(&trace.hops) {
        paragraph(out, &format!("Hop {number}"), &headline(hop, interval))?;
        paragraph(out, "", &hop.role)?;
        if let Some(LinkFigures {
            rtt_ms: Some(rtt),
            loss_percent: Some(loss),
            repaired: Some(repaired),
            unrepaired: Some(unrepaired),
        }) = hop.link
        {
            let figures = format!(
                "{rtt} ms round trip, {loss}% loss, {repaired} repaired, {unrepaired} unrepaired"
            );
            paragraph(out, "", &format!("its link: {figures}"))?;
        }
        if let Some(interface) = &hop.sender_on {
            paragraph(out, "", &format!("the sender is on {interface}"))?;
        }
        // These notes only repeat the role and the verdict.
        let is_redundant =
            |code| matches!(code, Code::NoMembers | Code::HandedOver | Code::OwnFirewall);
        for finding in
            hop.findings.iter().filter(|finding| finding.is_fault || !is_redundant(finding.code))
        {
            let label = if finding.is_fault { "  Fault" } else { "  Note" };
            paragraph(out, label, &format!("{}: {}", finding.code, finding.cause))?;
        }
    }
    let verdict = &trace.verdict;
    let place = trace.router.as_ref().map(|router| format!(" at {router}")).unwrap_or_default();
    writeln!(out)?;
    paragraph(out, "Verdict", &format!("{}{place}: {}", verdict.code, verdict.cause))?;
    paragraph(out, if verdict.is_fault { "Cure" } else { "Next" }, &verdict.cure)
}
