//! Asking for memory before it is needed, so that the cache misses of many rows overlap.

/// Starts to load the first and the last byte of `count` items from `position` on, which need not be in bounds.
#[inline(always)]
pub fn prefetch<T>(items: &[T], position: usize, count: usize) {
    let first = items.as_ptr().wrapping_add(position);
    line(first.cast());
    if count > 1 || size_of::<T>() > align_of::<T>() {
        line(first.wrapping_add(count).cast::<u8>().wrapping_sub(1));
    }
}

#[inline(always)]
#[allow(unsafe_code, unused_variables)]
fn line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch never faults, whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
}
