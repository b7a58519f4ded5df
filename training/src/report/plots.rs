//! Plots as SVG.

use std::error::Error;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::comparison::Pairs;

const SIZE: (u32, u32) = (460, 380);
const FONT: (&str, u32) = ("sans-serif", 16);

/// Of each set, this many points are spread evenly, and a tenth as many are the worst.
const POINTS: usize = 1000;

type Drawn = Result<(), Box<dyn Error>>;

/// From the palette of Okabe and Ito, which colour-blind readers tell apart.
fn colour(set: &str) -> RGBColor {
    match set {
        "train" => RGBColor(0, 114, 178),
        "validation" => RGBColor(230, 159, 0),
        _ => RGBColor(0, 158, 115),
    }
}

fn svg(draw: impl FnOnce(&DrawingArea<SVGBackend, Shift>) -> Drawn) -> String {
    let mut text = String::new();
    let drawn = draw(&SVGBackend::with_string(&mut text, SIZE).into_drawing_area());
    drawn.map_or_else(|_| "<p>It cannot be drawn.</p>".to_owned(), |()| text)
}

fn bounds(values: impl Iterator<Item = f64>) -> Option<Range<f64>> {
    values.map(|value| value..value).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
}

fn legend<'a, C: CoordTranslate>(
    chart: &mut ChartContext<'a, SVGBackend<'a>, C>,
    position: SeriesLabelPosition,
) -> Drawn {
    Ok(chart
        .configure_series_labels()
        .position(position)
        .label_font(FONT)
        .background_style(WHITE.mix(0.8))
        .legend_area_size(16)
        .draw()?)
}

/// Values by the epoch, on a logarithmic axis.
pub(super) fn curves(all: &[(&str, Vec<(f64, f64)>)]) -> String {
    let shown =
        |curve: &[(f64, f64)]| Vec::from_iter(curve.iter().copied().filter(|(_, value)| (1e-30..1e30).contains(value)));
    let points: Vec<_> = all.iter().flat_map(|(_, curve)| shown(curve)).collect();
    let last = points.iter().map(|(epoch, _)| *epoch).fold(1.0, f64::max);
    let Range { start, end } = bounds(points.iter().map(|(_, value)| value.log10())).unwrap_or(0.0..1.0);
    // Just over whole decades, so that there are always two labels.
    let range = 10f64.powf(start.floor() - 0.03)..10f64.powf(end.floor() + 1.03);
    svg(|area| {
        let mut chart = ChartBuilder::on(area);
        let mut chart = chart
            .margin(14)
            .x_label_area_size(42)
            .y_label_area_size(52)
            .build_cartesian_2d(0.0..last, range.log_scale())?;
        let (epoch, value) =
            (|x: &f64| if x.fract() == 0.0 { format!("{x:.0}") } else { String::new() }, |y: &f64| format!("{y:.0e}"));
        let mut mesh = chart.configure_mesh();
        mesh.label_style(FONT).x_labels(7).x_desc("epoch").x_label_formatter(&epoch).y_label_formatter(&value);
        mesh.x_max_light_lines(0).light_line_style(BLACK.mix(0.04)).bold_line_style(BLACK.mix(0.12)).draw()?;
        for (name, curve) in all {
            let style = colour(name).stroke_width(2);
            chart
                .draw_series(LineSeries::new(shown(curve), style))?
                .label(*name)
                .legend(move |at| Circle::new(at, 4, style.filled()));
        }
        if all.len() > 1 { legend(&mut chart, SeriesLabelPosition::UpperRight) } else { Ok(()) }
    })
}

fn thinned(pairs: &Pairs, offset: f64) -> Pairs {
    let mut pairs: Pairs =
        pairs.iter().map(|(label, found)| (*label, found - offset)).filter(|(_, found)| found.abs() < 1e30).collect();
    if pairs.len() > POINTS {
        let even: Pairs = (0..POINTS).map(|index| pairs[index * pairs.len() / POINTS]).collect();
        pairs.select_nth_unstable_by(POINTS / 10, |a, b| (b.1 - b.0).abs().total_cmp(&(a.1 - a.0).abs()));
        pairs.splice(POINTS / 10.., even);
    }
    pairs
}

/// Predictions against labels. If they are so far apart that both would be dots, the mean error is taken out, and returned.
pub(super) fn parity(sets: &[(&str, &Pairs)]) -> Option<(String, Option<f64>)> {
    let all = || sets.iter().flat_map(|(_, pairs)| pairs.iter());
    let labels = bounds(all().map(|(label, _)| *label))?;
    let error = all().map(|(label, found)| found - label).sum::<f64>() / all().count() as f64;
    let offset = Some(error).filter(|error| all().count() > 1 && error.abs() > labels.end - labels.start);
    let points: Vec<_> = sets.iter().map(|(name, pairs)| (*name, thinned(pairs, offset.unwrap_or(0.0)))).collect();
    let Range { start, end } =
        bounds(points.iter().flat_map(|(_, pairs)| pairs).flat_map(|&(label, found)| [label, found]))?;
    let margin = 0.05 * (end - start).max(1e-6 * end.abs()).max(1e-9);
    let (range, digits) = (start - margin..end + margin, (-margin.log10()).ceil().max(0.0) as usize);
    let (tick, size) =
        (|value: &f64| format!("{:.digits$}", value + 0.0), |value: f64| format!("{value:.digits$}").len());
    let text = svg(|area| {
        let mut chart = ChartBuilder::on(area);
        let chart = chart
            .margin(14)
            .margin_right(30)
            .x_label_area_size(42)
            .y_label_area_size(32 + 8 * size(start).max(size(end)) as u32);
        let mut chart = chart.build_cartesian_2d(range.clone(), range.clone())?;
        let mut mesh = chart.configure_mesh();
        mesh.label_style(FONT)
            .x_labels(5)
            .y_labels(5)
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .x_desc("label")
            .y_desc("prediction");
        mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.12)).draw()?;
        chart.draw_series(LineSeries::new([(range.start, range.start), (range.end, range.end)], BLACK.mix(0.5)))?;
        for (name, pairs) in &points {
            let (dot, key) = (colour(name).mix(0.55).filled(), colour(name).filled());
            chart
                .draw_series(pairs.iter().map(|&at| Circle::new(at, 2, dot)))?
                .label(*name)
                .legend(move |at| Circle::new(at, 4, key));
        }
        if points.len() > 1 { legend(&mut chart, SeriesLabelPosition::UpperLeft) } else { Ok(()) }
    });
    Some((text, offset))
}
