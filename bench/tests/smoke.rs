//! Every case runs, and so passes the benchmark's own checks of what is forwarded. No timing is asserted.

use std::{fs, process::Command};

use serde_json::Value;

fn bench(arguments: &[&str]) -> Result<Value, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_pear-bench"))
        .args(["--quick", "--json"])
        .args(arguments)
        .output()
        .unwrap();
    match output.status.success() {
        true => Ok(serde_json::from_slice(&output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

#[test]
fn every_case_runs_on_a_table_of_internet_size() {
    let plot = tempfile::NamedTempFile::new().unwrap();
    let report = bench(&["--plot", plot.path().to_str().unwrap()]).unwrap();
    let results = report["results"].as_array().unwrap();
    let result = |case: &str| results.iter().find(|result| result["case"] == case).expect(case);
    let roles = ["relay", "ingress", "egress"].into_iter().flat_map(|role| {
        ["", "-reverse", "-x10", "6", "6-reverse"].map(|end| format!("{role}{end}"))
    });
    for case in roles.chain(
        [
            "stamp-only",
            "plain-ipv4",
            "plain-ipv6",
            "stock-swap",
            "mixed",
            "tcp",
            "both-ways",
            "dual-stack",
            "flood",
            "relay-blocks",
            "blocked",
            "relay-portable",
        ]
        .map(String::from),
    ) {
        assert!(result(&case)["mpps"].as_f64().unwrap() > 0.0);
    }
    assert_eq!([&report["routes"], &report["routes6"]], [901_899, 160_147]);
    let stock_mib = result("lookup6")["figures"]["rte_fib6_mib"].as_f64().unwrap();
    for (case, figure, most) in [
        ("lookup", "trie_mib", 12.0),
        ("lookup", "with_rib_mib", 100.0),
        ("lookup6", "with_rib_mib", stock_mib),
        ("egress-x10", "memory_times", 10.0),
    ] {
        assert!(result(case)["figures"][figure].as_f64().unwrap() <= most, "{figure}");
    }
    assert!(fs::read_to_string(plot.path()).unwrap().contains(">relay-reverse</text>"));
}

#[test]
fn a_prefix_list_is_used_or_refused_at_its_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let arguments = [
        "--no-hugepages",
        "--case=relay",
        "--case=relay6",
        "--routes",
        file.path().to_str().unwrap(),
    ];
    let prefixes: String = (0..=255)
        .map(|third| format!("203.0.{third}.0/24 ignored\r\n2001:db8:{third}::/48\n"))
        .collect();
    fs::write(
        &file,
        format!("\u{feff}# comment\n2001:db8::/32\nff00::/8\n100.64.0.0/16\n0.0.0.0/0\n{prefixes}"),
    )
    .unwrap();
    let report = bench(&arguments).unwrap();
    assert_eq!((&report["routes"], &report["hugepages"]), (&256.into(), &false.into()));
    assert_eq!((&report["routes6"], &report["made_up"]), (&257.into(), &Value::Array(vec![])));
    fs::write(&file, "203.0.113.0/24\n203.0.113/24\n").unwrap();
    assert!(bench(&arguments).unwrap_err().contains(":2: \"203.0.113/24\" is not a prefix"));
}
