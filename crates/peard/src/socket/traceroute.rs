//! Asks one router after another on the way to an address.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use control::{Outcome, PROBE_TIME, Probed, Waypoint};

use crate::runtime::Runtime;

const TRIES: usize = 3;
/// It is below the time for which `pearctl` waits.
const LONGEST: Duration = Duration::from_secs(45);

pub fn run(
    runtime: &Runtime,
    host: Option<IpAddr>,
    destination: IpAddr,
) -> Result<Vec<Waypoint>, String> {
    let (start, mut way) = (Instant::now(), Vec::new());
    for hops in 0..=u8::MAX {
        let tries = (0..TRIES).take_while(|_| start.elapsed() < LONGEST);
        let answer =
            tries.map(|_| ask(runtime, host, destination, hops)).find_map(Result::transpose);
        let answer = answer.transpose()?.unwrap_or(Waypoint::unnamed(Outcome::Silent));
        let goes_on = answer.outcome == Outcome::Forwards;
        way.push(answer);
        if !goes_on {
            break;
        }
    }
    Ok(way)
}

fn ask(
    runtime: &Runtime,
    host: Option<IpAddr>,
    destination: IpAddr,
    hops: u8,
) -> Result<Option<Waypoint>, String> {
    let probed =
        runtime.control.call(move |control, now| control.probe(now, host, destination, hops))?;
    match probed
        .ok_or("--from must be a host in pearctl show hosts, of the destination's family")?
    {
        Probed::Answered(answer) => Ok(Some(answer)),
        Probed::Passed(id) => {
            Ok(runtime.control.wait_for(PROBE_TIME, move |control, _| control.answer_to(id))?)
        }
    }
}
