//! The results, as JSON, as a table and as a plot.

use std::fmt::Write;

use plot::{BarChart, Colour, Reference, Series};
use serde::Serialize;
use wire::ethernet;

use crate::{
    profile::Profile,
    search::Limit,
    trial::{Latency, Outcome},
    units::FCS,
};

#[derive(Serialize)]
pub struct Report {
    pub test: &'static str,
    pub title: String,
    pub drivers: Vec<String>,
    pub workers: usize,
    pub hugepages: bool,
    pub line_gbps: f64,
    pub line_is_assumed: bool,
    pub allowed_loss_percent: f64,
    #[serde(flatten)]
    pub profile: Profile,
    pub passed: bool,
    pub interrupted: bool,
    pub results: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    /// The size is a number of bytes, `imix` or `replay`.
    pub size: String,
    pub frame_bytes: f64,
    pub line_pps: f64,
    pub passed: bool,
    /// This is the only trial of a run, or the fastest trial of a search that passed.
    #[serde(flatten)]
    pub outcome: Option<Outcome>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limited_by: Option<Limit>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trials: Vec<Outcome>,
}

/// A frame of this many bytes fits the smallest MTU that a domain may have.
const SURE_TO_FIT: f64 = 594.0;

const HEADINGS: [&str; 13] = [
    "size",
    "offered Mpps",
    "received Mpps",
    "Gb/s",
    "% of line",
    "sent",
    "lost",
    "reordered",
    "p50 µs",
    "p99 µs",
    "p99.9 µs",
    "max µs",
    "verdict",
];

impl Report {
    fn line_name(&self) -> String {
        format!("{} Gb/s{}", self.line_gbps, if self.line_is_assumed { ", assumed" } else { "" })
    }

    /// Draws a bar for each frame size, with a mark at the line rate for that size.
    pub fn plot(&self) -> String {
        let rows = || self.results.iter();
        let received = format!("received, {}", self.drivers.join(" to "));
        let chart = BarChart {
            title: self.title.clone(),
            groups: rows().map(|row| row.size.clone()).collect(),
            series: vec![Series::new(
                &received,
                Colour::Blue,
                rows().map(|row| row.received_pps() / 1e6),
            )],
            reference: Some(Reference {
                name: format!("line rate, {}", self.line_name()),
                values: rows().map(|row| row.line_pps / 1e6).collect(),
            }),
            axis_label: Some("million frames a second, by frame size in bytes".into()),
            decimals: Some(3),
        };
        let svg = chart.svg();
        with_labels_on_own_lines(&svg)
    }

    pub fn table(&self) -> String {
        let mut lines = vec![HEADINGS.map(String::from).to_vec()];
        lines.extend(self.results.iter().map(Row::cells));
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
        let mut text = String::new();
        for line in &lines {
            let pad = |(column, cell)| format!("{cell:>0$}", width(column).unwrap_or(0));
            text += &line.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ");
            text.push('\n');
        }
        let _ = writeln!(text, "line rate: {}", self.line_name());
        for row in &self.results {
            for note in row.notes() {
                let _ = writeln!(text, "{}: {note}", row.size);
            }
        }
        text + if self.interrupted { "interrupted: frames in flight count as lost\n" } else { "" }
    }
}

impl Row {
    fn received_pps(&self) -> f64 {
        self.outcome.as_ref().map_or(0.0, |outcome| outcome.received_pps)
    }

    fn cells(&self) -> Vec<String> {
        let mut cells = vec![self.size.clone()];
        if let Some(Outcome { offered_pps, received_pps, counts, lost, latency_us, .. }) =
            &self.outcome
        {
            cells.extend([
                format!("{:.4}", offered_pps / 1e6),
                format!("{:.4}", received_pps / 1e6),
                format!("{:.3}", received_pps * self.frame_bytes * 8.0 / 1e9),
                format!("{:.2}", 100.0 * received_pps / self.line_pps),
            ]);
            cells.extend([counts.sent, *lost, counts.reordered].map(|count| count.to_string()));
            if let Some(Latency { p50, p99, p999, max, .. }) = latency_us {
                cells.extend([p50, p99, p999, max].map(|time| format!("{time:.1}")));
            }
        }
        cells.resize(HEADINGS.len() - 1, "-".into());
        cells.push(if self.passed { "pass" } else { "FAIL" }.into());
        cells
    }

    /// Returns remarks on what the table's columns do not show.
    fn notes(&self) -> Vec<String> {
        let Some(outcome) = self.outcome.as_ref().or(self.trials.last()) else { return vec![] };
        let counts = &outcome.counts;
        let mut notes = vec![];
        let mut note = |applies: bool, text: String| notes.extend(applies.then_some(text));
        note(
            counts.refused != 0,
            format!(
                "{} more were sent to be refused, and {} came through",
                counts.refused, counts.leaked
            ),
        );
        note(counts.duplicated != 0, format!("{} duplicated", counts.duplicated));
        let extra = counts.received.saturating_sub(counts.sent);
        note(extra != 0, format!("{extra} more arrived than were sent, which can hide a loss"));
        for (fault, count) in &counts.wrong {
            note(true, format!("{count} wrong: {fault:?}").to_lowercase());
        }
        if let Some(mtu) = counts.path_mtu {
            let largest = usize::from(mtu) + ethernet::LEN + FCS;
            note(
                true,
                format!(
                    "too large for the domain, whose MTU is {mtu}; give a --size of at most {largest}"
                ),
            );
        }
        // Between routers no error is sent.
        note(
            counts.path_mtu.is_none() && counts.sent != 0 && counts.received == 0 && self.frame_bytes > SURE_TO_FIT,
            "none arrived; if pearctl show drops counts them as oversized, they are too large for the domain's MTU".into(),
        );
        note(counts.missed != 0, format!("the tester itself lost {}", counts.missed));
        note(
            !outcome.kept_rate || self.limited_by == Some(Limit::Tester),
            "the tester was the limit; give it more --cores, or cores of its own".into(),
        );
        notes
    }
}

/// Scripts may look for a label in the plot as a whole line, so that layout is kept. It looks the same.
fn with_labels_on_own_lines(svg: &str) -> String {
    let reflow = |line: &str| match line.strip_suffix("</text>").and_then(|it| it.split_once('>')) {
        Some((tag, label)) => format!("{tag}>\n{label}\n</text>\n"),
        None => format!("{line}\n"),
    };
    svg.lines().map(reflow).collect()
}
