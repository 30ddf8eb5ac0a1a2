//! Follows a neighbour to its new source address, so that its trees stay as they are.

use super::{State, Trees};
use crate::types::{Family, IfId};

impl<A: Family> Trees<'_, A> {
    pub fn readdress(&mut self, id: IfId, old: A, new: A) {
        let update = |interface: IfId, address: &mut A| {
            if (interface, *address) == (id, old) {
                *address = new;
            }
        };
        let peers = &mut self.forest.links[id].peers;
        let peer = peers.remove(&old).unwrap_or_default();
        peers.insert(new, peer);
        for ((interface, _), quit) in &mut self.forest.quits {
            update(*interface, &mut quit.parent);
        }
        for key in self.forest.keys(|_| true) {
            let Some(mut tree) = self.forest.trees.remove(&key) else { continue };
            self.forest.index.remove(key, &tree);
            match &mut tree.state {
                State::Joining(joining) => update(joining.hop.interface, &mut joining.hop.address),
                State::OnTree(on_tree) if on_tree.hop.interface == id => {
                    self.remove_parent(*on_tree);
                    update(id, &mut on_tree.hop.address);
                    update(id, &mut on_tree.parent);
                    on_tree.round = self.add_parent(on_tree.hop, on_tree.parent);
                }
                _ => {}
            }
            for child in tree.children.iter_mut().filter(|child| child.interface == id) {
                child.routers.iter_mut().for_each(|router| update(id, router));
                child.routers.sort_unstable();
                child.routers.dedup();
            }
            tree.requests.iter_mut().for_each(|join| update(join.interface, &mut join.router));
            tree.rivals.iter_mut().for_each(|rival| update(rival.interface, &mut rival.holder));
            self.put_back(key, tree);
        }
    }
}
