//! Which neighbours may block and trace, and how much.

pub use control::config::{Peers, Quotas};
use forward::{PortId, settings::MAX_BLOCKS};
use toml::Spanned;

use super::{LONGEST_NAME, Port, Source, file, is_name};
use crate::Problem;

const MOST_PEERS: usize = 1024;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Abuse {
    pub accept_blocks: Peers,
    pub trust_traceback: Peers,
    pub accept_traceroute: Peers,
    pub quotas: Quotas,
}

fn peers(
    source: &Source,
    key: &str,
    given: &[Spanned<String>],
    ports: &[Port],
) -> Result<Peers, Problem> {
    source.at_most(given, MOST_PEERS, &format!("entries in {key}"))?;
    let peers = given.iter().map(|entry| {
        let text = entry.get_ref().as_str();
        let (name, port) = text.split_once('@').map_or((text, None), |(a, b)| (a, Some(b)));
        if name != "*" && !is_name(name, LONGEST_NAME) {
            let problem = source.at(entry, format!("{key}: {name:?} is no neighbour's name"));
            return Err(problem.help(r#"write "NAME", "NAME@PORT", "*@PORT" or "*""#));
        }
        let port = port.map(|wanted| {
            let at = ports.iter().position(|port| port.name == wanted);
            at.ok_or_else(|| source.at(entry, format!("{key}: there is no port {wanted:?}")))
        });
        Ok(((name != "*").then(|| name.into()), port.transpose()?.map(|at| PortId(at as u8))))
    });
    peers.collect()
}

pub fn read(source: &Source, file: &file::File, ports: &[Port]) -> Result<Abuse, Problem> {
    let blocks = source.number("blocks", &file.limits.blocks, 1..=MAX_BLOCKS, MAX_BLOCKS)?;
    let share = &file.limits.blocks_per_neighbor;
    let blocks_per_neighbor =
        source.number("blocks_per_neighbor", share, 1..=blocks, blocks.div_ceil(4))?;
    let all_unless_given = |key, given: &Option<Vec<_>>| {
        given.as_ref().map_or(Ok(Peers::all()), |given| peers(source, key, given, ports))
    };
    Ok(Abuse {
        accept_blocks: all_unless_given("accept_blocks", &file.accept_blocks)?,
        accept_traceroute: all_unless_given("accept_traceroute", &file.accept_traceroute)?,
        trust_traceback: peers(source, "trust_traceback", &file.trust_traceback, ports)?,
        quotas: Quotas { blocks, blocks_per_neighbor },
    })
}
