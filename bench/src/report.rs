//! The results, as a table, JSON or a plot.

use std::{collections::BTreeMap, fmt::Write};

use serde::Serialize;

use crate::measure::Spread;

pub const MIB: f64 = 1048576.0;

#[derive(Default, Serialize)]
pub struct Report {
    pub processor: String,
    pub hugepages: bool,
    pub kernels: &'static str,
    pub routes: usize,
    pub routes6: usize,
    /// The families whose tables did not come from a file.
    pub made_up: Vec<&'static str>,
    pub rounds: usize,
    pub results: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub case: &'static str,
    /// Millions a second: of frames, or of lookups, routes or entries where the case is about those.
    pub mpps: f64,
    pub ratios: Vec<Ratio>,
    /// The unit is the end of the name.
    pub figures: BTreeMap<&'static str, f64>,
}

#[derive(Serialize)]
pub struct Ratio {
    pub to: &'static str,
    #[serde(flatten)]
    pub spread: Spread,
    /// The least that it should be.
    pub target: Option<f64>,
}

impl Outcome {
    pub fn new(case: &'static str, rates: &[f64]) -> Self {
        Self { case, mpps: Spread::of(rates).median, ratios: Vec::new(), figures: BTreeMap::new() }
    }

    pub fn ratio(mut self, to: &'static str, spread: Spread, target: Option<f64>) -> Self {
        self.ratios.push(Ratio { to, spread, target });
        self
    }

    pub fn figure(mut self, name: &'static str, value: f64) -> Self {
        self.figures.insert(name, value);
        self
    }

    pub fn line(&self) -> String {
        let ratios = self.ratios.iter().map(|Ratio { to, spread, target }| {
            let verdict = target.map(|least| {
                format!(" {} {least}", if spread.median >= least { "meets" } else { "MISSES" })
            });
            format!(
                "{:.2} × {to} ({:.2}–{:.2}){}",
                spread.median,
                spread.low,
                spread.high,
                verdict.unwrap_or_default()
            )
        });
        let figures = self
            .figures
            .iter()
            .map(|(name, value)| format!("{name} {value:.*}", if *value < 1.0 { 4 } else { 2 }));
        format!(
            "{:<18} {:>7.1}  {}",
            self.case,
            self.mpps,
            ratios.chain(figures).collect::<Vec<_>>().join("; ")
        )
        .trim_end()
        .into()
    }
}

impl Report {
    pub fn heading(&self) -> String {
        let routes = |count, family| {
            format!(
                "{count} {}{family}",
                if self.made_up.contains(&family) { "made-up " } else { "" }
            )
        };
        let memory = if self.hugepages { "hugepages" } else { "no hugepages" };
        format!(
            "{}, {} kernels, {memory}, {} and {} routes, net_null\n{:<18} {:>7}  median ratio over {} rounds (quartiles)",
            self.processor,
            self.kernels,
            routes(self.routes, "IPv4"),
            routes(self.routes6, "IPv6"),
            "case",
            "M/s",
            self.rounds
        )
    }

    /// A bar for each case that was set beside its family's plain forwarder, as a multiple of it.
    pub fn plot(&self) -> String {
        const LEFT: f64 = 140.0;
        let bars = self.results.iter().filter_map(|outcome| {
            let ratio = outcome.ratios.iter().find(|ratio| ratio.to.starts_with("plain-"))?;
            Some((outcome.case, ratio.spread))
        });
        let bars: Vec<_> = bars.collect();
        let (bottom, scale) = (
            40 + 22 * bars.len(),
            500.0 / bars.iter().map(|(_, bar)| bar.high).fold(1.0, f64::max),
        );
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 700 {0}' font-family='sans-serif' font-size='13'>\n\
             <rect width='700' height='{0}' fill='white'/>\n\
             <text x='{LEFT}' y='22'>Frames a second on one core, as a multiple of plain-ipv4 or -ipv6 (median, quartiles)</text>\n",
            bottom + 26
        );
        for (row, (case, Spread { median, low, high })) in bars.into_iter().enumerate() {
            let (y, colour) = (
                36 + 22 * row,
                if ["stamp-only", "stock-swap"].contains(&case) { "#aaa" } else { "#6a9f3b" },
            );
            let [low, high] = [low, high].map(|ratio| LEFT + ratio * scale);
            let _ = writeln!(
                svg,
                "<g transform='translate(0 {y})'><text x='{}' y='13' text-anchor='end'>{case}</text>\
                 <rect x='{LEFT}' width='{:.1}' height='17' fill='{colour}'/><path d='M{low:.1} 8.5H{high:.1}' stroke='black'/>\
                 <text x='{:.1}' y='13'>{median:.2}</text></g>",
                LEFT - 8.0,
                median * scale,
                high + 6.0,
            );
        }
        let (x, y) = (LEFT + scale, bottom + 15);
        svg + &format!(
            "<path d='M{x:.1} 32V{bottom}' stroke='black' stroke-dasharray='4 3'/>\n\
             <text x='{x:.1}' y='{y}' text-anchor='middle'>plain</text>\n</svg>\n"
        )
    }
}
