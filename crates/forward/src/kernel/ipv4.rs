//! From IPv4 headers to columns and back, with the header checksum.

use wire::{ethernet, label};

use super::{
    Batch, Frames, Lanes, Mask,
    headers::{BY_GATEWAY, IP, Labelled, REVERSE, Read, VERSION, sum, swapped},
    lanes::{Part, Vector},
};

/// As it lies in memory.
const IPV4: u32 = ethernet::IPV4.swap_bytes() as u32;
const PLAIN: u32 = 0x45;
const LABELLED: u32 = label::VERSION_AND_LEN as u32;
/// What precedes the flags and AS hops in a label's first word.
const OPTION: u32 = u32::from_be_bytes([label::OPTION, label::LEN as u8, 0, 0]);

impl Batch {
    #[inline(always)]
    pub(super) fn read_ipv4<L: Lanes, const HAS_LABEL: bool>(
        &mut self,
        frames: &Frames,
        part: Part<L>,
    ) -> Read<L> {
        let [size, fragment, control, source] = swapped(frames.gather(part, IP));
        let [destination, label, origin, _] = swapped(frames.gather(part, IP + 16));
        let words = [size, fragment, control, source, destination, label, origin];
        let (version, count) = if HAS_LABEL { (LABELLED, 7) } else { (PLAIN, 5) };
        part.store(&mut self.size, size);
        part.store(&mut self.fragment, fragment);
        part.store(&mut self.control, control);
        part.store(&mut self.source.low, source);
        part.store(&mut self.destination.low, destination);

        let (mut wrong, mut reverse) = (sum(&words[..count]) ^ 0xffff, Mask::NONE);
        if HAS_LABEL {
            wrong = wrong | (label & !(REVERSE | BY_GATEWAY | 0xff)) ^ (OPTION | VERSION);
            reverse = part.lanes((label & REVERSE).equal(REVERSE));
            part.store(&mut self.label, label);
            part.store(&mut self.hip, part.select(reverse, destination, source));
            part.store(&mut self.origin, origin);
        }
        Read {
            wrong,
            reverse,
            len: size & 0xffff,
            least: 4 * count as u32,
            start: version << 16 | IPV4,
            start_mask: 0xff_ffff,
        }
    }

    /// Writes headers so that they end where the old ones did, and returns their datagrams' lengths.
    #[inline(always)]
    pub(super) fn write_labelled_ipv4<L: Lanes, const HAD_LABEL: bool>(
        &self,
        frames: &mut Frames,
        part: Part<L>,
        [lanes, reverse]: [Mask; 2],
        Labelled { link, control, label, hip, origin }: Labelled<L>,
    ) -> Vector<L> {
        let growth = if HAD_LABEL { 0 } else { label::LEN as u32 };
        let size = (part.load(&self.size) & 0xff_ffff | LABELLED << 24) + growth;
        let (source, destination) = match reverse.is_empty() {
            true => (hip, part.load(&self.destination.low)),
            false => (
                part.select(reverse, part.load(&self.source.low), hip),
                part.select(reverse, hip, part.load(&self.destination.low)),
            ),
        };
        let (fragment, label) =
            (part.load(&self.fragment), if HAD_LABEL { label } else { label | OPTION });
        let control =
            control | sum(&[size, fragment, control, source, destination, label, origin]) ^ 0xffff;

        let start = -(growth as isize);
        let groups = [
            (start, [link[0], link[1], link[2], IPV4.into()]),
            (start + IP, swapped([size, fragment, control, source])),
            (start + IP + 12, swapped([source, destination, label, origin])),
        ];
        frames.scatter(part, lanes, groups);
        size & 0xffff
    }

    /// The same without labels.
    #[inline(always)]
    pub(super) fn write_plain_ipv4<L: Lanes, const HAD_LABEL: bool>(
        &self,
        frames: &mut Frames,
        part: Part<L>,
        [lanes, reverse]: [Mask; 2],
        link: [Vector<L>; 3],
        control: Vector<L>,
    ) -> Vector<L> {
        let (name, loss) =
            (part.load(&self.new_name.low), if HAD_LABEL { label::LEN as u32 } else { 0 });
        let size = (part.load(&self.size) & 0xff_ffff | PLAIN << 24) - loss;
        let source = part.select(reverse, part.load(&self.source.low), name);
        let destination = part.select(reverse, name, part.load(&self.destination.low));
        let fragment = part.load(&self.fragment);
        let control = control | sum(&[size, fragment, control, source, destination]) ^ 0xffff;

        let start = loss as isize;
        let groups = [
            (start, [link[0], link[1], link[2], IPV4.into()]),
            (start + IP, swapped([size, fragment, control, source])),
            (start + IP + 4, swapped([fragment, control, source, destination])),
        ];
        frames.scatter(part, lanes, groups);
        size & 0xffff
    }
}
