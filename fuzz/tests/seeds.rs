/// A seed that its parser has come to refuse would leave most of that parser unvisited.
#[test]
fn every_parser_accepts_its_seeds() {
    for (_, parsers) in pear_fuzz::KINDS {
        for (name, seed) in pear_fuzz::seeds(parsers) {
            assert!(pear_fuzz::feed(parsers, &seed), "{name} is refused");
        }
    }
}
