//! Resolves stacks, and finds in each the frame that a fault is charged to.

use std::rc::Rc;

use crate::interner::Interner;
use crate::symbols::{Frame, Origin, Symbols};
use crate::trace::{Address, Line, Stack};

/// A stack with its inlined frames.
#[derive(Debug)]
pub struct Resolved {
    /// Innermost first, and never empty.
    pub frames: Vec<Rc<Frame>>,
    pub cut: bool,
    /// The index of the frame that is charged.
    pub charged: usize,
    /// Stacks that are charged to the same place have the same number.
    pub site: usize,
    /// The faults with this stack, by kind.
    pub faults: [u64; 4],
}

impl Resolved {
    pub fn site_frame(&self) -> &Rc<Frame> {
        &self.frames[self.charged]
    }

    /// The library function that the site called, unless the fault is in the site's own code.
    pub fn callee(&self) -> Option<&Frame> {
        let site = self.site_frame().address;
        self.frames[..self.charged].iter().rev().map(Rc::as_ref).find(|frame| frame.address != site)
    }
}

#[derive(PartialEq, Eq, Hash)]
enum Place {
    Line(Line),
    Offset(Address),
    Nowhere(String),
}

pub fn resolve(stacks: &[Stack], symbols: &mut Symbols) -> Vec<Resolved> {
    let mut places = Interner::default();
    let resolve = |stack: &Stack| {
        let mut frames = Vec::new();
        for &address in &stack.frames {
            frames.extend_from_slice(symbols.frames(address));
        }
        frames.extend(symbols.stand_in(stack));
        if frames.is_empty() {
            frames.push(Rc::new(Frame::named("[unknown]")));
        }
        let charged = crate::symbols::python::charged(&frames).unwrap_or_else(|| charged(&frames));
        let place = match &*frames[charged] {
            Frame { line: Some(line), .. } => Place::Line(line.clone()),
            Frame { address, .. } if address.module.is_some() => Place::Offset(*address),
            Frame { function, .. } => Place::Nowhere(function.clone()),
        };
        Resolved { frames, cut: stack.cut, charged, site: places.number(place), faults: [0; 4] }
    };
    stacks.iter().map(resolve).collect()
}

/// The innermost frame of the application. Where that has no line to put a hint on, a dependency
/// further in says more; and a stack with neither is charged to its innermost frame.
fn charged(frames: &[Rc<Frame>]) -> usize {
    let own = frames.iter().position(|frame| frame.origin == Origin::Application);
    let not_standard = || frames.iter().position(|frame| frame.origin != Origin::Standard);
    own.filter(|&index| frames[index].line.is_some()).or_else(not_standard).unwrap_or(0)
}
