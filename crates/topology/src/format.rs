//! Tells the format of a topology's file.

use std::path::Path;

use super::gml;

pub enum Format {
    Toml,
    Gml,
    Xml,
    NodeLink,
    Sndlib,
    /// We do not read it. These are its name and the way to convert it.
    Other(&'static str, String),
}

impl Format {
    /// Our two formats go by the file's extension, and all others by the text.
    pub fn of(path: &Path, text: &str) -> Self {
        let name = path.to_string_lossy().to_lowercase();
        let name = [".gz", ".bz2", ".xz"].iter().fold(&*name, |name, it| name.trim_end_matches(it));
        let mut lines = text
            .lines()
            .map(str::trim)
            .filter(|it| !it.is_empty() && !it.starts_with(['#', '/', '%']));
        let first = lines.next().unwrap_or_default();
        let pairs = |name, to_pairs: &str| {
            let to_gml = r#"awk 'BEGIN {print "graph ["} {for (i = 1; i < 3; i++) if (!($i in n)) print "node [ id", n[$i] = k++, "]"; print "edge [ source", n[$1], "target", n[$2], "]"} END {print "]"}'"#;
            Self::Other(name, format!("convert it to GML: {to_pairs} | {to_gml}"))
        };
        match Vec::from_iter(first.split_whitespace().take(3))[..] {
            _ if name.ends_with(".toml") => Self::Toml,
            _ if name.ends_with(".gml") => Self::Gml,
            _ if first.starts_with('<') => Self::Xml,
            _ if first.starts_with('{') => Self::NodeLink,
            ["?SNDlib", ..] | ["META" | "NODES", "("] => Self::Sndlib,
            ["digraph" | "strict", ..] | ["graph", "{", ..] | ["graph", _, "{"] => {
                Self::Other("Graphviz's DOT", "convert it to GML: gv2gml FILE".into())
            }
            _ if gml::resembles(text) => Self::Gml,
            ["NODES", _] => {
                pairs("REPETITA's graph", "awk 'NF == 6 && $1 != \"label\" {print $2, $3}' FILE")
            }
            [_, place, _] if place.starts_with('@') => pairs(
                "Rocketfuel's map",
                "awk '{for (i = 2; i <= NF; i++) if ($i ~ /^<[0-9]+>$/) print $1, substr($i, 2) + 0}' FILE",
            ),
            _ if first.contains(['=', '[']) => Self::Toml,
            [first, ..] if first.contains('|') => {
                pairs("CAIDA's list of AS relationships", "grep -v '^#' FILE | tr '|' ' '")
            }
            [first] if first.contains(',') => {
                pairs("a list of edges in CSV", "tr -d '\\r' <FILE | tr , ' '")
            }
            [_, _, ..] if lines.next().is_some_and(|it| !it.contains(['=', '['])) => {
                pairs("a list of edges", "grep '^[^#%]' FILE")
            }
            _ => Self::Toml,
        }
    }
}
