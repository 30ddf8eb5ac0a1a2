//! The daemon's part in `cbtd trace` and in surveys: it queries other routers for clients, and answers queries.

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
use crate::diagnose::overview::Overview;
use crate::diagnose::trace::{Report, Step, report};
use crate::diagnose::{self, Question};
use crate::types::{Family, Group};
use crate::wire::trace::{Query, Subject};

/// How many times a router is asked, and how long each answer is waited for.
const TRIES: usize = 3;
const WAIT: Duration = Duration::from_secs(1);

/// Starts the thread that answers queries. It reads this machine's memberships from /proc/net, so
/// that the control thread neither waits for that nor is flooded.
pub(in crate::daemon) fn start(caller: Caller) -> io::Result<(Tracer, JoinHandle<()>)> {
    let (tracer, waiting) = Tracer::new();
    let serve = move || {
        for (subject, question, reply) in waiting {
            let _ = compose(&caller, subject, question).and_then(|text| {
                caller.call(ANSWER_TIMEOUT, move |daemon| reply(&mut daemon.wiring, &text))
            });
        }
    };
    Ok((tracer, thread::Builder::new().name("trace".into()).spawn(serve)?))
}

/// This router's answer to another. It is encoded off the control thread.
fn compose(caller: &Caller, subject: Subject, question: Question) -> Result<Vec<u8>, String> {
    let group = Some(question.group).filter(|_| subject == Subject::GroupFlows);
    Ok(match subject {
        Subject::Path => own_report(caller, question)?.encode(),
        Subject::AllFlows | Subject::GroupFlows => caller
            .call(ANSWER_TIMEOUT, move |daemon| daemon.overview(group, Overview::MAX_SENT))?
            .encode(),
        Subject::Echo => b"{}".into(),
    })
}

fn own_report(caller: &Caller, question: Question) -> Result<Report, String> {
    let memberships = local_joins(question.group);
    caller.call(ANSWER_TIMEOUT, move |daemon| daemon.report(&question, memberships))
}

impl Daemon {
    fn report(&self, question: &Question, memberships: Vec<String>) -> Report {
        let mut report = self.report_of_family(question, memberships);
        self.adapt_cures(&mut report.findings);
        report
    }

    fn report_of_family(&self, question: &Question, memberships: Vec<String>) -> Report {
        let name = router_name(self.wiring.config());
        let v4 = self.wiring.v4();
        // A mesh runs an IPv6 router even where IPv6 is off. That router answers if it has trees.
        let v6 = self
            .wiring
            .v6()
            .or(self.wiring.v6_for_peers().filter(|v6| v6.trees().next().is_some()));
        match (question.group.address(), v6) {
            (IpAddr::V4(_), _) => self.with_machine_state(v4, question, memberships, |machine| {
                report(v4, machine, question, &name)
            }),
            (IpAddr::V6(_), Some(v6)) => {
                let mut answer = self.with_machine_state(v6, question, memberships, |machine| {
                    report(v6, machine, question, &name)
                });
                answer.note_ipv4_only_neighbors(v4, v6);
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
        select_router: RouterSelector<A>,
        path: &[Step],
        (subject, question): (Subject, &Question),
    ) -> Option<u32> {
        let now = self.now();
        select_router(&mut self.wiring)?.ask(now, Query { subject, ..question.query(path)? })
    }
}

/// Asks the router at the end of `path`, on a client's thread.
pub(super) fn ask(
    caller: &Caller,
    path: &[Step],
    question: &Question,
) -> Result<Option<(Report, Duration)>, String> {
    if path.is_empty() {
        return Ok(Some((own_report(caller, question.clone())?, Duration::ZERO)));
    }
    let answer = exchange(caller, path, Subject::Path, question)?;
    Ok(answer.and_then(|(text, rtt)| Some((Report::decode(&text)?, rtt))))
}

/// Asks it for its overview, with the flows of one group or of all.
pub(super) fn survey(
    caller: &Caller,
    path: &[Step],
    group: Option<Group<IpAddr>>,
) -> Result<Option<Overview>, String> {
    if path.is_empty() {
        return caller.call(ANSWER_TIMEOUT, move |daemon| Some(daemon.overview(group, usize::MAX)));
    }
    let subject = if group.is_some() { Subject::GroupFlows } else { Subject::AllFlows };
    let question = Question::new(group.unwrap_or(<Group>::FIRST.any()), None);
    Ok(exchange(caller, path, subject, &question)?.and_then(|(text, _)| Overview::decode(&text)))
}

/// The round trip to it.
pub(super) fn echo(caller: &Caller, path: &[Step]) -> Result<Option<Duration>, String> {
    if path.is_empty() {
        return Ok(Some(Duration::ZERO));
    }
    let question = Question::new(<Group>::FIRST.any(), None);
    Ok(exchange(caller, path, Subject::Echo, &question)?.map(|(_, rtt)| rtt))
}

/// Sends a query until it is answered, and returns the answer with its round trip.
fn exchange(
    caller: &Caller,
    path: &[Step],
    subject: Subject,
    question: &Question,
) -> Result<Option<(Vec<u8>, Duration)>, String> {
    let (client, answers) = channel::bounded(TRIES);
    for _ in 0..TRIES {
        let (path, question, client) = (path.to_vec(), question.clone(), client.clone());
        let sent_at = caller.call(ANSWER_TIMEOUT, move |daemon| {
            let query_id = match question.group.address() {
                IpAddr::V4(_) => {
                    daemon.send_question::<Ipv4Addr>(Wiring::v4_mut, &path, (subject, &question))
                }
                IpAddr::V6(_) => {
                    daemon.send_question::<Ipv6Addr>(Wiring::v6_mut, &path, (subject, &question))
                }
            };
            if let Some(query_id) = query_id {
                daemon.tracer.expect(query_id, client);
            }
            Instant::now()
        })?;
        if let Ok(text) = answers.recv_timeout(WAIT) {
            return Ok(Some((text, sent_at.elapsed())));
        }
    }
    Ok(None)
}
