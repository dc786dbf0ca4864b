//! Reads text files in the encodings and with the line endings that common editors use.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use flate2::bufread::MultiGzDecoder;

use crate::Problem;

/// Returns the text of a file, with `\n` ending its lines. The file may be plain or gzip, and UTF-8
/// or UTF-16. It is refused if it has more than `limit` bytes once unpacked.
pub fn read(path: &Path, limit: u64) -> Result<String, Problem> {
    let bytes = unpack(path, limit).map_err(|error| match error.kind() {
        io::ErrorKind::FileTooLarge => {
            Problem::new(path, None, format!("is larger than the limit of {limit} bytes"))
        }
        _ => Problem::new(path, None, format!("cannot be read: {error}")),
    })?;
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

fn unpack(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    if file.metadata()?.len() > limit {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let mut file = BufReader::new(file);
    let is_gzip = file.fill_buf()?.starts_with(&[0x1f, 0x8b]);
    let source: Box<dyn Read> =
        if is_gzip { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) };
    let mut source = source.take(limit);
    let mut bytes = Vec::new();
    source.read_to_end(&mut bytes)?;
    match source.into_inner().read(&mut [0])? {
        0 => Ok(bytes),
        _ => Err(io::ErrorKind::FileTooLarge.into()),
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

/// Returns the first word of each line that has one before any `#`, with the number of that line.
#[doc(hidden)]
pub fn first_words(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = (1..).zip(text.lines());
    lines.filter_map(|(number, line)| {
        Some((number, line.split('#').next()?.split_whitespace().next()?))
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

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
    fn a_cut_off_archive_is_refused() {
        assert!(
            read_bytes(&gzip(b"some routes\n")[..15], 100).unwrap_err().contains("cannot be read")
        );
    }
}
