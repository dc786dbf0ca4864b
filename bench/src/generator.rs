//! The frame generator. It writes frames into the buffers that `net_null` receives, as a NIC's DMA
//! would, and counts what is sent.

use std::hint::select_unpredictable;

use dpdk::{BURST, Burst, Eal, RxQueue, TxQueue};
use forward::PortId;
use hdrhistogram::Histogram;
use ipnet::{Ipv4Net, Ipv6Net};
use peard::Probe;
use wire::{checksum, ethernet};

use crate::{
    cpu::{prefetch_non_temporal, with_avx2},
    prefix::Prefix,
    scenario::{CORE, Frame},
    table::Tables,
};

const DESTINATIONS: usize = Ipv4Net::DESTINATIONS;
const DESTINATIONS6: usize = Ipv6Net::DESTINATIONS;
// These are the offsets of fields in a frame.
const ID: usize = 18;
const DESTINATION: usize = 30;
/// This offset holds only in a frame without a label.
const SOURCE_PORT: usize = 34;
const DESTINATION6: usize = 38;
const SOURCE_PORT6: usize = 54;
/// A feed of more frames than this would crowd the caches, so it is prefetched past them.
const LARGE_FEED: usize = 4096;

/// The first bytes of a frame. The rest of a longer one is whatever the buffer holds.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Head([u8; 64]);

/// The frames that one port receives, over and over.
#[derive(Default)]
pub struct Feed {
    heads: Vec<Head>,
    /// This many frames have no destination of their own, and get a random one each time they are
    /// sent.
    draws: usize,
    /// This is true if some frames are longer than a [`Head`].
    is_long: bool,
    is_ipv6: bool,
    /// For each burst of a feed that is not all IPv6, the frames that are.
    ipv6_lanes: Vec<Vec<u8>>,
}

/// Properties of a feed that call for extra work on each burst.
#[derive(Clone, Copy)]
struct FeedTraits {
    /// Some frames have their own destination, which must be kept.
    is_mixed: bool,
    /// The feed has more than [`LARGE_FEED`] frames.
    is_large: bool,
}

impl Feed {
    /// The number of frames must be a multiple of the burst size.
    pub fn new(frames: &[Frame]) -> Self {
        assert!(frames.len().is_multiple_of(BURST));
        let has_ipv6 = |frame: &Frame| frame[12..14] == ethernet::IPV6.to_be_bytes();
        let is_ipv6 = frames.iter().all(has_ipv6);
        let destination = if is_ipv6 { DESTINATION6 } else { DESTINATION };
        let ipv6_lanes = |burst: &[Frame]| {
            (0..BURST as u8).filter(|&at| has_ipv6(&burst[usize::from(at)])).collect()
        };
        Self {
            is_ipv6,
            ipv6_lanes: frames.chunks(BURST).filter(|_| !is_ipv6).map(ipv6_lanes).collect(),
            heads: frames
                .iter()
                .filter_map(|frame| frame.first_chunk().copied().map(Head))
                .collect(),
            draws: frames.iter().filter(|frame| frame[destination..][..4] == [0; 4]).count(),
            is_long: frames.iter().any(|frame| frame.len() > 64),
        }
    }

    pub fn len(&self) -> usize {
        self.heads.len()
    }
}

/// Copies of what came in and went out.
#[derive(Default)]
pub struct Sample {
    pub received: Vec<Frame>,
    pub sent: Vec<(PortId, Frame)>,
}

/// Records the cycles from when a burst is generated until it is handed to the device.
pub struct Latency {
    pub eal: Eal,
    pub cycles: Histogram<u64>,
    pub generated_at: Option<u64>,
}

pub struct Generator<'a> {
    /// Each port has a feed, and a position in it.
    feeds: &'a [Feed; 2],
    positions: [usize; 2],
    destinations: &'a [u32; DESTINATIONS],
    destinations6: &'a [[u8; 16]; DESTINATIONS6],
    drawn: usize,
    pub received: u64,
    pub sent: u64,
    pub sample: Option<Sample>,
    pub latency: Option<Latency>,
}

impl<'a> Generator<'a> {
    /// Each worker starts at a different position in the feeds and the destinations.
    pub fn new(feeds: &'a [Feed; 2], tables: &'a Tables, worker: usize) -> Self {
        let destinations = tables.ipv4.destinations.first_chunk().expect("a table has that many");
        let positions = feeds.each_ref().map(|feed| feed.len() / BURST / 2 * BURST * worker);
        let drawn = DESTINATIONS / 2 * worker;
        Self {
            feeds,
            positions,
            destinations,
            destinations6: tables.octets.first_chunk().expect("a table has that many"),
            drawn,
            received: 0,
            sent: 0,
            sample: None,
            latency: None,
        }
    }

