//! The file of frames that `feed.c` gives a program: some templates, and a record of what differs in each frame.

use rand::prelude::*;
use wire::{checksum, ethernet, ipv4, label};

use crate::{
    case::{self, Case, INTERVAL, OUR_MAC, Role, SERVERS},
    table::Table,
};

/// These three must be as in `feed.c`.
pub const RECORDS: u64 = 1 << 20;
const TEMPLATES: usize = 256;
const FRAME_LEN: usize = 64;

/// Destinations are drawn uniformly from the table's prefixes. With or without labels, they are the same.
pub fn frames(case: Case, table: &Table, is_labelled: bool) -> Vec<u8> {
    let ip_offset = ethernet::LEN + if case.has_vlans { 4 } else { 0 };
    let datagram = datagram(FRAME_LEN - ip_offset, is_labelled);
    let mut file = Vec::new();
    for upstream in 0..case.upstreams {
        file.extend([OUR_MAC.0, case::upstream_mac(upstream).0].concat());
        if case.has_vlans {
            file.extend([ethernet::VLAN, case::vlan(upstream)].map(u16::to_be_bytes).concat());
        }
        file.extend(ethernet::IPV4.to_be_bytes());
        file.extend(&datagram);
    }
    file.resize(TEMPLATES * FRAME_LEN, 0);

    let rng = &mut StdRng::seed_from_u64(2);
    let mut sender = |_| {
        let [hip, origin] = [(); 2].map(|()| INTERVAL + rng.random_range(0..1 << 16));
        (rng.random_range(0..case.upstreams) as u8, hip, origin)
    };
    let senders: Vec<_> = (0..case.hips).map(&mut sender).collect();
    let prefixes: Vec<_> = table.prefixes.choose_multiple(rng, case.prefixes).collect();
    let header_sum = checksum::sum(&datagram[..usize::from(datagram[0] & 0xf) * 4]);
    for _ in 0..RECORDS {
        let number = rng.random_range(0..case.hips);
        let (upstream, hip, origin) = senders[number as usize];
        let source = if case.role == Role::Ingress { case::client(number).to_bits() } else { hip };
        let prefix = prefixes[rng.random_range(0..prefixes.len())];
        let mut destination =
            prefix.addr().to_bits() | rng.random::<u32>() & prefix.hostmask().to_bits();
        if case.role == Role::Egress || case.role == Role::RelayAndEgress && rng.random() {
            destination = case::server(rng.random_range(0..SERVERS)).0.to_bits();
        }
        // A record sets bytes 24 to 27 of the datagram. They are the origin ID, or else part of the UDP header.
        let origin = if is_labelled { origin } else { 0 };
        let sum = [source, destination, origin].map(checksum::halves).iter().sum::<u32>();
        file.extend([source, destination].map(u32::to_be_bytes).concat());
        file.extend(if is_labelled {
            origin.to_be_bytes()
        } else {
            [24, 25, 26, 27].map(|at| datagram[at])
        });
        file.extend((!checksum::fold(header_sum + sum)).to_be_bytes());
        file.extend([upstream, ip_offset as u8]);
    }
    file
}

/// Returns a UDP datagram whose addresses, origin ID and header checksum are zero.
fn datagram(len: usize, is_labelled: bool) -> Vec<u8> {
    let first = if is_labelled { label::VERSION_AND_LEN } else { 0x45 };
    let mut datagram = vec![first, 0, 0, len as u8, 0, 0, 0, 0, 64, ipv4::UDP];
    datagram.resize(ipv4::LEN, 0);
    if is_labelled {
        datagram.extend([label::OPTION, label::LEN as u8, label::VERSION, 0, 0, 0, 0, 0]);
    }
    // No router verifies the UDP checksum, but an edge updates any that is not zero.
    let udp = [5000, 5001, (len - datagram.len()) as u16, 0x1234];
    datagram.extend(udp.map(u16::to_be_bytes).concat());
    datagram.resize(len, 0);
    datagram
}
