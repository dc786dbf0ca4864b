//! Hellos: how routers find each other, and learn each other's intervals.

mod claims;
mod freshness;
mod message;
mod notice;
mod renewal;
mod session;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::Instant,
};

use api::{
    Config,
    config::{Key, LONGEST_NAME, is_name},
};
use bytemuck::Zeroable;
use forward::{
    PortId, Settings,
    settings::{Faces, Neighbor, Port},
};
use ipnet::{IpNet, Ipv4Net};
use wire::{Be16, Be32};

#[cfg(test)]
pub use self::session::Party;
use self::{
    claims::Claims,
    freshness::{Freshness, Heard},
    message::{Claim, FIXED_LEN, Header, Hello, Nonce, VERSION},
};
pub use self::{message::is_hello, notice::is_notice, session::Session};
use crate::control::{Announcement, Control};

/// How many hellos a port may send in answer to others, in one interval.
const ANSWERS: u32 = 4;

/// A port. Without a key it only sees its neighbours off.
struct Speaker {
    port: PortId,
    key: Option<Key>,
    freshness: Freshness,
    is_due: bool,
    answers_left: u32,
}

pub struct Hellos<'a> {
    control: &'a Control,
    /// That which the keys and the interval were taken from.
    config: Arc<Config>,
    /// What all of our hellos have in common.
    header: Header,
    sequence: u64,
    speakers: Vec<Speaker>,
    claims: Claims,
    /// If we have a gateway.
    own_claim: Option<Claim>,
    next: Instant,
    next_notices: Instant,
    receipts: Vec<(PortId, Vec<u8>)>,
}

impl<'a> Hellos<'a> {
    pub fn new(control: &'a Control) -> Self {
        let (config, settings) = (&control.config, &control.config.settings);
        let hello_interval = Be16::new(config.hello_interval.as_millis() as u16);
        let generation = control.adjacencies().generation().to_be_bytes();
        let mut header = Header { hello_interval, generation, ..describe(settings) };
        header.name.iter_mut().zip(control.name().bytes()).for_each(|(place, byte)| *place = byte);
        let speakers = (0..).zip(&config.ports).map(|(id, port)| Speaker {
            port: PortId(id),
            key: port.key.clone(),
            freshness: Freshness::default(),
            is_due: false,
            answers_left: 0,
        });
        let gateway = settings.ports.iter().find(|port| port.faces == Faces::Gateway);
        let own_claim = gateway.map(|port| Claim {
            generation,
            sequence: Be32::new(0),
            interval: header.interval,
            address: first_addresses(port).0.into(),
        });
        Self {
            control,
            config: Arc::clone(config),
            header,
            // The generation outlasts a restart, and within it no number may come twice.
            sequence: u64::from(control.keeper().starts()) << 40,
            speakers: speakers.collect(),
            claims: Claims::default(),
            own_claim,
            next: Instant::now(),
            next_notices: Instant::now(),
            receipts: Vec::new(),
        }
    }

    pub fn receive(&mut self, port: PortId, frame: &[u8], now: Instant) {
        if is_notice(frame) {
            return self.receive_notice(port, frame, now);
        }
        let Some(speaker) = self.speakers.iter_mut().find(|speaker| speaker.port == port) else {
            return;
        };
        let (control, settings) = (self.control, &self.control.config.settings);
        let port_name = &control.config.ports[port.index()].name;
        let Some(hello) = speaker.key.as_ref().and_then(|key| Hello::open(frame, key.bytes()))
        else {
            let from = wire::view::<wire::ethernet::Header>(frame)
                .map(|(link, _)| link.source)
                .unwrap_or_default();
            log::warn!(port = &**port_name; "port {port_name:?}: a hello from {from} does not have our key");
            return control.shared.refuse_message();
        };
        // Two of our ports may be on one segment.
        let is_ours = hello.header.generation == self.header.generation;
        let heard = if is_ours { Heard::Replayed } else { speaker.freshness.judge(&hello, now) };
        if matches!(heard, Heard::Unproven | Heard::Fresh(true)) && speaker.answers_left > 0 {
            (speaker.is_due, speaker.answers_left) = (true, speaker.answers_left - 1);
        }
        let Heard::Fresh(is_new) = heard else {
            return if heard == Heard::Replayed {
                control.shared.refuse_message()
            };
        };

        let announcement = announcement(&hello, port, settings);
        if settings.ports[port.index()].faces != Faces::Routers {
            let (ours, theirs) = (settings.interval, announcement.link.interval);
            if is_new && (ours.contains(&theirs) || theirs.contains(&ours)) {
                warn_of_overlap(
                    &format!(
                        "router {:?} is on the link of port {port_name:?} too",
                        announcement.name
                    ),
                    ours,
                );
            }
            return;
        }
        for &claim in hello.claims.iter().filter(|_| announcement.mismatch.is_none()) {
            let is_confirmed =
                claim.generation != self.header.generation && self.claims.hear(claim);
            if is_confirmed && self.own_claim.is_some_and(|own| own.interval == claim.interval) {
                let address = Ipv4Addr::from(claim.address);
                warn_of_overlap(
                    &format!("the gateway at {address} may lead to the same upstream as ours"),
                    settings.interval,
                );
            }
        }
        if let Err(error) = control.adjacencies().hear(announcement) {
            log::warn!(port = &**port_name; "port {port_name:?}: {error}");
        }
    }

