//! A real research network, with a client and a server at each of its routers.

use std::path::Path;

use crate::support::{Network, errands, skip};

/// From the Internet Topology Zoo. It is not part of the repository, but lies beside it.
const GEANT: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data/topologies/Geant2012.gml");

#[test]
fn on_geants_37_routers_every_client_reaches_every_server() {
    if !Path::new(GEANT).exists() {
        return skip("../shared/data/topologies/Geant2012.gml is not beside the repository");
    }
    let network = Network::up(GEANT);
    network.families().for_each(|it| errands::from_every_client_to_every_server(&it, 37));
}
