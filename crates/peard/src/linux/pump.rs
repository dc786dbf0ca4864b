//! The pump, or TAP thread, carries frames between the workers and the TAPs, so that no worker
//! waits for the kernel.

use std::{
    iter,
    net::IpAddr,
    os::fd::AsFd,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use arc_swap::ArcSwap;
use dpdk::BURST;
use forward::{PortId, Reason, Settings, settings::Faces};
use nix::poll::{PollFd, PollFlags, poll};
use wire::{dhcp, ethernet, ipv4, ipv6, view_mut};

use super::tap::Tap;
use crate::{
    counters::Origin,
    doorbell::LONGEST_WAIT_MILLISECONDS,
    handoff::{HandoffKind, INBOX},
    runtime::Runtime,
    shared::Shared,
};

/// Frames from Linux are padded to this length, because some NICs stall their queue on a frame far
/// below Ethernet's minimum.
const SHORTEST_FRAME: usize = 60;

pub struct Pump<'a> {
    shared: &'a Shared,
    /// The settings in force, and what they were when the pump last woke.
    in_force: &'a ArcSwap<Settings>,
    settings: Arc<Settings>,
    /// This is indexed by port.
    taps: Vec<Option<Tap>>,
}

impl<'a> Pump<'a> {
    pub fn new(runtime: &'a Runtime, taps: Vec<Option<Tap>>) -> Self {
        let in_force = &runtime.settings;
        Self { shared: &runtime.shared, in_force, settings: in_force.load_full(), taps }
    }

    /// Runs until the router stops.
    pub fn run(mut self) {
        let mut buffer = vec![0; 1 << 16];
        while !self.shared.stop.load(Relaxed) {
            let ready = self.wait();
            self.settings = self.in_force.load_full();
            for port in (0..self.taps.len() as u8).map(PortId) {
                self.write_tap(port);
            }
            for (port, events) in ready {
                let is_deleted = events.contains(PollFlags::POLLERR);
                if let Some(tap) = self.taps[port.index()].take_if(|_| is_deleted) {
                    let name = tap.interface.name;
                    log::error!("the TAP {name:?} has been deleted; only a restart makes it again");
                }
                self.read_tap(port, &mut buffer);
            }
        }
    }

    fn write_tap(&self, port: PortId) {
        let thread = self.shared.pump_thread();
        let queue = &self.shared.ports[port.index()].to_kernel;
        for (origin, mbuf) in iter::from_fn(|| queue.pop()).take(queue.capacity()) {
            let tap = self.taps[port.index()].as_ref().filter(|_| self.is_for_linux(mbuf.data()));
            if tap.is_some_and(|tap| tap.device.send(mbuf.data()).is_ok()) {
                self.shared.thread_counters[thread].of(origin).to_kernel.add(1);
            } else {
                self.shared.count_drops(thread, origin, Reason::NoTap, 1);
            }
        }
    }

    fn read_tap(&self, port: PortId, buffer: &mut [u8]) {
        let Some(tap) = &self.taps[port.index()] else { return };
        for _ in (0..BURST).take_while(|_| self.has_room(port)) {
            let Ok(len) = tap.device.recv(buffer) else { break };
            let padded_len = len.max(SHORTEST_FRAME);
            buffer[len..padded_len].fill(0);
            self.take_from_kernel(port, &mut buffer[..padded_len]);
        }
    }

    /// Returns whether the worker can take more frames from this TAP. While it is behind, they wait
    /// in the TAP, which leaves room in its inbox for hellos.
    fn has_room(&self, port: PortId) -> bool {
        // A datagram that leaves the link enters the packet path by the port that faces Linux,
        // which another worker may serve.
        let mut ports = self.settings.linux_port().into_iter().chain([port]);
        ports.all(|port| self.shared.backlog(port) < INBOX / 2)
    }

    /// Waits for work, and returns the TAPs that are readable or have been deleted.
    fn wait(&self) -> Vec<(PortId, PollFlags)> {
        let open = (0..)
            .map(PortId)
            .zip(&self.taps)
            .filter_map(|(port, tap)| Some((port, tap.as_ref()?.device.as_fd())));
        let (ports, mut sources): (Vec<_>, Vec<_>) =
            open.filter(|&(port, _)| self.has_room(port)).unzip();
        sources.push(self.shared.pump_doorbell.as_fd());
        let mut sources: Vec<_> =
            sources.into_iter().map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
        let _ = poll(&mut sources, LONGEST_WAIT_MILLISECONDS);
        self.shared.pump_doorbell.clear();
        ports
            .into_iter()
            .zip(sources)
            .filter_map(|(port, source)| {
                Some((port, source.revents().filter(|events| !events.is_empty())?))
            })
            .collect()
    }

