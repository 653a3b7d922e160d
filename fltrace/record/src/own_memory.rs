//! Reads this process's memory by a system call, which fails where a load would crash.

/// Reads memory that may not be mapped. It waits for a page that is far.
pub fn read_without_file(address: u64, bytes: &mut [u8]) -> Option<()> {
    let local = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
    let remote = libc::iovec { iov_base: address as *mut _, iov_len: bytes.len() };
    let thread = farmem_sys::int(farmem_sys::thread::current_id());
    let args = [thread, &raw const local as usize, 1, &raw const remote as usize, 1];
    // SAFETY: `local` describes `bytes`, and the kernel checks `remote`.
    let read = unsafe { farmem_sys::call(libc::SYS_process_vm_readv, args) };
    (read == Ok(bytes.len())).then_some(())
}
