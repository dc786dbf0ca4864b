//! Reading topologies and planning their addresses and routes. None of this needs root.

use std::{collections::HashSet, fs, path::Path, process::Command};

use topology::{MAX_FILE_BYTES, MAX_HOSTS, MAX_LINKS, MAX_ROUTERS, Position, Topology, plan::Plan};

const SQUARE: &str = include_str!("../../lab/tests/topologies/square.toml");
const TRIANGLE: &str = include_str!("../../lab/tests/topologies/triangle.gml");

fn parse(name: &str, text: &str) -> Topology {
    Topology::parse(Path::new(name), text).unwrap()
}

#[track_caller]
fn refused(name: &str, text: &str, saying: &str) {
    let problem = Topology::parse(Path::new(name), text).unwrap_err().to_string();
    assert!(problem.contains(saying), "{problem}");
}

fn links(topology: &Topology) -> Vec<String> {
    let name = |router: usize| topology.routers[router].name.as_str();
    topology.links.iter().map(|link| link.ends.map(name).join("-")).collect()
}

fn graph(nodes: usize, edges: impl IntoIterator<Item = (usize, usize)>) -> String {
    let nodes: String = (0..nodes).map(|id| format!("node [ id {id} ]\n")).collect();
    let edge = |(a, b)| format!("edge [ source {a} target {b} ]\n");
    format!("graph [\n{nodes}{}]", edges.into_iter().map(edge).collect::<String>())
}

#[test]
fn paper_is_the_network_of_the_worked_example() {
    let paper = Topology::load(Path::new("paper")).unwrap();
    assert_eq!(links(&paper), ["p-i", "q-i", "i-n", "n-y"]);
    let hosts =
        paper.routers.iter().map(|at| (&*at.name, at.clients.concat(), at.servers.concat()));
    let hosts: Vec<_> =
        hosts.map(|(at, clients, servers)| format!("{at}:{clients}:{servers}")).collect();
    assert_eq!(hosts, ["p:h:", "q:g:", "i::", "n::", "y::d"]);
}

#[test]
fn a_gml_node_becomes_a_router_with_a_client_and_a_server() {
    let triangle = parse("t.gml", TRIANGLE);
    assert_eq!(links(&triangle), ["r0-r1", "r1-r7", "r7-r0"]);
    let [zurich, liege, last] = &triangle.routers[..] else { panic!("{triangle:?}") };
    assert_eq!((&last.clients, &last.servers), (&vec!["c7".into()], &vec!["s7".into()]));
    let labels = [zurich, liege, last].map(|router| router.label.as_deref().unwrap());
    assert_eq!(labels, ["Zürich", "Liège & Namur", "<b>None</b>"]);
    assert_eq!(liege.position, Some(Position { longitude: 5.57, latitude: 50.63 }));
    assert_eq!(last.position, None);
    let km: Vec<_> = triangle.links.iter().map(|link| link.km).collect();
    assert_eq!(km, [Some(422.5), None, Some(1250.0)]);
    assert!(triangle.notes.is_empty());
}

#[test]
fn a_file_without_an_extension_is_read_as_it_looks() {
    assert_eq!(parse("t", TRIANGLE), parse("t.gml", TRIANGLE));
    assert_eq!(parse("t", SQUARE), parse("t.toml", SQUARE));
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [("T.GML", TRIANGLE), ("t.toml", SQUARE)] {
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let path = folder.path().join(name);
        fs::write(&path, saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            .unwrap();
        assert_eq!(Topology::load(&path).unwrap(), parse(name, text));
    }
}

#[test]
fn what_is_merged_or_left_out_is_noted() {
    let topology = parse(
        "t.gml",
        r#"Creator "yFiles" graph [ directed 1 # a comment ]
           node [ id "1" graphics [ x 1.0 ] lon 5000 lat 1 ] node [ id 2.0 ] node [ id 9 ]
           edge [ source 1 target 2 dist 30 ]
           edge [ source 2 target 1 dist 20 ]
           edge [ source 2 target 2 ] ]"#,
    );
    assert_eq!(links(&topology), ["r1-r2"]);
    assert_eq!(topology.links[0].km, Some(20.0));
    assert_eq!(
        topology.notes,
        [
            "line 2: left out the position of r1: it is not in degrees",
            "line 4: merged the link r2–r1 with an earlier one",
            "line 5: left out the link from r2 to itself",
            "line 1: the graph is directed, but every link carries both ways",
            "the network is not connected: no path joins r1 and r9",
        ]
    );
}

