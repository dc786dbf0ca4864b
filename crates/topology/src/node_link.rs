//! Graphs in the node-link JSON of NetworkX, as TopoHub has them.

use std::path::Path;

use api::Problem;
use serde::Deserialize;
use serde_json::Number;

use super::graph::{Edge, Graph, Node};

#[derive(Deserialize)]
struct File {
    nodes: Vec<NodeEntry>,
    #[serde(alias = "edges")]
    links: Vec<LinkEntry>,
}

#[derive(Deserialize)]
struct NodeEntry {
    id: Id,
    name: Option<Id>,
    label: Option<Id>,
    /// The longitude comes first.
    pos: Option<[f64; 2]>,
}

#[derive(Deserialize)]
struct LinkEntry {
    source: Id,
    target: Id,
    dist: Option<f64>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number or a string")]
enum Id {
    Number(Number),
    Text(String),
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        match id {
            Id::Number(number) => number.to_string(),
            Id::Text(text) => text,
        }
    }
}

pub fn parse(path: &Path, text: &str) -> Result<Graph, Problem> {
    let file: File = serde_json::from_str(text).map_err(|error| {
        Problem::new(path, Some(error.line()), format!("this is not node-link JSON: {error}"))
            .help("NetworkX writes it with node_link_data")
    })?;
    let node = |NodeEntry { id, name, label, pos }| Node {
        line: 1,
        id: id.into(),
        label: name.or(label).map(String::from),
        longitude: pos.map(|it| it[0]),
        latitude: pos.map(|it| it[1]),
    };
    let edge = |LinkEntry { source, target, dist }| Edge {
        line: 1,
        ends: [source.into(), target.into()],
        km: dist,
    };
    Ok(Graph {
        nodes: file.nodes.into_iter().map(node).collect(),
        edges: file.links.into_iter().map(edge).collect(),
    })
}
