//! The report's two kinds of chart, as SVG.

use plotters::prelude::*;

use super::results::Spread;
use crate::{Error, Result, Trace};

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(90, 90, 90),
    RGBColor(200, 190, 40),
];
const FONT: (&str, u32) = ("sans-serif", 16);
/// In pixels, like all sizes here.
const LEGEND_ROW: i32 = 18;

/// A name, and for each x the repeats of y.
pub(super) type Series = (String, Vec<(f64, Spread)>);

type Area<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;
type Drawn = std::result::Result<(), Box<dyn std::error::Error>>;

/// Draws a chart above a legend, so that the legend hides nothing.
fn with_legend(
    width: u32,
    height: u32,
    names: &[&str],
    draw: impl FnOnce(&Area<'_>) -> Drawn,
) -> Result<String> {
    // An entry is a swatch with its margins, and about 7 pixels for each letter.
    let column = 34 + 7 * names.iter().map(|name| name.len()).max().unwrap_or(0) as i32;
    let columns = ((width as i32 - 20) / column).max(1);
    let rows = (names.len() as u32).div_ceil(columns as u32);
    let mut svg = String::new();
    let drawn = || -> Drawn {
        let root = SVGBackend::with_string(&mut svg, (width, height + 8 + rows * LEGEND_ROW as u32))
            .into_drawing_area();
        root.fill(&WHITE)?;
        let (chart, legend) = root.split_vertically(height);
        draw(&chart)?;
        for ((index, name), colour) in (0..).zip(names).zip(COLOURS.iter().cycle()) {
            let (x, y) = (20 + index % columns * column, index / columns * LEGEND_ROW);
            legend.draw(&Rectangle::new([(x, y + 2), (x + 14, y + 12)], colour.filled()))?;
            legend.draw(&Text::new(*name, (x + 19, y + 1), FONT))?;
        }
        Ok(root.present()?)
    };
    drawn().map_err(|error| Error::Input(format!("cannot draw a chart: {error}")))?;
    Ok(svg)
}

/// The label of a value on an axis.
fn tick(value: f64) -> String {
    if value.abs() >= 1e6 {
        format!("{value:.1e}")
    } else {
        format!("{value:.4}").trim_end_matches('0').trim_end_matches('.').to_owned()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scale {
    /// Both axes are linear.
    Linear,
    /// The x values that occur are evenly spaced.
    Steps,
    /// The same, and y is logarithmic from 1 up.
    StepsAndPowers,
}

/// Where the values of some series lie in a chart.
struct Axes {
    steps: bool,
    powers: bool,
    /// The x values that occur, ascending.
    xs: Vec<f64>,
}

impl Axes {
    fn new(scale: Scale, series: &[Series]) -> Self {
        let mut xs: Vec<f64> = series.iter().flat_map(|(_, points)| points).map(|point| point.0).collect();
        xs.sort_by(f64::total_cmp);
        xs.dedup();
        Self { steps: scale != Scale::Linear, powers: scale == Scale::StepsAndPowers, xs }
    }

    fn place(&self, x: f64) -> f64 {
        if self.steps { self.xs.partition_point(|&other| other < x) as f64 } else { x }
    }

    fn height(&self, y: f64) -> f64 {
        if self.powers { y.max(1.0).log10() } else { y }
    }

    /// The label at a `place`. There is none between two steps.
    fn x_tick(&self, place: f64) -> String {
        if !self.steps {
            return tick(place);
        }
        let step = self.xs.get(place.round() as usize).filter(|_| (place - place.round()).abs() < 1e-6);
        step.map_or_else(String::new, |&x| tick(x))
    }

    /// The label at a `height`. There is none between two powers of ten.
    fn y_tick(&self, height: f64) -> String {
        match self.powers {
            true if height.fract() == 0.0 => tick(10f64.powf(height)),
            true => String::new(),
            false => tick(height),
        }
    }
}

/// Lines through the medians, with a whisker from the least to the most of each point's repeats.
pub(super) fn lines(
    title: &str,
    [x_label, y_label]: [&str; 2],
    scale: Scale,
    series: &[Series],
) -> Result<String> {
    let axes = Axes::new(scale, series);
    let Axes { steps, powers, ref xs } = axes;
    let right = xs.last().map_or(0.0, |&last| axes.place(last));
    let points = series.iter().flat_map(|(_, points)| points);
    let top = points.map(|point| axes.height(point.1.most)).fold(0.0, f64::max);
    with_legend(430, 290, &series.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>(), |area| {
        let mut builder = ChartBuilder::on(area);
        builder
            .caption(title, ("sans-serif", 19))
            .margin(8)
            .margin_right(16)
            .x_label_area_size(42)
            .y_label_area_size(72);
        let pad = if steps { 0.3 } else { 0.0 };
        let mut chart = builder
            .build_cartesian_2d(-pad..right + pad + 1e-9, 0.0..if top > 0.0 { top * 1.08 } else { 1.0 })?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .disable_x_mesh()
            .x_labels(if steps { xs.len() + 1 } else { 6 })
            .y_labels(if powers { top as usize + 2 } else { 6 })
            .label_style(FONT)
            .x_desc(x_label)
            .y_desc(y_label);
        mesh.x_label_formatter(&|&x| axes.x_tick(x)).y_label_formatter(&|&y| axes.y_tick(y)).draw()?;
        for (index, ((_, points), colour)) in series.iter().zip(COLOURS.iter().cycle()).enumerate() {
            // The series stand a little apart, so that no whisker hides another.
            let shift = pad * ((index as f64 + 0.5) / series.len() as f64 - 0.5);
            let at = |x: f64, y: f64| (axes.place(x) + shift, axes.height(y));
            let spread = points.iter().filter(|(_, y)| y.least < y.most);
            chart
                .draw_series(spread.map(|&(x, y)| {
                    PathElement::new([at(x, y.least), at(x, y.most)], colour.stroke_width(2))
                }))?;
            let line = LineSeries::new(points.iter().map(|&(x, y)| at(x, y.median)), colour.filled());
            chart.draw_series(line.point_size(if steps { 3 } else { 0 }))?;
        }
        Ok(())
    })
}

/// A stretch of time, in milliseconds, that one thread has spent in one phase.
#[derive(Clone, Copy)]
struct Bar {
    /// An index into the phases' names.
    phase: usize,
    start: f64,
    stop: f64,
}

/// Each worker's tasks over time, coloured by phase.
pub(super) fn timeline(title: &str, trace: &Trace) -> Result<String> {
    let mut phases: Vec<&str> = Vec::new();
    // The calling thread's row, and then one for each worker.
    let mut bars: Vec<Vec<Bar>> = Vec::new();
    let end =
        trace.tasks().iter().map(|task| (task.start + task.wall).as_secs_f64() * 1e3).fold(1e-3, f64::max);
    for task in trace.tasks() {
        if !phases.contains(&task.phase) {
            phases.push(task.phase);
        }
        let row = task.worker.map_or(0, |worker| worker + 1);
        let phase = phases.iter().take_while(|&&phase| phase != task.phase).count();
        let (start, stop) = (task.start.as_secs_f64() * 1e3, (task.start + task.wall).as_secs_f64() * 1e3);
        bars.resize(bars.len().max(row + 1), Vec::new());
        match bars[row].last_mut() {
            // Tasks are joined where their gap is less than a pixel, which keeps the page small.
            Some(last) if last.phase == phase && start - last.stop < end / 1000.0 => last.stop = stop,
            _ => bars[row].push(Bar { phase, start, stop }),
        }
    }
    with_legend(870, 100 + (bars.len() as u32 * 26).min(500), &phases, |area| {
        let mut builder = ChartBuilder::on(area);
        builder
            .caption(title, ("sans-serif", 19))
            .margin(8)
            .margin_right(20)
            .x_label_area_size(42)
            .y_label_area_size(72);
        let mut chart = builder.build_cartesian_2d(0.0..end, -0.5..bars.len() as f64 - 0.5)?;
        let worker = |&row: &f64| match row.round() as usize {
            _ if (row - row.round()).abs() > 1e-6 => String::new(),
            0 => "caller".into(),
            row => (row - 1).to_string(),
        };
        let mut mesh = chart.configure_mesh();
        mesh.disable_mesh()
            .label_style(FONT)
            .y_labels(bars.len().min(16) + 1)
            .x_desc("wall-clock time (ms)")
            .y_desc("worker");
        mesh.x_label_formatter(&|&x| tick(x)).y_label_formatter(&worker).draw()?;
        let all =
            bars.iter().enumerate().flat_map(|(row, bars)| bars.iter().map(move |&bar| (row as f64, bar)));
        chart.draw_series(all.map(|(row, Bar { phase, start, stop })| {
            Rectangle::new([(start, row - 0.4), (stop, row + 0.4)], COLOURS[phase % COLOURS.len()].filled())
        }))?;
        Ok(())
    })
}
