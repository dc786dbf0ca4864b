//! What is to become of each frame of a batch.

use wire::label;

use crate::{
    ids::PortId,
    reason::Reason,
    simd::{BATCH, Column, Lanes, Mask, for_each_lane},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It has been rewritten, and perhaps [resized](Verdicts::resized).
    Send(PortId),
    /// Give it, unchanged, to the kernel or the control plane.
    Kernel,
    /// Run it, unchanged, on the forwarder of this shard, which alone may make the entry that it needs.
    HandOff(usize),
    /// The host whose address ends in these bits has been asked for its MAC, or the frame
    /// [awaits a proof](Verdicts::awaits_proof) for what has this number. Run the frame again later.
    Hold(u32),
    /// It has been counted.
    Drop,
}

/// How the start of a frame that is sent has moved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shift {
    None,
    LabelAdded,
    LabelRemoved,
}

impl Shift {
    #[inline(always)]
    pub fn bytes(self) -> isize {
        match self {
            Self::None => 0,
            Self::LabelAdded => -(label::LEN as isize),
            Self::LabelRemoved => label::LEN as isize,
        }
    }
}

/// The port and the length of a frame to send, in one word.
pub const PORT_SHIFT: u32 = 16;

pub struct Verdicts {
    all: Mask,
    send: Mask,
    kernel: Mask,
    hand_off: Mask,
    hold: Mask,
    awaits_proof: Mask,
    tagged: Mask,
    /// For each [`Shift`], the frames whose bounds have changed in that way.
    resized: [Mask; 3],
    /// The port and length of a frame to send, the shard to hand one to, or the host that one waits for.
    pub(crate) details: Column,
    /// The first `port_count` of these are the ports that frames are sent on, each with its frames.
    ports: [(PortId, Mask); BATCH],
    port_count: usize,
    /// The first `refusal_count` of these say why frames were dropped.
    refusals: [(Mask, Reason); BATCH],
    refusal_count: usize,
}

