//! The part of containerlab's file format that we support, as it is written. Any other key is
//! refused by name.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, anyhow};
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_yaml::Value;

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
    #[serde(rename = "group")]
    _group: IgnoredAny,
    #[serde(rename = "labels")]
    _labels: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a link with `endpoints`")]
pub struct Link {
    #[serde(default, rename = "type")]
    _kind: Option<LinkType>,
    pub endpoints: Vec<Endpoint>,
    pub mtu: Option<u32>,
    #[serde(default, rename = "labels")]
    _labels: IgnoredAny,
    #[serde(default, rename = "vars")]
    _vars: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum LinkType {
    Veth,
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

pub fn parse(text: &str) -> Result<File> {
    crate::config::text::check_size(text).map_err(anyhow::Error::msg)?;
    let parse = || {
        // Only a `Value` rejects repeated keys and resolves `<<`, but only text has line numbers.
        let written: Value = serde_yaml::from_str(text)?;
        let mut merged = written.clone();
        merged.apply_merge()?;
        if merged == written { serde_yaml::from_str(text) } else { serde_yaml::from_value(merged) }
    };
    parse().map_err(|error| {
        let message = printable(&error.to_string())
            .replace("unknown field", "cbtd lab does not support the key")
            .replace("unknown variant", "cbtd lab does not support");
        let place = error.location().map(|at| format!(" (line {})", at.line()));
        match crate::config::suggest(message.clone()) {
            question if question != message => anyhow!(question + &place.unwrap_or_default()),
            _ => anyhow!(message),
        }
    })
}
