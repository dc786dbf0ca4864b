//! The race runs the real programs, and so passes its own check that they forward every frame. No rate is asserted.

use std::{fs, process::Command};

use serde_json::Value;
use tempfile::TempDir;

fn race(routes: &str, arguments: &[&str]) -> Result<Value, String> {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("routes"), routes).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_pear-race"))
        .current_dir(&folder)
        .args(["--no-vpp", "--json", "--routes=routes"])
        .args(arguments)
        .output()
        .unwrap();
    match output.status.success() {
        true => Ok(serde_json::from_slice(&output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

#[test]
fn peard_and_testpmd_forward_every_frame_of_each_role_and_of_a_trunk() {
    let prefixes: String =
        (0..=255).map(|third| format!("203.0.{third}.0/24 ignored\r\n")).collect();
    let routes = format!("\u{feff}# comment\n2001:db8::/32\n10.0.0.0/8\n{prefixes}");
    let plot = tempfile::NamedTempFile::new().unwrap();
    let report =
        race(&routes, &["trunk", "ingress", "edge", "--plot", plot.path().to_str().unwrap()])
            .unwrap();

    assert_eq!(report["routes"], 256);
    let results = report["results"].as_array().unwrap();
    assert_eq!(Vec::from_iter(results.iter().map(|it| &it["case"])), ["trunk", "ingress", "edge"]);
    assert!(results.iter().all(|it| it["ratios"]["testpmd"].as_f64().unwrap() > 0.0));
    assert!(fs::read_to_string(plot.path()).unwrap().contains(">ingress</text>"));
}

#[test]
fn a_bad_table_and_a_program_that_forwards_nothing_are_named() {
    let refusal = race("203.0.113.0/24\n203.0.113/24\n", &[]).unwrap_err();
    assert!(refusal.contains("routes:2: \"203.0.113/24\" is not a prefix"), "{refusal}");
    let refusal = race("2001:db8::/32\n", &[]).unwrap_err();
    assert!(refusal.contains("has 0 usable IPv4 prefixes"), "{refusal}");
    let refusal = race("203.0.113.0/24\n", &["relay", "--against", "/bin/false"]).unwrap_err();
    assert!(refusal.contains("case relay: other forwards nothing"), "{refusal}");
}