#[test]
fn bad_gml_is_refused_with_its_cause_and_line() {
    for (text, saying) in [
        ("", "t.gml: the file has no graph"),
        ("graph [ ]", "t.gml: the topology has no router"),
        ("<?xml version=\"1.0\"?>", "t.gml:1: this is XML or HTML"),
        ("graph [\nnode [ id 1 ]\nnode [\nid 2", "t.gml:3: this [ is never closed"),
        ("graph [ node [ id 1 ] ]\n]", "t.gml:2: this ] closes nothing"),
        ("graph [\nnode [ label \"a\" ] ]", "t.gml:2: this node has no id"),
        ("graph [ node [ id 1 ]\nnode [ id 1 ] ]", "t.gml:2: r1 is already a node, on line 1"),
        ("graph [ node [ id \"a;b\" ] ]", "t.gml:1: \"ra;b\" cannot name a node"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", ":2: the link ends at \"r2\""),
        ("graph [ node [ id 1\nlon 4,89\n] ]", "t.gml:2: lon \"4,89\" is not a number"),
        ("graph [ node [ id 1\nlabel New York ] ]", ":2: \"New\" is neither a number nor"),
        ("graph [ node [ id 1\nlabel \"a \"b\" c\" ] ]", ":2: this text holds a quotation mark"),
        ("graph [ node [ id 1 ] ]\ngraph [ ]", "t.gml:2: a second graph"),
        (&"a [ ".repeat(100_000), "t.gml:1: lists nest more than 32 deep"),
    ] {
        refused("t.gml", text, saying);
    }
}

#[test]
fn bad_toml_is_refused_with_its_cause_and_line() {
    for (more, saying) in [
        ("client = ['h']", "t.toml:3: unknown field `client`"),
        ("clients = ['a']", "t.toml:3: a is already a node, on line 2"),
        ("servers = ['../d']", "t.toml:3: \"../d\" cannot name a node"),
        ("servers = ['thirteen-long']", "t.toml:3: \"thirteen-long\" cannot name a node"),
        ("servers = [\"\\u001b[2J\"]", "t.toml:3: \"\\u{1b}[2J\" cannot name a node"),
        ("workers =\u{a0}2", "the line reads \"workers =\\u{a0}2\""),
        ("workers = 0", "router a has 0 workers"),
        ("as = 0", "t.toml:2: router a is in AS 0, which is reserved"),
        ("as = 4294967296", "t.toml:3: invalid value"),
        ("stub = true", "t.toml:2: a cannot be a stub"),
        ("[[router]]\nname = 'b'\nas = 1\n[[router]]\nname = 'c'", ":7: no path within AS 65000"),
        ("[outside]\nnat = 'a'\ngateways = ['a']", "t.toml:4: a is already a node"),
        ("[outside]\nnat = 'n'\ngateways = []", "t.toml:5: the outside has 0 gateways"),
        ("[outside]\nnat = 'n'\ngateways = ['n']", "t.toml:5: the gateway \"n\" is not a router"),
        ("[outside]\nnat = 'n'\ngateways = ['a', 'a']", ":5: the gateway \"a\" is listed twice"),
        ("latitude = 1", "a position needs a longitude and a latitude"),
        ("[[link]]\nbetween = ['a']", "t.toml:4: a link is between exactly two routers"),
        ("[[link]]\nbetween = ['a', 'b']", "t.toml:4: the link ends at \"b\""),
        ("[[link]]\nbetween = ['a', 'a']\nkm = -1", "cannot be -1 km long"),
    ] {
        refused("t.toml", &format!("[[router]]\nname = 'a'\n{more}"), saying);
    }
}

#[test]
fn a_file_cut_off_anywhere_is_never_a_smaller_graph() {
    let whole = TRIANGLE.trim_end();
    for (end, _) in whole.char_indices() {
        assert!(Topology::parse(Path::new("t.gml"), &whole[..end]).is_err(), "{end}");
    }
}

#[test]
fn each_limit_is_reached_but_not_passed() {
    assert_eq!(parse("t.gml", &graph(MAX_ROUTERS, [])).routers.len(), MAX_ROUTERS);
    refused("t.gml", &graph(MAX_ROUTERS + 1, []), "more than 1024 routers");

    let mesh = |links| graph(100, (0..100).flat_map(|a| (0..a).map(move |b| (a, b))).take(links));
    assert_eq!(parse("t.gml", &mesh(MAX_LINKS)).links.len(), MAX_LINKS);
    refused("t.gml", &mesh(MAX_LINKS + 1), "more than 4096 links");

    let crowd = |hosts: usize| {
        let names: Vec<String> = (0..hosts).map(|host| format!("h{host}")).collect();
        format!("[[router]]\nname = 'a'\nclients = {names:?}")
    };
    assert_eq!(parse("t.toml", &crowd(MAX_HOSTS)).routers[0].clients.len(), MAX_HOSTS);
    refused("t.toml", &crowd(MAX_HOSTS + 1), "more than 4096 hosts");

    let huge = tempfile::NamedTempFile::new().unwrap();
    huge.as_file().set_len(MAX_FILE_BYTES + 1).unwrap();
    assert!(Topology::load(huge.path()).unwrap_err().to_string().contains("larger than the limit"));
}

