//! Takes the anonymous host's address out of what follows the IP header, and puts a name back in.
//!
//! Between routers it counts as all zeros in transport checksums and in the datagram that an ICMP error
//! quotes. Left alone, a checksum would give away 16 bits of the address, and an error all of it.

use wire::{
    ip::{End, Outline},
    proof,
};

use crate::{
    frames::Group,
    path::{
        batches::FromRouters,
        context::Context,
        headers::{Headers, transport},
        slow,
    },
    reason::Reason,
    reports::Subject,
    simd::{Addresses, IpVersion, Lanes},
};

/// Drops the datagrams from hosts in which the address of the `anonymous` end, in `names`, could not be replaced.
#[inline(always)]
pub fn screen<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    headers: &Headers<F>,
    anonymous: End,
    names: &Addresses<F>,
) {
    frames.slow_path(cx, headers.needs_slow_path::<L>(frames.lanes), |_, lane, frame| {
        let outline = Outline::of(frame.datagram()).map_err(Reason::from)?;
        Ok(slow::payload::screen(&outline, frame.datagram(), anonymous, names.ip(lane))?)
    });
}

/// The same for datagrams with labels. The messages of proofs end here too.
#[inline(always)]
pub fn screen_from_routers<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    batch: &FromRouters<F>,
    anonymous: End,
) {
    frames.slow_path(cx, batch.headers.needs_slow_path::<L>(frames.lanes), |cx, lane, frame| {
        let outline = Outline::of(frame.datagram()).map_err(Reason::from)?;
        if proof::is_message(&outline) && cx.tables.requires_proofs() {
            let subject = Subject { origin: batch.origins[lane].0, server: outline.destination };
            return Err(match anonymous {
                End::Source => {
                    let hip = slow::entries::enter_in_hrt(cx, batch.upstreams[lane], None)?;
                    slow::proofs::take_proof(cx, hip, subject)
                }
                End::Destination => slow::proofs::take_challenge(cx, frame),
            });
        }
        let nobody = F::FAMILY.address(0);
        Ok(slow::payload::screen(
            &outline.with(anonymous, nobody),
            frame.datagram(),
            anonymous,
            nobody,
        )?)
    });
}

/// Changes the name of the `anonymous` end from `old` to `new`. Between routers it has none.
#[inline(always)]
pub fn rename<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    headers: &Headers<F>,
    anonymous: End,
    old: Option<&Addresses<F>>,
    new: Option<&Addresses<F>>,
) {
    for lane in transport::rename(frames, headers, old, new) {
        let [old, new] = [old, new].map(|names| names.map(|names| names.ip(lane)));
        slow::payload::rename(frames.frame(lane).datagram(), anonymous, old, new, cx.plane);
    }
}
