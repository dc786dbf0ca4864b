//! What an egress does about a path as time passes: it challenges, moves answers elsewhere, or gives up on a proof.

use std::time::{Duration, Instant};

use forward::proofs::{self, Change, Hip, Proofs, Routed};
use rand::Rng;
use wire::{
    Be32,
    proof::{Challenge, Message, Nonce},
};

use super::{Output, Verifier};
use crate::{
    proof::{
        egress::path::{Fallback, Need, Path, SHORT_WAIT},
        timing::{ACTIVE, LAPSE, Pace, REDUNDANT},
    },
    time::Now,
};

/// Retries repeat a nonce for this long. So one HIP can cause no more handshakes than one in this time.
const NONCE_LIFE: Duration = Duration::from_secs(1);
/// Routes count as unsettled for this long after a path has gone quiet.
const UNSETTLED: Duration = Duration::from_secs(30);
/// For this long after the egress has given up on a proof, only the start of a TCP connection gets a new alias.
const TENTATIVE: Duration = Duration::from_secs(5);
/// A new way back is sought among this many paths. Any other offers itself with its next keep-alive.
const PATHS_TO_COMPARE: usize = 32;

/// The keep-alives that the egress wants on a path.
struct Demand {
    /// In seconds: the time until the ingress's last entry expires.
    lease: u32,
    pace: Pace,
}

impl Verifier {
    /// Does what is due on a path, tells the packet path, and sets its timer.
    pub(super) fn put(&mut self, tables: Proofs, hip: Hip, mut path: Path, now: Now) {
        let (instant, lapse) = (now.instant, self.lapse);
        let is_due = path.due <= instant;
        let Demand { lease, pace } = self.demand(tables, &path, now);
        if path.has_just_gone_quiet(instant, lapse) && lease != 0 {
            self.last_quiet = Some(instant);
            path.raise_alarm(instant);
        }
        // Setting the way back may change what is needed, so that comes first.
        self.choose_way_back(hip, &path, is_due, instant);
        let need = self.need(&path, lease);

        let gives_up_at = path.gives_up_at(instant, self.first_wait(instant), self.memory);
        if gives_up_at.is_some_and(|at| at <= instant) {
            self.give_up(tables, hip, &mut path, now);
        }
        let challenges =
            path.next_challenge(instant, lapse, need, pace).is_some_and(|at| at <= instant);
        // Reports are asked for no more often than challenges are sent, or a flood would cause one in each batch.
        self.install(tables, hip, &mut path, challenges || is_due, instant);
        if challenges {
            self.challenge(hip, &mut path, lease, pace, instant);
        }

        let next_challenge = path.next_challenge(instant, lapse, need, pace);
        path.due = path.next_change(instant, lapse, [gives_up_at, next_challenge]);
        self.schedule.insert((path.due, hip));
        self.paths.insert(hip, path);
    }

    fn demand(&self, tables: Proofs, path: &Path, now: Now) -> Demand {
        let Some(session) = &path.session else { return Demand { lease: 0, pace: Pace::Active } };
        let idle_seconds = tables.idle_time_of(session.primary, now.second);
        // With a very short idle time, slow keep-alives would not keep the HRT entries alive.
        let is_idle = self.lapse == LAPSE
            && !path.has_waiting_datagram()
            && (ACTIVE + 1..u32::MAX).contains(&idle_seconds);
        Demand {
            lease: self.longest_idle.saturating_sub(idle_seconds),
            pace: if is_idle { Pace::Idle } else { Pace::Active },
        }
    }

    fn need(&self, path: &Path, lease: u32) -> Need {
        match &path.session {
            _ if lease == 0 => Need::Nothing,
            Some(session) if self.peers.way_back(session.primary).is_none() => Need::WayBack,
            _ => Need::KeepAlives,
        }
    }

    /// A datagram that gets no proof may be from an old release, or a straggler on a path that has just died. A second
    /// alias would cost the straggler its connection. So one datagram is enough to give up on a proof only when no
    /// known ingress has lost a path, and there has been time to notice that.
    fn first_wait(&self, now: Instant) -> Option<Duration> {
        let is_unsettled = self.last_quiet.is_some_and(|at| now < at + UNSETTLED);
        match self.peers.pseudonyms() {
            0 => Some(SHORT_WAIT),
            _ => (!is_unsettled).then_some(Pace::Active.quiet() + Duration::from_millis(10)),
        }
    }

