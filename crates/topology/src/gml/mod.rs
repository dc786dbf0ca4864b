//! Graphs in GML, as the Internet Topology Zoo, TopoHub, NetworkX, igraph, Gephi and yEd write them.
//!
//! Unknown keys are skipped.

mod syntax;

use std::path::Path;

use api::Problem;

use self::syntax::{Entry, Value};
use super::{
    Topology,
    builder::Builder,
    graph::{Edge, Graph, Node},
    quoted,
};

/// Tells whether `text` looks like GML. A line that opens a graph cannot occur in a TOML topology.
pub fn resembles(text: &str) -> bool {
    text.lines().any(|line| line.split(['[', ' ', '\t']).find(|w| !w.is_empty()) == Some("graph"))
}

pub fn parse(path: &Path, text: &str) -> Result<Topology, Problem> {
    let entries = syntax::parse(path, text)?;
    let file = List { path, line: 1, key: "file", entries: &entries };
    let graph = match file.lists("graph")?.as_slice() {
        [graph] => *graph,
        [] => return Err(Problem::new(path, None, "the file has no graph [ … ]")),
        [_, second, ..] => {
            return Err(second.problem(second.line, "a second graph").help("keep one to a file"));
        }
    };

    let mut plain = Graph::default();
    for node in graph.lists("node")? {
        plain.nodes.push(Node {
            line: node.line,
            id: node.id("id")?,
            longitude: node.number(&["lon", "longitude"])?,
            latitude: node.number(&["lat", "latitude"])?,
            label: node
                .scalar(&["label"])?
                .map(|(_, label)| html_escape::decode_html_entities(label).into_owned()),
        });
    }
    for edge in graph.lists("edge")? {
        let ends = [edge.id("source")?, edge.id("target")?];
        plain.edges.push(Edge { line: edge.line, ends, km: edge.number(&["dist"])? });
    }
    let mut builder = plain.add_to(Builder::new(path))?;
    if let Some((line, "1")) = graph.scalar(&["directed"])? {
        builder.note(line, "the graph is directed, but every link carries both ways");
    }
    builder.finish()
}

/// A graph, node or edge.
#[derive(Clone, Copy)]
struct List<'a> {
    path: &'a Path,
    line: usize,
    key: &'a str,
    entries: &'a [Entry<'a>],
}

impl<'a> List<'a> {
    fn named(&self, keys: &[&str]) -> impl Iterator<Item = &'a Entry<'a>> {
        self.entries
            .iter()
            .filter(|entry| keys.iter().any(|key| entry.key.eq_ignore_ascii_case(key)))
    }

    fn lists(&self, key: &str) -> Result<Vec<Self>, Problem> {
        let list = |entry: &'a Entry| match &entry.value {
            Value::List(entries) => Ok(Self { line: entry.line, key: entry.key, entries, ..*self }),
            Value::Scalar(_) => {
                Err(self.problem(entry.line, format!("{key} must be a list in [ ]")))
            }
        };
        self.named(&[key]).map(list).collect()
    }

    /// Returns the line and the value of the first entry under one of `keys`.
    fn scalar(&self, keys: &[&str]) -> Result<Option<(usize, &'a str)>, Problem> {
        let scalar = |entry: &'a Entry| match entry.value {
            Value::Scalar(value) => Ok((entry.line, value)),
            Value::List(_) => {
                Err(self.problem(entry.line, format!("{} cannot be a list", entry.key)))
            }
        };
        self.named(keys).next().map(scalar).transpose()
    }

    /// Returns a node's ID. Whole numbers are normalised, so that `1` and `1.0` name the same node.
    fn id(&self, key: &str) -> Result<String, Problem> {
        if let Some(second) = self.named(&[key]).nth(1) {
            return Err(self.problem(second.line, format!("a second {key} in one {}", self.key)));
        }
        let Some((_, id)) = self.scalar(&[key])? else {
            return Err(self.problem(self.line, format!("this {} has no {key}", self.key)));
        };
        let whole = id.trim().trim_end_matches(".0").parse::<i64>();
        Ok(whole.map_or_else(|_| id.into(), |number| number.to_string()))
    }

    /// Returns a number, or `None` if it is absent or marked as unknown.
    fn number(&self, keys: &[&str]) -> Result<Option<f64>, Problem> {
        let Some((line, text)) = self.scalar(keys)? else { return Ok(None) };
        match text.trim().parse::<f64>() {
            Ok(number) => Ok(Some(number).filter(|number| !number.is_nan())),
            Err(_) if matches!(text.trim(), "" | "None") => Ok(None),
            Err(_) => Err(self
                .problem(line, format!("{} {} is not a number", keys[0], quoted(text)))
                .help("write it as 1234.5, with no unit")),
        }
    }

    fn problem(&self, line: usize, message: impl Into<String>) -> Problem {
        Problem::new(self.path, Some(line), message.into())
    }
}
