//! Bar and line charts, as a few kilobytes of SVG. All their text is our own.

use super::grouped;

const WIDTH: f64 = 440.0;
/// Below the title and the legend.
const TOP: f64 = 58.0;
const MARGIN: f64 = 14.0;
/// Roughly, at the size of labels.
const LETTER_WIDTH: f64 = 6.4;

pub struct Chart {
    pub name: &'static str,
    pub title: &'static str,
    pub plot: Plot,
    pub series: Vec<Series>,
}

pub enum Plot {
    /// The name of each group.
    Bars(Vec<String>),
    /// What is along the bottom, and its values. Both scales are logarithmic.
    Lines(&'static str, Vec<f64>),
}

pub struct Series {
    name: &'static str,
    colour: &'static str,
    values: Vec<f64>,
}

#[derive(Clone, Copy)]
pub enum Colour {
    Ip,
    Pear,
    Other,
}

impl Series {
    pub fn new(name: &'static str, colour: Colour, values: impl Iterator<Item = f64>) -> Self {
        // Told apart in all common kinds of colour blindness.
        let colour = match colour {
            Colour::Ip => "#d55e00",
            Colour::Pear => "#0072b2",
            Colour::Other => "#9aa5b1",
        };
        Self { name, colour, values: values.collect() }
    }
}

impl Chart {
    pub fn svg(&self) -> String {
        let (mut shapes, mut x) = (Vec::new(), MARGIN);
        for Series { name, colour, .. } in &self.series {
            shapes.push(rectangle([x, 34.0], [10.0, 10.0], colour));
            shapes.push(text([x + 15.0, 43.0], "start", name));
            x += 32.0 + LETTER_WIDTH * name.len() as f64;
        }
        let height = match &self.plot {
            Plot::Bars(groups) => self.bars(groups, &mut shapes),
            Plot::Lines(axis, along) => self.lines(axis, along, &mut shapes),
        };
        let (title, shapes) = (self.title, shapes.join("\n"));
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" role="img" font-family="system-ui, sans-serif" font-size="12" fill="#1f2933">
<title>{title}</title>
<rect width="{WIDTH}" height="{height}" fill="#fff"/>
<text x="{MARGIN}" y="22" font-size="14" font-weight="600">{title}</text>
{shapes}
</svg>
"##
        )
    }

    fn values(&self) -> impl Iterator<Item = f64> {
        self.series.iter().flat_map(|series| &series.values).copied()
    }

    /// Returns the height of the whole.
    fn bars(&self, groups: &[String], shapes: &mut Vec<String>) -> f64 {
        const BAR: f64 = 15.0;
        let longest = groups.iter().map(String::len).max().unwrap_or(0);
        let left = MARGIN + 8.0 + LETTER_WIDTH * longest as f64;
        let scale = (WIDTH - left - 56.0) / self.values().fold(f64::MIN_POSITIVE.sqrt(), f64::max);
        let is_whole = self.values().all(|value| value.fract() == 0.0);
        let mut y = TOP;
        for (nth, group) in groups.iter().enumerate() {
            let middle = y + BAR * self.series.len() as f64 / 2.0;
            shapes.push(text([left - 8.0, middle + 3.0], "end", group));
            for Series { colour, values, .. } in &self.series {
                let (value, length) = (values[nth], (values[nth] * scale).max(1.0));
                let digits = match value {
                    _ if is_whole || value == 0.0 || value >= 100.0 => 0,
                    ..0.1 => 3,
                    _ => 1,
                };
                shapes.push(rectangle([left, y], [length, BAR - 2.0], colour));
                shapes.push(text(
                    [left + length + 5.0, y + 11.0],
                    "start",
                    &format!("{value:.digits$}"),
                ));
                y += BAR;
            }
            y += 10.0;
        }
        y + 4.0
    }

    fn lines(&self, axis: &str, along: &[f64], shapes: &mut Vec<String>) -> f64 {
        let (left, right, bottom) = (70.0, WIDTH - 36.0, 230.0);
        let (xs, ys) = (Decades::of(along.iter().copied()), Decades::of(self.values()));
        let x = |value| left + (right - left) * xs.share(value);
        let y = |value| bottom - (bottom - TOP) * ys.share(value);
        let rule = |path: String| format!(r##"<path d="{path}" stroke="#e4e7eb"/>"##);
        for tick in xs.ticks() {
            shapes.push(rule(format!("M{:.1} {TOP}V{bottom}", x(tick as f64))));
            shapes.push(text([x(tick as f64), bottom + 16.0], "middle", &grouped(tick)));
        }
        for tick in ys.ticks() {
            shapes.push(rule(format!("M{left} {:.1}H{right}", y(tick as f64))));
            shapes.push(text([left - 6.0, y(tick as f64) + 4.0], "end", &grouped(tick)));
        }
        shapes.push(text([(left + right) / 2.0, bottom + 34.0], "middle", axis));
        for (nth, Series { colour, values, .. }) in self.series.iter().enumerate() {
            let points: Vec<_> = along.iter().zip(values).map(|(&a, &b)| (x(a), y(b))).collect();
            let list: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
            // The first is wider, so that it shows where the next lies on it.
            let width = if nth == 0 { 4 } else { 2 };
            shapes.push(format!(
                r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#,
                list.join(" ")
            ));
            let dot = |(x, y): &(f64, f64)| {
                format!(
                    r#"<circle cx="{x:.1}" cy="{y:.1}" r="{}" fill="{colour}"/>"#,
                    2 + width / 2
                )
            };
            shapes.extend(points.iter().map(dot));
        }
        bottom + 46.0
    }
}

/// A logarithmic scale between two powers of ten. Zero is drawn as one.
struct Decades(u32, u32);

impl Decades {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let powers: Vec<_> = values.map(|value| value.max(1.0).log10()).collect();
        let low = powers.iter().map(|power| power.floor() as u32).min().unwrap_or(0);
        Self(low, powers.iter().map(|power| power.ceil() as u32).fold(low + 1, u32::max))
    }

    fn share(&self, value: f64) -> f64 {
        (value.max(1.0).log10() - f64::from(self.0)) / f64::from(self.1 - self.0)
    }

    fn ticks(&self) -> impl Iterator<Item = u64> {
        (self.0..=self.1).map(|power| 10_u64.pow(power))
    }
}

fn text([x, y]: [f64; 2], anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

fn rectangle([x, y]: [f64; 2], [width, height]: [f64; 2], colour: &str) -> String {
    format!(r#"<rect x="{x:.1}" y="{y}" width="{width:.1}" height="{height}" fill="{colour}"/>"#)
}
