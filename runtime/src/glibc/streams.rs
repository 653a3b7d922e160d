//! glibc's list of open streams, whose locks it resets in a forked child before any handler runs.

/// The fields of glibc's `FILE` that matter here, at the offsets that its ABI fixes.
const FILE_CHAIN: usize = 104;
const FILE_LOCK: usize = 136;
const LOCK_BYTES: usize = 16;

unsafe extern "C" {
    /// Takes the list's lock, which is recursive.
    #[link_name = "_IO_list_lock"]
    pub fn lock_list();
    /// Lets go of the list's lock.
    #[link_name = "_IO_list_unlock"]
    pub fn unlock_list();
    /// Frees the list's lock, in a forked child.
    #[link_name = "_IO_list_resetlock"]
    pub fn reset_list_lock();
    fn _IO_iter_begin() -> *const u8;
}

/// Reads each stream and its lock, which makes them resident.
///
/// # Safety
/// The caller holds the list's lock.
pub unsafe fn touch_all() {
    // SAFETY: the lock keeps the list still.
    unsafe {
        let mut stream = _IO_iter_begin();
        while !stream.is_null() {
            stream.read_volatile();
            let lock = stream.add(FILE_LOCK).cast::<*const [u8; LOCK_BYTES]>().read_volatile();
            if !lock.is_null() {
                lock.read_volatile();
            }
            stream = stream.add(FILE_CHAIN).cast::<*const u8>().read_volatile();
        }
    }
}
