//! What clients do with servers: h with d, unless others are named. Each workload checks its own outcome.

use std::{fs, io::ErrorKind, net::UdpSocket, time::Duration};

use ipnet::IpNet;
use pear_lab::WebServer;
use serde_json::Value;

use super::{
    Family, Network, UdpFlow, eventually, receive,
    traffic::{Traffic, Workload},
};

/// One datagram of each kind that the edges must rewrite, and of each that a router makes.
pub fn every_datagram_kind(network: &Network) {
    network.run("h", "ping -c 1 -w 60 $d");
    // Constant bytes, so that no address turns up in them by chance.
    download(network, vec![b'x'; 100_000]);
    network.udp_flow("h", "d").exchange(b"small");
    match network.family {
        Family::V4 => discover_path_mtu(network, "h", "d", 1492),
        Family::V6 => _ = network.udp_flow("h", "d").exchange(&[b'x'; 1452]),
    }
    network.udp_flow("h", "d").exchange(&[b'x'; 8000]);
    // An error quotes all of the first, and only the start of the second.
    for len in [10, 4000] {
        send_to_closed_ports(network, len);
    }
    ping_without_a_route(network);
}

pub fn download(network: &Network, body: Vec<u8>) {
    fs::write(network.folder().join("original"), &body).unwrap();
    let server = WebServer::start(&network.lab, "d", body).unwrap();
    let url = network.url(network.ip("d"));
    network.run("h", &format!("curl -q -sS --noproxy '*' -m 240 -o copy '{url}'"));
    assert_eq!(network.shell("sha256sum <copy"), network.shell("sha256sum <original"));
    let visitor = server.visitor().unwrap();
    assert!(
        visitor.is_ipv4() == network.ip("h").is_ipv4() && !network.subnet("h").contains(&visitor)
    );
}

/// Starts a download in each family, and expects both to go on after each command.
pub fn download_through(network: &Network, [client, server]: [&str; 2], commands: &[&str]) {
    let traffic = Traffic::new();
    network.families().for_each(|it| traffic.add(&it, Workload::Download, client, server));
    traffic.expect_progress("at first");
    for command in commands {
        network.shell(command);
        traffic.expect_progress(command);
    }
    traffic.finish();
}

/// Runs iperf3's client with these options, and gives the totals of its report.
pub fn iperf3(network: &Network, options: &str) -> Value {
    let mut server = network.exec("d", "iperf3 --server --one-off >/dev/null").spawn().unwrap();
    eventually("iperf3 listens", || !network.run("d", "ss -Hlt sport = 5201").is_empty());
    let report = network.run("h", &format!("iperf3 --client $d --json {options}"));
    let mut report: Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["error"], Value::Null);
    assert!(server.wait().unwrap().success());
    report["end"].take()
}

/// Each side sends 1,500 bytes with "don't fragment", learns the path's MTU, and gets through.
pub fn discover_path_mtu(network: &Network, client: &str, server: &str, mtu: u16) {
    let flow = network.udp_flow(client, server);
    flow.server.connect(flow.exchange(b"hello")).unwrap();
    learn_path_mtu(network, client, [&flow.client, &flow.server], 1500, mtu);
    learn_path_mtu(network, server, [&flow.server, &flow.client], 1500, mtu);
}

/// `host` sends a datagram of `len` bytes, is told of `mtu`, and gets through at the second try.
#[track_caller]
pub fn learn_path_mtu(
    network: &Network,
    host: &str,
    [sender, receiver]: [&UdpSocket; 2],
    len: usize,
    mtu: u16,
) {
    let route = format!("ip route get {}", sender.peer_addr().unwrap().ip());
    let len = len - network.family.pick(28, 48);
    sender.send(&vec![b'1'; len]).unwrap();
    assert_eq!(error_at(sender).raw_os_error(), Some(nix::libc::EMSGSIZE));
    assert!(network.run(host, &route).contains(&format!("mtu {mtu}")));
    sender.send(&vec![b'2'; len]).unwrap();
    assert_eq!(receive(receiver).0, vec![b'2'; len]);
}

/// In a network where each router has a client and a server.
pub fn all_pairs(network: &Network, routers: usize) {
    let hosts = |role: &str| {
        let filter = format!(r#".nodes[] | select(.role == "{role}") | .name"#);
        let names = network.shell(&format!("pear-lab status --json | jq -r '{filter}'"));
        names.lines().map(|name| (name.to_owned(), network.socket(name))).collect::<Vec<_>>()
    };
    let (clients, servers) = (hosts("client"), hosts("server"));
    assert_eq!((clients.len(), servers.len()), (routers, routers));
    assert_eq!(network.shell("pear-lab status").matches("running").count(), routers);

    // All clients write to one server at once, and each must get its own name back.
    for (_, server) in &servers {
        let address = server.local_addr().unwrap();
        for (name, client) in &clients {
            client.send_to(name.as_bytes(), address).unwrap();
        }
        for _ in &clients {
            let (name, alias) = receive(server);
            assert_ne!(alias.ip(), network.ip(str::from_utf8(&name).unwrap()));
            server.send_to(&name, alias).unwrap();
        }
        for (name, client) in &clients {
            assert_eq!(receive(client), (name.clone().into_bytes(), address));
        }
    }
}

pub fn send_to_closed_ports(network: &Network, len: usize) {
    let UdpFlow { client, server } = network.udp_flow("h", "d");
    close(&server);
    expect_refusal(&client, len);

    let flow = network.udp_flow("h", "d");
    let alias = flow.exchange(b"hello");
    let UdpFlow { client, server } = flow;
    close(&client);
    server.connect(alias).unwrap();
    expect_refusal(&server, len);
}

/// p and i pass on a prefix that n does not know.
pub fn ping_without_a_route(network: &Network) {
    let nowhere = network.either("198.18.255.1", "2001:2:0:7fff::1");
    let prefix = IpNet::from(nowhere);
    network.run("p", &format!("pearctl route add {prefix} via i distance 9"));
    network.run("i", &format!("pearctl route add {prefix} via n distance 8"));
    let error = format!("From {} icmp_seq=1 {}", network.ip("n"), no_route_message(network));
    network.fail("h", &format!("ping -n -c 1 -w 60 {nowhere}"), &error);
}

/// In ping's words.
pub fn no_route_message(network: &Network) -> &'static str {
    network.family.pick("Destination Net Unreachable", "Destination unreachable: No route")
}

/// Dropping the socket would not do: a child that another test has just forked holds it open for a moment.
fn close(socket: &UdpSocket) {
    socket.connect(socket.local_addr().unwrap()).unwrap();
}

/// Linux limits the rate of its errors, so one datagram may draw none.
#[track_caller]
fn expect_refusal(socket: &UdpSocket, len: usize) {
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    eventually("the port is reported closed", || {
        let error = socket.send(&vec![b'x'; len]).err().unwrap_or_else(|| error_at(socket));
        error.kind() == ErrorKind::ConnectionRefused
    });
}

/// Linux reports an ICMP error to the socket whose datagram it quotes.
#[track_caller]
fn error_at(socket: &UdpSocket) -> std::io::Error {
    socket.recv(&mut [0]).expect_err("an ICMP error should arrive")
}
