//! The measurements of a topology.

use std::fs;

use serde_json::{Value, json};
use testdata::Backbone;

use crate::support::{WILD, file, graph, name, run, text};

#[track_caller]
fn results(arguments: &[&str]) -> Value {
    serde_json::from_str(&text(&[arguments, &["--json"]].concat())).unwrap()
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

fn count(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// That PEAR loops only where a distance fell is the judge's to say, in `faults`.
#[track_caller]
fn assert_ip_loops_and_pear_keeps_its_promises(results: &Value) {
    for total in each(&results["routing"]) {
        let (ip, pear) = (&total["schemes"]["ip"], &total["schemes"]["pear"]);
        assert_eq!(ip["sent"], pear["sent"]);
        assert!(count(&ip["looped"]) > 10 * count(&pear["looped"]), "{total}");
        assert!(count(&ip["crossings"]) > count(&pear["crossings"]), "{total}");
        assert!(count(&pear["answered"]) > 0 && count(&pear["flows"]) > 0, "{total}");
        assert_eq!(pear["aliases_changed"], 0);
        let silent = &total["silent_clients"];
        assert_eq!(silent["clients"], pear["flows"]);
        assert!((1..=2000).contains(&count(&silent["most_ms"])), "{total}");
    }
    assert_eq!(results["schemes"]["pear"]["misdelivered"], 0);
    assert_eq!(results["faults"], json!({}));
}

#[test]
fn on_a_ring_ip_loops_and_tfr_costs_what_pear_fails_to_deliver() {
    // With an odd number of routers no two paths cost the same, so twins go the same way.
    let ring = graph(7, (0..7).map(|node| (node, (node + 1) % 7)));
    for family in [&[][..], &["--ipv6"]] {
        let results = results(&[&[name(&ring), "--routing", "link-state"], family].concat());
        assert_ip_loops_and_pear_keeps_its_promises(&results);
        assert_eq!(each(&results["failures"]).count(), 7 + 7);
        let (ip, pear) = (&results["schemes"]["ip"], &results["schemes"]["pear"]);
        let cost = count(&pear["tfr_dropped_deliverable"]);
        assert!(cost > 0 && cost < count(&pear["tfr_dropped"]));
        assert_eq!(count(&ip["delivered"]), count(&pear["delivered"]) + cost);
    }
}

#[test]
fn on_backbones_ip_loops_and_pear_misdelivers_nothing() {
    for map in Backbone::ALL.iter().map(Backbone::map) {
        let results = results(&[map.path(), "--flows", "5", "--hosts", "5"]);
        // Each link and each router fails once, under each routing protocol.
        let scenarios = each(&results["routing"]).count() * (map.links.len() + map.routers);
        assert_eq!(each(&results["failures"]).count(), scenarios);
        assert_ip_loops_and_pear_keeps_its_promises(&results);
    }
}

#[test]
fn a_seed_gives_the_same_result_and_another_gives_another() {
    let [first, again, other] = ["7", "7", "8"].map(|seed| results(&["ring", "--seed", seed]));
    assert_eq!(first, again);
    assert_ne!(first["schemes"], other["schemes"]);
}

#[test]
fn a_relay_holds_an_entry_for_each_path_however_many_hosts_and_connections_there_are() {
    let state = &results(&["paper", "--hosts", "10"])["state"];
    let most =
        |table: &str| each(state).map(|load| count(&load[table]["most"])).collect::<Vec<_>>();
    assert_eq!(most("hrt"), [2; 6]);
    assert_eq!(most("drt"), [2, 4, 10, 20, 20, 20]);
    assert_eq!(most("bindings"), [1, 2, 5, 10, 10, 10]);
    assert_eq!(most("nat_relay"), [2, 4, 10, 20, 40, 80]);

    // In a square, one path comes from each router beside, and two from the one across.
    let square = graph(4, [(0, 1), (1, 2), (2, 3), (3, 0)]);
    let results = results(&[name(&square), "--flows", "1"]);
    assert_eq!(each(&results["state"]).last().unwrap()["hrt"], json!({"mean": 4.0, "most": 4}));
}

#[test]
fn anonymity_counts_the_origins_behind_each_link_and_names_the_leaves() {
    let results = results(&["paper", "--hosts", "10"]);
    let link = |it: &Value| json!([it["from"], it["to"], it["routers"], it["hosts"], it["leaf"]]);
    assert_eq!(
        each(&results["anonymity"]).map(link).collect::<Value>(),
        json!([
            ["p", "i", 1, 10, true],
            ["q", "i", 1, 10, true],
            ["i", "n", 2, 20, false],
            ["n", "y", 2, 20, false]
        ])
    );
    assert!(text(&["paper"]).contains("Leaf links that give the router away: p → i, q → i."));
}

#[test]
fn forgeries_go_as_far_as_each_scheme_lets_them() {
    for arguments in [&["paper"][..], &["paper", "--ipv6"]] {
        let row = |outcome: &Value| {
            let each_time = |scheme: &str| {
                let (reach, sent) = (&outcome[scheme], count(&outcome[scheme]["sent"]));
                ["crossings", "delivered", "reflected"]
                    .map(|key| count(&reach[key]) as f64 / sent as f64)
            };
            ["ip", "ip_rpf", "pear"].map(each_time)
        };
        let (hits, harmless) = ([3.0, 1.0, 1.0], [3.0, 1.0, 0.0]);
        let stopped_after = |links| [links, 0.0, 0.0];
        assert_eq!(
            each(&results(arguments)["forgery"]).map(row).collect::<Vec<_>>(),
            [
                [hits, stopped_after(0.0), stopped_after(0.0)],
                [hits, hits, stopped_after(0.0)],
                [harmless; 3],
                [hits, stopped_after(1.0), stopped_after(1.0)],
                [harmless; 3],
            ]
        );
    }
}

#[test]
fn every_built_in_and_the_smallest_networks_run() {
    let folder = tempfile::tempdir().unwrap();
    let (page, small) =
        (folder.path().join("r.html"), [graph(1, []), graph(2, []), graph(2, [(0, 1)])]);
    let built_in = ["paper", "ring", "stub", "gateway", "two-as"];
    for topology in built_in.into_iter().chain(small.iter().map(|path| name(path))) {
        let said = text(&[topology, "--hosts", "3", "--report", name(&page)]);
        let charts = fs::read_to_string(&page).unwrap();
        assert!(!said.contains("NaN") && !charts.contains("NaN") && !charts.contains("\"inf"));
    }
}

#[test]
fn labels_stay_text_and_the_page_needs_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let (page, plots) = (folder.path().join("r.html"), folder.path().join("new/plots"));
    let said = text(&[WILD, "--report", name(&page), "--plots", name(&plots)]);
    assert!(said.contains("r20 (<img src=x onerror=alert(1)>") && !said.contains('\x1b'), "{said}");

    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains("&lt;/script&gt;&lt;b id=x&gt;{data}") && page.contains("Zürich"));
    assert_eq!(page.matches("</script>").count(), 2);
    for absent in ["<img", "<b ", "<link", "href=", "src=\"", "url(", "@import"] {
        assert!(!page.contains(absent), "{absent}");
    }
    let plots: Vec<_> = fs::read_dir(plots).unwrap().map(|plot| plot.unwrap().path()).collect();
    assert_eq!(plots.len(), 8);
    assert!(plots.iter().all(|plot| page.contains(&fs::read_to_string(plot).unwrap())));
}

