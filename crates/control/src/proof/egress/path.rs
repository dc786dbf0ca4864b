//! One HIP at the egress. All that it may do follows from what has been heard on it, and when.

use std::{
    mem,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use forward::{
    NeighborId,
    proofs::{self, Pseudonym, SenderId, Subject},
};
use wire::proof::{Claim, Nonce};

use super::status::ProofState;
use crate::proof::{
    crypto::Key,
    timing::{Pace, RENEWAL},
};

/// After an alarm, challenges follow at the first interval for a second, and then at the last until it is over. A path
/// that had a proof takes the second interval, so that an overload which delays keep-alives adds little to itself.
const RETRIES: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(300), Duration::from_millis(500)];
const ALARM: Duration = Duration::from_secs(5);
/// A HIP that is its own sender is challenged this often, since its router may have been upgraded.
const RETRY_UNANSWERED: Duration = Duration::from_secs(5);
/// An ingress without a way back is challenged this often on its former paths.
const RETRY_SOUGHT: Duration = Duration::from_secs(1);
/// A path with nothing to do looks this often whether its HRT entry is still there.
const CHECK_INTERVAL: Duration = Duration::from_secs(RENEWAL as u64);

/// Datagrams that come at least this far apart each begin a round of challenges.
const ROUND: Duration = Duration::from_millis(900);
/// A HIP that answers no challenge of a round for this long becomes its own sender, if the round counts.
pub const SHORT_WAIT: Duration = Duration::from_millis(300);
/// A round counts for no longer than its datagram is held.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// The two clocks drift apart, so a handshake is repeated this often.
const HANDSHAKE_INTERVAL: Duration = Duration::from_secs(600);
/// It is also repeated if a slow one makes keep-alives look this old.
const MOST_LAG: Duration = Duration::from_secs(1);

/// The neighbour and the HIP that it sends.
pub type Upstream = (Option<NeighborId>, Ipv4Addr);

/// What a proof has established.
pub struct Session {
    pub pseudonym: Pseudonym,
    pub primary: SenderId,
    /// An origin ID on this path is the stable ID plus the first, and the primary's origin ID plus the second.
    pub shift: u32,
    pub offset: u32,
    pub keep_alive_key: Key,
    /// The proof was made after its challenge was sent. So the ingress's clock had this reading no earlier than then.
    pub challenged: Instant,
    pub first_clock: u64,
    pub last_clock: u64,
    /// The latest message that counted was sent no earlier than `vouched`, and arrived at `heard`.
    pub vouched: Instant,
    pub heard: Instant,
}

impl Session {
    /// Returns the earliest moment at which a claim can have been sent.
    pub fn sent(&self, claim: &Claim, now: Instant) -> Instant {
        let since = Duration::from_millis(claim.clock.get().saturating_sub(self.first_clock));
        self.challenged + since.min(now - self.challenged)
    }
}

/// The latest sign that the ingress takes part, in a message that proved nothing.
#[derive(Clone, Copy)]
pub enum Evidence {
    /// It had a proof before this router was restarted.
    Restart,
    KeepAlive,
    /// A proof has come that answers no challenge that is still open.
    LateProof,
    ProofElsewhere,
    BadProof,
    NoRoom,
}

/// What the egress needs of a path's ingress.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// No entry of its is answered any more.
    Nothing,
    KeepAlives,
    /// It has entries, and all its paths are dead.
    WayBack,
}

/// A HIP that answers no challenge falls back to being a sender of its own, as if there were no proofs.
#[derive(Clone, Copy)]
pub struct Fallback {
    pub sender: SenderId,
    /// Until then a proof is still hoped for.
    pub tentative_until: Instant,
}

pub struct Path {
    pub upstream: Upstream,
    /// Challenges go under it.
    pub subject: Subject,
    /// When that subject was chosen, or a keep-alive last came under it.
    subject_seen: Instant,
    pub session: Option<Session>,
    pub evidence: Option<(Evidence, Instant)>,
    pub fallback: Option<Fallback>,
    /// The start of the latest round of challenges, and whether there was one before it.
    round: Option<(Instant, bool)>,
    alarm: Option<Instant>,
    /// The pace that keep-alives are expected at, and the one that the latest challenge asked for.
    pace: Pace,
    pace_asked: Pace,
    pub was_quiet: bool,
    /// A keep-alive has not counted, so another will not do for an answer.
    pub needs_handshake: bool,
    /// The challenges that a proof may answer, oldest first, each with the time at which it was first sent.
    pub nonces: Vec<(Nonce, Instant)>,
    pub last_challenge: Option<Instant>,
    /// What the packet path was last told.
    pub installed: proofs::Path,
    pub installed_at: Instant,
    pub installed_subject: Option<Subject>,
    pub due: Instant,
}

