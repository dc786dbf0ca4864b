//! Reads lists of routes or prefixes, in the forms in which people have them.
//!
//! Each line is known by its own look: our columns, CSV, or the output of `pearctl show routes`, `ip route` or `bgpdump -m`.

use std::{borrow::Cow, iter::Peekable, net::IpAddr, path::Path};

use ipnet::IpNet;

use crate::{Problem, text};

const LARGEST_PREFIX_LIST: u64 = 256 << 20;
/// These begin a comment at the start of a line or after a space. `#` begins one anywhere.
const COMMENT_MARKS: [&str; 4] = [";", "!", "%", "//"];
/// A first line that begins with one of these holds headings.
const HEADINGS: [&str; 6] = ["prefix", "network", "destination", "route", "cidr", "subnet"];
const BLACKHOLES: [&str; 3] = ["blackhole", "unreachable", "prohibit"];
const PROTOCOLS_OF_FRR: [&str; 5] = ["zebra", "ospf", "isis", "bgp", "rip"];
/// Linux gives this metric to an IPv6 route that is added without one.
pub const DEFAULT_IPV6_METRIC: u32 = 1024;

pub struct Row<'a> {
    pub line: usize,
    /// The error is the word that should have been one.
    pub prefix: Result<IpNet, &'a str>,
    pub rest: Rest<'a>,
}

/// What a row says beside its prefix.
pub enum Rest<'a> {
    /// Commas part the next hops.
    Via {
        next_hops: Cow<'a, str>,
        distance: Option<&'a str>,
    },
    Blackhole,
    /// The router that the list is from has this subnet on one of its links, or has a better route to it.
    Unused,
    /// It is no route for us, and the second text says how to make it one.
    Unfit(String, &'static str),
}

/// Reads the prefixes of a file, and ignores all else that it says of them.
pub fn prefixes(path: &Path) -> Result<Vec<IpNet>, Problem> {
    let prefix = |Row { line, prefix, .. }: Row| {
        let problem =
            |word| format!("{word:?} is not a prefix such as 192.0.2.0/24 or 2001:db8::/32");
        prefix.map(|it| it.trunc()).map_err(|word| Problem::new(path, Some(line), problem(word)))
    };
    rows(&text::read(path, LARGEST_PREFIX_LIST)?).map(prefix).collect()
}

/// Returns each line that is more than a comment or an empty row of CSV, with its number.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(without_comment)).filter(|(_, line)| line.contains(|c| c != ','))
}

pub fn rows(text: &str) -> impl Iterator<Item = Row<'_>> {
    let mut lines = lines(text).peekable();
    let is_heading =
        |line: &str| HEADINGS.iter().any(|it| it.eq_ignore_ascii_case(first_field(line).0));
    lines.next_if(|(_, line)| is_heading(line) && !line.contains('/'));
    let mut previous = None;
    std::iter::from_fn(move || {
        let (number, line) = lines.next()?;
        let (prefix, rest) = match first_field(line) {
            (_, Some('|')) => bgpdump(line),
            (_, Some(separator @ (',' | ';'))) => columns(line, csv_fields(line, separator)),
            _ if is_from_ip_route(line, lines.peek().map_or("", |next| next.1)) => {
                // Linux lists first the route that it uses.
                let (prefix, rest) = ip_route(line, &mut lines);
                let is_backup = prefix.as_ref().is_ok_and(|it| previous.replace(*it) == Some(*it));
                (prefix, if is_backup { Rest::Unused } else { rest })
            }
            _ => columns(line, words(line)),
        };
        Some(Row { line: number, prefix, rest })
    })
}

/// The error is the text.
pub fn parse_prefix(text: &str) -> Result<IpNet, &str> {
    // A leading zero means octal to some programs, and the standard library refuses it.
    let parts = text
        .split_once('/')
        .and_then(|(address, len)| Some((address.parse().ok()?, len.parse().ok()?)));
    parts.and_then(|(address, len)| IpNet::new(address, len).ok()).ok_or(text)
}

fn without_comment(line: &str) -> &str {
    let bytes = line.as_bytes();
    let begins_comment = |at: usize| match bytes[at] {
        b'#' => true,
        b';' | b'!' | b'%' | b'/' => {
            (at == 0 || bytes[at - 1].is_ascii_whitespace())
                && COMMENT_MARKS.iter().any(|it| line[at..].starts_with(it))
        }
        _ => false,
    };
    line[..(0..bytes.len()).find(|&at| begins_comment(at)).unwrap_or(bytes.len())].trim()
}

/// Returns it without quotes, and the character that ends it.
fn first_field(line: &str) -> (&str, Option<char>) {
    let end = line
        .find(|c: char| matches!(c, ',' | ';' | '|') || c.is_whitespace())
        .unwrap_or(line.len());
    (line[..end].trim_matches('"'), line[end..].chars().next())
}

/// Splits a line at white space, except after a comma, so that `i, j` stays one list of next hops.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let mut after_comma = false;
    let is_gap = move |c: char| {
        after_comma = c == ',' || after_comma && c.is_whitespace();
        c.is_whitespace() && !after_comma
    };
    line.split(is_gap).filter(|word| !word.is_empty())
}

