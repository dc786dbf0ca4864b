//! Networks in SNDlib's native format. Only the sections of nodes and links are read.

use std::path::Path;

use api::Problem;

use super::{
    graph::{Edge, Graph, Node},
    quoted,
};

pub fn parse(path: &Path, text: &str) -> Result<Graph, Problem> {
    let (mut graph, mut section) = (Graph::default(), "");
    for (line, text) in (1..).zip(text.lines()) {
        let text = text.split('#').next().unwrap_or_default().trim();
        let unreadable = || {
            Problem::new(
                path,
                Some(line),
                format!("SNDlib's {section} cannot hold {}", quoted(text)),
            )
        };
        let words =
            text.split(|c: char| c.is_whitespace() || "()".contains(c)).filter(|it| !it.is_empty());
        match (section, &Vec::from_iter(words.take(4))[..]) {
            _ if text == ")" => section = "",
            ("", &[name]) if text.ends_with('(') => section = name,
            ("NODES", &[id, ref position @ ..]) => {
                let degrees = |at: usize| {
                    position.get(at).map(|it| it.parse()).transpose().map_err(|_| unreadable())
                };
                graph.nodes.push(Node {
                    line,
                    id: id.into(),
                    label: Some(id.into()),
                    longitude: degrees(0)?,
                    latitude: degrees(1)?,
                });
            }
            ("LINKS", &[_, a, b, ..]) => {
                graph.edges.push(Edge { line, ends: [a.into(), b.into()], km: None })
            }
            ("LINKS", [_, ..]) => return Err(unreadable()),
            _ => {}
        }
    }
    Ok(graph)
}
