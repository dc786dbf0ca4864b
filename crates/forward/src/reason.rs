//! Why frames are dropped.

use wire::ip::Unreadable;

macro_rules! reasons {
    ($($reason:ident = $name:literal,)*) => {
        /// `docs/troubleshooting.md` explains each. Add a new one at the end, so that the others keep their numbers.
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
    NotIp = "not-ip",
    Malformed = "malformed",
    BadChecksum = "bad-checksum",
    Oversized = "oversized",
    IpOptions = "ip-options",
    ExtensionHeaders = "extension-headers",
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
    Blocked = "blocked",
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
    Rekeying = "rekeying",
    Unproven = "unproven",
    NoWayBack = "no-way-back",
    BadProof = "bad-proof",
    ClientAddress = "client-address",
}

impl Reason {
    #[inline(always)]
    pub(crate) fn is_about_provenance(self) -> bool {
        use Reason::*;
        matches!(self, SpoofedSource | UnknownNeighbor | OutsideInterval | WrongNeighbor)
    }

    /// Whether a table that keeps idle entries had no room.
    pub(crate) fn is_for_lack_of_room(self) -> bool {
        matches!(self, Self::DrtFull | Self::DrtQuota | Self::NoAlias | Self::HostsFull)
    }
}

impl From<Unreadable> for Reason {
    fn from(why: Unreadable) -> Self {
        match why {
            Unreadable::Malformed => Self::Malformed,
            Unreadable::ExtensionHeaders => Self::ExtensionHeaders,
        }
    }
}
