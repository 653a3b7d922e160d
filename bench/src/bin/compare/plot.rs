//! The sweep as an SVG: one panel a program, on one logarithmic scale.

use crate::name_of;
use crate::sweep::Mode;
use crate::system::System;
use plotters::coord::Shift;
use plotters::prelude::*;
use std::error::Error;
use std::ops::Range;
use std::path::Path;

const COLUMNS: u32 = 3;
const PANEL_PIXELS: (u32, u32) = (330, 250);
const LEGEND_PIXELS: u32 = 70;
const FONT: &str = "sans-serif";

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), Box<dyn Error>>;

pub struct Panel {
    pub title: String,
    pub curves: Vec<Curve>,
}

pub struct Curve {
    pub system: System,
    pub mode: Mode,
    /// The percentage of memory that is local, and the time against native.
    pub points: Vec<(u8, f64)>,
}

impl Curve {
    pub fn label(&self) -> String {
        match self.system {
            system if !system.is_farmem() => name_of(&self.system),
            _ => format!("{} {}", name_of(&self.system), name_of(&self.mode)),
        }
    }

    /// The mode gives the colour, and TCP is the thin, pale line.
    fn style(&self) -> ShapeStyle {
        let colour = match (self.system, self.mode) {
            (system, _) if !system.is_farmem() => RGBColor(60, 60, 60),
            (_, Mode::Unhinted) => RGBColor(213, 94, 0),
            (_, Mode::Hinted) => RGBColor(0, 114, 178),
            (_, Mode::Taped) => RGBColor(0, 158, 115),
        };
        match self.system {
            System::FarmemTcp => colour.mix(0.6).stroke_width(1),
            _ => colour.stroke_width(2),
        }
    }
}

pub fn draw(path: &Path, panels: &[Panel]) -> Drawn {
    let rows = u32::try_from(panels.len())?.div_ceil(COLUMNS);
    let size = (COLUMNS * PANEL_PIXELS.0, LEGEND_PIXELS + rows * PANEL_PIXELS.1);
    let page = SVGBackend::new(path, size).into_drawing_area();
    page.fill(&WHITE)?;
    let (top, rest) = page.split_vertically(LEGEND_PIXELS);
    let curves = || panels.iter().flat_map(|panel| &panel.curves);
    legend(&top, curves().collect())?;
    let slowdowns = || curves().flat_map(|curve| &curve.points).map(|point| point.1);
    let range = slowdowns().fold(1.0, f64::min) / 1.2..slowdowns().fold(4.0, f64::max) * 1.2;
    for (area, panel) in rest.split_evenly((rows as usize, COLUMNS as usize)).iter().zip(panels) {
        draw_panel(area, panel, range.clone())?;
    }
    Ok(page.present()?)
}

fn legend(area: &Area, mut curves: Vec<&Curve>) -> Drawn {
    let title = "Time against native, as local memory shrinks";
    area.draw(&Text::new(title, (15, 12), (FONT, 20)))?;
    curves.sort_by_key(|curve| (curve.system as u8, curve.mode as u8));
    curves.dedup_by_key(|curve| curve.label());
    let mut x = 15;
    for curve in curves {
        area.draw(&PathElement::new([(x, 50), (x + 20, 50)], curve.style()))?;
        area.draw(&Text::new(curve.label(), (x + 25, 45), (FONT, 14)))?;
        x += 36 + 13 * i32::try_from(curve.label().len())? / 2;
    }
    Ok(())
}

fn draw_panel(area: &Area, panel: &Panel, range: Range<f64>) -> Drawn {
    let ticks = [1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0, 200.0, 500.0];
    let ticks = ticks.into_iter().filter(|tick| range.contains(tick)).collect();
    // Along x runs the share that is far, so that local memory falls from left to right.
    let far = (-3..95).with_key_points(vec![0, 25, 50, 75, 90]);
    let mut chart = ChartBuilder::on(area)
        .caption(&panel.title, (FONT, 17))
        .margin(10)
        .x_label_area_size(24)
        .y_label_area_size(36)
        .build_cartesian_2d(far, range.log_scale().with_key_points(ticks))?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .label_style((FONT, 13))
        .x_label_formatter(&|far| format!("{}%", 100 - far))
        .y_label_formatter(&|slowdown| format!("{slowdown}x"))
        .draw()?;
    for curve in &panel.curves {
        let points = curve.points.iter().map(|&(local, time)| (100 - i32::from(local), time));
        chart.draw_series(LineSeries::new(points, curve.style().filled()).point_size(2))?;
    }
    Ok(())
}
