//! A table with one value for each link, indexed by interface id.

use std::ops::{Index, IndexMut};

use crate::types::IfId;

/// Indexing never panics, because state that refers to a link is dropped before the link is.
pub struct ByLink<T>(Vec<Option<Box<T>>>);

impl<T> Default for ByLink<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ByLink<T> {
    pub fn get(&self, id: IfId) -> Option<&T> {
        self.0.get(id.index())?.as_deref()
    }

    pub fn set(&mut self, id: IfId, value: Option<T>) {
        if self.0.len() <= id.index() {
            self.0.resize_with(id.index() + 1, || None);
        }
        self.0[id.index()] = value.map(Box::new);
    }

    pub fn iter(&self) -> impl Iterator<Item = (IfId, &T)> {
        (0..=u16::MAX).zip(&self.0).filter_map(|(id, slot)| Some((IfId(id), slot.as_deref()?)))
    }

    /// The links that are `wanted`, as a list that outlives the borrow.
    pub fn ids(&self, wanted: impl Fn(&T) -> bool) -> Vec<IfId> {
        self.iter().filter(|(_, value)| wanted(value)).map(|(id, _)| id).collect()
    }
}

impl<T> Index<IfId> for ByLink<T> {
    type Output = T;

    fn index(&self, id: IfId) -> &T {
        self.get(id).expect("no state outlives its link")
    }
}

impl<T> IndexMut<IfId> for ByLink<T> {
    fn index_mut(&mut self, id: IfId) -> &mut T {
        self.0[id.index()].as_mut().expect("no state outlives its link")
    }
}
