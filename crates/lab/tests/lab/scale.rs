//! A real research network, with a client and a server at each of its routers.

use std::path::Path;

use crate::support::{Network, receive, skip};

/// From the Internet Topology Zoo. It is not part of the repository, but lies beside it.
const GEANT: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data/topologies/Geant2012.gml");

#[test]
fn on_geants_37_routers_every_client_reaches_every_server() {
    if !Path::new(GEANT).exists() {
        return skip("../shared/data/topologies/Geant2012.gml is not beside the repository");
    }
    let network = Network::up(GEANT);
    let hosts = |role: &str| {
        let filter = format!(r#".nodes[] | select(.role == "{role}") | .name"#);
        let names = network.shell(&format!("pear-lab status --json | jq -r '{filter}'"));
        names.lines().map(|name| (name.to_owned(), network.socket(name))).collect::<Vec<_>>()
    };
    let (clients, servers) = (hosts("client"), hosts("server"));
    assert_eq!((clients.len(), servers.len()), (37, 37));
    assert_eq!(network.shell("pear-lab status").matches("running").count(), 37);

    // All clients write to one server at once, and each must get its own name back.
    for (_, server) in &servers {
        let address = server.local_addr().unwrap();
        for (name, client) in &clients {
            client.send_to(name.as_bytes(), address).unwrap();
        }
        for _ in &clients {
            let (name, alias) = receive(server);
            assert_ne!(alias.ip(), network.address(str::from_utf8(&name).unwrap()));
            server.send_to(&name, alias).unwrap();
        }
        for (name, client) in &clients {
            assert_eq!(receive(client), (name.clone().into_bytes(), address));
        }
    }
}