    fn give_up(&mut self, tables: Proofs, hip: Hip, path: &mut Path, now: Now) {
        let Some(sender) = self.peers.own_sender(hip, now.second) else { return };
        if let Some(session) = &path.session {
            self.peers.detach(session.primary, hip, now.second);
        }
        self.peers.attach(sender, hip);
        // With no pseudonym here, there is no connection that a new alias could end.
        let tentative = if self.peers.pseudonyms() == 0 { Duration::ZERO } else { TENTATIVE };
        path.give_up(Fallback { sender, tentative_until: now.instant + tentative });
        self.counts.unanswered += 1;
        let flow = tables.flow_on(hip, path.subject, now.second);
        self.output.extend(flow.map(|flow| Output::Unanswered { hip, flow }));
    }

    fn install(
        &mut self,
        tables: Proofs,
        hip: Hip,
        path: &mut Path,
        asks_again: bool,
        now: Instant,
    ) {
        // A sender and its horizon come before the paths that use them.
        self.flush_peers();
        let wanted = path.entry(now, self.lapse);
        let actual = tables.path(hip);
        let is_reported = !asks_again && actual == proofs::Path { needs_no_report: true, ..wanted };
        if wanted != path.installed || actual != wanted && !is_reported {
            (path.installed, path.installed_at) = (wanted, now);
            self.output.push(Output::Change(Change::Path(hip, wanted)));
        }
        if path.installed_subject.replace(path.subject) != Some(path.subject) {
            self.output.push(Output::Change(Change::Subject(hip, path.subject)));
        }
    }

    /// An ingress's way back stays until it has gone quiet, and another path has been heard since.
    fn choose_way_back(&mut self, hip: Hip, path: &Path, asks_again: bool, now: Instant) {
        let Some(primary) = path.session.as_ref().map(|session| session.primary) else { return };
        let current = self.peers.way_back(primary);
        let path_of = |other: Hip| if other == hip { Some(path) } else { self.paths.get(&other) };
        if current.and_then(path_of).is_some_and(|current| current.is_healthy(now, self.lapse)) {
            return;
        }
        let candidates =
            self.peers.paths_of(primary).take(PATHS_TO_COMPARE).chain([hip]).chain(current);
        let heard = |other| {
            let usable = path_of(other).filter(|other| other.may_answer(now, self.lapse))?;
            Some((usable.session.as_ref()?.heard, other))
        };
        let best = candidates.filter_map(heard).max().map(|(_, best)| best);
        if best != current || best.is_none() && asks_again {
            self.peers.set_way_back(primary, best);
        }
    }

    fn challenge(&mut self, hip: Hip, path: &mut Path, lease: u32, pace: Pace, now: Instant) {
        path.ask_for(pace, now, self.lapse);
        let mut nonce = Nonce::default();
        if path.asks_for_proof(now, self.lapse) {
            let lapsed = path.nonces.extract_if(.., |&mut (_, sent)| now >= sent + self.lapse);
            lapsed.for_each(|(nonce, _)| _ = self.nonces.remove(&nonce));
            if path.nonces.last().is_none_or(|&(_, sent)| now >= sent + NONCE_LIFE) {
                let nonce = self.random.random();
                path.nonces.push((nonce, now));
                self.nonces.insert(nonce, hip);
            }
            nonce = path.nonces[path.nonces.len() - 1].0;
        }
        // A datagram that is held will start the longest lease as soon as it is delivered.
        let lease = if path.has_waiting_datagram() { self.longest_idle } else { lease } + REDUNDANT;
        let challenge = Challenge {
            egress: self.public_key,
            nonce,
            lease: Be32::new(lease),
            is_idle: Be32::new((pace == Pace::Idle).into()),
        };
        path.last_challenge = Some(now);
        self.counts.challenges_sent += 1;
        let routed = Routed {
            hip: Some(hip),
            subject: path.subject,
            message: Message::Challenge(challenge),
        };
        self.output.push(Output::Send(routed));
    }
}
