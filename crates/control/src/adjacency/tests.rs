use std::time::Duration;

use forward::{
    NeighborId, PortId, Settings,
    settings::{Faces, Neighbor, Port},
};
use wire::Mac;

use super::{saved::InitialNeighbors, table::Adjacencies};
use crate::{
    action::Action,
    config::{self, Config, Peers, Quotas, StaticNeighbor},
    hello::Announcement,
};

const CORE: PortId = PortId(0);
const STRANGER: Mac = Mac([2, 0, 0, 0, 0, 9]);

/// The router has one static neighbour, at 10.0.0.2.
fn adjacencies() -> Adjacencies {
    let mut settings = Settings::new("100.64.0.0/16".parse().unwrap(), [0; 16]);
    settings.ports.push(Port::new(
        Faces::Routers,
        Mac([2; 6]),
        vec!["10.0.0.1/24".parse().unwrap()],
    ));
    let neighbor = StaticNeighbor {
        name: "i".into(),
        address: Some([10, 0, 0, 2].into()),
        address6: None,
        link: Neighbor::new(CORE, Mac([2, 0, 0, 0, 0, 2]), "100.65.0.0/16".parse().unwrap()),
    };
    let config = Config {
        name: "r".into(),
        settings,
        ports: vec![config::Port { name: "core".into(), key: None }],
        neighbors: vec![neighbor],
        hello_interval: Duration::from_secs(1),
        accept_blocks: Peers::all(),
        trust_traceback: Peers::all(),
        accept_traceroute: Peers::all(),
        quotas: Quotas { blocks: 1, blocks_per_neighbor: 1 },
    };
    Adjacencies::new(&config, InitialNeighbors::nothing(&config).neighbors, None)
}

fn stranger(address: &str) -> Announcement {
    Announcement {
        name: "x".into(),
        address: address.parse().unwrap(),
        address6: None,
        link: Neighbor::new(CORE, STRANGER, "100.66.0.0/16".parse().unwrap()),
        generation: 1,
        mismatch: None,
    }
}

#[test]
fn no_hello_takes_the_place_of_a_static_neighbor_that_is_down() {
    let mut adjacencies = adjacencies();
    adjacencies.begin_renewal(600);
    assert!(!adjacencies.neighbors()[NeighborId(0)].is_up());
    let error = adjacencies.hear(stranger("10.0.0.2")).unwrap_err();
    assert!(error.contains("which is neighbor \"i\""), "{error}");
    assert_eq!(adjacencies.neighbors().find("i"), Ok(NeighborId(0)));
}

#[test]
fn an_address_that_was_never_heard_is_merged_into_the_neighbor_that_turns_out_to_have_it() {
    let mut adjacencies = adjacencies();
    let unheard = adjacencies.resolve(CORE, STRANGER.link_local().into()).unwrap();
    adjacencies.hear(stranger("10.0.0.9")).unwrap();
    let merges = adjacencies.take_actions().into_iter().filter_map(|action| match action {
        Action::Merge { old, new } => Some((old, new)),
        _ => None,
    });
    assert_eq!(Vec::from_iter(merges), [(unheard, adjacencies.neighbors().find("x").unwrap())]);
    assert!(adjacencies.neighbors()[unheard].is_vacant());
}