impl Path {
    pub fn new(upstream: Upstream, subject: Subject, now: Instant) -> Self {
        Self {
            upstream,
            subject,
            subject_seen: now,
            session: None,
            evidence: None,
            fallback: None,
            round: None,
            alarm: None,
            pace: Pace::Active,
            pace_asked: Pace::Active,
            was_quiet: false,
            needs_handshake: false,
            nonces: Vec::new(),
            last_challenge: None,
            installed: proofs::Path::default(),
            installed_at: now,
            installed_subject: None,
            due: now,
        }
    }

    /// Returns the session, if its proof still counts.
    pub fn proven(&self, now: Instant, lapse: Duration) -> Option<&Session> {
        self.session.as_ref().filter(|session| now < session.vouched + lapse)
    }

    /// Says whether keep-alives come as they should.
    pub fn is_healthy(&self, now: Instant, lapse: Duration) -> bool {
        self.proven(now, lapse).is_some_and(|session| now < session.heard + self.pace.quiet())
    }

    /// Says whether a path that had a proof has stopped being healthy. It says so once each time.
    pub fn has_just_gone_quiet(&mut self, now: Instant, lapse: Duration) -> bool {
        self.session.is_some()
            && !self.is_healthy(now, lapse)
            && !mem::replace(&mut self.was_quiet, true)
    }

    pub fn may_answer(&self, now: Instant, lapse: Duration) -> bool {
        self.proven(now, lapse).is_some_and(|session| now < session.heard + self.pace.dead())
    }

    /// Notes the subject of a keep-alive that has counted. Of several on one path one stays, so that the others end.
    pub fn hear_subject(&mut self, subject: Subject, now: Instant) {
        if subject == self.subject || now >= self.subject_seen + 2 * self.pace.quiet() {
            self.set_subject(subject, now);
        }
    }

    /// Takes another subject for a path that is not healthy. Each stays for a while, so that a stream of messages
    /// under ever new ones does not outrun the answer to a challenge.
    pub fn offer_subject(&mut self, subject: Subject, now: Instant) {
        if now >= self.subject_seen + Pace::Active.quiet() {
            self.set_subject(subject, now);
        }
    }

    pub fn set_subject(&mut self, subject: Subject, now: Instant) {
        (self.subject, self.subject_seen) = (subject, now);
    }

    /// Has challenges sent in quick succession.
    pub fn raise_alarm(&mut self, now: Instant) {
        if self.alarm.is_none_or(|alarm| now >= alarm + ROUND) {
            self.alarm = Some(now);
        }
    }

    /// A datagram has come while the path is not healthy.
    pub fn note_datagram(&mut self, now: Instant) {
        self.raise_alarm(now);
        if self.round.is_none_or(|(start, _)| now >= start + ROUND) {
            self.round = Some((now, self.round.is_some()));
        }
    }

    /// Says whether a datagram has come since the last proof or keep-alive that counted.
    pub fn has_waiting_datagram(&self) -> bool {
        self.round.is_some()
    }

    /// A proof or keep-alive has counted.
    pub fn settle(&mut self) {
        (self.alarm, self.round) = (None, None);
        self.pace = self.pace_asked;
        self.evidence = None;
        self.fallback = None;
        self.was_quiet = false;
        self.needs_handshake = false;
    }

    /// Returns when the HIP is to become its own sender, unless a proof comes. The first round counts only if it has
    /// a `first_wait`. None counts within `memory` of any sign that the ingress takes part.
    pub fn gives_up_at(
        &self,
        now: Instant,
        first_wait: Option<Duration>,
        memory: Duration,
    ) -> Option<Instant> {
        let (start, is_repeated) = self.round.filter(|_| self.fallback.is_none())?;
        let signs =
            [self.evidence.map(|(_, at)| at), self.session.as_ref().map(|session| session.heard)];
        let takes_part = signs.into_iter().flatten().any(|at| now < at + memory);
        let wait = if is_repeated { SHORT_WAIT } else { first_wait? };
        (!takes_part && now < start + LONGEST_WAIT).then_some(start + wait)
    }

    pub fn give_up(&mut self, fallback: Fallback) {
        self.fallback = Some(fallback);
        self.session = None;
    }

