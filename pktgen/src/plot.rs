//! The results as an SVG picture: a bar for each frame size, under the link's line rate.

use anyhow::Result;
use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use crate::report::Report;

const FONT: &str = "sans-serif";
const BAR: RGBColor = RGBColor(0x2a, 0x6f, 0xb0);
const LINE: RGBColor = RGBColor(0xc8, 0x4b, 0x1e);

pub fn svg(report: &Report) -> Result<String> {
    let mut text = String::new();
    let width = (120 + 60 * report.results.len() as u32).max(800);
    draw(report, SVGBackend::with_string(&mut text, (width, 480)))?;
    Ok(text)
}

fn draw(report: &Report, backend: SVGBackend) -> Result<()> {
    let rows = &report.results;
    let area = backend.into_drawing_area();
    area.fill(&WHITE)?;
    let top = rows.iter().map(|row| row.line_pps.max(row.received_pps())).fold(1.0, f64::max) / 1e6;
    // XML cannot hold these two, even escaped.
    let title = report.title.replace(['\u{fffe}', '\u{ffff}'], "");
    let mut chart = ChartBuilder::on(&area)
        .caption(title, (FONT, 22))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(60)
        .build_cartesian_2d(-0.5..rows.len().max(1) as f64 - 0.5, 0.0..top * 1.2)?;
    let size_at = |x: &f64| {
        let row = rows.get(x.round() as usize).filter(|_| (x - x.round()).abs() < 1e-6);
        row.map(|row| row.size.clone()).unwrap_or_default()
    };
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .x_labels(rows.len() + 1)
        .x_label_formatter(&size_at)
        .label_style((FONT, 15))
        .x_desc("frame size, bytes")
        .y_desc("million frames a second")
        .draw()?;

    let places = || rows.iter().enumerate().map(|(index, row)| (index as f64, row));
    let bars = places().map(|(x, row)| (x, row.received_pps() / 1e6));
    chart
        .draw_series(
            bars.clone().map(|(x, y)| Rectangle::new([(x - 0.3, 0.0), (x + 0.3, y)], BAR.filled())),
        )?
        .label(format!("received, {}", report.drivers.join(" to ")))
        .legend(|(x, y)| Rectangle::new([(x, y - 5), (x + 20, y + 5)], BAR.filled()));
    let steps = places().flat_map(|(x, row)| [x - 0.5, x + 0.5].map(|x| (x, row.line_pps / 1e6)));
    chart
        .draw_series(LineSeries::new(steps, LINE.stroke_width(2)))?
        .label(format!("line rate, {}", report.line_name()))
        .legend(|(x, y)| PathElement::new([(x, y), (x + 20, y)], LINE.stroke_width(2)));
    let above = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Center, VPos::Bottom));
    chart.draw_series(
        bars.map(|(x, y)| Text::new(format!("{y:.3}"), (x, y + top / 80.0), &above)),
    )?;
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font((FONT, 15))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}
