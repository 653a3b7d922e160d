//! Finding streams among faults: forward, backward and strided, several at once.
//!
//! A stream starts when recent faults line up, and its window grows each time a fault lands just
//! past what was read for it. Random faults seldom line up, and when the streams they start come to
//! nothing, fewer are started.
//!
//! Where reads take a round trip, a grown stream stays one window ahead. One page of that window is
//! read but left unmapped, and the fault on this *marker* starts the next.

use crate::tuning::streams::*;
use farmem_pages::{Page, PageTable, Run, State, fit};

/// Evenly spaced pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// The first to be touched.
    pub first: Page,
    /// How many there are.
    pub pages: usize,
    /// The distance from each to the next, in pages.
    pub stride: isize,
}

impl Window {
    /// Only `page`.
    pub fn single(page: Page) -> Self {
        Self { first: page, pages: 1, stride: 1 }
    }

    /// The page `index` strides on.
    pub fn nth(self, index: usize) -> Page {
        self.first.offset(self.stride * index.cast_signed())
    }

    /// The pages as runs: one if they are adjacent.
    pub fn runs(self) -> impl Iterator<Item = Run> {
        let (runs, pages) =
            if self.stride.abs() == 1 { (self.pages.min(1), self.pages) } else { (self.pages, 1) };
        let lowest = if self.stride == -1 { pages.saturating_sub(1) } else { 0 };
        (0..runs).map(move |index| Run::new(self.nth(index + lowest), pages))
    }
}

/// One of a thread's streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId(usize);

#[derive(Clone, Copy, Default)]
struct Stream {
    /// The first page that has not been asked for.
    next: Page,
    /// Zero in an unused entry.
    stride: isize,
    window: usize,
    marker: Option<Page>,
    used_at: u64,
    proven: bool,
}

impl Stream {
    fn advance(&mut self, first: Page, most_pages: usize) -> Window {
        self.window = self.window.min(most_pages);
        let window = Window { first, pages: self.window, stride: self.stride };
        self.next = window.nth(window.pages);
        window
    }

    /// How many steps `page` lies past `next`, if it is on this stream's track.
    fn steps_to(&self, page: Page) -> Option<isize> {
        let distance = page.since(self.next);
        let near = distance.unsigned_abs() <= MAX_GAP_PAGES * self.stride.unsigned_abs();
        (self.stride != 0 && near && distance % self.stride == 0).then(|| distance / self.stride)
    }

    /// Whether `page`, `steps` past `next`, is where the program would fault next.
    fn arrives_at(&self, table: &PageTable, steps: isize) -> bool {
        let passed = |step| is_at_hand(table, self.next.offset(step * self.stride));
        (0..=1).contains(&steps) || steps > 0 && (0..steps).all(passed)
    }

    /// Whether the pages between its last steps came in too. Interleaved streams then serve one
    /// scan, a page to a system call, and none of them ever fails.
    fn is_part_of_a_scan(&self, table: &PageTable) -> bool {
        let width = self.stride.abs();
        let mut behind = 1..=(2 * width).max(SCAN_PAGES);
        (2..=SCAN_PAGES).contains(&width)
            && behind
                .all(|pages| is_at_hand(table, self.next.offset(-pages * self.stride.signum())))
    }
}

fn is_at_hand(table: &PageTable, page: Page) -> bool {
    !matches!(table.state(page), State::Far { .. } | State::Untouched)
}

pub struct Streams {
    table: &'static PageTable,
    streams: [Stream; STREAMS],
    recent: [Page; RECENT],
    seen: [Page; SEEN],
    faults: u64,
    credit: u32,
    started_at: u64,
    stays_ahead: bool,
    grow: fn(usize) -> usize,
}

fn seen_index(page: Page) -> usize {
    page.hash(1) % SEEN
}

impl Streams {
    /// An observer cannot tell how much of a stream's last window was used, so for its sake windows
    /// grow by a quarter, and stay small beside the length of the stream.
    pub fn new(table: &'static PageTable, stays_ahead: bool, observed: bool) -> Self {
        Self {
            table,
            streams: [Stream::default(); STREAMS],
            recent: [Page(0); RECENT],
            seen: [Page(0); SEEN],
            faults: 0,
            credit: MAX_CREDIT,
            started_at: 0,
            stays_ahead,
            grow: if observed { |pages| pages + pages.div_ceil(4) } else { |pages| pages * GROWTH },
        }
    }

    /// Records a fault, once it has been planned for.
    pub fn remember(&mut self, page: Page) {
        self.faults += 1;
        self.recent[fit::<usize, _>(self.faults) % RECENT] = page;
        self.seen[seen_index(page)] = page;
    }

