//! Carries frames between the workers and the TAPs, so that no worker waits for the kernel.

use std::{os::fd::AsFd, sync::atomic::Ordering::Relaxed, thread::Thread};

use dpdk::BURST;
use forward::PortId;
use nix::poll::{PollFd, PollFlags, poll};

use super::Tap;
use crate::{
    engine::Shared,
    worker::{Errand, INBOX, Parcel},
};

/// A worker that is never idle never rings, so its frames wait this many milliseconds.
const PATIENCE: u8 = 20;
/// Some NICs stop their queue at a frame far below Ethernet's minimum.
const SHORTEST_FRAME: usize = 60;

/// Runs until the router stops. `taps` goes with the ports.
pub fn pump(shared: &Shared, mut taps: Vec<Option<Tap>>, workers: &[Thread]) {
    let mut buffer = vec![0; 1 << 16];
    while !shared.stop.load(Relaxed) {
        // What Linux sends waits in the TAP while the worker is behind.
        let has_room = |port: usize| shared.inboxes[shared.senders[port]].len() < INBOX / 2;
        let open = || taps.iter().enumerate().filter_map(|(port, tap)| Some((port, tap.as_ref()?)));
        let ready: Vec<_> = open().filter(|&(port, _)| has_room(port)).collect();
        let sources =
            ready.iter().map(|(_, tap)| tap.device.as_fd()).chain([shared.doorbell.as_fd()]);
        let mut sources: Vec<_> =
            sources.map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
        if poll(&mut sources, PATIENCE).is_err() {
            continue;
        }
        let _ = shared.doorbell.read();
        for (port, mbuf) in
            std::iter::from_fn(|| shared.to_kernel.pop()).take(shared.to_kernel.capacity())
        {
            // It fails while the operator has the interface down, and Linux counts that.
            let _ = taps[port.index()].as_ref().map(|tap| tap.device.send(mbuf.data()));
        }

        let mut vanished = None;
        for (&(port, tap), source) in
            ready.iter().zip(&sources).filter(|(_, source)| source.any() == Some(true))
        {
            if source.revents().is_some_and(|events| events.contains(PollFlags::POLLERR)) {
                vanished = Some(port);
            }
            let sender = shared.senders[port];
            for _ in 0..BURST {
                let Ok(len) = tap.device.recv(&mut buffer) else { break };
                buffer[len..len.max(SHORTEST_FRAME)].fill(0);
                let Some(mbuf) = shared.pools[port].copy(&buffer[..len.max(SHORTEST_FRAME)]) else {
                    break;
                };
                drop(shared.inboxes[sender].push(Parcel {
                    errand: Errand::SendForKernel,
                    port: PortId(port as u8),
                    mbuf,
                }));
            }
            workers[sender].unpark();
        }
        if let Some(port) = vanished {
            log::error!(
                "the TAP of port {port} has been deleted: nothing answers ARP there until a restart"
            );
            taps[port] = None;
        }
    }
}
