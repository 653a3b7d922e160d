//! Copies of the common instructions, each compiled for one form of operands and one size.
//!
//! In the general form, every operand costs branches that the host cannot predict. Here those are
//! decided once, as the instruction is decoded.

use super::machine::Machine;
use super::op::{self, Kind, Op, Place, Shift};

/// Executes one instruction.
pub type Handler = fn(&mut Machine, &Op);

const REGISTER: u8 = 0;
const IMMEDIATE: u8 = 1;
const MEMORY: u8 = 2;
const OTHER: u8 = 3;
/// In place of a size that is not compiled in.
const ANY_SIZE: u8 = 0;

fn class(place: Place) -> u8 {
    match place {
        ..op::ZERO => REGISTER,
        op::IMMEDIATE => IMMEDIATE,
        op::MEMORY => MEMORY,
        _ => OTHER,
    }
}

/// `place`, in a way that lets the compiler see its class.
#[inline(always)]
fn of_class<const CLASS: u8>(place: Place) -> Place {
    match CLASS {
        REGISTER => place % 16,
        IMMEDIATE => op::IMMEDIATE,
        _ => op::MEMORY,
    }
}

/// `op`, with constants in place of the fields that the form fixes. A move's source is `a`.
#[inline(always)]
fn fixed<const FIRST: u8, const SOURCE: u8, const SIZE: u8>(op: &Op, moves: bool) -> Op {
    let (size, from) = if SIZE == ANY_SIZE { (op.size, op.from) } else { (SIZE, SIZE) };
    let (first, source) = if moves { (op.dst, op.a) } else { (op.a, op.b) };
    let (dst, b) = (of_class::<FIRST>(first), of_class::<SOURCE>(source));
    let (a, marks) = (if moves { b } else { dst }, op.marks & !Op::SHORT_ADDRESS);
    Op { size, from, dst, a, b, segment: op::ZERO, marks, ..*op }
}

/// The copy of `$method` for the form of `$op`, if there is one.
macro_rules! copy_of {
    ($op:ident, $method:ident, $moves:literal) => {{
        let (first, source) = if $moves { ($op.dst, $op.a) } else { ($op.a, $op.b) };
        match (class(first), class(source)) {
            (REGISTER, REGISTER) => copy_of!($op, $method, $moves, REGISTER, REGISTER),
            (REGISTER, IMMEDIATE) => copy_of!($op, $method, $moves, REGISTER, IMMEDIATE),
            (REGISTER, MEMORY) => copy_of!($op, $method, $moves, REGISTER, MEMORY),
            (MEMORY, REGISTER) => copy_of!($op, $method, $moves, MEMORY, REGISTER),
            (MEMORY, IMMEDIATE) => copy_of!($op, $method, $moves, MEMORY, IMMEDIATE),
            _ => return None,
        }
    }};
    ($op:ident, $method:ident, $moves:literal, $first:ident, $source:ident) => {
        match ($op.size, $op.from) {
            (8, 8) => |it, op| it.$method(&fixed::<$first, $source, 8>(op, $moves)),
            (4, 4) => |it, op| it.$method(&fixed::<$first, $source, 4>(op, $moves)),
            _ => |it, op| it.$method(&fixed::<$first, $source, ANY_SIZE>(op, $moves)),
        }
    };
}

fn special(op: &Op) -> Option<Handler> {
    (op.segment == op::ZERO && !op.is(Op::SHORT_ADDRESS)).then_some(())?;
    let updates = op.dst == op.a;
    Some(match op.kind {
        Kind::Mov => copy_of!(op, mov, true),
        Kind::Movsx => copy_of!(op, extend, true),
        Kind::Cmp => copy_of!(op, compare, false),
        Kind::Test => copy_of!(op, test, false),
        Kind::Add if updates => copy_of!(op, add, false),
        Kind::Sub if updates => copy_of!(op, subtract, false),
        Kind::And if updates => copy_of!(op, and, false),
        Kind::Xor if updates => copy_of!(op, xor, false),
        Kind::Or if updates => copy_of!(op, or, false),
        Kind::Shift(shift)
            if updates && (class(op.a), class(op.b), op.size) == (REGISTER, IMMEDIATE, 8) =>
        {
            macro_rules! by {
                ($shift:ident) => {
                    |it, op| it.shift(&fixed::<REGISTER, IMMEDIATE, 8>(op, false), Shift::$shift)
                };
            }
            match shift {
                Shift::Left => by!(Left),
                Shift::Right => by!(Right),
                Shift::RotateLeft => by!(RotateLeft),
                _ => return None,
            }
        }
        Kind::Lea if op.size == 8 => |it, op| it.set_word(op.dst, it.address(op)),
        Kind::Push if class(op.a) == REGISTER => |it, op| it.push(it.word(op.a)),
        Kind::Pop if class(op.dst) == REGISTER && op.size == 8 => |it, op| {
            let value = it.pop();
            it.set_word(op.dst, value);
        },
        Kind::Nop | Kind::Branch | Kind::Jump | Kind::Call | Kind::Return => |_, _| {},
        _ => return None,
    })
}

/// The quickest way to execute `op`.
pub fn handler(op: &Op) -> Handler {
    special(op).unwrap_or(|it, op| it.execute(op))
}
