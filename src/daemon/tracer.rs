//! Passes `cbtd trace`'s questions and answers between the routers and the threads that serve them.

use std::collections::VecDeque;

use crossbeam::channel::{self, Receiver, Sender};

use super::wiring::Wiring;
use crate::diagnose::Question;
use crate::protocol::Router;
use crate::types::Family;
use crate::wire::trace::Subject;

/// How many questions may be pending, in each direction.
const MAX_PENDING: usize = 64;

/// Sends an answer to the router that asked.
pub(super) type Reply = Box<dyn FnOnce(&mut Wiring, &[u8]) + Send>;

/// The questions that are under way.
pub(super) struct Tracer {
    /// This router's own questions, by number, each with the client that awaits the answer.
    awaited: VecDeque<(u32, Sender<Vec<u8>>)>,
    incoming: Sender<(Subject, Question, Reply)>,
}

impl Tracer {
    /// Also returns the channel on which other routers' questions arrive.
    pub fn new() -> (Self, Receiver<(Subject, Question, Reply)>) {
        let (incoming, receiver) = channel::bounded(MAX_PENDING);
        (Self { awaited: VecDeque::new(), incoming }, receiver)
    }

    /// Hands the answer with this number to `client`, once it has come.
    pub fn expect(&mut self, number: u32, client: Sender<Vec<u8>>) {
        self.awaited.drain(..self.awaited.len().saturating_sub(MAX_PENDING));
        self.awaited.push_back((number, client));
    }

    /// Passes on the answers and questions that have come from other routers.
    pub fn turn(&mut self, wiring: &mut Wiring) {
        self.poll_router(wiring, Wiring::v4_mut);
        self.poll_router(wiring, Wiring::v6_mut);
    }

    fn poll_router<A: Family>(&mut self, wiring: &mut Wiring, select: RouterSelector<A>) {
        let Some(router) = select(wiring) else { return };
        while let Some((number, text)) = router.poll_answer() {
            let index = self.awaited.iter().position(|(awaited, _)| *awaited == number);
            if let Some((_, client)) = index.and_then(|index| self.awaited.remove(index)) {
                let _ = client.try_send(text);
            }
        }
        while let Some(asked) = router.poll_question() {
            let reply = move |wiring: &mut Wiring, text: &[u8]| {
                let now = wiring.now();
                if let Some(router) = select(wiring) {
                    router.answer(now, asked.ticket, text);
                }
            };
            // If the queue is full, the asking router retries.
            let _ = self.incoming.try_send((
                asked.subject,
                Question::of(router, &asked),
                Box::new(reply),
            ));
        }
    }
}

/// Selects one family's router.
pub(super) type RouterSelector<A> = fn(&mut Wiring) -> Option<&mut Router<A>>;
