//! Past its own link, nothing in a frame tells who the client is.
//!
//! Frames are read here byte by byte, by RFC 791, 792 and 1071, with none of the router's code.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
};

use crate::support::{Network, errands};

const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;

#[test]
fn the_clients_address_mac_and_checksums_stay_on_its_own_link() {
    nothing_tells_of_the_client(&Network::up("paper"));
}

/// Such a checksum is the sum of the addresses and little else.
#[test]
fn a_checksum_that_the_client_left_unfinished_tells_nothing_either() {
    let network = Network::up("paper");
    network.run("h", "ethtool -K to-p tx on tso off");
    nothing_tells_of_the_client(&network);
}

fn nothing_tells_of_the_client(network: &Network) {
    let address = network.address("h").octets();
    let mac: wire::Mac =
        network.run("h", "cat /sys/class/net/to-p/address").trim().parse().unwrap();
    let links = [("h", "p"), ("p", "i"), ("i", "n"), ("n", "y"), ("d", "y")];
    let captures = links.map(|(node, peer)| network.capture(node, peer));

    errands::of_every_kind(network);

    let [own, first, second, third, servers] = captures.map(|mut link| link.finish().unwrap());
    for secret in [&address[..], &mac.0] {
        assert!(frame_with(secret, &own).is_some());
        for frames in [&first, &second, &third, &servers] {
            assert_eq!(frame_with(secret, frames), None, "{secret:?}");
        }
    }
    // A checksum that is right for some other address owes nothing to the client's.
    let server = network.address("d");
    for frames in [&first, &second, &third] {
        check_all_sums_are_for(Ipv4Addr::UNSPECIFIED, server, frames);
    }
    let IpAddr::V4(alias) = network.conversation("h", "d").exchange(b"who am I?").ip() else {
        panic!("the lab is IPv4");
    };
    check_all_sums_are_for(alias, server, &servers);
}

fn frame_with<'a>(bytes: &[u8], frames: &'a [Vec<u8>]) -> Option<&'a Vec<u8>> {
    // An IP ID that ends in 100, "don't fragment" and a TTL of 2 spell 100.64.0.2 by chance.
    const END_OF_ID: usize = 14 + 5;
    let is_match = |(at, window)| window == bytes && at != END_OF_ID;
    frames.iter().find(|frame| frame.windows(bytes.len()).enumerate().any(is_match))
}

/// Past the IP header, everything on a link is as if the client's address were `stand_in`.
fn check_all_sums_are_for(stand_in: Ipv4Addr, server: Ipv4Addr, frames: &[Vec<u8>]) {
    let datagrams = reassemble(frames);
    let mut seen = BTreeSet::new();
    for Datagram { header, payload, fragments } in &datagrams {
        let (protocol, from_server) = (header[9], header[12..16] == server.octets());
        let is_error = protocol == ICMP && payload[0] == 3;
        if protocol == ICMP {
            assert!(sums_to_zero(payload), "ICMP checksum in {header:02x?}");
        } else {
            let len = (payload.len() as u16).to_be_bytes();
            let pseudo_header = [stand_in.octets(), server.octets(), [0, protocol, len[0], len[1]]];
            let segment = [pseudo_header.as_flattened(), payload].concat();
            assert!(sums_to_zero(&segment), "transport checksum in {header:02x?}");
        }
        if is_error {
            let (quoted_header, quoted) = split(&payload[8..]);
            assert!(sums_to_zero(quoted_header), "quoted header {quoted_header:02x?}");
            let ends = [&quoted_header[12..16], &quoted_header[16..20]];
            assert!(ends.contains(&&stand_in.octets()[..]), "quoted header {quoted_header:02x?}");
            // A quote may be too short to sum, but the datagram that it quotes was summed whole.
            let original = datagrams.iter().any(|datagram| datagram.payload.starts_with(quoted));
            assert!(original, "the quote {quoted:02x?} is of nothing on this link");
        }
        seen.insert((protocol, from_server, is_error, *fragments > 1));
    }
    for from_server in [false, true] {
        for (protocol, is_error, fragmented) in
            [(TCP, false, false), (UDP, false, false), (UDP, false, true), (ICMP, true, false)]
        {
            let kind = (protocol, from_server, is_error, fragmented);
            assert!(seen.contains(&kind), "the link carried no {kind:?}");
        }
    }
}

struct Datagram {
    header: Vec<u8>,
    payload: Vec<u8>,
    fragments: usize,
}

fn reassemble(frames: &[Vec<u8>]) -> Vec<Datagram> {
    let mut whole = Vec::new();
    let mut fragmented = BTreeMap::new();
    for frame in frames.iter().filter(|frame| frame[12..14] == [8, 0]) {
        let (header, payload) = split(&frame[14..]);
        let empty = || Datagram { header: header.into(), payload: Vec::new(), fragments: 0 };
        let (more, offset) = (word(header, 6) & 0x2000 != 0, (word(header, 6) & 0x1fff) * 8);
        if !more && offset == 0 {
            whole.push(Datagram { payload: payload.into(), ..empty() });
            continue;
        }
        let datagram = fragmented.entry((word(header, 4), &header[12..20])).or_insert_with(empty);
        let end = offset + payload.len();
        datagram.payload.resize(end.max(datagram.payload.len()), 0);
        datagram.payload[offset..end].copy_from_slice(payload);
        datagram.fragments += 1;
    }
    whole.into_iter().chain(fragmented.into_values()).collect()
}

/// The header with its options, and as much of the payload as is there.
fn split(datagram: &[u8]) -> (&[u8], &[u8]) {
    datagram[..word(datagram, 2).min(datagram.len())].split_at(usize::from(datagram[0] & 15) * 4)
}

fn word(bytes: &[u8], at: usize) -> usize {
    usize::from(bytes[at]) << 8 | usize::from(*bytes.get(at + 1).unwrap_or(&0))
}

fn sums_to_zero(bytes: &[u8]) -> bool {
    (0..bytes.len()).step_by(2).map(|at| word(bytes, at)).sum::<usize>() % 0xffff == 0
}
