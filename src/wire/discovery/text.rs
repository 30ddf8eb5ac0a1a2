//! Reads SSDP (UPnP Device Architecture §1) and WS-Discovery.

use std::net::IpAddr;

use httparse::{EMPTY_HEADER, Header, Request, Response};
use roxmltree::{Document, ParsingOptions};

use super::Services;
use crate::types::is_self_made;

/// The search target that every SSDP device answers.
pub(super) const EVERY_TYPE: &str = "ssdp:all";
const MAX_HEADERS: usize = 64;
/// This also bounds how deep the XML parser recurses.
const MAX_NODES: u32 = 512;

#[derive(Clone)]
pub(super) struct TextMessage {
    pub asks: bool,
    /// As a rule, one.
    types: Vec<String>,
    is_goodbye: bool,
    /// Whether the device can be reached only at link-local addresses.
    pub is_link_local: bool,
}

/// Whether there are URLs, and each has a link-local address for its host.
fn are_link_local<'a>(urls: impl Iterator<Item = &'a str>) -> bool {
    let is_link_local = |url: &str| {
        let rest = url.split_once("//")?.1;
        let host = match rest.strip_prefix('[') {
            Some(rest) => rest.split([']', '%']).next(),
            None => rest.split([':', '/']).next(),
        };
        host?.parse::<IpAddr>().ok().map(is_self_made)
    };
    urls.map(|url| is_link_local(url) == Some(true)).min() == Some(true)
}

fn values<'a>(headers: &'a [Header], names: &'a [&str]) -> impl Iterator<Item = &'a str> {
    let named = headers
        .iter()
        .filter(|header| names.iter().any(|name| header.name.eq_ignore_ascii_case(name)));
    named.map(|header| str::from_utf8(header.value).unwrap_or_default().trim_matches([' ', '"']))
}

impl TextMessage {
    pub fn of_ssdp(payload: &[u8]) -> Option<Self> {
        // Many devices leave the last empty line out.
        let (bytes, mut headers) = ([payload, b"\r\n\r\n"].concat(), [EMPTY_HEADER; MAX_HEADERS]);
        let asks = if bytes.starts_with(b"HTTP/") {
            Response::new(&mut headers).parse(&bytes).ok().filter(httparse::Status::is_complete)?;
            false
        } else {
            let mut request = Request::new(&mut headers);
            request.parse(&bytes).ok().filter(httparse::Status::is_complete)?;
            request.method.filter(|method| ["M-SEARCH", "NOTIFY"].contains(method))? == "M-SEARCH"
        };
        Some(Self {
            asks,
            types: values(&headers, &["NT", "ST"]).map(str::to_owned).collect(),
            is_goodbye: values(&headers, &["NTS"]).any(|value| value == "ssdp:byebye"),
            is_link_local: are_link_local(values(&headers, &["LOCATION"])),
        })
    }

    pub fn of_wsd(payload: &[u8]) -> Option<Self> {
        let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
        let document = Document::parse_with_options(str::from_utf8(payload).ok()?, options).ok()?;
        let texts = |name: &'static str| {
            let elements =
                document.descendants().filter(move |node| node.tag_name().name() == name);
            elements.filter_map(|node| node.text())
        };
        let action = texts("Action").next()?.trim().rsplit('/').next()?;
        let asks = match action {
            "Probe" | "Resolve" => true,
            "Hello" | "Bye" | "ProbeMatches" | "ResolveMatches" => false,
            _ => return None,
        };
        let is_link_local = are_link_local(texts("XAddrs").flat_map(str::split_whitespace));
        Some(Self { asks, types: vec!["wsd".into()], is_goodbye: action == "Bye", is_link_local })
    }

    /// The answers to a search for every type are filtered in their turn.
    pub fn is_listed(&self, services: &Services) -> bool {
        let has_ssdp = || services.0.iter().any(|kind| kind.contains(':'));
        let is_listed =
            |kind: &String| services.has(kind) || self.asks && kind == EVERY_TYPE && has_ssdp();
        !self.types.is_empty() && self.types.iter().all(is_listed)
    }

    /// A device's own id is no type.
    pub fn announced(&self) -> Vec<(String, bool)> {
        let types = self.types.iter().filter(|kind| !kind.starts_with("uuid:"));
        types.map(|kind| (kind.clone(), self.is_goodbye)).collect()
    }
}
