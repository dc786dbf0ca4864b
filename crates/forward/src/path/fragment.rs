//! Cuts IPv4 datagrams down to the domain's MTU. Only the edge that takes one in does this.

use wire::{Be16, ethernet, ipv4, join};

use super::Pass;
use crate::{HEADROOM, kernel::Mask};

impl<const V6: bool> Pass<'_, '_, V6> {
    /// Each frame, already rewritten, becomes the first fragment, and the others are made.
    #[inline(always)]
    pub(super) fn fragment(&mut self, lanes: Mask) {
        for lane in lanes {
            self.cut(lane);
        }
    }

    #[inline(never)]
    fn cut(&mut self, lane: usize) -> Option<()> {
        let start = HEADROOM.checked_add_signed(self.verdicts.shift(lane))?;
        let frame = self.frames.buffer(lane).get_mut(start..start + self.verdicts.len(lane))?;
        let whole = *ipv4::split(frame.get(ethernet::LEN..)?)?.0;
        let (head, payload) = frame.split_at_mut_checked(ethernet::LEN + whole.header_len())?;
        let most = (usize::from(self.plane.mtu) - ipv4::LEN) / 8 * 8;
        for (number, piece) in payload.chunks(most).enumerate().skip(1) {
            let made = join(&mut self.scratch.frame, &[head, piece])?;
            let is_last = number * most + piece.len() == payload.len();
            describe(made, number * most, piece.len(), is_last)?;
            (self.emit)(self.verdicts.port(lane), made);
        }
        self.verdicts.send_one(lane, self.verdicts.port(lane), head.len() + most);
        describe(head, 0, most, false)
    }
}

/// Makes the header of a datagram, which may be a fragment itself, that of one piece of it.
fn describe(frame: &mut [u8], offset: usize, len: usize, is_last: bool) -> Option<()> {
    let datagram = frame.get_mut(ethernet::LEN..)?;
    let (header, _) = wire::view_mut::<ipv4::Header>(datagram)?;
    let more = if is_last { 0 } else { ipv4::MORE_FRAGMENTS };
    header.fragment = Be16::new(header.fragment.get().checked_add((offset / 8) as u16)? | more);
    header.total_len = Be16::new((header.header_len() + len) as u16);
    ipv4::seal(datagram);
    Some(())
}
