//! The rates as an SVG bar chart.

use std::fmt::Write;

use crate::report::Report;

const WIDTH: f64 = 760.0;
/// Where the bars start, and the length of the longest.
const LEFT: f64 = 200.0;
const SPAN: f64 = 500.0;
const BAR: f64 = 13.0;

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

pub fn draw(report: &Report) -> String {
    let rates = report.rows.iter().filter_map(|row| Some(row.figures.as_ref()?.most));
    let scale = SPAN / rates.fold(1.0, f64::max);
    let (mut body, mut y) = (String::new(), 56.0);
    let text = |x: f64, y: f64, style: &str, text: &str| {
        format!("<text x='{x:.0}' y='{:.0}' {style}>{}</text>\n", y + BAR - 3.0, escape(text))
    };
    body += &text(
        10.0,
        12.0,
        "font-size='15' font-weight='bold'",
        "Millions of copies a second that reach receivers' sockets",
    );
    body += &text(10.0, 30.0, "", &format!("Median and range of the rounds. {}", report.machine));
    for case in report.rows.chunk_by(|one, other| one.case == other.case) {
        body += &text(10.0, y, "font-weight='bold'", &case[0].case);
        for (row, figures) in case.iter().filter_map(|row| Some((row, row.figures.as_ref()?))) {
            let colour = match row.peer.as_str() {
                "bridge" => "#e69f00",
                peer if peer.starts_with("cbtd") => "#0072b2",
                _ => "#aaaaaa",
            };
            let (length, middle) = (figures.copies_per_second * scale, y + BAR / 2.0 - 1.0);
            let (least, most) = (LEFT + figures.least * scale, LEFT + figures.most * scale);
            let height = BAR - 2.0;
            writeln!(
                body,
                "<rect x='{LEFT}' y='{y}' width='{length:.1}' height='{height}' fill='{colour}'/>"
            )
            .unwrap();
            writeln!(body, "<path d='M{least:.1} {middle}H{most:.1}' stroke='black'/>").unwrap();
            body += &text(LEFT - 6.0, y, "text-anchor='end'", &row.peer);
            body += &text(most + 5.0, y, "", &format!("{:.2}", figures.copies_per_second / 1e6));
            y += BAR;
        }
        y += BAR / 2.0;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{y}' \
         font-family='sans-serif' font-size='11'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
