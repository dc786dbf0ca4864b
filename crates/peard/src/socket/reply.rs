//! Writes replies: `{"ok": …}` or `{"error": "…"}` on one line.

use std::io::{self, Write};

use api::control::Reply;
use serde::Serialize;

pub fn reply(out: &mut impl Write, outcome: Result<impl Serialize, String>) -> io::Result<()> {
    serde_json::to_writer(&mut *out, &outcome.map_or_else(Reply::Error, Reply::Ok))?;
    out.write_all(b"\n")?;
    out.flush()
}

pub fn refuse(out: &mut impl Write, error: String) -> io::Result<()> {
    reply(out, Err::<(), _>(error))
}

/// A reply with an array, which is written as its rows come. It is cut short unless it is [ended](Self::end).
pub struct Rows<'a, W> {
    out: &'a mut W,
    separator: &'static [u8],
}

impl<'a, W: Write> Rows<'a, W> {
    pub fn begin(out: &'a mut W) -> io::Result<Self> {
        out.write_all(br#"{"ok":["#)?;
        Ok(Self { out, separator: b"" })
    }

    pub fn extend(&mut self, rows: impl IntoIterator<Item: Serialize>) -> io::Result<()> {
        for row in rows {
            self.out.write_all(self.separator)?;
            self.separator = b",";
            serde_json::to_writer(&mut *self.out, &row)?;
        }
        Ok(())
    }

    pub fn end(self) -> io::Result<()> {
        self.out.write_all(b"]}\n")?;
        self.out.flush()
    }
}

/// Replies to a command that leaves lines in the log. Unless the log has stalled, they are there by then.
pub fn confirm(out: &mut impl Write, outcome: Result<impl Serialize, String>) -> io::Result<()> {
    crate::logging::flush();
    reply(out, outcome)
}
