//! Writes frames into what `net_null` receives, as a NIC's DMA would, and watches what is sent.

use dpdk::{Burst, Eal, RxQueue, TxQueue};
use forward::PortId;
use hdrhistogram::Histogram;
use peard::Probe;
use wire::checksum;

use crate::{
    table::{DESTINATIONS, Table},
    world::{CORE, Frame},
};

const CHECKSUM: usize = 24;
const DESTINATION: usize = 30;
/// In a frame without a label.
const UDP_CHECKSUM: usize = 40;

/// The first bytes of a frame. The rest of a longer one is whatever the buffer holds.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Head([u8; 64]);

/// The frames that one port receives, over and over.
#[derive(Default)]
pub struct Feed {
    heads: Vec<Head>,
    /// Whether some destinations are to be drawn, and whether some frames are longer than a head.
    draws: bool,
    is_long: bool,
}

impl Feed {
    /// Their count is a multiple of a burst.
    pub fn new(frames: &[Frame]) -> Self {
        assert!(frames.len().is_multiple_of(dpdk::BURST));
        Self {
            heads: frames
                .iter()
                .filter_map(|frame| frame.first_chunk().copied().map(Head))
                .collect(),
            draws: frames.iter().any(|frame| frame[DESTINATION..][..4] == [0; 4]),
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

/// The cycles from a burst's being stamped to its being handed to the device.
pub struct Latency {
    pub eal: Eal,
    pub cycles: Histogram<u64>,
    pub stamped_at: u64,
}

pub struct Stamper<'a> {
    /// By port.
    feeds: &'a [Feed; 2],
    places: [usize; 2],
    destinations: &'a [u32; DESTINATIONS],
    drawn: usize,
    pub received: u64,
    pub sent: u64,
    pub sample: Option<Sample>,
    pub latency: Option<Latency>,
}

impl<'a> Stamper<'a> {
    /// Each of the workers starts at another place.
    pub fn new(feeds: &'a [Feed; 2], table: &'a Table, worker: usize) -> Self {
        let destinations = table.destinations.first_chunk().expect("a table has that many");
        let places =
            feeds.each_ref().map(|feed| feed.len() / dpdk::BURST / 2 * dpdk::BURST * worker);
        let drawn = DESTINATIONS / 2 * worker;
        Self {
            feeds,
            places,
            destinations,
            drawn,
            received: 0,
            sent: 0,
            sample: None,
            latency: None,
        }
    }

    #[inline(always)]
    fn stamp<const DRAWS: bool, const UDP_TOO: bool>(&mut self, heads: &[Head], burst: &mut Burst) {
        let destinations = &self.destinations[self.drawn..][..dpdk::BURST];
        for ((mbuf, Head(head)), &drawn) in burst.iter_mut().zip(heads).zip(destinations) {
            let Some(frame) = mbuf.data_mut().first_chunk_mut() else { continue };
            *frame = *head;
            if DRAWS {
                let given = u32::from_ne_bytes([30, 31, 32, 33].map(|at| head[at]));
                // A checksum works in either byte order.
                let drawn = std::hint::select_unpredictable(given == 0, drawn.to_be(), 0);
                frame[DESTINATION..][..4].copy_from_slice(&(given | drawn).to_ne_bytes());
                for at in [CHECKSUM, UDP_CHECKSUM].into_iter().take(1 + usize::from(UDP_TOO)) {
                    let sum = u32::from(!u16::from_ne_bytes([head[at], head[at + 1]]))
                        + checksum::halves(drawn);
                    frame[at..at + 2].copy_from_slice(&(!checksum::fold(sum)).to_ne_bytes());
                }
            }
        }
        self.drawn = (self.drawn + if DRAWS { dpdk::BURST } else { 0 }) % DESTINATIONS;
    }
}

impl Probe for Stamper<'_> {
    #[inline(never)]
    fn receive(&mut self, port: PortId, queue: &mut RxQueue, burst: &mut Burst) {
        let (feed, place) = (&self.feeds[port.index()], self.places[port.index()]);
        let Some(heads) = feed.heads.get(place..place + dpdk::BURST) else { return };
        self.received += queue.receive(burst) as u64;
        self.places[port.index()] =
            if place + dpdk::BURST == feed.len() { 0 } else { place + dpdk::BURST };
        match (feed.draws, port) {
            (false, _) => self.stamp::<false, false>(heads, burst),
            (true, CORE) => self.stamp::<true, false>(heads, burst),
            (true, _) => self.stamp::<true, true>(heads, burst),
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
            latency.stamped_at = latency.eal.cycles();
        }
    }

    #[inline(never)]
    fn send(&mut self, port: PortId, queue: &mut TxQueue, burst: &mut Burst) {
        if let Some(latency) = &mut self.latency {
            latency.cycles.saturating_record(latency.eal.cycles() - latency.stamped_at);
        }
        if let Some(sample) = &mut self.sample {
            sample.sent.extend(burst.iter().map(|mbuf| (port, mbuf.data().to_vec())));
        }
        self.sent += queue.send(burst) as u64;
    }
}