fn csv_fields(line: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let is_gap = move |c: char| {
        is_quoted ^= c == '"';
        c == separator && !is_quoted
    };
    line.trim_end_matches(separator).split(is_gap).map(str::trim)
}

type Parsed<'a> = (Result<IpNet, &'a str>, Rest<'a>);

/// `pearctl show routes` has the route's source as a fourth column.
fn columns<'a>(line: &str, fields: impl Iterator<Item = &'a str>) -> Parsed<'a> {
    let mut fields = fields.map(|field| field.trim_matches('"'));
    let prefix = parse_prefix(fields.next().unwrap_or_default());
    let rest = match [(); 4].map(|()| fields.next()) {
        [_, _, Some("attached"), None] => Rest::Unused,
        [Some("(blackhole)"), _, _, None] => Rest::Blackhole,
        [Some(next_hops), distance, None | Some("config" | "pearctl" | "kernel"), None] => {
            Rest::Via { next_hops: next_hops.into(), distance }
        }
        _ => Rest::Unfit(
            format!("expected a prefix, next hops and a distance, not {line:?}"),
            "for example: 203.0.113.0/24 i,j 4",
        ),
    };
    (prefix, rest)
}

fn bgpdump(line: &str) -> Parsed<'_> {
    let help = "give its prefixes a next hop and a distance: cut -d '|' -f 6 FILE | sort -u | sed 's/$/ NEXT-HOP 4/'";
    let rest = Rest::Unfit(
        "this is the output of bgpdump -m, whose next hops are another router's".into(),
        help,
    );
    (parse_prefix(line.split('|').nth(5).unwrap_or(line)), rest)
}

/// A neighbour may have a keyword for its name, but no lines of next hops follow it, and no more than a distance.
fn is_from_ip_route(line: &str, next_line: &str) -> bool {
    let mut words = line.split_whitespace();
    match [(); 3].map(|()| words.next().unwrap_or_default()) {
        [first, ..] if first == "default" || BLACKHOLES.contains(&first) => true,
        _ if next_line.starts_with("nexthop ") => true,
        [_, "via", value] => value.starts_with("inet") || value.parse::<IpAddr>().is_ok(),
        [_, "dev" | "from" | "tos" | "encap", value]
            if value.contains(|c: char| !c.is_ascii_digit()) =>
        {
            true
        }
        [_, second, _] => second == "nhid" && words.next().is_some(),
    }
}

fn ip_route<'a>(
    line: &'a str,
    lines: &mut Peekable<impl Iterator<Item = (usize, &'a str)>>,
) -> Parsed<'a> {
    let mut words = Vec::from_iter(line.split_whitespace());
    while let Some((_, line)) = lines.next_if(|(_, line)| line.starts_with("nexthop ")) {
        words.extend(line.split_whitespace());
    }
    let is_blackhole = BLACKHOLES.contains(&words[0]);
    // Only IPv6 routes show a preference, and an IPv4 route marks a next hop of IPv6.
    let is_ipv6 = words.contains(&"pref")
        || !words.contains(&"inet6") && words.iter().any(|word| word.contains(':'));
    let prefix = match words.get(usize::from(is_blackhole)).copied().unwrap_or_default() {
        "default" => parse_prefix(if is_ipv6 { "::/0" } else { "0.0.0.0/0" }),
        word => word.parse::<IpAddr>().map(IpNet::from).or_else(|_| parse_prefix(word)),
    };
    words.retain(|word| !matches!(*word, "inet" | "inet6"));
    let values = |key| words.windows(2).filter(move |pair| pair[0] == key).map(|pair| pair[1]);
    let is_default = |metric: &str| {
        matches!(prefix, Ok(IpNet::V6(_))) && metric.parse() == Ok(DEFAULT_IPV6_METRIC)
    };
    let metric = values("metric").find(|it| !is_default(it));
    let next_hops = Vec::from_iter(values("via")).join(",");
    let unfit =
        |why: &str| Rest::Unfit(format!("this route of ip route {why}"), "take it out of the file");
    let rest = match () {
        () if ["from", "tos", "encap", "table"].into_iter().flat_map(values).next().is_some() => {
            unfit("has a source, a TOS, an encapsulation or another table")
        }
        () if metric == Some("20") && values("proto").any(|it| PROTOCOLS_OF_FRR.contains(&it)) => {
            Rest::Unfit(
                "this route of FRR's has the metric 20, as they all have, which is no distance"
                    .into(),
                "take the output of pearctl show routes, from a router that has fpm = true",
            )
        }
        () if is_blackhole => Rest::Blackhole,
        () if values("proto").eq(["kernel"]) => Rest::Unused,
        () if next_hops.is_empty() => unfit("has no next hop"),
        () => Rest::Via { next_hops: next_hops.into(), distance: values("cwnd").next().or(metric) },
    };
    (prefix, rest)
}
