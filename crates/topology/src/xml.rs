//! Graphs in XML: GraphML, as the Internet Topology Zoo has it, and SNDlib's own.

use std::path::Path;

use api::Problem;
use roxmltree::{Document, Node as Element};

use super::{
    graph::{Edge, Graph, Node},
    quoted,
};

/// A node is searched to its end, so depth costs time. No graph has more than about ten levels.
const DEEPEST: usize = 64;
/// Of the attributes that GraphML may declare, these are read.
const ATTRIBUTES: [&str; 7] = ["label", "name", "longitude", "lon", "latitude", "lat", "dist"];

struct Reader<'a> {
    path: &'a Path,
    /// The offset of each line's end.
    breaks: Vec<usize>,
    /// GraphML's declarations: the ID and the name of each attribute.
    keys: Vec<(&'a str, &'a str)>,
}

pub fn parse(path: &Path, text: &str) -> Result<Graph, Problem> {
    let document = Document::parse(text).map_err(|error| {
        Problem::new(path, Some(error.pos().row as usize), format!("this is not XML: {error}"))
    })?;
    let root = document.root_element();
    if root.descendants().any(|it| it.ancestors().nth(DEEPEST + 1).is_some()) {
        return Err(Problem::new(
            path,
            None,
            format!("its elements are nested more than {DEEPEST} deep"),
        ));
    }
    let all = |name| root.descendants().filter(move |it| it.has_tag_name(name));
    let is_known = |name: &&str| ATTRIBUTES.iter().any(|it| it.eq_ignore_ascii_case(name));
    let keys = all("key")
        .filter_map(|key| key.attribute("id").zip(key.attribute("attr.name").filter(is_known)));
    let breaks = text.match_indices('\n').map(|(at, _)| at).collect();
    let reader = Reader { path, breaks, keys: keys.take(4 * ATTRIBUTES.len()).collect() };
    let links = match root.tag_name().name() {
        "graphml" => "edge",
        "network" => "link",
        other => {
            let help = "convert it to GML or GraphML, as Gephi and NetworkX can";
            return Err(reader
                .problem(root, format!("this XML is {}, not GraphML or SNDlib's", quoted(other)))
                .help(help));
        }
    };
    Ok(Graph {
        nodes: all("node").map(|it| reader.node(it)).collect::<Result<_, _>>()?,
        edges: all(links).map(|it| reader.edge(it)).collect::<Result<_, _>>()?,
    })
}

impl<'a> Reader<'a> {
    fn node(&self, node: Element<'a, 'a>) -> Result<Node, Problem> {
        Ok(Node {
            line: self.line(node),
            id: self.required(node, "id")?,
            label: self.value(node, &["label", "name"]).map(String::from),
            longitude: self.number(node, &["longitude", "lon", "x"])?,
            latitude: self.number(node, &["latitude", "lat", "y"])?,
        })
    }

    fn edge(&self, edge: Element<'a, 'a>) -> Result<Edge, Problem> {
        let ends = [self.required(edge, "source")?, self.required(edge, "target")?];
        Ok(Edge { line: self.line(edge), ends, km: self.number(edge, &["dist"])? })
    }

    /// Finds a value by any of its names. It may be an attribute, an element within, or GraphML's data.
    fn value(&self, element: Element<'a, 'a>, names: &[&str]) -> Option<&'a str> {
        let is_it = |inner: &Element| {
            let key = self.keys.iter().find(|(id, _)| inner.attribute("key") == Some(id));
            let name = key.map_or(inner.tag_name().name(), |(_, name)| name);
            names.iter().any(|it| it.eq_ignore_ascii_case(name))
        };
        let attribute = names.iter().find_map(|&name| element.attribute(name));
        attribute.or_else(|| element.descendants().find(is_it)?.text()).map(str::trim)
    }

    fn required(&self, element: Element<'a, 'a>, name: &str) -> Result<String, Problem> {
        let missing =
            || self.problem(element, format!("this {} has no {name}", element.tag_name().name()));
        self.value(element, &[name]).map(String::from).ok_or_else(missing)
    }

    fn number(&self, element: Element<'a, 'a>, names: &[&str]) -> Result<Option<f64>, Problem> {
        let Some(text) = self.value(element, names).filter(|it| !matches!(*it, "" | "None")) else {
            return Ok(None);
        };
        let number = text.parse().map_err(|_| {
            self.problem(element, format!("{} {} is not a number", names[0], quoted(text)))
        })?;
        Ok(Some(number).filter(|it: &f64| !it.is_nan()))
    }

    fn line(&self, element: Element) -> usize {
        1 + self.breaks.partition_point(|&at| at < element.range().start)
    }

    fn problem(&self, element: Element, message: String) -> Problem {
        Problem::new(self.path, Some(self.line(element)), message)
    }
}