    /// The window from a fault on a far or `untouched` page, and the one to keep in flight after it.
    pub fn advance(
        &mut self,
        id: StreamId,
        page: Page,
        untouched: bool,
        most_pages: usize,
    ) -> (Window, Option<(Window, StreamId)>) {
        let most_pages = self.share(most_pages);
        let stream = &mut self.streams[id.0];
        (stream.used_at, stream.marker) = (self.faults + 1, None);
        let now = stream.advance(page, most_pages);
        let grown =
            self.stays_ahead && !untouched && stream.window >= GROWN_WINDOW_PAGES.min(most_pages);
        (now, grown.then(|| (stream.advance(stream.next, most_pages), id)))
    }

    /// If `page` is a marker, gives the window to read next.
    pub fn on_marker(&mut self, page: Page, most_pages: usize) -> Option<(Window, StreamId)> {
        let index = self.streams.iter().position(|stream| stream.marker == Some(page))?;
        self.faults += 1;
        let most_pages = self.share(most_pages);
        let stream = &mut self.streams[index];
        (stream.used_at, stream.marker, stream.window) =
            (self.faults, None, (self.grow)(stream.window));
        Some((stream.advance(stream.next, most_pages), StreamId(index)))
    }

    pub fn set_marker(&mut self, id: StreamId, page: Page) {
        self.streams[id.0].marker = Some(page);
    }

    fn is_live(&self, stream: &Stream) -> bool {
        stream.stride != 0
            && self.faults - stream.used_at < STALE_FAULTS[usize::from(stream.proven)]
    }

    /// Many streams share what eight may have, so that none evicts another's pages unused.
    fn share(&self, most_pages: usize) -> usize {
        let recent =
            |stream: &&Stream| stream.proven && self.faults - stream.used_at <= 2 * STREAMS as u64;
        (most_pages * 8 / self.streams.iter().filter(recent).count().max(8)).max(1)
    }

    /// The stream that has led to `page`.
    pub fn continue_at(&mut self, page: Page) -> Option<StreamId> {
        let leading_here = self.streams.iter().enumerate().filter_map(|(index, stream)| {
            let steps = stream.steps_to(page).filter(|_| self.is_live(stream))?;
            let behind = steps < 0 && steps.unsigned_abs() < stream.window;
            (behind || stream.arrives_at(self.table, steps)).then_some((index, steps))
        });
        // A scan's own faults are evenly spaced, and can start a wider stream on top of it.
        let (index, steps) = leading_here.min_by_key(|&(it, _)| self.streams[it].stride.abs())?;
        let stream = &mut self.streams[index];
        if steps == 0 && stream.is_part_of_a_scan(self.table) {
            stream.stride = stream.stride.signum();
        }
        if steps < 0 {
            // What was asked for is not here: there was no room, or it left again unused.
            stream.window = (stream.window / 2).max(1);
        } else {
            stream.window = (self.grow)(stream.window);
            if !std::mem::replace(&mut stream.proven, true) {
                self.credit = (self.credit + HIT_CREDIT).min(MAX_CREDIT);
            }
        }
        Some(StreamId(index))
    }

    /// Starts a stream, if earlier faults line up with `page`.
    pub fn start_at(&mut self, page: Page, untouched: bool) -> Option<StreamId> {
        if self.credit == 0 && self.faults - self.started_at < RETRY_FAULTS {
            return None;
        }
        let frontier = untouched.then(|| frontier_direction(self.table, page)).flatten();
        let stride = frontier.or_else(|| self.stride_to(page))?;
        let window = if frontier.is_some() { FIRST_TOUCH_WINDOW_PAGES } else { FIRST_WINDOW_PAGES };
        let worth = |index: &usize| {
            let stream = &self.streams[*index];
            stream.used_at + if stream.proven { 2 * STREAMS as u64 } else { 0 }
        };
        let index = (0..STREAMS).min_by_key(worth)?;
        self.streams[index] = Stream { stride, window, ..Stream::default() };
        (self.credit, self.started_at) = (self.credit.saturating_sub(1), self.faults);
        Some(StreamId(index))
    }

    /// The stride with which earlier faults lead to `page`: two if adjacent, else three.
    fn stride_to(&self, page: Page) -> Option<isize> {
        let lined_up = |stride: isize, steps: isize| {
            (1..=steps)
                .map(|step| page.offset(-stride * step))
                .all(|earlier| self.seen[seen_index(earlier)] == earlier)
        };
        let strides = self.recent.iter().map(|&earlier| page.since(earlier));
        let wide = strides.filter(|stride| (2..=MAX_STRIDE_PAGES).contains(&stride.unsigned_abs()));
        let adjacent = [1, -1].into_iter().find(|&stride| lined_up(stride, 2));
        adjacent.or_else(|| {
            wide.filter(|&stride| lined_up(stride, 3)).min_by_key(|stride| stride.abs())
        })
    }
}

/// The direction in which a program is filling fresh memory, if `page` is at the edge of its work.
fn frontier_direction(table: &PageTable, page: Page) -> Option<isize> {
    let resident = |pages| table.is_resident(page.offset(pages));
    [1, -1].into_iter().find(|&stride| resident(-stride) && !resident(stride))
}