    fn take_from_kernel(&self, port: PortId, frame: &mut [u8]) {
        let settings = &self.settings;
        let Some((link, datagram)) = view_mut::<ethernet::Header>(frame) else { return };
        let endpoints = endpoints(link, datagram);
        // A NAT rule can make Linux forward what a host sent to the router, with the host's address on it.
        if endpoints.is_some_and(|[source, _]| !self.is_own(source)) {
            return self.drop_from_kernel(port, Reason::SpoofedSource);
        }
        let leaves_link = match (settings.ports[port.index()].faces, endpoints) {
            (Faces::Linux, Some([_, to])) if !(to.is_ipv6() && to.is_multicast()) => true,
            (Faces::Linux, _) => return,
            (Faces::Routers, Some(endpoints)) => {
                let is_on_link = is_link_local(endpoints[1])
                    || settings.ports[port.index()]
                        .addresses
                        .iter()
                        .any(|own| own.contains(&endpoints[1]));
                let is_between_loopbacks = endpoints.iter().all(|&end| settings.is_loopback(end));
                link.destination.is_unicast() && !is_on_link && !is_between_loopbacks
            }
            (Faces::Hosts, Some(_)) => {
                if let Some((address, holder)) = dhcp::lease(datagram) {
                    self.shared.router.reassign(port, address.into(), holder);
                }
                false
            }
            _ => false,
        };
        // Beyond its links the router is a host like any other, and may send only from its own addresses.
        match settings.linux_port() {
            Some(linux) if leaves_link => {
                let mac = settings.ports[linux.index()].mac;
                (link.source, link.destination) = (mac, mac);
                self.hand_to_worker(HandoffKind::Forward, linux, frame);
            }
            None if leaves_link => self.drop_from_kernel(port, Reason::Unlabelled),
            _ => self.hand_to_worker(HandoffKind::SendForKernel, port, frame),
        }
    }

    /// Returns whether Linux will deliver the frame locally. It might forward a datagram for one of
    /// our addresses that no TAP has.
    fn is_for_linux(&self, frame: &[u8]) -> bool {
        let unicast =
            wire::view::<ethernet::Header>(frame).filter(|(link, _)| link.destination.is_unicast());
        let to = unicast.and_then(|(link, datagram)| endpoints(link, datagram)).map(|[_, to]| to);
        let Some(to) = to.filter(|&to| !is_link_local(to)) else { return true };
        let settings = &self.settings;
        settings.ports.iter().zip(&self.taps).filter(|(_, tap)| tap.is_some()).any(|(port, _)| {
            match port.faces {
                Faces::Linux => settings.loopback_addresses().any(|own| own == to),
                _ => port.addresses.iter().any(|own| own.addr() == to),
            }
        })
    }

    fn is_own(&self, address: IpAddr) -> bool {
        let settings = &self.settings;
        address.is_unspecified()
            || settings.own_addresses().any(|own| own == address)
            || settings.is_loopback(address)
            || is_link_local(address)
    }

    /// Drops a frame that Linux has sent.
    fn drop_from_kernel(&self, port: PortId, reason: Reason) {
        self.count_from_kernel(port);
        self.shared.count_drops(self.shared.pump_thread(), Origin::Own, reason, 1);
    }

    fn hand_to_worker(&self, kind: HandoffKind, port: PortId, frame: &[u8]) {
        self.count_from_kernel(port);
        self.shared.inject(self.shared.pump_thread(), kind, port, frame);
    }

    fn count_from_kernel(&self, port: PortId) {
        self.shared.port_counters[self.shared.pump_thread()][port.index()].from_kernel.add(1);
    }
}

/// Returns the source and destination addresses, if the frame holds an IP datagram.
fn endpoints(link: &ethernet::Header, datagram: &[u8]) -> Option<[IpAddr; 2]> {
    match link.ether_type.get() {
        ethernet::IPV4 => ipv4::split(datagram).map(|(header, _)| {
            [header.source, header.destination].map(|end| IpAddr::V4(end.into()))
        }),
        ethernet::IPV6 => ipv6::Header::of(datagram)
            .map(|header| [header.source, header.destination].map(IpAddr::from)),
        _ => None,
    }
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
