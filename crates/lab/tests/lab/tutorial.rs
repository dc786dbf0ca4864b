//! The tutorial's commands work, and print what it shows.

use std::fs;

use crate::support::Network;

const TUTORIAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/tutorial.md");
/// The script prints this line before and after each command whose output is shown.
const MARK: &str = "-- output --\n";

/// A command of a `console` block, and the lines that follow it.
struct Example<'a> {
    command: &'a str,
    shown: Vec<&'a str>,
}

/// Makes one script of all the `sh` and `console` blocks.
fn read(tutorial: &str) -> (String, Vec<Example<'_>>) {
    let mut script = String::from("mount -t tmpfs tutorial /run\nexec 2>&1\n");
    let mut examples: Vec<Example> = Vec::new();
    for block in tutorial.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => script += commands,
            ("console", lines) => {
                for line in lines.lines() {
                    if let Some(command) = line.strip_prefix("# ") {
                        script += &format!("printf %s '{MARK}'\n{command}\nprintf %s '{MARK}'\n");
                        examples.push(Example { command, shown: Vec::new() });
                    } else {
                        examples.last_mut().unwrap().shown.push(line);
                    }
                }
            }
            (kind, _) => assert_eq!(kind, "text", "this test would not run such a block"),
        }
    }
    (script, examples)
}

/// An ellipsis stands for any text within the line. The widths of columns may differ.
fn fits(shown: &str, printed: &str) -> bool {
    let [shown, printed] =
        [shown, printed].map(|it| Vec::from_iter(it.split_whitespace()).join(" "));
    let mut parts = Vec::from_iter(shown.split('…'));
    let Some(rest) = printed.strip_prefix(parts.remove(0)) else { return false };
    let Some(last) = parts.pop() else { return rest.is_empty() };
    let rest = parts.iter().try_fold(rest, |rest, part| Some(rest.split_once(part)?.1));
    rest.is_some_and(|rest| rest.ends_with(last))
}

#[test]
fn only_an_ellipsis_lets_a_line_differ() {
    assert!(fits("1  a  100.66.… up", "1 a 100.66.7.9   up"));
    for printed in ["1 a 100.67.7.9 up", "1 a 100.66.7.9 down", "1 a 100.66.7.9 up again", ""] {
        assert!(!fits("1 a 100.66.… up", printed), "{printed}");
    }
    assert!(!fits("1 a", "1 a b"));
}

#[test]
fn its_commands_print_what_it_shows() {
    let tutorial = fs::read_to_string(TUTORIAL).unwrap();
    let (script, examples) = read(&tutorial);
    assert!(!examples.is_empty());

    // With its own processes and /run, the script meets no other lab, and leaves nothing behind if it fails.
    let network = Network::new();
    let output = (network.command("timeout").env("TMPDIR", network.folder()))
        .args(["--signal=KILL", "300", "unshare", "--net", "--pid", "--mount-proc", "--kill-child"])
        .args(["bash", "--norc", "-e", "-c", &script])
        .output()
        .unwrap();
    let all = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{}\n{all}{}", output.status, output.stderr.escape_ascii());

    let outputs = Vec::from_iter(all.split(MARK).skip(1).step_by(2));
    assert_eq!(outputs.len(), examples.len());
    for (Example { command, shown }, output) in examples.iter().zip(outputs) {
        // Tables are in the order of their random names, so each shown line takes any one that fits.
        let mut printed = Vec::from_iter(output.lines());
        let is_as_shown = shown.iter().all(|shown| {
            let at = printed.iter().position(|printed| fits(shown, printed));
            at.map(|at| printed.remove(at)).is_some()
        }) && printed.is_empty();
        assert!(is_as_shown, "{command} printed\n{output}and not\n{}", shown.join("\n"));
    }
}
