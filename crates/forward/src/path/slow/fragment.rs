//! Cuts IPv4 datagrams down to the domain's MTU. Only the edge that takes one in does this.

use wire::{Be16, ethernet, ipv4, join};

use crate::{
    frames::{Frame, HEADROOM},
    path::context::Context,
    verdict::Verdict,
};

/// If the frame has been rewritten to be sent, it becomes the first fragment, and the others are made.
#[inline(never)]
pub fn cut(cx: &mut Context, frame: &mut Frame) -> Option<()> {
    let lane = frame.lane_in_batch;
    let Verdict::Send(port) = cx.verdicts.get(lane) else { return None };
    let start = HEADROOM.checked_add_signed(cx.verdicts.shift(lane).bytes())?;
    let frame = frame.buffer.get_mut(start..start + cx.verdicts.len(lane))?;
    let whole = *ipv4::split(frame.get(ethernet::LEN..)?)?.0;
    let (head, payload) = frame.split_at_mut_checked(ethernet::LEN + whole.header_len())?;
    let most = (usize::from(cx.plane.mtu) - ipv4::LEN) / 8 * 8;
    for (number, piece) in payload.chunks(most).enumerate().skip(1) {
        let made = join(&mut cx.scratch.frame, &[head, piece])?;
        let is_last = number * most + piece.len() == payload.len();
        describe(made, number * most, piece.len(), is_last)?;
        (cx.emit)(port, made);
    }
    cx.verdicts.send_one(lane, port, head.len() + most);
    describe(head, 0, most, false)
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