    fn follow_reload(&mut self, now: Instant) {
        let latest = self.control.latest();
        if Arc::ptr_eq(&latest, &self.config) {
            return;
        }
        for (speaker, port) in self.speakers.iter_mut().zip(&latest.ports) {
            speaker.key.clone_from(&port.key);
        }
        // Neighbours must learn of a longer interval before they miss a hello.
        if latest.hello_interval != self.config.hello_interval {
            self.header.hello_interval = Be16::new(latest.hello_interval.as_millis() as u16);
            self.next = now;
        }
        self.config = latest;
    }

    /// Sends the hellos that are due, and drops the neighbours that have fallen silent.
    pub fn tick(&mut self, now: Instant, mut send: impl FnMut(PortId, &[u8])) {
        self.follow_reload(now);
        self.send_notices(now, &mut send);
        if now >= self.next {
            self.next = (self.next + self.config.hello_interval).max(now);
            self.claims.age();
            if let Some(claim) = &mut self.own_claim {
                claim.sequence = Be32::new(claim.sequence.get().wrapping_add(1));
            }
            for speaker in &mut self.speakers {
                speaker.freshness.renew(rand::random());
                (speaker.is_due, speaker.answers_left) = (true, ANSWERS);
            }
        }
        for speaker in &mut self.speakers {
            for mac in speaker.freshness.take_silent(now) {
                self.control.adjacencies().fall_silent(speaker.port, mac);
            }
            let is_due = std::mem::take(&mut speaker.is_due);
            let Some(key) = speaker.key.as_ref().filter(|_| is_due) else { continue };
            self.sequence += 1;
            let port = &self.control.config.settings.ports[speaker.port.index()];
            let faces_routers = port.faces == Faces::Routers;
            let (address, address6) = first_addresses(port);
            let header = Header {
                faces_routers: faces_routers.into(),
                address: address.into(),
                address6: address6.octets(),
                sequence: self.sequence.to_be_bytes(),
                nonce: speaker.freshness.nonce(),
                ..self.header
            };
            let claims: Vec<_> = self
                .own_claim
                .into_iter()
                .chain(self.claims.current())
                .filter(|_| faces_routers)
                .collect();
            let room =
                (usize::from(port.mtu) - FIXED_LEN - size_of_val(&claims[..])) / size_of::<Nonce>();
            let echoes: Vec<_> = speaker.freshness.echoes().take(room.min(255)).collect();
            send(
                speaker.port,
                &Hello { from: port.mac, header, echoes: &echoes, claims: &claims }
                    .seal(key.bytes()),
            );
        }
    }
}

/// Unspecified where the port has none of that family.
fn first_addresses(port: &Port) -> (Ipv4Addr, Ipv6Addr) {
    let none = (Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED);
    port.addresses.iter().rfold(none, |(ipv4, ipv6), own| match own {
        IpNet::V4(own) => (own.addr(), ipv6),
        IpNet::V6(own) => (ipv4, own.addr()),
    })
}

