//! The daemon's part in `cbtd trace`: it queries other routers for clients, and answers queries.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel;

use super::calls::Caller;
use super::client::ANSWER_TIMEOUT;
use super::explain::local_joins;
use crate::daemon::mesh::router_name;
use crate::daemon::state::Daemon;
use crate::daemon::tracer::{RouterSelector, Tracer};
use crate::daemon::wiring::Wiring;
use crate::diagnose::trace::{Report, Step, report};
use crate::diagnose::{self, Question};
use crate::types::Family;

/// How often a router is asked, and how long each answer is waited for.
const TRIES: usize = 3;
const WAIT: Duration = Duration::from_secs(1);

/// Starts the thread that answers queries, so that the control thread reads no file and is not
/// flooded.
pub(in crate::daemon) fn start(caller: Caller) -> io::Result<(Tracer, JoinHandle<()>)> {
    let (tracer, waiting) = Tracer::new();
    let serve = move || {
        for (question, reply) in waiting {
            let joins = local_joins(question.group);
            let _ = caller.call(ANSWER_TIMEOUT, move |daemon| {
                let text = daemon.report(&question, joins).encode();
                reply(&mut daemon.wiring, &text);
            });
        }
    };
    Ok((tracer, thread::Builder::new().name("trace".into()).spawn(serve)?))
}

impl Daemon {
    fn report(&self, question: &Question, joins: Vec<String>) -> Report {
        let mut report = self.report_of_family(question, joins);
        self.fit_cures(&mut report.findings);
        report
    }

    fn report_of_family(&self, question: &Question, joins: Vec<String>) -> Report {
        let name = router_name(self.wiring.config());
        let v4 = self.wiring.v4();
        // A mesh's router serves its peers in IPv6, even where that is off.
        let v6 = self.wiring.v6().or(self.wiring.any_v6().filter(|v6| v6.trees().next().is_some()));
        match (question.group.address(), v6) {
            (IpAddr::V4(_), _) => {
                self.with_facts(v4, question, joins, |machine| report(v4, machine, question, &name))
            }
            (IpAddr::V6(_), Some(v6)) => {
                let mut answer = self.with_facts(v6, question, joins, |machine| {
                    report(v6, machine, question, &name)
                });
                answer.add_ipv4(v4, v6);
                answer
            }
            (IpAddr::V6(_), None) => {
                let answer = diagnose::ipv6_is_off(question);
                Report {
                    id: v4.id().0,
                    name,
                    role: answer.role,
                    findings: answer.findings,
                    ..Report::default()
                }
            }
        }
    }

    fn send_question<A: Family>(
        &mut self,
        pick: RouterSelector<A>,
        path: &[Step],
        question: &Question,
    ) -> Option<u32> {
        let (now, path) = (self.now(), path.iter().map(Step::waypoint).collect::<Option<_>>()?);
        let (group, source) = (question.group.only()?, question.source.and_then(A::of));
        pick(&mut self.wiring)?.ask(now, path, group, source)
    }
}

/// Asks the router at the end of `path`, on a client's thread.
pub(super) fn ask(
    caller: &Caller,
    path: &[Step],
    question: &Question,
) -> Result<Option<(Report, Duration)>, String> {
    if path.is_empty() {
        let (question, joins) = (question.clone(), local_joins(question.group));
        return caller.call(ANSWER_TIMEOUT, move |daemon| {
            Some((daemon.report(&question, joins), Duration::ZERO))
        });
    }
    let (client, answers) = channel::bounded(TRIES);
    for _ in 0..TRIES {
        let (path, question, client) = (path.to_vec(), question.clone(), client.clone());
        let sent_at = caller.call(ANSWER_TIMEOUT, move |daemon| {
            let number = match question.group.address() {
                IpAddr::V4(_) => daemon.send_question::<Ipv4Addr>(Wiring::v4_mut, &path, &question),
                IpAddr::V6(_) => daemon.send_question::<Ipv6Addr>(Wiring::v6_mut, &path, &question),
            };
            if let Some(number) = number {
                daemon.tracer.expect(number, client);
            }
            Instant::now()
        })?;
        if let Ok(text) = answers.recv_timeout(WAIT) {
            return Ok(Report::decode(&text).map(|report| (report, sent_at.elapsed())));
        }
    }
    Ok(None)
}
