//! Time against the store's latency, for each way of fetching ahead.

use crate::{Options, timed};
use farmem_bench::{Table, ratio, relay};
use farmem_tests::{Compile, Memserver, Run, binary, repository};
use plotters::prelude::*;
use std::error::Error;
use std::time::Duration;

const DELAYS_US: [u32; 5] = [0, 100, 250, 500, 1000];

type Curve = (&'static str, RGBColor, Vec<f64>);

pub fn run(options: &Options) {
    let mib = (256 * options.scale / 100).max(32);
    let (local, files) = (format!("{}M", mib / 4), farmem_tests::tempdir().expect("a directory"));
    let program = Compile::new(repository().join("bench/programs/pages.c")).flags(["-O3"]).build();
    let hinted =
        Run::new(program).args(["random", &mib.to_string(), "1"]).dir(&files).limit_s(1800);
    let plain = hinted.clone().arg("--no-hints");
    let farmem = binary("farmem");
    let record = plain.clone().wrapped_in(["tape", "record", "-o", "trace", "--"]);
    record.wrapped_in([&farmem]).output().assert_success();
    let plan = ["tape", "plan", "trace", "--local", &local, "-o", "tape"];
    Run::new(&farmem).args(plan).dir(&files).output().assert_success();

    let ways = [
        ("read-ahead", RGBColor(60, 60, 60), plain.clone().flags(["--no-runahead"])),
        ("hints", RGBColor(0, 114, 178), hinted.clone().flags(["--no-runahead"])),
        ("hints and runahead", RGBColor(86, 180, 233), hinted),
        ("runahead", RGBColor(213, 94, 0), plain.clone()),
        ("tape", RGBColor(0, 158, 115), plain.clone().flags(["--tape", "tape"])),
    ];
    let server = Memserver::start("16G");
    let mut runs = Vec::new();
    for delay in DELAYS_US {
        let url = relay::start(server.address(), Duration::from_micros(delay.into()));
        runs.extend(ways.iter().map(|way| way.2.clone().local(&local).server(&url)));
    }
    let (native, costs) = timed(&plain, &runs, options.runs);
    let slowdowns = |way| costs.iter().skip(way).step_by(ways.len()).map(|it| it.seconds / native);
    let curves: Vec<Curve> =
        ways.iter().enumerate().map(|(at, way)| (way.0, way.1, slowdowns(at).collect())).collect();

    let delays = DELAYS_US.map(|delay| format!("{delay} µs"));
    let mut table = Table::new(["Added latency".into()].into_iter().chain(delays));
    for (name, _, slowdowns) in &curves {
        table.row([(*name).into()].into_iter().chain(slowdowns.iter().map(|&it| ratio(it, 1.0))));
    }
    println!("{table}");
    draw(options, &curves).expect("the plot can be written");
}

fn draw(options: &Options, curves: &[Curve]) -> Result<(), Box<dyn Error>> {
    let page = SVGBackend::new(&options.plot, (720, 420)).into_drawing_area();
    page.fill(&WHITE)?;
    let most = curves.iter().flat_map(|curve| &curve.2).fold(10.0, |most, it| it.max(most));
    let mut chart = ChartBuilder::on(&page)
        .caption("Random accesses with a quarter of memory local", ("sans-serif", 20))
        .margin(20)
        .x_label_area_size(40)
        .y_label_area_size(60)
        .build_cartesian_2d(0..1000u32, (1.0..most * 1.5).log_scale())?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .x_desc("Added latency, µs")
        .y_desc("Time against native")
        .y_label_formatter(&|slowdown| format!("{slowdown}x"))
        .draw()?;
    for (name, colour, slowdowns) in curves {
        let (points, style) =
            (DELAYS_US.into_iter().zip(slowdowns.iter().copied()), colour.stroke_width(2));
        chart
            .draw_series(LineSeries::new(points, style.filled()).point_size(3))?
            .label(*name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart.configure_series_labels().position(SeriesLabelPosition::LowerRight).draw()?;
    Ok(page.present()?)
}
