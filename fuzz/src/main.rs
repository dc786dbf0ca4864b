//! libFuzzer's entry to every parser. `fuzz/run` builds and runs it.
//!
//! `$PEAR_FUZZ_KIND` chooses a group of parsers, and an input's first byte one of them.

#![no_main]

mod files;

use std::{env, fs, path::PathBuf, sync::LazyLock};

struct Parser {
    name: &'static str,
    /// Panics at a fault. True if the input was accepted.
    feed: fn(&[u8]) -> bool,
    /// Inputs to start from, all of which must be accepted.
    seeds: fn() -> Vec<Vec<u8>>,
}

static PARSERS: LazyLock<&[Parser]> =
    LazyLock::new(|| match env::var("PEAR_FUZZ_KIND").unwrap_or_default().as_str() {
        "routes" => &[files::ROUTE_FILE, files::CONFIGURATION],
        "topologies" => &[files::GML, files::TOML_TOPOLOGY],
        other => panic!("there is no kind {other:?}; fuzz/run lists them"),
    });

/// A seed that its parser has come to refuse would leave most of that parser unvisited.
fn sow() {
    let corpus = PathBuf::from(env::var_os("PEAR_FUZZ_CORPUS").expect("fuzz/run names the corpus"));
    fs::create_dir_all(&corpus).unwrap();
    for (choice, Parser { name, feed, seeds }) in (0u8..).zip(*PARSERS) {
        for (number, seed) in seeds().into_iter().enumerate() {
            assert!(feed(&seed), "seed {number} of {name} is refused");
            fs::write(corpus.join(format!("{name}-{number}")), [vec![choice], seed].concat())
                .unwrap();
        }
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |input: &[u8]| {
    if let Some((&choice, input)) = input.split_first() {
        (PARSERS[usize::from(choice) % PARSERS.len()].feed)(input);
    }
});
