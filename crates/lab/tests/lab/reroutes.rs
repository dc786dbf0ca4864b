//! Connections and streams outlive whatever happens between their two edges.

use std::{thread, time::Duration};

use crate::support::outages::{Layout, Routers, Scenario, Stalls};

/// PEAR may stall for this much longer than plain Linux routers do.
const ALLOWANCE: Duration = Duration::from_secs(2);

#[test]
fn every_workload_outlives_cuts_flaps_and_a_relays_death_and_rekey_in_every_layout() {
    run_side_by_side(&Routers::current());
}

#[test]
#[ignore = "measures time, and takes minutes: see docs/testing.md"]
fn stalls_are_at_most_two_seconds_longer_than_with_linux_routers() {
    // Both kinds run at once, so that other work on the machine slows them alike.
    let (linux, pear) = thread::scope(|scope| {
        let linux = scope.spawn(|| run_side_by_side(&Routers::Linux));
        let pear = run_side_by_side(&Routers::current());
        (linux.join().expect("the Linux routers should pass"), pear)
    });

    println!("The longest stall in seconds, over both families:\n");
    println!(
        "{:12}{:13}{:16}{:>7}{:>7}{:>7}",
        "LAYOUT", "EVENT", "WORKLOAD", "PEAR", "LINUX", "MORE"
    );
    let mut too_long = Vec::new();
    for (layout, (pear, linux)) in Layout::ALL.iter().zip(pear.iter().zip(&linux)) {
        for (key @ (event, workload), &stall) in pear {
            let names = [format!("{layout:?}"), format!("{event:?}"), format!("{workload:?}")];
            let [ours, theirs] = [stall, linux[key]].map(|it| it.as_secs_f64());
            let row = format!(
                "{:12}{:13}{:16}{ours:7.2}{theirs:7.2}{:7.2}",
                names[0],
                names[1],
                names[2],
                ours - theirs
            );
            println!("{row}");
            if stall > linux[key] + ALLOWANCE {
                too_long.push(row);
            }
        }
    }
    assert!(too_long.is_empty(), "{too_long:#?}");
}

/// Nearly all of the time goes into waiting for OSPF's timers, so the layouts run at once.
fn run_side_by_side(routers: &Routers) -> [Stalls; 5] {
    thread::scope(|scope| {
        let runs = Layout::ALL.map(|layout| {
            let run = move || Scenario::start(layout, routers.clone()).run_all_events();
            thread::Builder::new().name(format!("{layout:?}")).spawn_scoped(scope, run).unwrap()
        });
        runs.map(|run| run.join().expect("each layout should pass"))
    })
}
