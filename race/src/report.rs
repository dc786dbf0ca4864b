//! The results, as a table, JSON or a plot.

use std::collections::BTreeMap;

use plot::{BarChart, Colour, Sample, Series};
use serde::Serialize;

#[derive(Serialize)]
pub struct Report {
    pub routes: usize,
    pub hugepages: bool,
    pub cold: bool,
    pub rounds: usize,
    pub results: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub case: &'static str,
    /// The median rate of `peard`, in millions of frames a second.
    pub mpps: f64,
    /// Its rate as a multiple of each other program's: the median over the rounds.
    pub ratios: BTreeMap<&'static str, f64>,
}

impl Outcome {
    /// Each round has a rate for each of the programs in `names`, of which the first is `peard`.
    pub fn new(case: &'static str, names: &[&'static str], rounds: &[Vec<f64>]) -> Self {
        let ratio = |at: usize| median(rounds.iter().map(|rates| rates[0] / rates[at]));
        let ratios = names.iter().enumerate().skip(1).map(|(at, &name)| (name, ratio(at)));
        Self { case, mpps: median(rounds.iter().map(|rates| rates[0])), ratios: ratios.collect() }
    }

    pub fn line(&self) -> String {
        let ratios = self.ratios.iter().map(|(name, ratio)| format!("  {ratio:.2} × {name}"));
        format!("{:8} {:5.1} Mpps{}", self.case, self.mpps, ratios.collect::<String>())
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

impl Report {
    /// Draws each program's rate as a share of testpmd's.
    pub fn plot(&self) -> String {
        let series = |name: &str, colour, times_slower: &dyn Fn(&Outcome) -> Option<f64>| {
            let share =
                |outcome: &Outcome| Some(outcome.ratios.get("testpmd")? / times_slower(outcome)?);
            let samples =
                self.results.iter().map(|it| share(it).map(|value| Sample { value, spread: None }));
            Series { name: name.into(), colour, samples: samples.collect() }
        };
        let mut all = vec![
            series("PEAR", Colour::Blue, &|_| Some(1.0)),
            series("VPP, plain IPv4", Colour::Orange, &|it| it.ratios.get("vpp").copied()),
            series("the other peard", Colour::Grey, &|it| it.ratios.get("other").copied()),
        ];
        all.retain(|series| series.samples.iter().any(Option::is_some));
        let chart = BarChart {
            title: "Frames a second on one core, on the software device net_null".into(),
            groups: self.results.iter().map(|outcome| outcome.case.into()).collect(),
            series: all,
            reference: None,
            axis_label: Some("as a share of testpmd's rate, which touches no frame".into()),
            decimals: Some(2),
        };
        chart.svg()
    }
}

#[test]
fn a_ratio_is_the_median_over_rounds_not_the_ratio_of_medians() {
    let rounds = [vec![2.0, 1.0], vec![40.0, 10.0], vec![9.0, 9.0]];
    let outcome = Outcome::new("relay", &["peard", "vpp"], &rounds);
    assert_eq!((outcome.mpps, outcome.ratios["vpp"]), (9.0, 2.0));
}
