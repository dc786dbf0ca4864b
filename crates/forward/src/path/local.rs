//! Frames that are not for forwarding: the router's own traffic, and the reason why the rest is dropped.

use std::{net::Ipv4Addr, sync::atomic::Ordering::Relaxed};

use wire::{Mac, arp, checksum, ethernet, ipv4, label};

use super::Pass;
use crate::{
    Reason,
    fib::kind,
    kernel::Mask,
    settings::Faces,
    tables::{Refusal, bindings::Claim},
};

const DHCP_SERVER: [u8; 2] = 67u16.to_be_bytes();

impl Pass<'_, '_> {
    /// Takes the frames that the vector path would not.
    #[inline(always)]
    pub(super) fn sort_out(&mut self, lanes: Mask) {
        let refused = self.refused_by(lanes, |pass, lane| {
            let sender = pass.classify(lane).inspect_err(|&reason| {
                if reason == Reason::Oversized {
                    pass.tally.oversized_ports.fetch_or(1 << pass.port.id.0, Relaxed);
                }
            })?;
            sender.map_or(Ok(()), |sender| pass.check_sender(lane, sender))
        });
        self.give_to_kernel(lanes - refused);
    }

    #[inline(always)]
    pub(super) fn give_to_kernel(&mut self, lanes: Mask) {
        let refused =
            self.refused_by(lanes, |pass, _| match pass.port.to_kernel.allows(pass.clock) {
                true => Ok(()),
                false => Err(Reason::KernelRate.into()),
            });
        self.verdicts.kernel |= lanes - refused;
    }

    /// The address that a frame for the router claims to be from. A host may have none yet.
    fn classify(&self, lane: usize) -> Result<Option<Ipv4Addr>, Reason> {
        if self.frames.blank().has(lane) {
            return Err(Reason::Oversized);
        }
        let frame = self.frames.get(lane);
        let (link, datagram) = wire::view::<ethernet::Header>(frame).ok_or(Reason::Malformed)?;
        if link.destination != self.port.mac && link.destination.0[0] & 1 == 0 {
            return Err(Reason::NotForUs);
        }
        match link.ether_type.get() {
            ethernet::ARP => {
                let message = arp::Message::in_frame(frame).ok_or(Reason::Malformed)?;
                let sender =
                    Some(Ipv4Addr::from(message.sender)).filter(|sender| !sender.is_unspecified());
                if message.sender_mac == link.source {
                    Ok(sender)
                } else {
                    Err(Reason::SpoofedSource)
                }
            }
            ethernet::IPV4 => self.classify_ip(link.destination, datagram),
            _ => Err(Reason::NotIpv4),
        }
    }

    fn classify_ip(&self, mac: Mac, datagram: &[u8]) -> Result<Option<Ipv4Addr>, Reason> {
        let (header, payload) = ipv4::split(datagram).ok_or(Reason::Malformed)?;
        if checksum::of(datagram.get(..header.header_len()).ok_or(Reason::Malformed)?) != 0 {
            return Err(Reason::BadChecksum);
        }
        if header.total_len.get() > self.port.mtu {
            return Err(Reason::Oversized);
        }
        if usize::from(header.total_len.get()) > datagram.len() {
            return Err(Reason::Malformed);
        }
        let (source, destination) =
            (Ipv4Addr::from(header.source), Ipv4Addr::from(header.destination));
        if mac != self.port.mac {
            let for_the_link =
                matches!(destination.octets(), [224, 0, 0, _] | [255, 255, 255, 255]);
            let is_dhcp = header.protocol == ipv4::UDP && payload.get(2..4) == Some(&DHCP_SERVER);
            let sender = Some(source).filter(|source| !(source.is_unspecified() && is_dhcp));
            return if for_the_link { Ok(sender) } else { Err(Reason::NotForUs) };
        }
        let is_own = self.router.fib.action_of(destination.into(), self.guard) & kind::OWN != 0;
        match (self.port.faces, header.header_len()) {
            (Faces::Hosts, _) => Err(Reason::IpOptions),
            (Faces::Routers, ipv4::LEN) if is_own => Ok(Some(source)),
            (Faces::Routers, ipv4::LEN) => Err(Reason::Unlabelled),
            _ if header.total_len.get() > self.router.mtu + label::LEN as u16 => {
                Err(Reason::Oversized)
            }
            _ => Err(Reason::BadLabel),
        }
    }

    /// The kernel would answer a forged source, and learn a forged MAC.
    fn check_sender(&mut self, lane: usize, sender: Ipv4Addr) -> Result<(), Refusal> {
        let (address, station) = (sender.into(), self.station(lane));
        let is_genuine = match self.port.faces {
            Faces::Routers => {
                self.router.fib.action_of(address, self.guard)
                    & (kind::SCOPE | kind::ATTACHED | kind::OWN)
                    == 0
            }
            Faces::Hosts => match self.claim(address, station) {
                Claim::Bound(_) => true,
                Claim::Free => self.learn(address, station).map(|_| true)?,
                Claim::Taken => false,
            },
        };
        if is_genuine { Ok(()) } else { Err(Reason::SpoofedSource.into()) }
    }
}
