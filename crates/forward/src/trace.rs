//! What became of one frame, stage by stage. It names no host's origin ID, for those are secret.

use std::net::{IpAddr, Ipv4Addr};

use wire::Mac;

use crate::{
    fib::{Action, kind},
    ids::{NeighborId, PortId},
    reason::Reason,
    shortage::Limit,
    verdict::{Verdict, Verdicts},
};

/// What the stages have found. Each leaves its fields empty unless the frame has come that far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Findings {
    /// The source and the destination.
    pub addresses: Option<[IpAddr; 2]>,
    pub neighbor: Option<NeighborId>,
    pub has_genuine_source: bool,
    pub route: Option<Action>,
    /// The distance that it came with.
    pub carried: Option<u16>,
    /// The server, or the gateway that leads to it.
    pub next_hop: Option<IpAddr>,
    pub next_hop_mac: Option<Mac>,
    pub hip: Option<Ipv4Addr>,
    /// Whether the HIP has a proof, if it ends here and the router asks for proofs.
    pub is_proven: Option<bool>,
    pub alias: Option<IpAddr>,
    /// The server that an answer's alias has written to.
    pub asked: Option<IpAddr>,
    pub way_back: Option<(NeighborId, Ipv4Addr)>,
    pub client: Option<(IpAddr, Mac)>,
    /// What left no room for its entry.
    pub limit: Option<Limit>,
}

/// It holds no memory, so a worker can pass it to another thread, which puts it in words.
#[derive(Clone, Copy, Debug)]
pub struct Trace {
    found: Findings,
    verdict: Verdict,
    reason: Option<Reason>,
    awaits_proof: bool,
}

impl Trace {
    pub(crate) fn new(found: Findings, verdicts: &Verdicts) -> Self {
        let (verdict, reason) = (verdicts.get(0), verdicts.reason(0));
        Self { found, verdict, reason, awaits_proof: verdicts.awaits_proof(0) }
    }

    /// Each stage that the frame passed with what came of it, and last its fate.
    pub fn steps(
        &self,
        neighbor: impl Fn(NeighborId) -> String,
        port: impl Fn(PortId) -> String,
    ) -> Vec<(&'static str, String)> {
        let found = &self.found;
        let [source, destination] = found.addresses.map_or([None; 2], |both| both.map(Some));
        let route = |action: Action| {
            let way = match action {
                _ if action.is_via_servers() => format!("via a server on {}", port(action.port())),
                _ if action.is(kind::VIA) => format!("via {}", neighbor(action.neighbor())),
                _ if action.is(kind::MULTIPATH) => {
                    format!("via one of {} neighbours", action.target())
                }
                _ => format!("on {}", port(action.port())),
            };
            format!("{way}, distance {}", action.distance())
        };
        let hrt = |hip| match found.is_proven {
            None => format!("HIP {hip}"),
            Some(true) => format!("HIP {hip}, proven"),
            Some(false) => format!("HIP {hip}, which answers no challenge"),
        };
        let way_back = |(next, hip)| match next {
            NeighborId::LOCAL => "the HIP is our own".into(),
            NeighborId::GONE => "back to a neighbour that has since restarted".into(),
            next => format!("back to {} as {hip}", neighbor(next)),
        };
        let is_at = |(host, mac): (IpAddr, Mac)| format!("{host} is at {mac}");
        let sender = found.neighbor.map(&neighbor);
        let genuine_source = source.filter(|_| found.has_genuine_source);
        let closer = self.distances().filter(|(carried, ours)| carried > ours);

        let stages = [
            ("parse", found.addresses.map(|[from, to]| format!("{from} > {to}"))),
            ("provenance", sender.map(|name| format!("from {name}, inside the interval"))),
            ("provenance", genuine_source.map(|source| format!("the sender may use {source}"))),
            ("route", found.route.map(route)),
            ("tfr", closer.map(|(carried, ours)| format!("carried {carried} > ours {ours}"))),
            ("resolve", found.next_hop.zip(found.next_hop_mac).map(is_at)),
            ("hrt", found.hip.map(hrt)),
            ("drt", found.alias.map(|alias| format!("alias {alias}"))),
            ("drt", destination.zip(found.asked).map(|(a, b)| format!("{a} has written to {b}"))),
            ("hrt", found.way_back.map(way_back)),
            ("binding", found.client.map(is_at)),
        ];
        let passed = stages.into_iter().filter_map(|(stage, text)| Some((stage, text?)));
        passed.chain([self.fate(&port)]).collect()
    }

    /// Returns the distance that the frame carried, and ours.
    fn distances(&self) -> Option<(u16, u16)> {
        self.found.carried.zip(self.found.route.map(Action::distance))
    }

    fn fate(&self, port: impl Fn(PortId) -> String) -> (&'static str, String) {
        match self.verdict {
            Verdict::Send(by) => ("send", format!("on {}", port(by))),
            Verdict::Kernel if self.found.neighbor.is_some() => {
                ("kernel", "a challenge, proof or keep-alive, for the daemon".into())
            }
            Verdict::Kernel => ("kernel", "for the router itself".into()),
            Verdict::HandOff(owner) => ("hand-off", format!("worker {owner} must make its entry")),
            Verdict::Hold(_) => match self.found.next_hop.filter(|_| !self.awaits_proof) {
                Some(host) => ("hold", format!("until {host} gives its MAC")),
                None => ("hold", "until a proof comes from the ingress".into()),
            },
            Verdict::Drop => match (self.reason, self.distances()) {
                (Some(Reason::Tfr), Some((carried, ours))) => {
                    ("drop", format!("tfr: carried {carried} is not above ours {ours}"))
                }
                (Some(reason @ Reason::ClientAddress), _) => (
                    "drop",
                    format!(
                        "{}: clients cannot be addressed, and an alias can only at the router that gave it",
                        reason.name()
                    ),
                ),
                (reason, _) => {
                    let name = reason.map_or("", Reason::name);
                    let short =
                        self.found.limit.map(|it| format!("{name}: room is short; {}", it.cure()));
                    ("drop", short.unwrap_or(name.into()))
                }
            },
        }
    }
}
