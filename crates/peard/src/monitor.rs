//! Turns what the workers only count into log lines that say what to do.

use forward::PortId;

use crate::control::Control;

/// While routes converge TFR drops for a moment. Drops in this many seconds mean a mistake.
const STEADY_SECONDS: u32 = 3;
const SECONDS_BETWEEN_TFR_LINES: u32 = 30;

pub struct Monitor {
    /// By port.
    links: Vec<bool>,
    told_of_oversized: Vec<bool>,
    /// In how many seconds TFR has dropped lately, and the last of them.
    tfr_seconds: u32,
    last_tfr: u32,
    next_tfr_line: u32,
    second: u32,
}

impl Monitor {
    pub fn new(ports: usize) -> Self {
        let (links, told_of_oversized) = (vec![true; ports], vec![false; ports]);
        Self { links, told_of_oversized, tfr_seconds: 0, last_tfr: 0, next_tfr_line: 0, second: 0 }
    }

    pub fn look(&mut self, control: &Control) {
        for (at, (port, device)) in
            control.config.ports.iter().zip(&control.shared.ports).enumerate()
        {
            let is_up = device.link_up();
            if std::mem::replace(&mut self.links[at], is_up) != is_up {
                log::info!("port {:?}: link {}", port.name, if is_up { "up" } else { "down" });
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
        if let Some((prefix, route)) = control.routes().lookup(drop.destination) {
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
