//! Changes an address in the checksums of ordinary TCP and UDP. `path::payload` has the plain twin, which
//! also takes all else.

use wire::{ethernet, ipv4, label, transport};

use super::{
    Batch, Frames, Lanes, Mask,
    headers::{sum, swapped},
    parts,
};

const SYN: u32 = 0x02 << 16;

impl Batch {
    /// Replaces `name` with `new_name`. Returns the lanes that it left alone: other protocols, fragments,
    /// and from a host, SYNs and checksums that may be unfinished.
    #[inline(always)]
    pub fn rename<L: Lanes, const HAS_LABEL: bool>(
        &self,
        frames: &mut Frames,
        lanes: Mask,
    ) -> Mask {
        let header = (ipv4::LEN + if HAS_LABEL { label::LEN } else { 0 }) as u32;
        // The 16 bytes after the ports hold both protocols' checksums.
        let offset = ethernet::LEN as isize + header as isize + 4;
        let mut done = Mask::NONE;
        for part in parts::<L>(lanes) {
            let [udp, second, flags, tcp] = swapped(frames.gather(part, offset));
            let (protocol, len) =
                (part.load(&self.control) >> 16 & 0xff, (part.load(&self.size) & 0xffff) - header);
            let is_udp =
                protocol.equal(u32::from(ipv4::UDP)) & len.greater(transport::UDP_LEN as u32 - 1);
            let is_tcp =
                protocol.equal(u32::from(ipv4::TCP)) & len.greater(transport::TCP_LEN as u32 - 1);
            let is_whole = (part.load(&self.fragment)
                & u32::from(ipv4::MORE_FRAGMENTS | ipv4::OFFSET))
            .equal(0);
            let old = part.select(part.lanes(is_udp), udp & 0xffff, tcp >> 16);
            let mut simple = (is_udp | is_tcp) & is_whole;
            if !HAS_LABEL {
                let unfinished =
                    sum(&[part.load(&self.source), part.load(&self.destination), protocol + len]);
                simple &=
                    !(old.equal(unfinished) | is_tcp & (old.equal(0) | (flags & SYN).equal(SYN)));
            }
            done |= part.lanes(simple) & lanes;

            let name = if HAS_LABEL { 0.into() } else { part.load(&self.name) };
            let new = sum(&[old ^ 0xffff, name ^ !0, part.load(&self.new_name)]) ^ 0xffff;
            // UDP keeps zero for "no checksum".
            let for_udp = udp & !0xffff | part.select(part.lanes(new.equal(0)), 0xffff, new);
            let udp = part.select(part.lanes(is_udp & !old.equal(0)), for_udp, udp);
            let tcp = part.select(part.lanes(is_tcp), tcp & 0xffff | new << 16, tcp);
            frames.scatter(part, done, [(offset, swapped([udp, second, flags, tcp]))]);
        }
        lanes - done
    }
}