/// The part of a hello that neighbours compare with their own.
fn describe(settings: &Settings) -> Header {
    Header {
        version: VERSION,
        interval: settings.interval.addr().into(),
        interval_len: settings.interval.prefix_len(),
        scope: settings.scope.addr().into(),
        scope_len: settings.scope.prefix_len(),
        scope6: std::array::from_fn(|at| settings.scope6.addr().octets()[at]),
        mtu: Be16::new(settings.mtu),
        idle_time: Be32::new(settings.idle_time),
        ..Header::zeroed()
    }
}

fn warn_of_overlap(how: &str, ours: Ipv4Net) {
    log::warn!(
        "{how}, and our intervals overlap ({ours}): answers may reach the wrong router\n  help: give one of the two another interval"
    );
}

fn announcement(hello: &Hello, port: PortId, ours: &Settings) -> Announcement {
    let header = &hello.header;
    let block = |start: Be32, len: u8| Ipv4Net::new_assert(start.into(), len.min(32)).trunc();
    let (interval, scope) =
        (block(header.interval, header.interval_len), block(header.scope, header.scope_len));
    let scope6 =
        Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|at| *header.scope6.get(at).unwrap_or(&0)));
    let address = Some(Ipv4Addr::from(header.address)).filter(|address| !address.is_unspecified());
    let address6 =
        Some(Ipv6Addr::from(header.address6)).filter(|address| !address.is_unspecified());
    let differs = |what, its: String, ours: String| {
        (its != ours).then(|| format!("its {what} is {its}, ours {ours}"))
    };
    let is_astray = |address: &IpAddr| {
        let mut own = ours.ports[port.index()].addresses.iter();
        own.clone().any(|own| own.addr().is_ipv4() == address.is_ipv4())
            && !own.any(|own| own.contains(address) && own.addr() != *address)
    };
    let astray =
        address.map(IpAddr::V4).into_iter().chain(address6.map(IpAddr::V6)).find(is_astray);
    let address = address.map_or(hello.from.link_local().into(), IpAddr::V4);
    let mismatches = [
        differs("wire version", header.version.to_string(), VERSION.to_string()),
        differs("MTU", header.mtu.get().to_string(), ours.mtu.to_string()),
        differs("idle time", header.idle_time.get().to_string(), ours.idle_time.to_string()),
        differs("scope", scope.to_string(), ours.scope.to_string()),
        differs(
            "IPv6 scope",
            format!("{scope6}/{}", ours.scope6.prefix_len()),
            ours.scope6.to_string(),
        ),
        differs(
            "interval's length",
            format!("/{}", interval.prefix_len()),
            format!("/{}", ours.interval.prefix_len()),
        ),
        (!scope.contains(&interval))
            .then(|| format!("its interval {interval} is outside the scope")),
        (header.faces_routers == 0).then(|| "its port does not face routers".into()),
        astray.map(|address| format!("its address {address} is not another in the port's subnet")),
    ];
    let name = str::from_utf8(&header.name).map(|name| name.trim_end_matches('\0'));
    Announcement {
        name: name
            .ok()
            .filter(|name| is_name(name, LONGEST_NAME))
            .map_or_else(|| address.to_string(), String::from),
        address,
        address6,
        link: Neighbor::new(port, hello.from, interval),
        generation: u64::from_be_bytes(header.generation),
        mismatch: mismatches.into_iter().flatten().next(),
    }
}

#[test]
fn a_neighbor_must_speak_our_wire_version() {
    let mut ours = Settings::new("100.64.0.0/16".parse().unwrap(), [0; 16]);
    ours.ports.push(Port::new(
        Faces::Routers,
        wire::Mac([2; 6]),
        vec!["10.0.0.1/30".parse().unwrap()],
    ));
    let mismatch = |version| {
        let header = Header {
            version,
            faces_routers: 1,
            address: Ipv4Addr::new(10, 0, 0, 2).into(),
            ..describe(&ours)
        };
        announcement(
            &Hello { from: wire::Mac([4; 6]), header, echoes: &[], claims: &[] },
            PortId(0),
            &ours,
        )
        .mismatch
    };
    assert_eq!([mismatch(1), mismatch(2)], [None, Some("its wire version is 2, ours 1".into())]);
}
