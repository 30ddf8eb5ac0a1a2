//! The two jobs at home: discovery across LANs, and IPTV. The recipes are the manual's own.

mod config;
mod groups;
mod iptv;
mod relay;

/// A page's YAML example with this number.
pub fn recipe(page: &str, number: usize) -> String {
    let text =
        std::fs::read_to_string(format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut examples = text.split("```").filter_map(|block| block.strip_prefix("yaml\n"));
    examples.nth(number).expect("the page has that many examples").to_owned()
}
