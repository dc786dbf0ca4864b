//! Neighbour discovery for IPv6 over Ethernet (RFC 4861).

use std::net::Ipv6Addr;

use bytemuck::bytes_of;

use crate::{Mac, ethernet, icmp, ip::Outline, ipv6};

pub const ROUTER_SOLICITATION: u8 = 133;
pub const ROUTER_ADVERTISEMENT: u8 = 134;
pub const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;
pub const REDIRECT: u8 = 137;

const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;
/// A solicitation or advertisement with one MAC.
const LEN: usize = 32;

pub struct Message<'a> {
    pub kind: u8,
    /// The address that a neighbour solicitation asks for, or an advertisement claims.
    pub target: Option<Ipv6Addr>,
    options: &'a [u8],
}

impl<'a> Message<'a> {
    /// The message in a datagram, if it holds one that is no redirect.
    pub fn of(datagram: &'a [u8]) -> Option<Self> {
        let outline = Outline::of(datagram).ok().filter(Outline::is_ipv6)?;
        let payload = outline.payload(datagram);
        let kind = outline.icmp_type(payload)?;
        let (fixed, options) = payload.split_at_checked(match kind {
            ROUTER_SOLICITATION => 8,
            ROUTER_ADVERTISEMENT => 16,
            SOLICITATION | ADVERTISEMENT => 24,
            _ => return None,
        })?;
        Some(Self {
            kind,
            target: fixed[8..].first_chunk::<16>().map(|&octets| Ipv6Addr::from(octets)),
            options,
        })
    }

    /// The MACs that it gives for its sender or its target.
    pub fn macs(&self) -> impl Iterator<Item = Mac> + use<'a> {
        let mut rest = self.options;
        let options = std::iter::from_fn(move || {
            let len = 8 * usize::from(*rest.get(1).filter(|&&len| len != 0)?);
            rest.split_off(..len)
        });
        options
            .filter(|option| matches!(option[0], SOURCE_MAC | TARGET_MAC))
            .filter_map(|option| option[2..].first_chunk().copied().map(Mac))
    }
}

pub type Frame = [u8; ethernet::LEN + ipv6::LEN + LEN];

/// A whole frame that asks for the MAC of `target`.
pub fn solicitation(from: (Mac, Ipv6Addr), target: Ipv6Addr) -> Frame {
    let [.., a, b, c] = target.octets();
    let group = Ipv6Addr::from_bits(0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff);
    frame(from, (Mac([0x33, 0x33, 0xff, a, b, c]), group), [SOLICITATION, 0, SOURCE_MAC], target)
}

/// A whole frame that answers a solicitation for the address in `from`.
pub fn advertisement(from: (Mac, Ipv6Addr), to: (Mac, Ipv6Addr)) -> Frame {
    const SOLICITED_AND_OVERRIDE: u8 = 0x60;
    frame(from, to, [ADVERTISEMENT, SOLICITED_AND_OVERRIDE, TARGET_MAC], from.1)
}

fn frame(
    from: (Mac, Ipv6Addr),
    to: (Mac, Ipv6Addr),
    [kind, flags, option]: [u8; 3],
    target: Ipv6Addr,
) -> Frame {
    let link = ethernet::Header::new(from.0, to.0, ethernet::IPV6);
    let header =
        ipv6::Header { hop_limit: 255, ..ipv6::Header::new(from.1, to.1, ipv6::ICMP, LEN) };
    let start = [kind, 0, 0, 0, flags, 0, 0, 0];
    let parts =
        [bytes_of(&link), bytes_of(&header), &start, &target.octets(), &[option, 1], &from.0.0];
    let mut frame = [0; _];
    crate::join(&mut frame, &parts);
    icmp::seal_in(&mut frame[ethernet::LEN..]);
    frame
}
