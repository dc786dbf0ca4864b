//! The worked example of the paper's Figure 1.

use crate::{
    net::{Net, server},
    packets::{self, destination, origin_id, source},
};

const I: usize = 0;
const P: usize = 1;
const N: usize = 2;
const Y: usize = 3;
const Q: usize = 4;
const LINKS: [(usize, usize); 4] = [(P, I), (Q, I), (I, N), (N, Y)];

/// The paper's numbers are offsets into the local scope. With intervals of 256, i has 15 and 40, n has
/// 550, and y has 1005.
#[test]
fn the_worked_example_runs_both_ways_with_its_collision() {
    let plain = Net::new(&LINKS, 24, |_, _| {});
    let own_hip = |router: usize| {
        u32::from(plain.nodes[router].router.hrt(0).next().unwrap().hip.octets()[3])
    };
    let mut net = Net::new(&LINKS, 24, |router, settings| {
        settings.limits.hrt_per_neighbor = 512;
        let onward = settings.neighbors.last_mut().unwrap();
        match router {
            P | Q => onward.epsilon = Some(256 + 15 - own_hip(router)),
            I => onward.epsilon = Some(550 - 40),
            N => onward.epsilon = Some(1005 - 550),
            _ => {}
        }
    });
    let number = |n| plain.local(I, n);
    let (h, g, d) = (net.client(P, 0), net.client(Q, 0), server(Y, 0));

    // i has the entry [15, q, 15], and every HIP but 40 is in use.
    let alias_of_g = net.ask(g, d);
    for hip in (0..256).filter(|&hip| ![15, 40, own_hip(I)].contains(&hip)) {
        net.forward((Q, I), (hip, 0), server(I, hip as u8 % 3));
    }

    let alias_of_h = net.ask(h, d);
    let there: Vec<_> = net.crossed.iter().map(|sent| sent.datagram().to_vec()).collect();
    let hops: Vec<_> = there
        .iter()
        .map(|datagram| (source(datagram), destination(datagram), datagram[8]))
        .collect();
    assert_eq!(
        hops,
        [(number(15), d.address, 4), (number(550), d.address, 3), (number(1005), d.address, 2)]
    );
    let entry = net.nodes[I].router.hrt(0).find(|entry| entry.hip == number(40)).unwrap();
    assert_eq!((entry.neighbor, entry.map), (Some(net.neighbor(I, P)), number(15)));
    // The origin ID goes through the same bijections.
    let origins: Vec<_> =
        there.iter().map(|datagram| origin_id(datagram).to_bits() - number(0).to_bits()).collect();
    assert_eq!(origins[1..], [512 + (origins[0] + 510) % 256, 768 + (origins[1] + 455) % 256]);

    net.assert_answer_reaches(d, alias_of_h, h);
    let back = net.crossed.iter().map(|sent| sent.datagram());
    let back: Vec<_> =
        back.map(|datagram| (destination(datagram), origin_id(datagram), datagram[8])).collect();
    let origin = |hop: usize| number(origins[hop]);
    assert_eq!(
        back,
        [
            (number(1005), origin(2), 255),
            (number(550), origin(1), 254),
            (number(15), origin(0), 253)
        ]
    );
    net.assert_answer_reaches(d, alias_of_g, g);
    assert_eq!(net.drops(), []);
}

#[test]
fn the_wire_format_is_as_documented() {
    let mut net = Net::line(3);
    let (client, server) = (net.client(0, 0), server(2, 0));
    net.route(0, "198.18.2.0/24", &[1], 256 * 7 + 9);
    let alias = net.ask(client, server);
    let sent = net.crossed[0].datagram();
    assert_eq!((sent[0], sent[8], &sent[20..24]), (0x47, 9, &[158, 8, 0x10, 7][..]));
    assert_eq!(packets::sum(packets::header(sent)), 0xffff);
    assert_eq!(
        packets::payload(sent),
        packets::payload(&packets::udp(packets::NOBODY, server.address, b"question"))
    );
    net.assert_answer_reaches(server, alias, client);
    assert_eq!(net.crossed[0].datagram()[20..24], [158, 8, 0x11, 0]);
}
