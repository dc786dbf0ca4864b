//! GML's syntax: a list of keys, each with a number, a quoted text or another list.

use std::path::Path;

use api::Problem;

use crate::quoted;

const MAX_DEPTH: usize = 32;

pub struct Entry<'a> {
    pub line: usize,
    pub key: &'a str,
    pub value: Value<'a>,
}

pub enum Value<'a> {
    /// Numbers and texts are not told apart, because writers differ on which of them they quote.
    Scalar(&'a str),
    List(Vec<Entry<'a>>),
}

pub fn parse<'a>(path: &'a Path, text: &'a str) -> Result<Vec<Entry<'a>>, Problem> {
    Parser { path, rest: text, line: 1 }.list(0)
}

struct Parser<'a> {
    path: &'a Path,
    rest: &'a str,
    line: usize,
}

impl<'a> Parser<'a> {
    /// Reads entries up to the closing bracket or, at depth 0, the end.
    fn list(&mut self, depth: usize) -> Result<Vec<Entry<'a>>, Problem> {
        let opened = self.line;
        let mut entries = Vec::new();
        loop {
            match self.peek() {
                None if depth == 0 => return Ok(entries),
                None => {
                    return Err(Problem::new(self.path, Some(opened), "this [ is never closed")
                        .help("the file may be cut short"));
                }
                Some(']') if depth == 0 => return Err(self.problem("this ] closes nothing")),
                Some(']') => {
                    self.take(1);
                    return Ok(entries);
                }
                Some(_) => {
                    let line = self.line;
                    let key = self.key()?;
                    entries.push(Entry { line, key, value: self.value(key, depth)? });
                }
            }
        }
    }

    fn key(&mut self) -> Result<&'a str, Problem> {
        let line = self.rest_of_line();
        let key = self.word();
        if key.starts_with(|first: char| first.is_alphabetic() || first == '_') {
            Ok(key)
        } else if key.starts_with('<') {
            Err(self
                .problem("this is XML or HTML, not GML")
                .help("GraphML is read too, from a file whose name does not end in .gml"))
        } else {
            Err(self.problem(format!("expected a key, found {}", quoted(line))))
        }
    }

    fn value(&mut self, key: &str, depth: usize) -> Result<Value<'a>, Problem> {
        let key_line = self.line;
        let missing =
            |path| Problem::new(path, Some(key_line), format!("{} has no value", quoted(key)));
        match self.peek() {
            None | Some(']') => Err(missing(self.path)),
            Some('[') if depth == MAX_DEPTH => {
                Err(self.problem(format!("lists nest more than {MAX_DEPTH} deep")))
            }
            Some('[') => {
                self.take(1);
                self.list(depth + 1).map(Value::List)
            }
            Some('"') => self.text().map(Value::Scalar),
            Some(_) => {
                let word = self.word();
                if word.parse::<f64>().is_ok() {
                    return Ok(Value::Scalar(word));
                }
                // An unquoted word is accepted only alone after its key. Elsewhere it could be the
                // next key, or the first word of a text.
                let after = self.rest_of_line().trim_start();
                if self.line != key_line {
                    Err(missing(self.path))
                } else if after.is_empty() || after.starts_with([']', '#']) {
                    Ok(Value::Scalar(word))
                } else {
                    Err(self
                        .problem(format!("{} is neither a number nor quoted text", quoted(word)))
                        .help("put text between straight quotation marks"))
                }
            }
        }
    }

    fn text(&mut self) -> Result<&'a str, Problem> {
        let body = &self.rest[1..];
        let Some((text, after)) = body.split_once('"') else {
            return Err(self.problem("this quotation mark is never closed"));
        };
        if after.starts_with(|next: char| !next.is_whitespace() && !"]#".contains(next)) {
            return Err(self
                .problem("this text holds a quotation mark, or lacks its closing one")
                .help("within a text, write &quot;"));
        }
        self.take(text.len() + 2);
        Ok(text)
    }

    fn word(&mut self) -> &'a str {
        let end = self.rest.find(|c: char| c.is_whitespace() || "[]\"#".contains(c));
        self.take(end.unwrap_or(self.rest.len()))
    }

    /// Returns at most 80 characters of the rest of the line, because a whole file may be on one
    /// line.
    fn rest_of_line(&self) -> &'a str {
        let end =
            self.rest.char_indices().enumerate().find(|&(nth, (_, c))| c == '\n' || nth == 80);
        &self.rest[..end.map_or(self.rest.len(), |(_, (at, _))| at)]
    }

    /// Skips spaces and comments, and returns the next character.
    fn peek(&mut self) -> Option<char> {
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            match self.rest.chars().next() {
                Some('#') => self.take(self.rest.find('\n').unwrap_or(self.rest.len())),
                next => return next,
            };
        }
    }

    fn take(&mut self, len: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(len);
        self.rest = rest;
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count();
        taken
    }

    fn problem(&self, message: impl Into<String>) -> Problem {
        Problem::new(self.path, Some(self.line), message.into())
    }
}
