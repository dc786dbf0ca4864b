//! One ping and its answer, captured on every link of a path.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use pear_lab::{Capture, Lab};
use wire::{ethernet, icmp, ipv4, label::Label};

pub const HEADING: [&str; 6] = ["LINK", "SOURCE", "DESTINATION", "ORIGIN ID", "DISTANCE", "TTL"];

type Row = [String; HEADING.len()];

/// Pings `server` from the first node of `path`, and gives a row for each link crossed.
pub fn follow(lab: &Lab, path: &[&str], server: Ipv4Addr) -> Result<Vec<Row>> {
    let start = |link: &[&str]| Capture::start(lab, link[0], link[1]);
    let captures = path.windows(2).map(start).collect::<Result<Vec<_>>>()?;
    let mut ping = lab.command(path[0], "ping")?;
    super::stdout_of(
        "ping",
        ping.args(["-n", "-c", "1", "-W", "10", &server.to_string()]).output()?,
    )?;

    let (mut there, mut back) = (Vec::new(), Vec::new());
    for (link, mut capture) in path.windows(2).zip(captures) {
        let frames = capture.finish()?;
        there.push(find(&frames, icmp::ECHO, link[0], link[1])?);
        back.push(find(&frames, icmp::ECHO_REPLY, link[1], link[0])?);
    }
    Ok(there.into_iter().chain([Row::default()]).chain(back.into_iter().rev()).collect())
}

fn find(frames: &[Vec<u8>], kind: u8, from: &str, to: &str) -> Result<Row> {
    let row = |frame: &Vec<u8>| {
        let (_, datagram) = wire::view::<ethernet::Header>(frame)?;
        let (header, payload) = ipv4::split(datagram)?;
        let label = Label::of(datagram);
        let forward = label.filter(|label| !label.is_reverse());
        (header.protocol == ipv4::ICMP && payload.first() == Some(&kind)).then(|| {
            [
                format!("{from} → {to}"),
                Ipv4Addr::from(header.source).to_string(),
                Ipv4Addr::from(header.destination).to_string(),
                label.map_or("-".into(), |label| Ipv4Addr::from(label.origin_id).to_string()),
                forward.map_or("-".into(), |label| format!("({}, {})", label.as_hops, header.ttl)),
                header.ttl.to_string(),
            ]
        })
    };
    frames
        .iter()
        .find_map(row)
        .with_context(|| format!("the ping was not seen going from {from} to {to}"))
}
