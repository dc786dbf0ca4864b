//! Watches the links, and turns what the workers only count into log lines that say what to do.

use std::sync::atomic::Ordering::Relaxed;

use forward::PortId;

use crate::{control::Control, linux};

/// While routes converge TFR drops for a moment. Drops in this many seconds mean a mistake.
const STEADY_SECONDS: u32 = 3;
const SECONDS_BETWEEN_TFR_LINES: u32 = 30;

pub struct Monitor {
    /// These two are by port.
    taps: Vec<Option<u32>>,
    told_of_oversized: Vec<bool>,
    /// In how many seconds TFR has dropped lately, and the last of them.
    tfr_seconds: u32,
    last_tfr: u32,
    next_tfr_line: u32,
    second: u32,
}

impl Monitor {
    /// `taps` are the indexes of the ports' twins.
    pub fn new(taps: Vec<Option<u32>>) -> Self {
        let told_of_oversized = vec![false; taps.len()];
        Self { taps, told_of_oversized, tfr_seconds: 0, last_tfr: 0, next_tfr_line: 0, second: 0 }
    }

    pub fn look(&mut self, control: &Control) {
        for (at, (port, wiring)) in
            control.config.ports.iter().zip(&control.shared.ports).enumerate()
        {
            let is_up = wiring.device().is_none_or(dpdk::Port::link_up);
            if wiring.is_up.load(Relaxed) != is_up {
                wiring.is_up.store(is_up, Relaxed);
                log::info!("port {:?}: link {}", port.name, if is_up { "up" } else { "down" });
                // So that a routing protocol need not wait for its own timers.
                if let Some(Err(error)) =
                    self.taps[at].map(|index| linux::set_carrier(index, is_up))
                {
                    log::warn!("port {:?}: cannot set its TAP's carrier: {error}", port.name);
                }
            }
            if !self.told_of_oversized[at]
                && control.shared.router.has_seen_oversized(PortId(at as u8))
            {
                self.told_of_oversized[at] = true;
                tell_of_oversized(port, control.config.settings.ports[at].mtu);
            }
        }
        let now = control.shared.clock.seconds();
        if std::mem::replace(&mut self.second, now) != now {
            self.look_at_tfr(control, now);
        }
    }

    fn look_at_tfr(&mut self, control: &Control, now: u32) {
        let Some(drop) = control.shared.router.take_tfr_drop() else { return };
        // A sender that retries with backoff still counts as steady.
        self.tfr_seconds = if now - self.last_tfr <= 10 { self.tfr_seconds + 1 } else { 1 };
        self.last_tfr = now;
        if self.tfr_seconds < STEADY_SECONDS || now < self.next_tfr_line {
            return;
        }
        if let Some((prefix, route)) = control.rib().routes().lookup(drop.destination) {
            self.next_tfr_line = now + SECONDS_BETWEEN_TFR_LINES;
            log::warn!(
                "tfr: neighbor {:?} keeps sending to {prefix} from distance {}, which is not above ours ({})\n  \
                 help: look for a routing loop, or a default or summary route there that is nearer than what it covers",
                control.neighbor_name(drop.neighbor),
                drop.carried,
                route.distance,
            );
        }
    }
}

fn tell_of_oversized(port: &api::config::Port, mtu: u16) {
    let here = port.device.split(',').find_map(|argument| argument.strip_prefix("iface="));
    let here = here.map(|name| {
        format!("\n  help: and here: ethtool -K {} gro off lro off", name.escape_debug())
    });
    log::warn!(
        "port {:?}: dropped a frame past its MTU ({mtu}): the sender's MTU is larger, or an offload merges frames\n  \
         help: on the sender, with its interface's name: ethtool -K IFACE tso off gso off tx-udp-segmentation off{}",
        port.name,
        here.unwrap_or_default(),
    );
}
