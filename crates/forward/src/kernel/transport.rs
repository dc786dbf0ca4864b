//! Changes an address in the checksums of ordinary TCP and UDP. `path::payload` has the plain twin, which
//! also takes all else.

use wire::{ethernet, ipv4, ipv6, label, transport};

use super::{
    Addresses, Batch, Frames, Lanes, Mask,
    headers::{sum, swapped},
    lanes::{Part, Vector, parts},
};

const SYN: u32 = 0x02 << 16;

/// A word that adds as much to a checksum as the address does.
#[inline(always)]
fn summed<L: Lanes, const V6: bool>(
    part: Part<L>,
    Addresses { low, upper }: &Addresses,
) -> Vector<L> {
    match V6 {
        false => part.load(low),
        true => {
            sum(&[part.load(low), part.load(&upper[0]), part.load(&upper[1]), part.load(&upper[2])])
        }
    }
}

impl Batch {
    /// Replaces `name` with `new_name`. Returns the lanes that it left alone: other protocols, fragments,
    /// and from a host, SYNs and checksums that may be unfinished.
    #[inline(always)]
    pub fn rename<L: Lanes, const V6: bool, const HAS_LABEL: bool>(
        &self,
        frames: &mut Frames,
        lanes: Mask,
    ) -> Mask {
        let header =
            if V6 { ipv6::LEN } else { ipv4::LEN + usize::from(HAS_LABEL) * label::LEN } as u32;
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
            let old = part.select(part.lanes(is_udp), udp & 0xffff, tcp >> 16);
            let mut simple = is_udp | is_tcp;
            if !V6 {
                simple &= (part.load(&self.fragment)
                    & u32::from(ipv4::MORE_FRAGMENTS | ipv4::OFFSET))
                .equal(0);
            }
            if !HAS_LABEL {
                let unfinished = sum(&[
                    summed::<L, V6>(part, &self.source),
                    summed::<L, V6>(part, &self.destination),
                    protocol + len,
                ]);
                simple &=
                    !(old.equal(unfinished) | is_tcp & (old.equal(0) | (flags & SYN).equal(SYN)));
            }
            done |= part.lanes(simple) & lanes;

            let name = if HAS_LABEL { 0.into() } else { summed::<L, V6>(part, &self.name) };
            let new =
                sum(&[old ^ 0xffff, name ^ !0, summed::<L, V6>(part, &self.new_name)]) ^ 0xffff;
            // UDP keeps zero for "no checksum".
            let for_udp = udp & !0xffff | part.select(part.lanes(new.equal(0)), 0xffff, new);
            let udp = part.select(part.lanes(is_udp & !old.equal(0)), for_udp, udp);
            let tcp = part.select(part.lanes(is_tcp), tcp & 0xffff | new << 16, tcp);
            frames.scatter(part, done, [(offset, swapped([udp, second, flags, tcp]))]);
        }
        lanes - done
    }
}
