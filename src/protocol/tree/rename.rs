//! A neighbour speaks from a new address. Its trees stay as they are.

use super::{State, Trees};
use crate::types::{Family, IfId};

impl<A: Family> Trees<'_, A> {
    pub fn rename(&mut self, id: IfId, old: A, new: A) {
        let rename = |interface: IfId, name: &mut A| {
            if (interface, *name) == (id, old) {
                *name = new;
            }
        };
        let peers = &mut self.forest.sides[id].peers;
        let peer = peers.remove(&old).unwrap_or_default();
        peers.insert(new, peer);
        for ((interface, _), quit) in &mut self.forest.quits {
            rename(*interface, &mut quit.parent);
        }
        for key in self.forest.keys(|_| true) {
            let Some(mut tree) = self.forest.trees.remove(&key) else { continue };
            self.forest.census.remove(key, &tree);
            match &mut tree.state {
                State::Joining(joining) => rename(joining.hop.interface, &mut joining.hop.address),
                State::OnTree(on_tree) if on_tree.hop.interface == id => {
                    self.remove_parent(*on_tree);
                    rename(id, &mut on_tree.hop.address);
                    rename(id, &mut on_tree.parent);
                    on_tree.round = self.add_parent(on_tree.hop, on_tree.parent);
                }
                _ => {}
            }
            for child in tree.children.iter_mut().filter(|child| child.interface == id) {
                child.routers.iter_mut().for_each(|router| rename(id, router));
                child.routers.sort_unstable();
                child.routers.dedup();
            }
            tree.requests.iter_mut().for_each(|one| rename(one.interface, &mut one.router));
            tree.rivals.iter_mut().for_each(|one| rename(one.interface, &mut one.holder));
            self.put_back(key, tree);
        }
    }
}
