//! The file of tables, in which a router keeps its state. `docs/formats.md` has the layout.

use std::{
    io::{self, Read, Write},
    time::Duration,
};

use bytemuck::{Pod, Zeroable, bytes_of, bytes_of_mut, cast_slice, cast_slice_mut};
use control::{SavedBlocks, SavedNeighbors, proof::SavedSession};
use forward::saved::{Entry, Loss};
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use wire::Mac;

const MAGIC: [u8; 8] = *b"PEARstat";
/// Version 1 has no sessions, and DRT entries of another form, which the tables convert.
const VERSION: u32 = 2;
/// These two limits are above what a router with the most blocks and the largest tables writes.
const LONGEST_HEADER: u32 = 128 << 20;
const MOST_ENTRIES: u64 = 1 << 26;
const CHECKSUM_LEN: usize = 32;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Preamble {
    magic: [u8; 8],
    version: u32,
    header_len: u32,
    entries: u64,
}

/// The header holds everything except the entries, which refer to its ports and neighbours by
/// index.
#[derive(Serialize, Deserialize)]
pub struct Header {
    pub interval: Ipv4Net,
    pub identity: Identity,
    pub moment: Moment,
    /// This is set if the router had stopped forwarding when it saved, so that the file needs no
    /// journal.
    pub is_final: bool,
    pub journal: u64,
    pub position: u64,
    pub ports: Vec<(String, Mac)>,
    pub neighbors: SavedNeighbors,
    pub blocks: SavedBlocks,
    #[serde(default)]
    pub sessions: Vec<SavedSession>,
    /// How many routes `pearctl` had added. They are not saved, and the next start says so.
    #[serde(default)]
    pub unsaved_routes: usize,
    /// The names of the ports that `pearctl` had taken down.
    #[serde(default)]
    pub shut_ports: Vec<String>,
    /// This is set when a file of version 1 is read.
    #[serde(skip)]
    pub is_of_first_release: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Identity {
    pub secret: [u8; 16],
    pub seed: [u8; 16],
    /// How often the router has been started with these tables before.
    pub starts: u32,
    /// The latest loss of state.
    pub loss: Option<Loss>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Moment {
    /// The boot ID, which Linux chooses at random at each boot.
    pub boot: Option<String>,
    pub since_boot: Duration,
    /// The time on the clock by which the entries age.
    pub second: u32,
}

pub fn write(mut to: impl Write, header: &Header, entries: &[Entry]) -> io::Result<()> {
    let header = serde_json::to_vec(header)?;
    let header_len = header.len() as u32;
    let count = entries.len() as u64;
    let preamble = Preamble { magic: MAGIC, version: VERSION, header_len, entries: count };
    let parts = [bytes_of(&preamble), &header, cast_slice(entries)];
    parts.iter().chain([&&checksum(parts)[..]]).try_for_each(|part| to.write_all(part))
}

/// `len` is the length of the file. An error says what is wrong with it.
pub fn read(mut from: impl Read, len: u64) -> Result<(Header, Vec<Entry>), String> {
    let mut fill = |place: &mut [u8]| {
        from.read_exact(place).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => format!("it is cut short, at {len} bytes"),
            _ => error.to_string(),
        })
    };
    let mut preamble = Preamble::zeroed();
    fill(bytes_of_mut(&mut preamble))?;
    let Preamble { magic, version, header_len, entries } = preamble;
    if magic != MAGIC {
        return Err("it is no file of PEAR's tables".into());
    }
    if version > VERSION {
        return Err(format!(
            "it is of the newer version {version}, and this program reads only versions up to {VERSION}"
        ));
    }
    if header_len > LONGEST_HEADER || entries > MOST_ENTRIES {
        return Err("it is corrupt: its lengths are past the limits".into());
    }
    let other_bytes = size_of::<Preamble>() + header_len as usize + CHECKSUM_LEN;
    match (other_bytes + entries as usize * size_of::<Entry>()) as u64 {
        expected if len < expected => {
            return Err(format!("it is cut short, at {len} of {expected} bytes"));
        }
        expected if len > expected => {
            return Err(format!("it is corrupt: it has {len} bytes, not {expected}"));
        }
        _ => {}
    }
    let mut header = vec![0; header_len as usize];
    let mut stored_checksum = [0; CHECKSUM_LEN];
    let mut entries = vec![Entry::zeroed(); entries as usize];
    [&mut header, cast_slice_mut(&mut entries), &mut stored_checksum]
        .into_iter()
        .try_for_each(fill)?;
    if stored_checksum != checksum([bytes_of(&preamble), &header, cast_slice(&entries)]) {
        return Err("it is corrupt: its checksum is wrong".into());
    }
    // The parser's error message is not used, because it might quote a secret.
    let unreadable = |error: serde_json::Error| {
        format!("it is corrupt: its header cannot be read past byte {}", error.column())
    };
    let header = serde_json::from_slice(&header).map_err(unreadable)?;
    Ok((Header { is_of_first_release: version == 1, ..header }, entries))
}

fn checksum(parts: [&[u8]; 3]) -> [u8; CHECKSUM_LEN] {
    parts.into_iter().fold(Sha256::new(), Digest::chain_update).finalize().into()
}