#[test]
fn routes_take_every_shortest_path() {
    let plan = Plan::new(&parse("t.toml", SQUARE)).unwrap();
    let routes = |name| {
        let routes = plan.node(name).unwrap().router().unwrap().routes.iter();
        let via =
            |hops: &[usize]| hops.iter().map(|&hop| &*plan.nodes[hop].name).collect::<String>();
        routes
            .map(|to| format!("{} {} {}", to.prefix, via(&to.via), to.distance))
            .collect::<Vec<_>>()
    };
    assert_eq!(routes("a"), ["198.18.0.16/28 bc 3", "198.18.0.32/28 bc 3"]);
    assert_eq!(routes("b"), ["198.18.0.0/28 a 2", "198.18.0.16/28 z 2", "198.18.0.32/28 z 2"]);
}

#[test]
fn in_the_largest_plan_no_address_or_mac_is_used_twice_but_for_clients_gateways() {
    let tree = graph(MAX_ROUTERS, (1..MAX_ROUTERS).map(|node| (node, node / 2)));
    let plan = Plan::new(&parse("t.gml", &tree)).unwrap();
    let (mut addresses, mut macs) = (HashSet::new(), HashSet::new());
    for node in &plan.nodes {
        assert!(node.router().is_none() || addresses.insert(node.address));
        for interface in &node.interfaces {
            assert!(macs.insert(interface.mac));
            let is_gateway = interface.name.starts_with("to-c");
            assert!(is_gateway || addresses.insert(interface.address.addr()), "{interface:?}");
        }
    }
}

#[test]
fn a_plan_that_no_router_could_follow_is_refused() {
    let plan = |text: String| Plan::new(&parse("t.gml", &text)).map_err(|error| error.to_string());
    let star = |leaves| graph(leaves + 1, (1..=leaves).map(|leaf| (0, leaf)));
    assert!(plan(star(61)).is_ok());
    assert!(plan(star(62)).unwrap_err().contains("r0 has 64 links and hosts"));

    let routers: String = (0..=64).map(|id| format!("[[router]]\nname = 'r{id}'\n")).collect();
    let twins =
        parse("t.toml", &format!("{routers}[outside]\nnat = 'n'\ngateways = ['r0', 'r64']"));
    assert!(Plan::new(&twins).unwrap_err().to_string().contains("would share the interval"));

    let line = |links| graph(links + 1, (0..links).map(|node| (node, node + 1)));
    assert!(plan(line(254)).is_ok());
    assert!(plan(line(255)).unwrap_err().contains("r0 and r255 are 255 links apart"));
}

#[test]
fn one_graph_reads_alike_in_the_formats_of_the_public_collections() {
    let gml = "graph [ node [ id 0 label \"Frankfurt.am.Main\" lon 8.7 lat 50.1 ] node [ id 1 label \"Ulm\" ]
        node [ id 2 label \"Kiel\" ] edge [ source 0 target 1 ] edge [ source 1 target 2 ] ]";
    for extension in ["graphml", "json", "txt", "xml"] {
        let path = format!("{}/tests/formats/line.{extension}", env!("CARGO_MANIFEST_DIR"));
        assert_eq!(Topology::load(path.as_ref()).unwrap(), parse("line.gml", gml), "{extension}");
    }
    refused("t", "<graphml>\n<node/></graphml>", "t:2: this node has no id");
    refused(
        "t",
        &["<a>", "</a>"].map(|tag| tag.repeat(100_000)).concat(),
        "nested more than 64 deep",
    );
    refused("t", "<gexf/>", "this XML is \"gexf\"");
    refused("t", "{\"nodes\": []}", "not node-link JSON: missing field `links`");
    refused("t", "graph G { a -- b }", "Graphviz's DOT");
}

#[test]
fn a_format_that_is_not_read_is_named_with_a_conversion_that_works() {
    for (name, text) in [
        ("a list of edges", "# from to weight\nRome,+Italy Oslo 2.5\nOslo Bern 1\n"),
        ("in CSV", "a,b\r\nb,c\r\n"),
        ("CAIDA", "# source:topology|BGP\n1|11|-1\n11|7|0\n"),
        ("Rocketfuel", "5 @Rome + (1) -> <6> {-9} =a r0\n6 @Oslo bb (2) -> <7> =b r0\n"),
        (
            "REPETITA",
            "NODES 3\nlabel x y\n\nEDGES 2\nlabel src dest weight bw delay\ne0 0 1 1 9 9\ne1 1 2 1 9 9\n",
        ),
    ] {
        let problem = Topology::parse(Path::new("FILE"), text).unwrap_err().to_string();
        let (said, conversion) = problem.split_once("convert it to GML: ").expect(&problem);
        assert!(said.contains(name), "{problem}");
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("FILE"), text).unwrap();
        let gml = Command::new("sh")
            .args(["-c", conversion])
            .current_dir(&folder)
            .output()
            .unwrap()
            .stdout;
        assert_eq!(links(&parse("t", str::from_utf8(&gml).unwrap())), ["r0-r1", "r1-r2"], "{name}");
    }
}