    /// Fills a burst with frames. With `DRAWS` they get random destinations. The IP ID, and with
    /// `UDP_TOO` the source port, is set to cancel the new destination out of the checksum.
    #[inline(always)]
    fn fill_ipv4<const DRAWS: bool, const UDP_TOO: bool>(
        &mut self,
        heads: &[Head; BURST],
        FeedTraits { is_mixed, is_large }: FeedTraits,
        burst: &mut Burst,
    ) {
        let mut drawn = [0; BURST];
        if DRAWS {
            drawn
                .iter_mut()
                .zip(&self.destinations[self.drawn..][..BURST])
                .for_each(|(to, from)| *to = from.to_be());
            self.drawn = (self.drawn + BURST) % DESTINATIONS;
            // The baselines read their destinations one by one during other work, which hides the
            // cache misses. Prefetching does the same here.
            self.destinations[self.drawn..][..BURST]
                .iter()
                .step_by(16)
                .for_each(|next| lpm::support::prefetch(next));
        }
        // The Internet checksum works in either byte order, so nothing is swapped here.
        let mut balances = drawn.map(|address| u32::from(!checksum::fold(address)));
        for (at, Head(head)) in heads.iter().enumerate().filter(|_| DRAWS && is_mixed) {
            let given = u32::from_ne_bytes([0, 1, 2, 3].map(|byte| head[DESTINATION + byte]));
            (drawn[at], balances[at]) =
                select_unpredictable(given == 0, (drawn[at], balances[at]), (given, 0));
        }
        for (((mbuf, head), drawn), balance) in
            burst.iter_mut().zip(heads).zip(&drawn).zip(&balances)
        {
            let Some(frame) = mbuf.data_mut().first_chunk_mut() else { continue };
            *frame = head.0;
            if is_large {
                prefetch_non_temporal(std::ptr::from_ref(head).wrapping_add(BURST));
            }
            if DRAWS {
                frame[DESTINATION..][..4].copy_from_slice(&drawn.to_ne_bytes());
                frame[ID..][..2].copy_from_slice(&(*balance as u16).to_ne_bytes());
            }
            if UDP_TOO {
                frame[SOURCE_PORT..][..2].copy_from_slice(&(*balance as u16).to_ne_bytes());
            }
        }
    }

    /// Writes the IPv6 frames of a burst from routers again, after all have been filled as IPv4.
    #[inline(always)]
    fn fill_some_ipv6(&mut self, heads: &[Head; BURST], lanes: &[u8], burst: &mut Burst) {
        // The baselines read their destinations one by one during other work, which hides the
        // cache misses. Prefetching does the same here.
        let drawn = &self.destinations6[self.drawn / 2 % (DESTINATIONS6 - BURST)..];
        for (lane, destination) in lanes.iter().map(|&lane| usize::from(lane)).zip(drawn) {
            let Some(frame) = burst[lane].data_mut().first_chunk_mut() else { continue };
            *frame = heads[lane].0;
            frame[DESTINATION6..][..16].copy_from_slice(destination);
            lpm::support::prefetch(std::ptr::from_ref(destination).wrapping_add(BURST));
        }
    }

    /// Fills a burst with IPv6 frames, all of which get random destinations.
    #[inline(always)]
    fn fill_ipv6<const UDP_TOO: bool>(&mut self, heads: &[Head; BURST], burst: &mut Burst) {
        let drawn = &self.destinations6[self.drawn % DESTINATIONS6..][..BURST];
        self.drawn = (self.drawn + BURST) % DESTINATIONS;
        for ((mbuf, head), destination) in burst.iter_mut().zip(heads).zip(drawn) {
            let Some(frame) = mbuf.data_mut().first_chunk_mut() else { continue };
            *frame = head.0;
            frame[DESTINATION6..][..16].copy_from_slice(destination);
            lpm::support::prefetch(std::ptr::from_ref(destination).wrapping_add(BURST));
            if UDP_TOO {
                let words = destination.as_chunks().0.iter();
                let sum = words.map(|&word| checksum::halves(u32::from_ne_bytes(word))).sum();
                frame[SOURCE_PORT6..][..2].copy_from_slice(&(!checksum::fold(sum)).to_ne_bytes());
            }
        }
    }
}

impl Probe for Generator<'_> {
    #[inline(never)]
    fn receive(&mut self, port: PortId, queue: &mut RxQueue, burst: &mut Burst) {
        let feed = &self.feeds[port.index()];
        let position = self.positions[port.index()];
        let Some(heads) = feed.heads[position..].first_chunk() else { return };
        self.received += queue.receive(burst) as u64;
        self.positions[port.index()] =
            if position + BURST == feed.len() { 0 } else { position + BURST };
        let kind =
            FeedTraits { is_mixed: feed.draws != feed.len(), is_large: feed.len() > LARGE_FEED };
        with_avx2(
            #[inline(always)]
            || match (feed.draws, port) {
                (0, _) => self.fill_ipv4::<false, false>(heads, kind, burst),
                (_, CORE) if feed.is_ipv6 => self.fill_ipv6::<false>(heads, burst),
                _ if feed.is_ipv6 => self.fill_ipv6::<true>(heads, burst),
                (_, CORE) => self.fill_ipv4::<true, false>(heads, kind, burst),
                _ => self.fill_ipv4::<true, true>(heads, kind, burst),
            },
        );
        if let Some(lanes) = feed.ipv6_lanes.get(position / BURST) {
            self.fill_some_ipv6(heads, lanes, burst);
        }
        if feed.is_long {
            for (mbuf, Head(head)) in burst.iter_mut().zip(heads) {
                mbuf.reframe(0, 14 + usize::from(u16::from_be_bytes([head[16], head[17]])));
            }
        }
        if let Some(sample) = &mut self.sample {
            sample.received.extend(burst.iter().map(|mbuf| mbuf.data().to_vec()));
        }
        if let Some(latency) = &mut self.latency {
            latency.generated_at = Some(latency.eal.cycles());
        }
    }

    #[inline(never)]
    fn send(&mut self, port: PortId, queue: &mut TxQueue, burst: &mut Burst) {
        if let Some(latency) = &mut self.latency
            && let Some(generated_at) = latency.generated_at.take()
        {
            latency.cycles.saturating_record(latency.eal.cycles() - generated_at);
        }
        if let Some(sample) = &mut self.sample {
            sample.sent.extend(burst.iter().map(|mbuf| (port, mbuf.data().to_vec())));
        }
        self.sent += queue.send(burst) as u64;
    }
}
