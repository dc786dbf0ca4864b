//! Keeps the paths that end at an egress, and takes the workers' reports about them.

mod messages;
mod timers;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    net::IpAddr,
    time::{Duration, Instant},
};

use forward::{
    Settings,
    proofs::{self, Change, Hip, Proofs, Pseudonym, Report, Routed, SenderId, Subject},
    provenance::Flow,
    settings::LONGEST_IDLE,
};
use ipnet::Ipv4Net;
use rand::rngs::StdRng;
use wire::proof::Nonce;

use super::{
    path::{Evidence, Fallback, Path, Upstream},
    peers::Peers,
    status::{PathStatus, ProofCounts},
};
use crate::{
    proof::{
        crypto::{self, Key},
        timing::{LAPSE, RENEWAL},
    },
    time::Now,
};

/// A HIP that has shown a sign of taking part does not become its own sender for the idle time, or at least this long.
const LEAST_MEMORY: Duration = Duration::from_secs(60);
/// An answer without a way back sets the subject of this many of its sender's former paths.
const PATHS_TO_TRY: usize = 8;

/// The owner passes these on in order.
pub enum Output {
    Change(Change),
    Send(Routed),
    /// The path is about to admit datagrams of this pseudonym. `adopts` says that it has done so before without one.
    Proven {
        hip: Hip,
        pseudonym: Pseudonym,
        shift: u32,
        adopts: bool,
    },
    Unanswered {
        hip: Hip,
        flow: Flow,
    },
}

pub struct Verifier {
    private_key: Key,
    public_key: Key,
    interval: Ipv4Net,
    /// Upstream can give a HIP to another router after twice the idle time, so no proof may last longer.
    lapse: Duration,
    memory: Duration,
    /// In seconds: an entry is answered for this long after its last use.
    longest_idle: u32,
    paths: BTreeMap<Hip, Path>,
    schedule: BTreeSet<(Instant, Hip)>,
    nonces: BTreeMap<Nonce, Hip>,
    peers: Peers,
    last_quiet: Option<Instant>,
    next_sweep: u32,
    random: StdRng,
    output: Vec<Output>,
    pub counts: ProofCounts,
}

impl Verifier {
    /// It takes over what the tables hold.
    pub fn new(settings: &Settings, tables: Proofs, random: StdRng, now: Now) -> Self {
        let idle_time = Duration::from_secs(settings.idle_time.into());
        let mut verifier = Self {
            private_key: Key::default(),
            public_key: Key::default(),
            interval: settings.interval,
            lapse: LAPSE.min(2 * idle_time),
            memory: LEAST_MEMORY.max(idle_time),
            longest_idle: LONGEST_IDLE.max(settings.idle_time),
            paths: BTreeMap::new(),
            schedule: BTreeSet::new(),
            nonces: BTreeMap::new(),
            peers: Peers::new(settings.interval.hostmask().to_bits() + 1),
            last_quiet: None,
            next_sweep: now.second,
            random,
            output: vec![Output::Change(Change::RequireProofs)],
            counts: ProofCounts::default(),
        };
        verifier.rekey(settings.secret, now);
        verifier.restore(tables, now);
        verifier
    }

    /// A HIP that was its own sender goes on as that. One that had a proof waits for a new one.
    fn restore(&mut self, tables: Proofs, now: Now) {
        let entries: BTreeMap<_, _> =
            tables.entries().map(|(sender, hip, subject)| ((hip, sender), subject)).collect();
        self.peers.restore(tables, entries.keys().map(|&(_, sender)| sender));
        for ((hip, sender), subject) in entries {
            let has_no_pseudonym = !self.peers.is_identified(sender);
            let Some(mut path) = self.take(tables, hip, subject, now) else { continue };
            if has_no_pseudonym {
                path.fallback = Some(Fallback { sender, tentative_until: now.instant });
                path.subject = subject;
                self.peers.attach(sender, hip);
            } else {
                path.evidence = Some((Evidence::Restart, now.instant));
                self.last_quiet = Some(now.instant);
            }
            self.put(tables, hip, path, now);
        }
    }

    /// Ends all proofs, since ingresses will have other pseudonyms for the new key.
    pub fn rekey(&mut self, secret: [u8; 16], now: Now) {
        self.private_key = crypto::derive(&secret, "PEAR egress", &[]);
        self.public_key = crypto::public_key(&self.private_key);
        self.schedule.clear();
        for (hip, path) in mem::take(&mut self.paths) {
            self.discard(hip, path, now);
        }
    }

    pub fn take_output(&mut self) -> Vec<Output> {
        self.flush_peers();
        mem::take(&mut self.output)
    }

