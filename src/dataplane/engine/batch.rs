//! The frames that are sent together, and which of them each port gets.

use super::frames::{Frames, Span};
use crate::dataplane::packet::Frame;
use crate::types::IfId;
use crate::wire::mesh::Label;

#[derive(Default)]
pub struct Batch {
    pub frames: Frames,
    /// By interface id, the frames to send there, each with its label.
    queues: Vec<Vec<(u32, Option<Label>)>>,
    /// The interfaces whose queues are not empty.
    outputs: Vec<IfId>,
    copies: usize,
}

impl Batch {
    /// `label` is that of the first frame. A peer takes no GSO frames, so each counts one number.
    #[inline]
    pub fn queue(&mut self, id: IfId, span: Span, label: Option<Label>) {
        if self.queues.len() <= id.index() {
            self.queues.resize_with(id.index() + 1, Vec::new);
        }
        let queue = &mut self.queues[id.index()];
        if queue.is_empty() && !span.is_empty() {
            self.outputs.push(id);
        }
        self.copies += span.len();
        queue.extend(
            span.zip(0..).map(|(index, nth)| (index as u32, label.map(|first| first.after(nth)))),
        );
    }

    /// The interfaces that have frames queued.
    pub fn outputs(&self) -> impl ExactSizeIterator<Item = IfId> {
        self.outputs.iter().copied()
    }

    /// The frames for one of the [outputs](Self::outputs), in order.
    pub fn frames_for(&self, id: IfId) -> impl Iterator<Item = Frame<'_>> {
        self.queues[id.index()]
            .iter()
            .map(|&(index, label)| Frame { label, ..self.frames.get(index as usize) })
    }

    /// How many frames all outputs get together.
    pub fn copies(&self) -> usize {
        self.copies
    }

    pub fn clear(&mut self) {
        self.outputs.drain(..).for_each(|id| self.queues[id.index()].clear());
        self.frames.clear();
        self.copies = 0;
    }
}
