//! Strips and inserts 802.1Q tags, so that the packet path sees only untagged frames.

use dpdk::{BURST, Burst, Mbuf};
use forward::PortId;
use wire::ethernet;

const MACS: usize = 12;
const TAG: usize = 4;
const IDS: usize = 1 << 12;

/// The port of each VLAN ID on one device. A tag with ID 0 carries only a priority, so that is the untagged port.
pub struct Trunk(Box<[Option<PortId>; IDS]>);

impl Trunk {
    pub fn new(ports: &[(Option<u16>, PortId)]) -> Self {
        let mut by_id = Box::new([None; IDS]);
        for &(id, port) in ports {
            by_id[usize::from(id.unwrap_or(0)) % IDS] = Some(port);
        }
        Self(by_id)
    }

    /// Gives the port of each frame that stays in `burst`. Frames of other VLANs move to `unknown`, with their tags.
    /// `count` gets the port and the length of each frame as it came.
    #[inline(always)]
    pub fn strip_tags(
        &self,
        burst: &mut Burst,
        ports: &mut [PortId; BURST],
        unknown: &mut Burst,
        count: impl Fn(Option<PortId>, usize),
    ) {
        let mut strays = 0u64;
        for (lane, (mbuf, port)) in burst.iter_mut().zip(&mut *ports).enumerate() {
            let (len, found) = (mbuf.len(), self.strip_tag(mbuf));
            count(found, len);
            match found {
                Some(found) => *port = found,
                None => strays |= 1 << lane,
            }
        }
        if strays == 0 {
            return;
        }
        for (lane, mbuf) in std::mem::take(burst).drain().enumerate() {
            if strays >> lane & 1 == 0 {
                ports[burst.len()] = ports[lane];
                drop(burst.push(mbuf));
            } else {
                drop(unknown.push(mbuf));
            }
        }
    }

    #[inline(always)]
    fn strip_tag(&self, mbuf: &mut Mbuf) -> Option<PortId> {
        let header = mbuf.data().first_chunk::<{ ethernet::LEN + TAG }>();
        let Some(header) = header.filter(|it| it[MACS..][..2] == ethernet::VLAN.to_be_bytes())
        else {
            return self.0[0];
        };
        let port = self.0[usize::from(u16::from_be_bytes([header[14], header[15]])) % IDS]?;
        strip(mbuf);
        Some(port)
    }
}

/// Takes out the tag of a frame that has one.
#[inline(always)]
pub fn strip(mbuf: &mut Mbuf) {
    let len = mbuf.len();
    if let Some(header) = mbuf.data_mut().first_chunk_mut::<{ ethernet::LEN + TAG }>() {
        header.copy_within(..MACS, TAG);
        mbuf.reframe(TAG as isize, len - TAG);
    }
}

/// Inserts a tag. Every mbuf has far more headroom than a label and a tag need.
pub fn insert(mbuf: &mut Mbuf, id: u16) {
    if mbuf.len() >= MACS && mbuf.reframe(-(TAG as isize), mbuf.len() + TAG) {
        let frame = mbuf.data_mut();
        frame.copy_within(TAG..TAG + MACS, 0);
        frame[MACS..][..TAG]
            .copy_from_slice([ethernet::VLAN, id].map(u16::to_be_bytes).as_flattened());
    }
}
