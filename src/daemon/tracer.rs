//! The questions of `cbtd trace` that are under way, between the routers and the threads that wait.

use std::collections::VecDeque;

use crossbeam::channel::{self, Receiver, Sender};

use super::wiring::Wiring;
use crate::diagnose::Question;
use crate::protocol::Router;
use crate::types::Family;

/// How many questions wait, in each direction.
const WAITING: usize = 64;

/// Sends an answer to the router that asked.
pub(super) type Reply = Box<dyn FnOnce(&mut Wiring, &[u8]) + Send>;

/// The questions that are under way.
pub(super) struct Tracer {
    /// This router's own, by number.
    awaited: VecDeque<(u32, Sender<Vec<u8>>)>,
    asked: Sender<(Question, Reply)>,
}

impl Tracer {
    /// Also returns other routers' questions, as they come.
    pub fn new() -> (Self, Receiver<(Question, Reply)>) {
        let (asked, waiting) = channel::bounded(WAITING);
        (Self { awaited: VecDeque::new(), asked }, waiting)
    }

    /// Hands the answer with this number to `client`, once it has come.
    pub fn expect(&mut self, number: u32, client: Sender<Vec<u8>>) {
        self.awaited.drain(..self.awaited.len().saturating_sub(WAITING));
        self.awaited.push_back((number, client));
    }

    /// Takes what has come from other routers.
    pub fn turn(&mut self, wiring: &mut Wiring) {
        self.take(wiring, Wiring::v4_mut);
        self.take(wiring, Wiring::v6_mut);
    }

    fn take<A: Family>(&mut self, wiring: &mut Wiring, pick: Pick<A>) {
        let Some(router) = pick(wiring) else { return };
        while let Some((number, text)) = router.poll_answer() {
            let at = self.awaited.iter().position(|(awaited, _)| *awaited == number);
            if let Some((_, client)) = at.and_then(|at| self.awaited.remove(at)) {
                let _ = client.try_send(text);
            }
        }
        while let Some(asked) = router.poll_question() {
            let reply = move |wiring: &mut Wiring, text: &[u8]| {
                let now = wiring.now();
                pick(wiring).into_iter().for_each(|router| router.answer(now, asked.ticket, text));
            };
            // The asker tries again.
            let _ = self.asked.try_send((Question::of(router, &asked), Box::new(reply)));
        }
    }
}

/// One family's router.
pub(super) type Pick<A> = fn(&mut Wiring) -> Option<&mut Router<A>>;
