//! Reads text files in the encodings and with the line endings that common editors use.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use bzip2::bufread::MultiBzDecoder;
use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;

use crate::Problem;

/// `xz -9` needs 65 MiB to unpack.
const XZ_MEMORY_KIB: u32 = 128 << 10;
/// This many bytes are enough to know a format by.
const HEAD: u64 = 8;

/// Returns the text of a file, with `\n` ending its lines. The file may be plain, gzip, bzip2 or xz, and UTF-8
/// or UTF-16. It is refused if it has more than `limit` bytes once unpacked.
pub fn read(path: &Path, limit: u64) -> Result<String, Problem> {
    let unreadable = |error: io::Error| match error.kind() {
        io::ErrorKind::FileTooLarge => {
            Problem::new(path, None, format!("is larger than the limit of {limit} bytes"))
        }
        _ => Problem::new(path, None, format!("cannot be read: {error}")),
    };
    let (mut source, mut bytes) = (unpack(path).map_err(unreadable)?, Vec::new());
    source.by_ref().take(HEAD).read_to_end(&mut bytes).map_err(unreadable)?;
    if let Some((format, conversion)) = other_format(&bytes) {
        return Err(Problem::new(path, None, format!("is {format}, not text")).help(conversion));
    }
    let is_too_large =
        |len: u64| (len > limit).then(|| unreadable(io::ErrorKind::FileTooLarge.into()));
    is_too_large(path.metadata().map_err(unreadable)?.len()).map_or(Ok(()), Err)?;
    source.take(limit.saturating_add(1)).read_to_end(&mut bytes).map_err(unreadable)?;
    is_too_large(bytes.len() as u64).map_or(Ok(()), Err)?;
    let mut text = decode(bytes).map_err(|line| {
        Problem::new(path, Some(line), "this is not UTF-8 or UTF-16 text")
            .help("save the file as UTF-8")
    })?;
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    // A concatenation of files has a byte-order mark at the start of each part.
    Ok(if text.contains('\u{feff}') { text.replace('\u{feff}', "") } else { text })
}

/// Returns the number of the line that holds byte `offset`.
pub fn line_at(text: impl AsRef<[u8]>, offset: usize) -> usize {
    1 + text.as_ref().iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Describes the first character that only looks like an ASCII quote or space. Word processors and
/// web pages put these in.
pub(crate) fn look_alike(line: &str) -> Option<&'static str> {
    line.chars().find_map(|c| match c {
        '‘' | '’' | '“' | '”' => Some("a typographic quote"),
        _ => (c.is_whitespace() && !c.is_ascii()).then_some("a no-break or other special space"),
    })
}

fn unpack(path: &Path) -> io::Result<Box<dyn Read>> {
    let mut file = BufReader::new(File::open(path)?);
    Ok(match file.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(file)),
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..] => {
            Box::new(MultiBzDecoder::new(file))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            Box::new(XzReader::new_mem_limit(file, true, XZ_MEMORY_KIB))
        }
        _ => Box::new(file),
    })
}

/// Names a binary format that is easily taken for one of ours, and says how to convert it.
fn other_format(head: &[u8]) -> Option<(&'static str, &'static str)> {
    match head {
        // UTF-16 has zeros where MRT has.
        [0xfe, 0xff, ..] | [0, ..] => None,
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(("packed with zstd", "unpack it: zstd -d FILE")),
        [b'P', b'K', 3, 4, ..] => {
            Some(("a zip archive or a spreadsheet", "unpack it with unzip, or save it as CSV"))
        }
        // After the time come the type and the subtype (RFC 6396).
        [_, _, _, _, 0, 12 | 13 | 16 | 17, 0, 0..=12] => {
            Some(("an MRT dump", "list its prefixes: bgpdump -m FILE | cut -d '|' -f 6 | sort -u"))
        }
        _ => None,
    }
}

/// Returns the text, or the number of the first line that is not valid text.
fn decode(bytes: Vec<u8>) -> Result<String, usize> {
    // Without a byte-order mark, UTF-16 is recognised by the zero byte in its first character.
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes)
            .map_err(|e| line_at(e.as_bytes(), e.utf8_error().valid_up_to()))?,
    };
    match text.find('\0') {
        Some(offset) => Err(line_at(&text, offset)),
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| line_at(&text, text.len()))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(line_at(&text, text.len())) }
}

/// Cuts `text` to `longest` characters, and escapes those that could control a terminal or change
/// the direction of the text.
#[doc(hidden)]
pub fn printable(text: &str, longest: usize) -> String {
    let mut shown = String::new();
    for (count, c) in text.chars().enumerate() {
        match c {
            _ if count == longest => return shown + "…",
            '"' | '\'' | '\\' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use std::{io::Write, process::Command};

    use super::*;

    fn read_bytes(bytes: &[u8], limit: u64) -> Result<String, String> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(bytes).unwrap();
        read(file.path(), limit).map_err(|problem| problem.to_string())
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn every_common_way_of_saving_gives_the_same_text() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        for saved in [
            "\u{feff}a é\r\nb\r\n".into(),
            "a é\rb\r".into(),
            utf16("\u{feff}a é\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a é\nb\n", u16::to_be_bytes),
            utf16("a é\nb\n", u16::to_le_bytes),
            gzip("a é\nb\n".as_bytes()),
        ] {
            assert_eq!(read_bytes(&saved, 100).unwrap(), "a é\nb\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_at_its_line() {
        assert!(read_bytes(b"ab\n# caf\xe9\n", 100).unwrap_err().contains(":2: this is not UTF-8"));
    }

    #[test]
    fn the_limit_holds_for_the_unpacked_size() {
        assert_eq!(read_bytes(&gzip(&[b'a'; 1000]), 1000).unwrap().len(), 1000);
        assert!(
            read_bytes(&gzip(&[b'a'; 1001]), 1000).unwrap_err().contains("limit of 1000 bytes")
        );
    }

    #[test]
    fn what_the_usual_packers_make_is_read_within_the_limit() {
        for packer in ["gzip", "bzip2", "xz -9"] {
            let line = format!("seq 1000 | {packer}; echo end | {packer}");
            let packed = Command::new("sh").args(["-c", &line]).output().unwrap().stdout;
            assert!(read_bytes(&packed, 3897).unwrap().ends_with("999\n1000\nend\n"), "{packer}");
            assert!(read_bytes(&packed, 3896).unwrap_err().contains("limit of 3896"), "{packer}");
            assert!(
                read_bytes(&packed[..200], 4000).unwrap_err().contains("cannot be read"),
                "{packer}"
            );
        }
    }

    #[test]
    fn other_binary_formats_are_refused_by_name() {
        assert_eq!(read_bytes(b"\xfe\xff\0#\0\r\0\n", 100).unwrap(), "#\n");
        let mrt = gzip(&[0x53, 0x7e, 0xe3, 0xe0, 0, 13, 0, 1, 0, 0, 2, 0x6b]);
        for (bytes, name) in
            [(&mrt[..], "MRT dump"), (b"PK\x03\x04", "zip"), (b"\x28\xb5\x2f\xfd", "zstd")]
        {
            assert!(read_bytes(bytes, 1).unwrap_err().contains(name), "{name}");
        }
    }

    #[test]
    fn a_cut_off_archive_is_refused() {
        assert!(
            read_bytes(&gzip(b"some routes\n")[..15], 100).unwrap_err().contains("cannot be read")
        );
    }
}
