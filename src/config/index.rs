//! Lookups that keep the validation of a configuration from taking quadratic time.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::{Config, Interface, Pattern};
use crate::types::Net;

/// Each name is tried against each glob, which takes up to the product of their lengths.
const MAX_GLOB_WORK: usize = 50_000_000;

/// Entries of `interfaces` by name and by glob. Call `shadowing` before each `add`.
#[derive(Default)]
pub(super) struct Names<'a> {
    named: BTreeMap<&'a str, &'a Interface<IpAddr>>,
    globs: Vec<&'a Interface<IpAddr>>,
    by_glob: BTreeMap<String, &'a Interface<IpAddr>>,
}

impl<'a> Names<'a> {
    /// Refuses a file that has both very many globs and very many names.
    pub fn check_glob_work(config: &Config<IpAddr>) -> Result<(), String> {
        let patterns = || config.interfaces.iter().map(|entry| &entry.name);
        let globs = patterns().filter(|pattern| pattern.as_name().is_none());
        let globs: usize = globs.map(|glob| glob.to_string().len()).sum();
        let names = (patterns().filter_map(Pattern::as_name))
            .chain(config.routes.iter().filter_map(|route| route.interface.as_deref()))
            .chain(config.border.iter().map(|border| &*border.upstream));
        let names: usize = names.map(|name| name.len() + 1).sum();
        match globs.saturating_mul(names) <= MAX_GLOB_WORK {
            true => Ok(()),
            false => Err(format!(
                "{names} bytes of names are too many to match against {globs} bytes of globs; use fewer globs"
            )),
        }
    }

    pub fn add(&mut self, entry: &'a Interface<IpAddr>) {
        match entry.name.as_name() {
            Some(name) => _ = self.named.insert(name, entry),
            None => {
                self.globs.push(entry);
                self.by_glob.insert(entry.name.to_string(), entry);
            }
        }
    }

    /// The entry that applies to the interface with this name.
    pub fn find(&self, name: &str) -> Option<&'a Interface<IpAddr>> {
        let matching = || self.globs.iter().find(|entry| entry.name.matches(name));
        self.named.get(name).or_else(matching).copied()
    }

    /// The entry that shadows a later entry with this pattern, since the first match counts.
    pub fn shadowing(&self, pattern: &Pattern) -> Option<&'a Interface<IpAddr>> {
        match pattern.as_name() {
            Some(name) => self.find(name),
            None => self.by_glob.get(&pattern.to_string()).copied(),
        }
    }
}

/// A sorted list of prefixes, without those that lie inside another.
pub(super) struct PrefixSet(Vec<Net<IpAddr>>);

impl PrefixSet {
    pub fn new(ranges: impl IntoIterator<Item = Net<IpAddr>>) -> Self {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_unstable();
        ranges.dedup_by(|later, earlier| earlier.contains(later));
        Self(ranges)
    }

    /// The first listed range that does not end before `range` starts.
    fn nearest(&self, range: &Net<IpAddr>) -> Option<&Net<IpAddr>> {
        self.0.get(self.0.partition_point(|listed| listed.last() < range.first()))
    }

    pub fn covers_range(&self, range: &Net<IpAddr>) -> bool {
        self.nearest(range).is_some_and(|listed| listed.contains(range))
    }

    pub fn overlaps(&self, range: &Net<IpAddr>) -> bool {
        self.nearest(range).is_some_and(|listed| listed.overlaps(range))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_answer_as_a_search_of_the_whole_list_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut draw = || {
            let text = match (rng.bool(), rng.u8(..32), rng.u8(..5)) {
                (true, last, spare) => format!("239.0.0.{last}/{}", 32 - spare),
                (false, last, spare) => format!("ff05::{last:x}/{}", 128 - spare),
            };
            text.parse::<Net<IpAddr>>().unwrap().trunc()
        };
        for _ in 0..2000 {
            let (list, asked) = ([(); 6].map(|()| draw()), draw());
            let ranges = PrefixSet::new(list);
            assert_eq!(
                ranges.covers_range(&asked),
                list.iter().any(|range| range.contains(&asked))
            );
            assert_eq!(ranges.overlaps(&asked), list.iter().any(|range| range.overlaps(&asked)));
        }
    }
}
