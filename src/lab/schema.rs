//! The serde schema for the part of containerlab's file format that `cbtd lab` supports.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, anyhow};
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_yaml::Value;

use super::keys::{Removed, remove_unused};
use crate::types::printable;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a topology with `name` and `topology`")]
pub struct File {
    pub name: String,
    pub topology: Topology,
    #[serde(default, rename = "prefix")]
    _prefix: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "`nodes` and `links`")]
pub struct Topology {
    #[serde(default)]
    pub defaults: Node,
    #[serde(default)]
    pub kinds: BTreeMap<String, Option<Node>>,
    #[serde(default)]
    pub groups: BTreeMap<String, Option<Node>>,
    pub nodes: BTreeMap<String, Option<Node>>,
    #[serde(default)]
    pub links: Vec<Link>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case", expecting = "a node's settings")]
pub struct Node {
    pub kind: Option<String>,
    pub image: Option<String>,
    pub cmd: Option<String>,
    pub exec: Vec<String>,
    pub binds: Vec<String>,
    pub sysctls: BTreeMap<String, Value>,
    pub env: BTreeMap<String, Value>,
    pub network_mode: Option<String>,
    #[serde(rename = "image-pull-policy")]
    _image_pull_policy: IgnoredAny,
    pub group: Value,
    #[serde(rename = "labels")]
    _labels: IgnoredAny,
}

impl Node {
    /// Roughly the bytes that a copy takes.
    pub fn size(&self) -> usize {
        let texts = [&self.kind, &self.image, &self.cmd, &self.network_mode].into_iter().flatten();
        let texts = texts.chain(&self.exec).chain(&self.binds).map(String::as_str);
        let pairs = self.sysctls.iter().chain(&self.env);
        let pairs = pairs.flat_map(|(key, value)| [key, value.as_str().unwrap_or_default()]);
        texts
            .chain(pairs)
            .chain(self.group.as_str())
            .map(|text| text.len() + size_of::<String>())
            .sum()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a link with `endpoints`")]
pub struct Link {
    #[serde(default, rename = "type")]
    pub kind: Option<String>,
    #[serde(default)]
    pub endpoints: Vec<Endpoint>,
    pub mtu: Option<u32>,
    /// These three have the names and units of `containerlab tools netem set`.
    pub delay: Option<Value>,
    pub loss: Option<Value>,
    pub rate: Option<Value>,
    #[serde(default, rename = "labels")]
    _labels: IgnoredAny,
    #[serde(default, rename = "vars")]
    _vars: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fields {
    pub node: String,
    pub interface: String,
    pub mac: Option<String>,
}

/// Written as `node:interface`, or as a map of [`Fields`].
pub struct Endpoint(pub Fields);

impl<'de> Deserialize<'de> for Endpoint {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct EitherForm;

        impl<'de> Visitor<'de> for EitherForm {
            type Value = Fields;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("\"node:interface\", or a map with `node` and `interface`")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Fields, E> {
                let (node, interface) = text
                    .split_once(':')
                    .ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))?;
                Ok(Fields { node: node.to_owned(), interface: interface.to_owned(), mac: None })
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Fields, A::Error> {
                Fields::deserialize(MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_any(EitherForm).map(Self)
    }
}

/// Returns the file, and the unused keys that were removed from it.
pub fn parse(text: &str) -> Result<(File, Removed)> {
    crate::config::text::check_size(text).map_err(anyhow::Error::msg)?;
    let mut removed = Removed::default();
    let mut parse = || {
        // Only a `Value` rejects repeated keys and resolves `<<`, but only text has line numbers.
        let written: Value = serde_yaml::from_str(text)?;
        let mut merged = written.clone();
        merged.apply_merge()?;
        removed = remove_unused(&mut merged, text);
        if merged == written { serde_yaml::from_str(text) } else { serde_yaml::from_value(merged) }
    };
    match parse() {
        Ok(file) => Ok((file, removed)),
        Err(error) => {
            removed.refused.push(printable(&error.to_string()));
            Err(combine_errors(removed.refused))
        }
    }
}

/// Joins error messages into one error.
pub fn combine_errors(errors: Vec<String>) -> anyhow::Error {
    match &errors[..] {
        [only] => anyhow!("{only}"),
        several => anyhow!("{} problems:\n  {}", several.len(), several.join("\n  ")),
    }
}
