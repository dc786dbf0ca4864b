//! The TTL and the size of a datagram are checked only where it enters the domain.

use wire::icmp;

use crate::{
    frames::Group,
    path::{context::Context, headers::Headers, slow},
    reason::Reason,
    simd::{IpVersion, Lanes, Mask},
};

/// Returns the lanes that go on, and must be cut into fragments.
#[inline(always)]
pub fn check_ttl_and_size<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    headers: &Headers<F>,
) -> Mask {
    frames.reject(
        cx,
        headers.expired::<L>(frames.lanes),
        Reason::TtlExpired,
        icmp::Error::TtlExceeded,
    );
    let mtu = cx.plane.mtu;
    let too_long = headers.longer_than::<L>(frames.lanes, mtu);
    frames.reject(
        cx,
        headers.dont_fragment::<L>(too_long),
        Reason::NeedsFragmenting,
        icmp::Error::TooBig(mtu),
    );
    too_long & frames.lanes
}

/// Cuts those of `lanes` that have been rewritten to be sent.
#[inline(always)]
pub fn fragment<L: Lanes>(cx: &mut Context, frames: &mut Group<L>, lanes: Mask) {
    for lane in lanes {
        slow::fragment::cut(cx, &mut frames.frame(lane));
    }
}
