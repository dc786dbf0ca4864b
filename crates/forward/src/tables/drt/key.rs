//! What a DRT entry is made for.

use crate::ids::{OriginId, SenderId};

/// One host writing to one destination.
#[derive(Clone, Copy)]
pub struct ClientFlow {
    pub sender: SenderId,
    pub origin: OriginId,
    pub destination: u128,
}
