//! A traceroute's probe, and its answer.

use std::net::IpAddr;

use forward::provenance::Names;
use serde::{Deserialize, Serialize};
use wire::{
    Be16,
    control::{name::Name, traceroute},
};

use super::subject::{code, names, subject};

/// These are in the order of their codes.
const OUTCOMES: [Outcome; 7] = [
    Outcome::Forwards,
    Outcome::Delivers,
    Outcome::Leaves,
    Outcome::Drops,
    Outcome::Declines,
    Outcome::NoKey,
    Outcome::Silent,
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Probe {
    pub names: Names,
    pub destination: IpAddr,
    pub distance: u16,
    pub hops_left: u8,
}

/// What one router would do with a datagram.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waypoint {
    /// It is `None` unless the router has told its name.
    pub router: Option<String>,
    /// The distance of its route, as `256 × AS hops + router hops`.
    pub distance: Option<u16>,
    pub outcome: Outcome,
    /// The reason for a drop.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Forwards,
    Delivers,
    /// The datagram leaves the domain by a gateway.
    Leaves,
    Drops,
    Declines,
    /// The link to this router has no key, and so carries no probe.
    NoKey,
    /// No answer has come.
    Silent,
}

impl Probe {
    pub(super) fn emit(&self) -> traceroute::Probe {
        let subject = subject(self.names, self.destination);
        traceroute::Probe { subject, distance: Be16::new(self.distance), hops_left: self.hops_left }
    }

    pub(super) fn parse(
        &traceroute::Probe { subject, distance, hops_left }: &traceroute::Probe,
    ) -> Self {
        Self {
            names: names(subject),
            destination: subject.server.into(),
            distance: distance.get(),
            hops_left,
        }
    }
}

impl Waypoint {
    pub fn unnamed(outcome: Outcome) -> Self {
        Self { router: None, distance: None, outcome, reason: None }
    }

    pub(super) fn emit(&self) -> traceroute::Answer {
        let name = |text: &Option<String>| Name::new(text.as_deref().unwrap_or_default());
        traceroute::Answer {
            outcome: code(&OUTCOMES, self.outcome),
            distance: Be16::new(self.distance.unwrap_or(0)),
            router: name(&self.router),
            reason: name(&self.reason),
        }
    }

    pub(super) fn parse(answer: &traceroute::Answer) -> Option<Self> {
        Some(Self {
            router: answer.router.get().map(String::from),
            distance: Some(answer.distance.get()).filter(|&distance| distance != 0),
            outcome: *OUTCOMES.get(usize::from(answer.outcome))?,
            reason: answer.reason.get().map(String::from),
        })
    }
}