    pub fn next_challenge(
        &self,
        now: Instant,
        lapse: Duration,
        need: Need,
        pace: Pace,
    ) -> Option<Instant> {
        let [first, after_proof, later] = RETRIES;
        let retry = |alarm: Instant| match now - alarm {
            age if age >= ALARM => None,
            age if age >= Duration::from_secs(1) => Some(later),
            _ => Some(if self.session.is_some() { after_proof } else { first }),
        };
        let interval = match self.is_healthy(now, lapse) {
            true if pace != self.pace_asked => Some(after_proof),
            true => (need != Need::Nothing).then_some(Duration::from_secs(RENEWAL.into())),
            false => self
                .alarm
                .and_then(retry)
                .or(self.fallback.map(|_| RETRY_UNANSWERED))
                .or((need == Need::WayBack).then_some(RETRY_SOUGHT)),
        }?;
        Some(self.last_challenge.map_or(now, |last| last + interval))
    }

    /// A slower pace is expected at once, and a faster one from the next keep-alive on.
    pub fn ask_for(&mut self, pace: Pace, now: Instant, lapse: Duration) {
        self.pace_asked = pace;
        if pace == Pace::Idle && self.is_healthy(now, lapse) {
            self.pace = pace;
        }
    }

    /// Says whether a challenge must ask for a proof, since a keep-alive would not do.
    pub fn asks_for_proof(&self, now: Instant, lapse: Duration) -> bool {
        self.session.as_ref().is_none_or(|session| {
            let is_worn = now >= session.challenged + HANDSHAKE_INTERVAL
                || session.heard > session.vouched + MOST_LAG;
            self.needs_handshake || is_worn && self.is_healthy(now, lapse)
        })
    }

    /// Returns what the packet path is to do with the HIP.
    pub fn entry(&self, now: Instant, lapse: Duration) -> proofs::Path {
        if let Some(Fallback { sender, tentative_until }) = self.fallback {
            let is_tentative = now < tentative_until;
            return proofs::Path {
                sender: Some(sender),
                admits: true,
                answers: true,
                is_tentative,
                ..Default::default()
            };
        }
        let is_healthy = self.is_healthy(now, lapse);
        proofs::Path {
            sender: self.session.as_ref().map(|session| session.primary),
            offset: self.session.as_ref().map_or(0, |session| session.offset),
            admits: self.proven(now, lapse).is_some(),
            answers: is_healthy,
            needs_no_report: is_healthy,
            is_tentative: false,
        }
    }

    /// Returns the first moment after `now` at which something changes by itself, given two more such moments.
    pub fn next_change(
        &self,
        now: Instant,
        lapse: Duration,
        more: [Option<Instant>; 2],
    ) -> Instant {
        let session = self.session.iter();
        let ends = session.flat_map(|it| {
            [it.heard + self.pace.quiet(), it.heard + self.pace.dead(), it.vouched + lapse]
        });
        let all = ends
            .chain(self.fallback.map(|it| it.tentative_until))
            .chain(more.into_iter().flatten());
        all.filter(|&at| at > now).fold(now + CHECK_INTERVAL, Instant::min)
    }

    /// Also says why it is not proven.
    pub fn state(&self, now: Instant, lapse: Duration) -> (ProofState, Option<&'static str>) {
        let state = match &self.session {
            _ if self.fallback.is_some() => ProofState::Unanswered,
            _ if self.proven(now, lapse).is_some() => return (ProofState::Proven, None),
            None if !matches!(self.evidence, Some((Evidence::Restart, _))) => {
                ProofState::Challenged
            }
            _ => ProofState::Lapsed,
        };
        let reason = match (self.evidence, state) {
            (Some((Evidence::Restart, _)), _) => "nothing has come on it since this router started",
            (Some((Evidence::KeepAlive, _)), _) => {
                "keep-alives come, but no proof: challenges may be lost on the way back"
            }
            (Some((Evidence::LateProof, _)), _) => {
                "its proof came too late: the round trip may be too long, or the proof a repeat"
            }
            (Some((Evidence::ProofElsewhere, _)), _) => "its proof came by another path",
            (Some((Evidence::BadProof, _)), _) => "its proof was not genuine",
            (Some((Evidence::NoRoom, _)), _) => "there is no room for another sender",
            (None, ProofState::Lapsed) => {
                "its keep-alives have stopped: the route has moved, or the path is down"
            }
            (None, ProofState::Unanswered) => {
                "no challenge is answered: the ingress is an old release, or a filter is in the way"
            }
            (None, _) => "no challenge has been answered yet",
        };
        (state, Some(reason))
    }
}
