//! Runs the program, and writes topologies for it.

use std::{
    fs,
    path::Path,
    process::{Command, Output},
};

pub const WILD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/wild.gml");

pub fn run(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_pear-sim")).args(arguments).output().unwrap()
}

#[track_caller]
pub fn text(arguments: &[&str]) -> String {
    let output = run(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn graph(nodes: usize, edges: impl IntoIterator<Item = (usize, usize)>) -> tempfile::TempPath {
    let nodes = (0..nodes).map(|id| format!("node [ id {id} ]\n"));
    let edges = edges.into_iter().map(|(a, b)| format!("edge [ source {a} target {b} ]\n"));
    file(&format!("graph [\n{}]", nodes.chain(edges).collect::<String>()))
}

pub fn file(text: &str) -> tempfile::TempPath {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    fs::write(&path, text).unwrap();
    path
}

pub fn name(path: &Path) -> &str {
    path.to_str().unwrap()
}
