//! Checks the proofs and keep-alives that reach an egress.

use std::time::Instant;

use forward::proofs::{Hip, Proofs, SenderId, Subject};
use wire::proof::{Claim, KeepAlive, Proof};

use super::{Output, Verifier};
use crate::{
    proof::{
        crypto,
        egress::path::{Evidence, Path, Session},
    },
    time::Now,
};

impl Verifier {
    /// Returns false if the proof answers a challenge on this HIP, and is not genuine.
    pub fn receive_proof(
        &mut self,
        tables: Proofs,
        hip: Hip,
        subject: Subject,
        proof: &Proof,
        now: Now,
    ) -> bool {
        // A proof counts only on the HIP that was challenged. Anyone can have a challenge answered on another.
        let challenged = self.nonces.get(&proof.nonce).copied();
        if let Some(other) =
            challenged.filter(|&other| other != hip).and_then(|it| self.paths.get_mut(&it))
        {
            other.evidence = Some((Evidence::ProofElsewhere, now.instant));
        }
        let Some(mut path) = self.take(tables, hip, subject, now) else { return true };
        let answered = path.nonces.iter().position(|&(nonce, _)| nonce == proof.nonce);
        let outcome = match answered {
            Some(at) => {
                let challenged = path.nonces[at].1;
                path.nonces.drain(..=at).for_each(|(nonce, _)| _ = self.nonces.remove(&nonce));
                self.accept(tables, (hip, &mut path), subject, (proof, challenged), now)
            }
            None => Err(Evidence::LateProof),
        };
        if let Err(evidence) = outcome {
            self.note_evidence(&mut path, subject, evidence, now);
        }
        self.put(tables, hip, path, now);
        !matches!(outcome, Err(Evidence::BadProof))
    }

    fn accept(
        &mut self,
        tables: Proofs,
        (hip, path): (Hip, &mut Path),
        subject: Subject,
        (proof, challenged): (&Proof, Instant),
        now: Now,
    ) -> Result<(), Evidence> {
        if now.instant >= challenged + self.lapse {
            return Err(Evidence::LateProof);
        }
        let (pseudonym, grant) =
            crypto::verify(&self.private_key, subject.server, proof).ok_or(Evidence::BadProof)?;
        if path
            .proven(now.instant, self.lapse)
            .is_some_and(|session| session.pseudonym != pseudonym)
        {
            return Err(Evidence::BadProof);
        }
        let shift = self.shift(subject, &grant.claim);
        // Entries may rest under the HIP's own number from before its HRT entry went idle.
        let resting = Some(SenderId(hip.0))
            .filter(|&id| tables.entries_of(id) != 0 && !self.peers.is_identified(id));
        let fallback = path.fallback.map(|fallback| fallback.sender);
        let adopted = fallback.or(resting.filter(|_| path.session.is_none()));
        let identity =
            self.peers.admit(pseudonym, shift, adopted, now.second).ok_or(Evidence::NoRoom)?;

        let former = path.session.as_ref().map(|session| session.primary).or(adopted);
        if let Some(former) = former.filter(|&former| former != identity.primary) {
            self.peers.detach(former, hip, now.second);
        }
        self.peers.attach(identity.primary, hip);
        self.output.push(Output::Proven { hip, pseudonym, shift, adopts: adopted.is_some() });
        let clock = grant.claim.clock.get();
        path.session = Some(Session {
            pseudonym,
            primary: identity.primary,
            shift,
            offset: shift.wrapping_sub(identity.shift) & self.mask(),
            keep_alive_key: grant.keep_alive_key,
            challenged,
            first_clock: clock,
            last_clock: clock,
            vouched: challenged,
            heard: now.instant,
        });
        path.settle();
        path.set_subject(subject, now.instant);
        self.peers.note_horizon(identity.primary, grant.claim.horizon.get(), now.second);
        self.counts.proofs_accepted += 1;
        Ok(())
    }

    pub fn receive_keep_alive(
        &mut self,
        tables: Proofs,
        hip: Hip,
        subject: Subject,
        keep_alive: &KeepAlive,
        now: Now,
    ) {
        let Some(mut path) = self.take(tables, hip, subject, now) else { return };
        let had_lapsed = path.proven(now.instant, self.lapse).is_none();
        let opened = path.session.as_mut().and_then(|session| {
            let claim = crypto::open(&session.keep_alive_key, subject.server, keep_alive)?;
            (self.shift(subject, &claim) == session.shift).then_some((session, claim))
        });
        match opened {
            // It has been overtaken or repeated.
            Some((session, claim)) if claim.clock.get() <= session.last_clock => {}
            // A router that has left the path may have kept some back, so each counts from when it was sent.
            Some((session, claim))
                if now.instant < session.sent(&claim, now.instant) + self.lapse =>
            {
                session.vouched = session.sent(&claim, now.instant);
                session.heard = now.instant;
                session.last_clock = claim.clock.get();
                self.peers.note_horizon(session.primary, claim.horizon.get(), now.second);
                if had_lapsed {
                    let Session { pseudonym, shift, .. } = *session;
                    self.output.push(Output::Proven { hip, pseudonym, shift, adopts: false });
                }
                path.settle();
                path.hear_subject(subject, now.instant);
                self.counts.keep_alives_accepted += 1;
            }
            _ => {
                path.needs_handshake = true;
                self.note_evidence(&mut path, subject, Evidence::KeepAlive, now);
            }
        }
        self.put(tables, hip, path, now);
    }

    /// A message has come that proves nothing, but shows that the ingress would answer a challenge.
    fn note_evidence(&self, path: &mut Path, subject: Subject, evidence: Evidence, now: Now) {
        if !path.is_healthy(now.instant, self.lapse) {
            path.offer_subject(subject, now.instant);
            path.evidence = Some((evidence, now.instant));
            path.raise_alarm(now.instant);
        }
    }

    fn shift(&self, subject: Subject, claim: &Claim) -> u32 {
        subject.origin.wrapping_sub(claim.stable_id.get()) & self.mask()
    }
}
