//! Joins our arguments for the EAL with the user's.
//!
//! DPDK 22.11 lets the last of a repeated option win. DPDK 25.11 ends the process instead, and also does so for a short
//! option whose value is joined to it and holds a `=`.

/// These may be given any number of times.
const LISTS: [&str; 9] =
    ["-a", "--allow", "-b", "--block", "-d", "--driver-path", "--log-level", "--trace", "--vdev"];
/// The options of each group set the same thing.
const RIVALS: [&[&str]; 4] = [
    &["-l", "-c", "--lcores"],
    &["-m", "--memory-size", "--socket-mem", "--numa-mem"],
    &["--no-telemetry", "--telemetry"],
    &["--in-memory", "--legacy-mem", "--huge-unlink"],
];

/// An option, followed by its value if that is a word of its own.
type Words = Vec<String>;

/// An option of the user's takes the place of ours, and of an earlier one of theirs.
pub(crate) fn join(ours: &[String], users: &[String]) -> Vec<String> {
    let (mut ours, users) = (options(ours), options(users));
    let are_rivals =
        |one: &str, other: &str| RIVALS.iter().any(|it| it.contains(&one) && it.contains(&other));
    ours.retain(|own| !users.iter().any(|theirs| are_rivals(name(own), name(theirs))));
    let all = [ours, users].concat();
    let is_overridden = |at: usize| {
        let own = name(&all[at]);
        !LISTS.contains(&own) && all[at + 1..].iter().any(|later| name(later) == own)
    };
    (0..all.len()).filter(|&at| !is_overridden(at)).flat_map(|at| all[at].clone()).collect()
}

fn options(words: &[String]) -> Vec<Words> {
    let mut options = Vec::<Words>::new();
    for word in words {
        let is_short = word.starts_with('-') && !word.starts_with("--");
        match (word.split_at_checked(2), options.last_mut()) {
            (Some((name, value)), _) if is_short && !value.is_empty() => {
                options.push(vec![name.into(), value.into()]);
            }
            (_, Some(last)) if !word.starts_with('-') => last.push(word.clone()),
            _ => options.push(vec![word.clone()]),
        }
    }
    options
}

fn name(option: &Words) -> &str {
    option[0].split('=').next().unwrap_or_default()
}

#[test]
fn no_option_is_given_twice_and_no_value_is_joined_to_a_short_one() {
    let words = |line: &str| Vec::from_iter(line.split(' ').map(String::from));
    let ours = words("--lcores=0@1 -m64 --no-huge -a03:00.0,x=1 --iova-mode=va");
    for (users, joined) in [
        ("--no-huge", "--lcores=0@1 -m 64 -a 03:00.0,x=1 --iova-mode=va --no-huge"),
        ("-m 1 -m2 --iova-mode pa", "--lcores=0@1 --no-huge -a 03:00.0,x=1 -m 2 --iova-mode pa"),
        (
            "-l 3 --socket-mem=9 -a04:00.0,y=2",
            "--no-huge -a 03:00.0,x=1 --iova-mode=va -l 3 --socket-mem=9 -a 04:00.0,y=2",
        ),
    ] {
        assert_eq!(join(&ours, &words(users)).join(" "), joined);
    }
}