#[test]
fn what_cannot_be_run_is_refused_with_its_cause() {
    let star = |leaves| graph(leaves + 1, (1..=leaves).map(|leaf| (0, leaf)));
    text(&[name(&star(64)), "--hosts", "1", "--flows", "1", "--routing", "link-state"]);
    let (star, line) = (star(65), graph(256, (0..255).map(|node| (node, node + 1))));
    let metres = file("graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 dist 2e6 ] ]");
    let crowd = file("[[router]]\nname = 'a'\nclients = ['g', 'h']");
    for (arguments, saying) in [
        (&["no-such.gml"][..], "no-such.gml: no such file or built-in topology"),
        (&[name(&star)], "r0 has 65 links, and the limit is 64"),
        (&[name(&line)], "r0 and r255 are more than 254 links apart"),
        (&[name(&metres)], "the link r0–r1 is longer than 100000 km"),
        (&[name(&crowd), "--hosts", "2001"], "a would have 4002 clients"),
        (&[name(&crowd), "--report", name(&crowd)], "would replace the topology"),
        (
            &["paper", "--report", "/no/such/folder/r.html"],
            r#"cannot write "/no/such/folder/r.html""#,
        ),
        (&["paper", "--hosts", "0"], "0 is not in 1..=4000"),
    ] {
        let output = run(arguments);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && output.stdout.is_empty() && said.contains(saying),
            "{said}"
        );
    }
}

#[test]
fn a_large_network_is_sampled_and_says_so_and_a_small_one_fits_two_gigabytes() {
    let large = graph(260, (1..260).map(|node| (node, node / 4)));
    let said = text(&[name(&large), "--flows", "1", "--hosts", "1", "--routing", "link-state"]);
    assert!(said.contains("a random sample: 100 of its 519 failures"), "{said}");
    assert!(said.contains("a random sample: 50 of the 260 servers"), "{said}");

    let limited =
        ["-c", r#"ulimit -v 2000000 && exec "$0" paper --json"#, env!("CARGO_BIN_EXE_pear-sim")];
    let output = std::process::Command::new("sh").args(limited).output().unwrap();
    let results: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(results.get("sample"), Some(&Value::Null));
}
