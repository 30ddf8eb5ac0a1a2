//! `cbtd top`: a live view of a router.

mod reading;
mod view;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Receiver};
use ratatui::DefaultTerminal;
use ratatui::buffer::Buffer;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::Rect;

use self::reading::{Reading, Summary};
use self::view::View;

#[derive(clap::Args)]
pub struct Args {
    /// The time between readings
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration, value_name = "TIME")]
    interval: Duration,
    /// Print one screen as plain text, as in a pipe
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    socket: super::Socket,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (socket, interval) = (args.socket.path, args.interval.max(Duration::from_millis(100)));
    let first = Reading::take(&socket)?;
    if args.once || !io::stdout().is_terminal() {
        thread::sleep(interval);
        print(&mut View::new(Reading::take(&socket)?.since(&first), false))?;
        return Ok(ExitCode::SUCCESS);
    }
    let colour = crate::sys::terminal::takes_colour(&io::stdout());
    let view = View::new(first.since(&first), colour);
    let (interrupted, updates) = (super::interrupt::flag()?, watch(socket, first, interval));
    let outcome = ratatui::try_init().context("cannot take over the terminal");
    let outcome = outcome.and_then(|terminal| event_loop(terminal, view, &updates, interrupted));
    let _ = ratatui::try_restore();
    outcome.map(|()| ExitCode::SUCCESS)
}

fn print(view: &mut View) -> io::Result<()> {
    let mut screen = Buffer::empty(Rect::new(0, 0, 80, view.height_for(20)));
    view.draw(&mut screen);
    let mut out = io::stdout().lock();
    // The last line is the help on keys, which plain text does not need.
    for line in screen.content.chunks(80).take(usize::from(screen.area.height) - 1) {
        writeln!(out, "{}", line.iter().map(|cell| cell.symbol()).collect::<String>().trim_end())?;
    }
    Ok(())
}

/// Takes readings on a thread, so that keys work while a large router answers.
fn watch(socket: PathBuf, mut last: Reading, interval: Duration) -> Receiver<Result<Summary>> {
    let (sender, updates) = channel::bounded(1);
    thread::spawn(move || {
        let mut pause = interval;
        loop {
            thread::sleep(pause);
            let start = Instant::now();
            let summary = Reading::take(&socket).map(|reading| {
                let earlier = std::mem::replace(&mut last, reading);
                last.since(&earlier)
            });
            // A router that answers slowly is polled less often, to keep the load small.
            pause = interval.max(start.elapsed() * 4);
            if sender.send(summary).is_err() {
                return;
            }
        }
    });
    updates
}

fn event_loop(
    mut terminal: DefaultTerminal,
    mut view: View,
    updates: &Receiver<Result<Summary>>,
    interrupted: &AtomicBool,
) -> Result<()> {
    // A read of a terminal that has hung up never returns, so a separate thread does the reading.
    let (sender, events) = channel::bounded(16);
    thread::spawn(move || while sender.send(event::read()).is_ok() {});
    while !interrupted.load(Ordering::Relaxed) {
        if let Ok(summary) = updates.try_recv() {
            view.update(summary);
        }
        terminal.draw(|frame| view.draw(frame.buffer_mut()))?;
        if let Ok(event) = events.recv_timeout(Duration::from_millis(100))
            && let Event::Key(key) = event?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                KeyCode::Up | KeyCode::Char('k') => view.scroll(-1),
                KeyCode::Down | KeyCode::Char('j') => view.scroll(1),
                KeyCode::PageUp => view.scroll(-view.page()),
                KeyCode::PageDown | KeyCode::Char(' ') => view.scroll(view.page()),
                KeyCode::Home => view.scroll(isize::MIN),
                KeyCode::End => view.scroll(isize::MAX),
                KeyCode::Tab => view.next_panel(),
                _ => {}
            }
        }
    }
    Ok(())
}
