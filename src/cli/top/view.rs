//! Draws the four panels of `cbtd top`.

use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::Line;
use ratatui::widgets::{self, Block, Borders, Table, Widget};

use super::reading::{Row, Summary};
use crate::types::printable;

/// The height of a panel's title and headings.
const HEADER_LINES: usize = 2;

/// The title, the columns of text, and the headings of the figures that follow them.
type Panel = (&'static str, &'static [(&'static str, Constraint)], &'static [&'static str]);

const PANELS: [Panel; 4] = [
    (
        "Interfaces",
        &[("NAME", Fill(1)), ("STATE", Length(10)), ("ADDRESS", Length(15))],
        &["IN p/s", "IN b/s", "OUT p/s", "OUT b/s", "DROP/s"],
    ),
    (
        "Trees",
        &[
            ("GROUP [SOURCE]", Fill(4)),
            ("STATE", Length(9)),
            ("PARENT", Fill(1)),
            ("CHILDREN", Fill(2)),
        ],
        &["PKT/s", "BIT/s"],
    ),
    (
        "Drops",
        &[("INTERFACE", Fill(2)), ("REASON", Fill(4)), ("LAST SENDER > GROUP", Fill(6))],
        &["PKT/s", "TOTAL"],
    ),
    (
        "Flows",
        &[("GROUP:PORT", Fill(5)), ("SOURCE", Fill(4)), ("KIND", Length(6))],
        &["PKT/s", "BIT/s", " LOST"],
    ),
];

pub struct View {
    summary: Summary,
    /// Why the summary is stale.
    error: Option<String>,
    colour: bool,
    /// The panel that the keys scroll.
    focus: usize,
    /// Each panel's first row, and how many it had room for when last drawn.
    windows: [(usize, usize); 4],
}

/// Shares `room` lines among the panels. Lines that one panel does not want go to the others.
fn share<const N: usize>(room: usize, wanted: [usize; N]) -> [usize; N] {
    let (mut order, mut left, mut given) = (Vec::from_iter(0..N), room, [0; N]);
    order.sort_by_key(|panel| wanted[*panel]);
    for (done, panel) in order.into_iter().enumerate() {
        given[panel] = wanted[panel].min(left / (N - done));
        left -= given[panel];
    }
    given
}

impl View {
    pub fn new(summary: Summary, colour: bool) -> Self {
        Self { summary, error: None, colour, focus: 1, windows: Default::default() }
    }

    pub fn update(&mut self, update: anyhow::Result<Summary>) {
        match update {
            Ok(summary) => (self.summary, self.error) = (summary, None),
            Err(error) => self.error = Some(printable(&format!("stale: {error:#}"))),
        }
    }

    pub fn scroll(&mut self, rows: isize) {
        let first = &mut self.windows[self.focus].0;
        *first = first.saturating_add_signed(rows);
    }

    pub fn page(&self) -> isize {
        self.windows[self.focus].1.max(1).cast_signed()
    }

    pub fn next_panel(&mut self) {
        self.focus = (self.focus + 1) % PANELS.len();
    }

    fn rows(&self) -> [&[Row]; 4] {
        [&self.summary.interfaces, &self.summary.trees, &self.summary.drops, &self.summary.flows]
    }

    /// The height that shows up to `max_rows` rows of each panel.
    pub fn height_for(&self, max_rows: usize) -> u16 {
        let heights = self.rows().map(|rows| rows.len().min(max_rows) + HEADER_LINES);
        heights.iter().sum::<usize>() as u16 + 1
    }

    fn style(&self, colour: Color) -> Style {
        if self.colour { Style::new().fg(colour) } else { Style::new() }
    }

    pub fn draw(&mut self, screen: &mut Buffer) {
        let counts = self.rows().map(<[Row]>::len);
        let room = usize::from(screen.area.height).saturating_sub(HEADER_LINES * PANELS.len() + 1);
        let heights = share(room, counts);
        let panels = heights.map(|rows| Length((rows + HEADER_LINES) as u16));
        let layout = Layout::vertical(panels.into_iter().chain([Fill(1), Length(1)]));
        let [areas @ .., _, footer] = layout.areas::<6>(screen.area);
        for (panel, area) in areas.into_iter().enumerate() {
            let first = self.windows[panel].0.min(counts[panel] - heights[panel]);
            self.windows[panel] = (first, heights[panel]);
            self.draw_panel(panel, area, screen);
        }
        let keys =
            format!("q quits   Tab changes panel   ↑ ↓ PgUp PgDn scroll {}", PANELS[self.focus].0);
        match &self.error {
            Some(error) => Line::styled(error, self.style(Color::Red)),
            None => Line::styled(keys, self.style(Color::DarkGray)),
        }
        .render(footer, screen);
    }

    fn draw_panel(&self, panel: usize, area: Rect, screen: &mut Buffer) {
        let ((name, texts, figures), (first, shown)) = (PANELS[panel], self.windows[panel]);
        let rows = self.rows()[panel];
        let title = match rows.len() {
            count if count == shown => format!("{name}: {count} "),
            count => format!("{name}: {}-{} of {count}, busiest first ", first + 1, first + shown),
        };
        let line = |cells: Vec<String>| {
            widgets::Row::new(cells.into_iter().enumerate().map(|(column, cell)| {
                if column < texts.len() {
                    Line::from(cell)
                } else {
                    Line::from(cell).right_aligned()
                }
            }))
        };
        let headings = texts.iter().map(|(heading, _)| heading).chain(figures);
        let widths = texts.iter().map(|(_, width)| *width);
        let widths = widths.chain(figures.iter().map(|heading| Length(heading.len() as u16)));
        let body = rows[first..first + shown].iter().map(|row| {
            let style = if row.is_warning { self.style(Color::Yellow) } else { Style::new() };
            line(row.cells.clone()).style(style)
        });
        let title = Line::styled(title, self.style(Color::Cyan).bold());
        Table::new(body, widths)
            .header(
                line(headings.map(|heading| (*heading).to_owned()).collect())
                    .style(Style::new().bold()),
            )
            .block(Block::new().borders(Borders::TOP).title(title))
            .render(area, screen);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panel_leaves_the_others_what_it_does_not_need() {
        assert_eq!(share(17, [3, 10_000, 1]), [3, 13, 1]);
        assert_eq!(share(17, [500, 10_000, 0]), [8, 9, 0]);
        assert_eq!(share(0, [3, 3, 3]), [0, 0, 0]);
    }
}