    /// Takes the workers' reports, and runs the timers that are due.
    pub fn poll(&mut self, tables: Proofs, now: Now) {
        for report in tables.take_reports() {
            match report {
                Report::Datagram { hip, subject } => self.note_datagram(tables, hip, subject, now),
                Report::Answer { sender, subject } => {
                    self.note_answer(tables, sender, subject, now)
                }
            }
        }
        while let Some(&(_, hip)) = self.schedule.first().filter(|(due, _)| *due <= now.instant) {
            let subject = self.paths[&hip].subject;
            if let Some(path) = self.take_known(tables, hip, subject, now) {
                self.put(tables, hip, path, now);
            }
        }
        if now.second >= self.next_sweep {
            self.next_sweep = now.second + RENEWAL;
            self.peers.sweep(tables, now.second);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.schedule.first().map(|&(due, _)| due)
    }

    fn note_datagram(&mut self, tables: Proofs, hip: Hip, subject: Subject, now: Now) {
        let Some(mut path) = self.take(tables, hip, subject, now) else { return };
        // The HRT entry has been idle, so this may be another router.
        if tables.path(hip).sender.is_none()
            && path.installed_at < now.instant
            && let Some(fallback) = path.fallback.take()
        {
            self.peers.detach(fallback.sender, hip, now.second);
            path.settle();
        }
        if !path.is_healthy(now.instant, self.lapse) {
            path.offer_subject(subject, now.instant);
            if path.fallback.is_none() {
                path.note_datagram(now.instant);
            }
        }
        self.put(tables, hip, path, now);
    }

    /// The keep-alives' server may have moved to another egress, though the path is as it was. So the next challenges go
    /// under the answer's subject. They come no sooner for it, since no server may cause one.
    fn note_answer(&mut self, tables: Proofs, sender: SenderId, subject: Subject, now: Now) {
        if self.peers.way_back(sender).is_some() {
            return;
        }
        let mut hips: Vec<_> = self.peers.paths_of(sender).collect();
        hips.sort_by_key(|hip| self.paths[hip].session.as_ref().map(|session| session.heard));
        for hip in hips.into_iter().rev().take(PATHS_TO_TRY) {
            let Some(mut path) = self.take_known(tables, hip, subject, now) else { continue };
            let offset = path.session.as_ref().map_or(0, |session| session.offset);
            path.offer_subject(
                Subject { origin: subject.origin.wrapping_add(offset) & self.mask(), ..subject },
                now.instant,
            );
            self.put(tables, hip, path, now);
        }
    }

    /// Takes a HIP's path out, or makes one. [`put`](Self::put) must follow. Returns `None` if its HRT entry is idle.
    fn take(&mut self, tables: Proofs, hip: Hip, subject: Subject, now: Now) -> Option<Path> {
        self.take_known(tables, hip, subject, now).or_else(|| {
            Some(Path::new(
                upstream(tables.flow_on(hip, subject, now.second)?),
                subject,
                now.instant,
            ))
        })
    }

    /// A path ends with its HRT entry.
    fn take_known(&mut self, tables: Proofs, hip: Hip, subject: Subject, now: Now) -> Option<Path> {
        let path = self.paths.remove(&hip)?;
        self.schedule.remove(&(path.due, hip));
        if tables.flow_on(hip, subject, now.second).map(upstream) == Some(path.upstream) {
            return Some(path);
        }
        if path.session.is_some() && !path.was_quiet {
            self.last_quiet = Some(now.instant);
        }
        self.discard(hip, path, now);
        None
    }

    fn discard(&mut self, hip: Hip, path: Path, now: Now) {
        path.nonces.iter().for_each(|(nonce, _)| _ = self.nonces.remove(nonce));
        if let Some(sender) = path.installed.sender {
            self.peers.detach(sender, hip, now.second);
        }
        self.output.push(Output::Change(Change::Path(hip, proofs::Path::default())));
    }

    fn flush_peers(&mut self) {
        self.output.extend(self.peers.changes.drain(..).map(Output::Change));
    }

    fn mask(&self) -> u32 {
        self.interval.hostmask().to_bits()
    }

    /// Returns a host's traffic to a server on each proven path of its ingress.
    pub fn flows_of(
        &self,
        tables: Proofs,
        (pseudonym, stable_id): (Pseudonym, u32),
        server: IpAddr,
        now: Now,
    ) -> Vec<Flow> {
        let hips = self
            .peers
            .primary_of(pseudonym)
            .into_iter()
            .flat_map(|primary| self.peers.paths_of(primary));
        let flow = |hip| {
            let shift = self.paths[&hip].proven(now.instant, self.lapse)?.shift;
            tables.flow_on(
                hip,
                Subject { origin: stable_id.wrapping_add(shift) & self.mask(), server },
                now.second,
            )
        };
        hips.filter_map(flow).collect()
    }

    pub fn pseudonyms(&self) -> usize {
        self.peers.pseudonyms()
    }

    pub fn paths(&self, now: Now) -> impl Iterator<Item = PathStatus> {
        self.paths.iter().map(move |(hip, path)| {
            let (state, reason) = path.state(now.instant, self.lapse);
            PathStatus {
                hip: (self.interval.network().to_bits() | hip.0).into(),
                state,
                reason,
                pseudonym: path.session.as_ref().map(|session| session.pseudonym),
                heard: path.session.as_ref().map(|session| now.instant - session.heard),
            }
        })
    }
}

fn upstream(flow: Flow) -> Upstream {
    (flow.from, flow.names.hip)
}
