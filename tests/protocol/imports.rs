//! The direction of imports, read from the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Module = Vec<String>;

/// Each file's module path, and its text without comments and tests.
fn sources(folder: &Path, module: &[String], all: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = [module, &Vec::from_iter((name != "mod").then_some(name))].concat();
        if path.is_dir() {
            sources(&path, &module, all);
            continue;
        }
        let text = fs::read_to_string(path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        all.insert(
            module,
            code.filter(|line| !line.trim().starts_with("//")).collect::<Vec<_>>().join(" "),
        );
    }
}

/// Reads one path or use tree from `words`, and adds what it names to `found`.
fn read_tree<'a>(words: &mut &'a [&'a str], mut path: Module, found: &mut Vec<Module>) {
    while let [word, rest @ ..] = *words {
        *words = rest;
        match *word {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "{" => {
                while words[0] != "}" {
                    read_tree(words, path.clone(), found);
                    *words =
                        &words[words.iter().position(|word| [",", "}"].contains(word)).unwrap()..];
                    *words = words.strip_prefix(&[","]).unwrap_or(words);
                }
                return *words = &words[1..];
            }
            "self" => {}
            name => path.push(name.to_owned()),
        }
        let ["::", rest @ ..] = *words else { break };
        *words = rest;
    }
    found.push(path);
}

/// All that a module names by a path from `crate` or `super`.
fn named(module: &Module, text: &str) -> Vec<Module> {
    let spaced = ["::", "{", "}", ",", ";", "(", ")", "<", ">", "&"]
        .iter()
        .fold(text.replace("pub(in crate", ""), |text, mark| {
            text.replace(mark, &format!(" {mark} "))
        });
    let (words, mut found) = (Vec::from_iter(spaced.split_whitespace()), Vec::new());
    for at in 1..words.len().saturating_sub(1) {
        if ["crate", "super"].contains(&words[at]) && words[at + 1] == "::" && words[at - 1] != "::"
        {
            read_tree(&mut &words[at..], module.clone(), &mut found);
        }
    }
    found
}

/// Which module imports which of its siblings.
fn edges(all: &BTreeMap<Module, String>) -> BTreeSet<(Module, Module)> {
    let mut edges = BTreeSet::new();
    for (module, text) in all {
        for path in named(module, text) {
            let shared = module.iter().zip(&path).take_while(|(a, b)| a == b).count();
            if let (Some(from), Some(to)) = (module.get(..=shared), path.get(..=shared)) {
                edges.extend(all.contains_key(to).then(|| (from.to_vec(), to.to_vec())));
            }
        }
    }
    edges
}

/// The imports that are left once all that lead to no circle are taken away.
fn circles(mut edges: BTreeSet<(Module, Module)>) -> BTreeSet<(Module, Module)> {
    loop {
        let (before, importers) =
            (edges.len(), BTreeSet::from_iter(edges.iter().map(|edge| edge.0.clone())));
        edges.retain(|(_, to)| importers.contains(to));
        if edges.len() == before {
            return edges;
        }
    }
}

fn crate_sources() -> BTreeMap<Module, String> {
    let mut all = BTreeMap::new();
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut all);
    all
}

#[test]
fn no_folders_and_no_siblings_in_the_four_large_ones_import_each_other_in_a_circle() {
    let mut edges = edges(&crate_sources());
    edges.retain(|(from, _)| {
        from.len() == 1 || ["protocol", "dataplane", "daemon", "forward"].contains(&&*from[0])
    });
    assert!(edges.len() > 100, "only {} imports were read", edges.len());
    assert_eq!(circles(edges), BTreeSet::new());
}

#[test]
fn a_circle_through_a_nested_import_is_found() {
    let file =
        |path: &str, text: &str| (path.split('/').map(String::from).collect(), text.to_owned());
    let files = [
        file("p/a", "use super::{Thing, b::{self, B}};"),
        file("p/b", ""),
        file("p/b/inner", "fn f() { crate::p::a::go() }"),
    ];
    assert_eq!(circles(edges(&files.into())).len(), 2);
}

#[test]
fn packets_know_no_engine_and_the_engine_no_kind_of_port() {
    let inside = edges(&crate_sources())
        .into_iter()
        .filter(|(from, _)| from.len() == 2 && from[0] == "dataplane");
    let inside: Vec<_> = inside.map(|(from, to)| format!("{} > {}", from[1], to[1])).collect();
    assert_eq!(inside, ["engine > packet", "port > engine", "port > packet"]);
}

#[test]
fn no_part_takes_a_sibling_from_its_parents_exports_and_only_the_router_extends_itself() {
    for (module, text) in crate_sources() {
        let is_router = module.starts_with(&["protocol".into(), "router".into()]);
        assert!(is_router || !text.contains("impl Router"), "{module:?}");
        if module.len() > 1 && ["protocol", "dataplane", "daemon", "forward"].contains(&&*module[0])
        {
            for path in
                named(&module, &text).iter().filter(|path| path.len() > 1 && path[0] == module[0])
            {
                assert!(path[1].starts_with(char::is_lowercase), "{module:?} takes {path:?}");
            }
        }
    }
}

#[test]
fn imports_point_down() {
    let crate_layers = "types wire config forward sys protocol diagnose dataplane";
    let protocol_layers = "share database mesh env addresses link damping routes context exits introduction domain forwarded traces hosts cores border flows tree mtrace view router";
    for (from, to) in edges(&crate_sources()) {
        let layers = match &from[..] {
            [_] => crate_layers,
            [folder, _] if folder == "protocol" => protocol_layers,
            _ => continue,
        };
        // Whatever is not listed lies above all that is.
        let height = |module: &Module| {
            layers.split(' ').position(|name| name == module.last().unwrap()).unwrap_or(usize::MAX)
        };
        assert!(height(&from) >= height(&to), "{from:?} imports {to:?}");
    }
}
