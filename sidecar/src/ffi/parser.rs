//! Request Parsers as C function tables, in both directions.

use super::bytes;
use crate::parser::{Found, Memcached, Operation, RequestParser, Resp, Unparsable};
use std::ffi::{c_int, c_void};

type Callback = unsafe extern "C" fn(*mut c_void, *const u8, usize, c_int);
type Parse = unsafe extern "C" fn(*mut c_void, *const u8, usize, Callback, *mut c_void) -> c_int;

/// `farmem_parser`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Table {
    open: Option<unsafe extern "C" fn() -> *mut c_void>,
    parse: Option<Parse>,
    close: Option<unsafe extern "C" fn(*mut c_void)>,
}

/// One connection's parser, from a table.
pub struct Foreign {
    table: Table,
    state: *mut c_void,
}

impl Foreign {
    /// # Safety
    /// The table's functions behave as the header says.
    pub unsafe fn open(table: Table) -> Self {
        // SAFETY: the caller vouches for the table.
        Self { table, state: table.open.map_or(std::ptr::null_mut(), |open| unsafe { open() }) }
    }
}

impl RequestParser for Foreign {
    fn parse(&mut self, stream: &[u8], mut found: &mut Found<'_>) -> Result<(), Unparsable> {
        unsafe extern "C" fn report(context: *mut c_void, key: *const u8, size: usize, op: c_int) {
            let operation = match op {
                0 => Operation::Read,
                1 => Operation::Write,
                2 => Operation::Delete,
                _ => return,
            };
            // SAFETY: the context is the `found` of the running call, and the key is the parser's.
            unsafe { (*context.cast::<&mut Found<'_>>())(bytes(key, size), operation) };
        }
        let (parse, context) = (self.table.parse.ok_or(Unparsable)?, (&raw mut found).cast());
        // SAFETY: the table was vouched for, and the arguments outlive the call.
        match unsafe { parse(self.state, stream.as_ptr(), stream.len(), report, context) } {
            0 => Ok(()),
            _ => Err(Unparsable),
        }
    }
}

impl Drop for Foreign {
    fn drop(&mut self) {
        if let Some(close) = self.table.close {
            // SAFETY: the state came from this table, and is not used again.
            unsafe { close(self.state) };
        }
    }
}

const fn table_of<P: RequestParser + Default>() -> Table {
    unsafe extern "C" fn open<P: Default>() -> *mut c_void {
        Box::into_raw(Box::<P>::default()).cast()
    }
    unsafe extern "C" fn parse<P: RequestParser>(
        state: *mut c_void,
        stream: *const u8,
        size: usize,
        found: Callback,
        context: *mut c_void,
    ) -> c_int {
        // SAFETY: the state came from `open`, and the rest is as the header says.
        unsafe {
            let mut report = |key: &[u8], op| found(context, key.as_ptr(), key.len(), op as c_int);
            (*state.cast::<P>()).parse(bytes(stream, size), &mut report).map_or(-1, |()| 0)
        }
    }
    unsafe extern "C" fn close<P>(state: *mut c_void) {
        // SAFETY: the state came from `open`.
        drop(unsafe { Box::from_raw(state.cast::<P>()) });
    }
    Table { open: Some(open::<P>), parse: Some(parse::<P>), close: Some(close::<P>) }
}

#[unsafe(no_mangle)]
extern "C" fn farmem_parser_resp() -> &'static Table {
    &const { table_of::<Resp>() }
}

#[unsafe(no_mangle)]
extern "C" fn farmem_parser_memcached() -> &'static Table {
    &const { table_of::<Memcached>() }
}
