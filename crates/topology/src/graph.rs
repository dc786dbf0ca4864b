//! A plain graph, as the public collections have them. Each node becomes a router with a client and a server.

use std::{collections::HashMap, path::Path};

use api::Problem;

use super::{
    DEFAULT_AS, MAX_NAME_LEN, Position, Router, Topology, builder::Builder, is_plain, quoted,
};

#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
}

/// The line is 1 in a format whose parser keeps none.
pub struct Node {
    pub line: usize,
    pub id: String,
    pub label: Option<String>,
    pub longitude: Option<f64>,
    pub latitude: Option<f64>,
}

pub struct Edge {
    pub line: usize,
    pub ends: [String; 2],
    pub km: Option<f64>,
}

impl Graph {
    /// If any ID is unfit for a name, the nodes are numbered from 0, and their IDs become labels.
    pub fn build_under_any_ids(mut self, path: &Path) -> Result<Topology, Problem> {
        if !self.nodes.iter().all(|node| is_plain(&node.id, MAX_NAME_LEN - 1)) {
            let mut numbers = HashMap::new();
            for (number, node) in self.nodes.iter_mut().enumerate() {
                let id = std::mem::replace(&mut node.id, number.to_string());
                node.label.get_or_insert(id.clone());
                if numbers.insert(id.clone(), number).is_some() {
                    return Err(Problem::new(
                        path,
                        Some(node.line),
                        format!("a second node {}", quoted(&id)),
                    ));
                }
            }
            for Edge { line, ends, .. } in &mut self.edges {
                for end in ends {
                    let unknown =
                        || format!("the link ends at {}, which is not a node", quoted(end));
                    *end = numbers
                        .get(end)
                        .ok_or_else(|| Problem::new(path, Some(*line), unknown()))?
                        .to_string();
                }
            }
        }
        self.add_to(Builder::new(path))?.finish()
    }

    /// Node N becomes router `rN` with client `cN` and server `sN`.
    pub fn add_to(self, mut builder: Builder) -> Result<Builder, Problem> {
        for Node { line, id, label, longitude, latitude } in self.nodes {
            let router = Router {
                name: builder.claim(line, format!("r{id}"))?,
                clients: vec![builder.claim(line, format!("c{id}"))?],
                servers: vec![builder.claim(line, format!("s{id}"))?],
                workers: 1,
                asn: DEFAULT_AS,
                stub: false,
                label,
                position: longitude
                    .zip(latitude)
                    .map(|(longitude, latitude)| Position { longitude, latitude }),
            };
            builder.add_router(line, router)?;
        }
        for Edge { line, ends, km } in self.edges {
            let [a, b] = ends.map(|id| format!("r{id}"));
            builder.add_link(line, [&a, &b], km)?;
        }
        Ok(builder)
    }
}
