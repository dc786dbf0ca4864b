//! Why frames are dropped, and how many were.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! reasons {
    ($($reason:ident = $name:literal,)*) => {
        /// `docs/protocol.md` explains each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Reason { $($reason),* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$reason),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$reason => $name),* }
            }
        }
    };
}

reasons! {
    NotForUs = "not-for-us",
    NotIpv4 = "not-ipv4",
    Malformed = "malformed",
    BadChecksum = "bad-checksum",
    Oversized = "oversized",
    IpOptions = "ip-options",
    Unlabelled = "unlabelled",
    BadLabel = "bad-label",
    UnknownNeighbor = "unknown-neighbor",
    SpoofedSource = "spoofed-source",
    OutsideInterval = "outside-interval",
    Martian = "martian",
    TtlExpired = "ttl-expired",
    NeedsFragmenting = "needs-fragmenting",
    TinyFragment = "tiny-fragment",
    BadIcmp = "bad-icmp",
    NoRoute = "no-route",
    Blackhole = "blackhole",
    GatewayLoop = "gateway-loop",
    NeighborDown = "neighbor-down",
    Tfr = "tfr",
    NoHrtEntry = "no-hrt-entry",
    WrongNeighbor = "wrong-neighbor",
    NoDrtEntry = "no-drt-entry",
    NoBinding = "no-binding",
    Unresolved = "unresolved",
    HrtFull = "hrt-full",
    HrtQuota = "hrt-quota",
    DrtFull = "drt-full",
    DrtQuota = "drt-quota",
    NoAlias = "no-alias",
    HostsFull = "hosts-full",
    KernelRate = "kernel-rate",
    BadHello = "bad-hello",
    UnknownVlan = "unknown-vlan",
    LinkDown = "link-down",
    NoTap = "no-tap",
    TapFull = "tap-full",
    HoldFull = "hold-full",
    TxFull = "tx-full",
    NoMbuf = "no-mbuf",
}

/// One thread writes these, and any may read them.
#[repr(align(128))]
pub struct Tally {
    counts: [AtomicU64; Reason::ALL.len()],
    /// The latest datagram that TFR refused: destination, carried distance and neighbour.
    pub last_tfr: AtomicU64,
    /// A bit for each port that has received a frame past its MTU.
    pub oversized_ports: AtomicU64,
}

impl Tally {
    pub fn new() -> Self {
        Self {
            counts: [const { AtomicU64::new(0) }; Reason::ALL.len()],
            last_tfr: 0.into(),
            oversized_ports: 0.into(),
        }
    }

    #[inline]
    pub fn add(&self, reason: Reason, frames: u64) {
        self.counts[reason as usize].store(self.get(reason) + frames, Relaxed);
    }

    pub fn add_shared(&self, reason: Reason) {
        self.counts[reason as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, reason: Reason) -> u64 {
        self.counts[reason as usize].load(Relaxed)
    }
}
