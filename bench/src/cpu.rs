//! Processor instructions that the frame generator needs.

/// Runs `work` compiled for AVX2, so that the frame generator takes little of the time.
#[inline(always)]
pub fn with_avx2(work: impl FnOnce()) {
    #[target_feature(enable = "avx2")]
    fn wide(work: impl FnOnce()) {
        work();
    }
    // SAFETY: the processor has the feature.
    if is_x86_feature_detected!("avx2") { unsafe { wide(work) } } else { work() }
}

/// Prefetches a frame without filling the outer caches, because frames from a NIC would not push
/// the tables out of them either.
#[inline(always)]
pub fn prefetch_non_temporal<T>(pointer: *const T) {
    // SAFETY: a prefetch is a hint, and faults on no address.
    unsafe { std::arch::x86_64::_mm_prefetch(pointer.cast(), std::arch::x86_64::_MM_HINT_NTA) }
}
