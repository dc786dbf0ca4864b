//! Finds out what a frame is that the vector path would not take, or why it is to be dropped.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use wire::{
    Mac, arp, checksum, ethernet, ip, ipv4, ipv6,
    label::{self, Label},
    ndp,
};

use crate::{
    fib::{Reserved, kind},
    frames::Frame,
    path::context::Context,
    ports::Port,
    reason::Reason,
    settings::Faces,
};

const DHCP_SERVER: [u8; 2] = 67u16.to_be_bytes();

/// What a frame that is not dropped turns out to be.
pub enum Local {
    /// With the address that it claims to be from. A host may have none yet.
    ForKernel(Option<IpAddr>),
    Control,
    InTransit(Transit),
}

/// Plain IP from one router's loopback to another's.
pub struct Transit {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub len: usize,
}

pub fn classify(cx: &Context, frame: &Frame) -> Result<Local, Reason> {
    if frame.buffer.is_empty() {
        return Err(Reason::Oversized);
    }
    let (frame, port) = (frame.bytes(), cx.port(frame.port));
    let (link, datagram) = wire::view::<ethernet::Header>(frame).ok_or(Reason::Malformed)?;
    if link.destination != port.mac && link.destination.0[0] & 1 == 0 {
        return Err(Reason::NotForUs);
    }
    // A virtual router's advertisements and its reports of groups bear the address of whichever machine is active.
    let is_for_group = link.source.is_virtual_router() && link.destination != port.mac;
    match link.ether_type.get() {
        ethernet::IPV4 | ethernet::IPV6
            if is_for_group
                && ndp::Message::of(datagram).is_none()
                && port.faces != Faces::Routers =>
        {
            Err(Reason::NotForUs)
        }
        ethernet::ARP => {
            let message = arp::Message::in_frame(frame).ok_or(Reason::Malformed)?;
            let sender =
                Some(Ipv4Addr::from(message.sender)).filter(|sender| !sender.is_unspecified());
            if message.sender_mac == link.source || message.sender_mac.is_virtual_router() {
                Ok(Local::ForKernel(sender.map(IpAddr::V4)))
            } else {
                Err(Reason::SpoofedSource)
            }
        }
        ethernet::IPV4 => classify_ipv4(cx, port, link.destination, datagram),
        ethernet::IPV6 => classify_ipv6(cx, port, link.destination, datagram),
        ethernet::HELLO => Ok(Local::Control),
        _ => Err(Reason::NotIp),
    }
}

fn classify_ipv4(cx: &Context, port: &Port, mac: Mac, datagram: &[u8]) -> Result<Local, Reason> {
    let (header, payload) = ipv4::split(datagram).ok_or(Reason::Malformed)?;
    if checksum::of(datagram.get(..header.header_len()).ok_or(Reason::Malformed)?) != 0 {
        return Err(Reason::BadChecksum);
    }
    let len = header.total_len.get().into();
    check_length(port, len, datagram)?;
    let (source, destination) = (Ipv4Addr::from(header.source), Ipv4Addr::from(header.destination));
    if mac != port.mac {
        let for_the_link = matches!(destination.octets(), [224, 0, 0, _] | [255, 255, 255, 255]);
        let is_dhcp = header.protocol == ipv4::UDP && payload.get(2..4) == Some(&DHCP_SERVER);
        let sender = Some(source.into()).filter(|_| !(source.is_unspecified() && is_dhcp));
        return if for_the_link { Ok(Local::ForKernel(sender)) } else { Err(Reason::NotForUs) };
    }
    match (port.faces, header.header_len()) {
        (Faces::Hosts | Faces::Gateway | Faces::Linux, _) => Err(Reason::IpOptions),
        (_, ipv4::LEN) => classify_plain(cx, [source.into(), destination.into()], len),
        _ if header.total_len.get() > cx.plane.mtu + label::LEN as u16 => Err(Reason::Oversized),
        _ => Err(Reason::BadLabel),
    }
}

fn classify_ipv6(cx: &Context, port: &Port, mac: Mac, datagram: &[u8]) -> Result<Local, Reason> {
    let header = ipv6::Header::of(datagram).ok_or(Reason::Malformed)?;
    let len = header.total_len();
    check_length(port, len, datagram)?;
    let ends @ [source, destination] = [header.source, header.destination].map(Ipv6Addr::from);
    if mac != port.mac {
        let for_the_link = destination.is_multicast() && header.destination[1] & 0xf == 2;
        let sender = Some(source.into()).filter(|_| !source.is_unspecified());
        return if for_the_link { Ok(Local::ForKernel(sender)) } else { Err(Reason::NotForUs) };
    }
    let stays_on_link = source.is_unicast_link_local() && is_own(cx, destination.into());
    if (stays_on_link || destination == port.mac.link_local()) && port.faces != Faces::Linux {
        return Ok(Local::ForKernel(Some(source.into())));
    }
    let has_label =
        ends.iter().any(|&end| Label::of_address(end, cx.plane.scope.start.into()).is_some());
    match has_label {
        _ if ends.iter().any(|&end| Reserved::is_martian(IpAddr::V6(end).into())) => {
            Err(Reason::Martian)
        }
        false => classify_plain(cx, [source.into(), destination.into()], len),
        true if header.total_len() > cx.plane.mtu.into() => Err(Reason::Oversized),
        true => Err(Reason::BadLabel),
    }
}

fn check_length(port: &Port, len: usize, datagram: &[u8]) -> Result<(), Reason> {
    match len {
        _ if len > port.mtu.into() => Err(Reason::Oversized),
        _ if len > datagram.len() => Err(Reason::Malformed),
        _ => Ok(()),
    }
}

/// For a datagram from a router that has no label.
fn classify_plain(
    cx: &Context,
    [source, destination]: [IpAddr; 2],
    len: usize,
) -> Result<Local, Reason> {
    if is_own(cx, destination) {
        return Ok(Local::ForKernel(Some(source)));
    }
    let joins_loopbacks = is_loopback(cx, source) && is_loopback(cx, destination);
    if joins_loopbacks {
        Ok(Local::InTransit(Transit { source, destination, len }))
    } else {
        Err(Reason::Unlabelled)
    }
}

fn is_own(cx: &Context, address: IpAddr) -> bool {
    cx.tables.fib.look_up_one(address, cx.guard).1.is(kind::OWN)
}

pub fn is_loopback(cx: &Context, address: IpAddr) -> bool {
    cx.plane.loopbacks.is_some_and(|block| block.contains(ip::bits(address)))
}
