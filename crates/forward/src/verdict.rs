//! What is to become of each frame of a batch.

use std::net::Ipv4Addr;

use wire::label;

use crate::{
    PortId,
    kernel::{BATCH, Column, Mask},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It has been rewritten, and perhaps [resized](Verdicts::resized).
    Send(PortId),
    /// Give it, unchanged, to the kernel.
    Kernel,
    /// Run it, unchanged, on the forwarder of this shard, which alone may make the entry that it needs.
    HandOff(usize),
    /// This host has been asked for its MAC. Run the frame again later.
    Hold(Ipv4Addr),
    /// It has been counted.
    Drop,
}

pub struct Verdicts {
    pub(crate) all: Mask,
    pub(crate) send: Mask,
    pub(crate) kernel: Mask,
    pub(crate) hand_off: Mask,
    pub(crate) hold: Mask,
    /// The port to send on, or the shard to hand to.
    pub(crate) targets: [u8; BATCH],
    pub(crate) resized: Mask,
    /// By a label.
    pub(crate) grown: Mask,
    pub(crate) shrunk: Mask,
    /// The length of a frame to send, or the address that a held one waits for.
    pub(crate) lens: Column,
}

impl Verdicts {
    pub(crate) fn new() -> Self {
        let none = Mask::NONE;
        Self {
            all: none,
            send: none,
            kernel: none,
            hand_off: none,
            hold: none,
            targets: [0; BATCH],
            resized: none,
            grown: none,
            shrunk: none,
            lens: Column::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn reset(&mut self, all: Mask) {
        self.all = all;
        [self.send, self.kernel, self.hand_off, self.hold] = [Mask::NONE; 4];
        [self.resized, self.grown, self.shrunk] = [Mask::NONE; 3];
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> Verdict {
        match lane % BATCH {
            lane if self.send.has(lane) => Verdict::Send(PortId(self.targets[lane])),
            lane if self.kernel.has(lane) => Verdict::Kernel,
            lane if self.hand_off.has(lane) => Verdict::HandOff(self.targets[lane].into()),
            lane if self.hold.has(lane) => Verdict::Hold(self.lens[lane].into()),
            _ => Verdict::Drop,
        }
    }

    /// The frames whose bounds have changed: the lane, how far its start has moved, and its new length.
    #[inline(always)]
    pub fn resized(&self) -> impl Iterator<Item = (usize, isize, usize)> {
        self.resized.into_iter().map(|lane| (lane, self.shift(lane), self.lens[lane] as usize))
    }

    #[inline(always)]
    pub(crate) fn shift(&self, lane: usize) -> isize {
        (isize::from(self.shrunk.has(lane)) - isize::from(self.grown.has(lane)))
            * label::LEN as isize
    }

    /// The verdict of all the frames, if they are all dropped or all sent on one port.
    #[inline(always)]
    pub fn unanimous(&self) -> Option<Verdict> {
        if self.send != self.all {
            return (self.send | self.kernel | self.hand_off | self.hold)
                .is_empty()
                .then_some(Verdict::Drop);
        }
        let differences =
            self.targets[..self.all.end()].iter().fold(0, |all, port| all | port ^ self.targets[0]);
        (differences == 0).then_some(Verdict::Send(PortId(self.targets[0])))
    }
}