impl Verdicts {
    /// Why a frame was dropped, if it was.
    pub fn reason(&self, lane: usize) -> Option<Reason> {
        let mut refusals = self.refusals.iter().take(self.refusal_count);
        refusals.find(|(lanes, _)| lanes.has(lane)).map(|&(_, reason)| reason)
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> Verdict {
        match lane % BATCH {
            lane if self.send.has(lane) => Verdict::Send(self.port(lane)),
            lane if self.kernel.has(lane) => Verdict::Kernel,
            lane if self.hand_off.has(lane) => Verdict::HandOff(self.details[lane] as usize),
            lane if self.hold.has(lane) => Verdict::Hold(self.details[lane]),
            _ => Verdict::Drop,
        }
    }

    /// Whether a frame is held for a proof, rather than for a MAC.
    pub fn awaits_proof(&self, lane: usize) -> bool {
        self.awaits_proof.has(lane)
    }

    /// Whether a frame is handed off only so that its priority tag can be taken out.
    #[doc(hidden)]
    pub fn is_tagged(&self, lane: usize) -> bool {
        self.tagged.has(lane)
    }

    /// The frames whose bounds have changed: the lane, how far its start has moved, and its new length.
    #[inline(always)]
    pub fn resized(&self) -> impl Iterator<Item = (usize, isize, usize)> {
        let moved = |shift: Shift| {
            let lanes = self.resized[shift as usize].into_iter();
            lanes.map(move |lane| (lane, shift.bytes(), self.len(lane)))
        };
        moved(Shift::LabelAdded).chain(moved(Shift::LabelRemoved)).chain(moved(Shift::None))
    }

    /// As a loop over [`resized`](Self::resized), but faster.
    #[doc(hidden)]
    #[inline(always)]
    pub fn for_each_resized(&self, mut resize: impl FnMut(usize, isize, usize)) {
        for shift in [Shift::LabelAdded, Shift::LabelRemoved, Shift::None] {
            for_each_lane!(self.resized[shift as usize], |lane| {
                resize(lane, shift.bytes(), self.len(lane));
            });
        }
    }

    /// The verdict of all the frames, if they are all dropped or all sent on one port.
    #[inline(always)]
    pub fn unanimous(&self) -> Option<Verdict> {
        if self.send != self.all {
            return (self.send | self.kernel | self.hand_off | self.hold)
                .is_empty()
                .then_some(Verdict::Drop);
        }
        match self.port_count {
            1 => Some(Verdict::Send(self.ports[0].0)),
            _ => None,
        }
    }

    /// Returns each port that frames are sent on, with a bit for each of those frames.
    #[doc(hidden)]
    #[inline(always)]
    pub fn ports(&self) -> impl Iterator<Item = (PortId, u64)> {
        self.ports.iter().take(self.port_count).map(|&(port, lanes)| (port, lanes.0))
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn are_all_sent(&self) -> bool {
        self.send == self.all
    }
}

/// The packet path gives each frame exactly one verdict, by these.
impl Verdicts {
    pub(crate) fn new() -> Self {
        let none = Mask::NONE;
        Self {
            all: none,
            send: none,
            kernel: none,
            hand_off: none,
            hold: none,
            awaits_proof: none,
            tagged: none,
            resized: [none; _],
            details: Column::default(),
            ports: [(PortId(0), none); _],
            port_count: 0,
            refusals: [(none, Reason::Malformed); _],
            refusal_count: 0,
        }
    }

    #[inline(always)]
    pub(crate) fn reset(&mut self, all: Mask) {
        self.all = all;
        [self.send, self.kernel, self.hand_off, self.hold, self.awaits_proof] = [Mask::NONE; _];
        self.tagged = Mask::NONE;
        self.resized = [Mask::NONE; _];
        (self.refusal_count, self.port_count) = (0, 0);
    }

    #[inline(always)]
    pub(crate) fn refuse(&mut self, lanes: Mask, reason: Reason) {
        self.refusals[self.refusal_count % BATCH] = (lanes, reason);
        self.refusal_count += 1;
    }

    /// Their ports and lengths must be in `details`.
    #[inline(always)]
    pub(crate) fn send_all(&mut self, lanes: Mask, resized: Mask, shift: Shift) {
        self.send |= lanes;
        self.resized[shift as usize] |= resized;
    }

    /// It may also shorten a frame that has been sent.
    pub(crate) fn send_one(&mut self, lane: usize, port: PortId, len: usize) {
        self.details[lane] = u32::from(port.0) << PORT_SHIFT | len as u32;
        self.send_all(Mask::of(lane), Mask::of(lane), self.shift(lane));
    }

    pub(crate) fn give_to_kernel(&mut self, lane: usize) {
        self.kernel |= Mask::of(lane);
    }

    pub(crate) fn hand_off(&mut self, lane: usize, shard: usize) {
        self.details[lane] = shard as u32;
        self.hand_off |= Mask::of(lane);
    }

    pub(crate) fn hand_back_tagged(&mut self, lane: usize, shard: usize) {
        self.hand_off(lane, shard);
        self.tagged |= Mask::of(lane);
    }

    pub(crate) fn hold(&mut self, lane: usize, number: u32, awaits_proof: bool) {
        self.details[lane] = number;
        self.hold |= Mask::of(lane);
        self.awaits_proof |= Mask::when(awaits_proof, lane);
    }

    #[inline(always)]
    pub(crate) fn port(&self, lane: usize) -> PortId {
        PortId((self.details[lane] >> PORT_SHIFT) as u8)
    }

    #[inline(always)]
    pub(crate) fn len(&self, lane: usize) -> usize {
        usize::from(self.details[lane] as u16)
    }

    pub(crate) fn shift(&self, lane: usize) -> Shift {
        let has_lane = |&shift: &Shift| self.resized[shift as usize].has(lane);
        [Shift::LabelAdded, Shift::LabelRemoved].into_iter().find(has_lane).unwrap_or(Shift::None)
    }

    #[inline(always)]
    pub(crate) fn finish<L: Lanes>(&mut self) {
        let (port_bits, mut rest) = (!0 << PORT_SHIFT, self.send);
        while let Some(first) = rest.lowest() {
            let same = self.details.matching::<L>(rest, port_bits, self.details[first] & port_bits);
            self.ports[self.port_count % BATCH] = (self.port(first), same);
            self.port_count += 1;
            rest -= same;
        }
    }
}
