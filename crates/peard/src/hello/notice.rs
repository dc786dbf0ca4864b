//! Notices, by which a router asks its neighbours to forget its HIPs, and their receipts.
//!
//! They need no key, so static neighbours get them too. `docs/state.md` has the layout.

use bytemuck::{Pod, Zeroable, bytes_of};
use hmac::Mac as _;
use wire::{Be16, Mac, ethernet, view};

use super::message::{GROUP, TAG_LEN, tag};

pub const NOTICE: u8 = 1;
pub const RECEIPT: u8 = 2;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Notice {
    pub link: ethernet::Header,
    /// Where a hello has its length.
    zero: Be16,
    pub kind: u8,
    pub to: Mac,
    /// That of the router which gives notice.
    pub generation: [u8; 8],
}

pub fn is_notice(frame: &[u8]) -> bool {
    view::<Notice>(frame).is_some_and(|(it, _)| it.zero.get() == 0 && it.link.destination == GROUP)
}

impl Notice {
    pub fn new(kind: u8, from: Mac, to: Mac, generation: [u8; 8]) -> Self {
        let link = ethernet::Header::new(from, GROUP, ethernet::HELLO);
        Self { link, zero: Be16::new(0), kind, to, generation }
    }

    /// Without a key the tag is zeros.
    pub fn seal(&self, key: Option<&[u8]>) -> Vec<u8> {
        let sealed = |key| tag(key, bytes_of(self)).finalize().into_bytes().into();
        [bytes_of(self), &key.map_or([0; TAG_LEN], sealed)].concat()
    }

    /// `None` unless it was sealed with `key`, if there is one.
    pub fn open(frame: &[u8], key: Option<&[u8]>) -> Option<Self> {
        let (notice, rest) = view::<Self>(frame)?;
        let stated = rest.get(..TAG_LEN)?;
        let is_genuine = |key| tag(key, bytes_of(notice)).verify_slice(stated).is_ok();
        key.is_none_or(is_genuine).then_some(*notice)
    }
}

#[test]
fn any_change_or_another_key_breaks_the_seal() {
    let notice = Notice::new(NOTICE, Mac([2; 6]), Mac([4; 6]), [7; 8]);
    let (key, frame) = (Some(&b"key"[..]), notice.seal(Some(b"key")));
    assert!(is_notice(&frame) && Notice::open(&frame, key).is_some_and(|it| it.to == Mac([4; 6])));
    assert!(Notice::open(&frame, Some(b"other")).is_none());
    assert!(Notice::open(&notice.seal(None), key).is_none());
    for at in 0..frame.len() {
        let mut changed = frame.clone();
        changed[at] ^= 1;
        assert!(
            Notice::open(&changed, key).is_none() && Notice::open(&frame[..at], None).is_none()
        );
    }
}
