//! What the interpreter asks of the process that it runs in.

/// Memory is read in aligned lines of this size.
pub const LINE_BYTES: usize = 1024;

/// What came of reading a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    /// The buffer holds the line.
    Done,
    /// The same, and the line cannot change, so later runs may use this copy.
    Constant,
    /// The line's page is far, or on its way.
    Far,
    /// The line may not be read, or is not there.
    Refused,
}

/// How to treat the code at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    /// Interpret it.
    Interpret,
    /// It is a function that should not be entered. It returns this value.
    Returns(u64),
    /// The same, and it fetches the memory whose address is the first word at its first argument.
    Fetches(u64),
}

/// A process's memory, which can be read and never written.
pub trait Memory {
    /// Copies the line at `address`. This is also how the caller hears of far pages, in the order
    /// in which the program would touch them. It may hear of a page more than once.
    fn read(&mut self, address: u64, line: &mut [u8; LINE_BYTES]) -> Read;

    /// Asked once for each piece of code that is decoded.
    fn code(&mut self, _address: u64) -> Code {
        Code::Interpret
    }

    /// Whether the run should go on. Asked after each far line, and every few hundred steps.
    fn proceed(&mut self) -> bool {
        true
    }
}
