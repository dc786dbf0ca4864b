//! Frames that are not for forwarding: the router's own traffic, and the reason why the rest is dropped.

use std::{net::Ipv4Addr, sync::atomic::Ordering::Relaxed};

use wire::{Mac, arp, checksum, ethernet, ipv4, label};

use super::Pass;
use crate::{
    HEADROOM, NeighborId, Reason,
    fib::kind,
    kernel::Mask,
    settings::Faces,
    tables::{Refusal, bindings::Claim},
};

const DHCP_SERVER: [u8; 2] = 67u16.to_be_bytes();

/// What a frame that is not dropped turns out to be.
enum Local {
    /// With the address that it claims to be from. A host may have none yet.
    ForKernel(Option<Ipv4Addr>),
    Hello,
    /// Plain IP from one router's loopback to another's.
    InTransit,
}

impl Pass<'_, '_> {
    /// Takes the frames that the vector path would not.
    #[inline(always)]
    pub(super) fn sort_out(&mut self, lanes: Mask) {
        self.refused_by(lanes, |pass, lane| {
            let local = pass.classify(lane).inspect_err(|&reason| {
                if reason == Reason::Oversized {
                    pass.tally.oversized_ports.fetch_or(1 << pass.port.id.0, Relaxed);
                }
            });
            match local? {
                Local::InTransit => return Ok(pass.relay_plain(lane)?),
                Local::Hello => pass.port.hellos.take(pass.clock)?,
                Local::ForKernel(sender) => {
                    sender.map_or(Ok(()), |sender| pass.check_sender(lane, sender))?;
                    pass.port.to_kernel.take(pass.clock)?;
                }
            }
            pass.verdicts.kernel |= Mask::of(lane);
            Ok(())
        });
    }

    #[inline(always)]
    pub(super) fn give_to_kernel(&mut self, lanes: Mask) {
        let refused = self.refused_by(lanes, |pass, _| pass.port.to_kernel.take(pass.clock));
        self.verdicts.kernel |= lanes - refused;
    }

    fn classify(&self, lane: usize) -> Result<Local, Reason> {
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
                    Ok(Local::ForKernel(sender))
                } else {
                    Err(Reason::SpoofedSource)
                }
            }
            ethernet::IPV4 => self.classify_ip(link.destination, datagram),
            ethernet::HELLO => Ok(Local::Hello),
            _ => Err(Reason::NotIpv4),
        }
    }

    fn classify_ip(&self, mac: Mac, datagram: &[u8]) -> Result<Local, Reason> {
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
            return if for_the_link { Ok(Local::ForKernel(sender)) } else { Err(Reason::NotForUs) };
        }
        let is_own = self.router.fib.look_up_one(destination.into(), self.guard).1 & kind::OWN != 0;
        match (self.port.faces, header.header_len()) {
            (Faces::Hosts | Faces::Gateway | Faces::Linux, _) => Err(Reason::IpOptions),
            (_, ipv4::LEN) if is_own => Ok(Local::ForKernel(Some(source))),
            (_, ipv4::LEN) if self.is_loopback(source) && self.is_loopback(destination) => {
                Ok(Local::InTransit)
            }
            (_, ipv4::LEN) => Err(Reason::Unlabelled),
            _ if header.total_len.get() > self.router.mtu + label::LEN as u16 => {
                Err(Reason::Oversized)
            }
            _ => Err(Reason::BadLabel),
        }
    }

    fn is_loopback(&self, address: Ipv4Addr) -> bool {
        self.router.loopbacks.is_some_and(|block| block.contains(address.into()))
    }

    /// The kernel would answer a forged source, and learn a forged MAC.
    fn check_sender(&mut self, lane: usize, sender: Ipv4Addr) -> Result<(), Refusal> {
        let (address, station) = (sender.into(), self.station(lane));
        let is_genuine = match self.port.faces {
            Faces::Routers
                if self.is_loopback(sender) && self.neighbors.at(station.halves()).is_none() =>
            {
                false
            }
            Faces::Routers => {
                let action = self.router.fib.look_up_one(address, self.guard).1;
                action & (kind::SCOPE | kind::OWN) == 0
                    && action & (kind::ATTACHED | kind::GATEWAY) != kind::ATTACHED
            }
            _ if !self.port.is_on_link(address) => false,
            _ => match self.claim(address, station) {
                Claim::Bound(_) => true,
                Claim::Free => self.learn(address, station).map(|_| true)?,
                Claim::Taken => false,
            },
        };
        if is_genuine { Ok(()) } else { Err(Reason::SpoofedSource.into()) }
    }

    /// As any IP router would: routers must know each other's real addresses, for iBGP above all.
    fn relay_plain(&mut self, lane: usize) -> Result<(), Reason> {
        self.neighbors.at(self.station(lane).halves()).ok_or(Reason::UnknownNeighbor)?;
        let flow = [self.batch.source[lane], self.batch.destination[lane]];
        let (number, action) = self.router.fib.look_up_one(flow[1], self.guard);
        let next = match action & (kind::VIA | kind::MULTIPATH) {
            0 => return Err(Reason::NoRoute),
            kind::VIA => NeighborId(action as u8),
            _ => self.router.fib.choose(number, action as u8, flow.map(u64::from), self.neighbors),
        };
        let link = self.neighbors.link(next);
        let port = link.port().ok_or(Reason::NeighborDown)?;
        let (header, _) = ipv4::split_mut(self.frames.datagram(lane)).ok_or(Reason::Malformed)?;
        let len = header.total_len.get();
        if len > self.router.ports[port.index()].mtu {
            return Err(Reason::NeedsFragmenting);
        }
        header.ttl =
            header.ttl.checked_sub(1).filter(|&left| left > 0).ok_or(Reason::TtlExpired)?;
        ipv4::seal(self.frames.datagram(lane));
        self.frames
            .buffer(lane)
            .iter_mut()
            .skip(HEADROOM)
            .zip(link.macs())
            .for_each(|(byte, new)| *byte = new);
        self.verdicts.send_one(lane, port, ethernet::LEN + usize::from(len));
        Ok(())
    }
}
