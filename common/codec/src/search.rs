//! Searches for a few kinds of byte, 16 at a time.
//!
//! Fields are short, so these are inlined where a call to `memchr` would cost more than the search. They use SSE2,
//! which every x86-64 processor has, and plain 64-bit words elsewhere.

const LANES: usize = 16;

/// The first position from `from` that holds `a`, `b` or a byte less than `below`, or else the length.
#[inline(always)]
pub(crate) fn find(bytes: &[u8], mut from: usize, a: u8, b: u8, below: u8) -> usize {
    for chunk in bytes.get(from..).unwrap_or_default().as_chunks().0 {
        let hits = lanes::hits(chunk, a, b, below);
        if hits != 0 {
            return from + hits.trailing_zeros() as usize;
        }
        from += LANES;
    }
    let left = bytes.len().saturating_sub(from);
    match bytes.last_chunk() {
        // The last chunk overlaps what has been searched. The bit above its lanes stands for the end.
        Some(chunk) => {
            let hits = (lanes::hits(chunk, a, b, below) | 1 << LANES) >> (LANES - left);
            bytes.len() - left + hits.trailing_zeros() as usize
        }
        None => find_bytewise(bytes, from, a, b, below),
    }
}

/// The length of the `\n` or `\r\n` that `bytes` starts with, or else 0.
#[inline(always)]
pub(crate) fn line_end_length(bytes: &[u8]) -> usize {
    match bytes {
        [b'\n', ..] => 1,
        [b'\r', b'\n', ..] => 2,
        _ => 0,
    }
}

/// [`find`], a byte at a time.
pub(crate) fn find_bytewise(bytes: &[u8], from: usize, a: u8, b: u8, below: u8) -> usize {
    (from..bytes.len()).find(|&at| bytes[at] == a || bytes[at] == b || bytes[at] < below).unwrap_or(bytes.len())
}

#[cfg(not(target_arch = "x86_64"))]
use portable as lanes;
#[cfg(target_arch = "x86_64")]
use sse2 as lanes;

#[cfg(target_arch = "x86_64")]
mod sse2 {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_loadu_si128, _mm_min_epu8, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8,
    };

    /// A bit for each byte of `chunk` that is sought.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub(super) fn hits(chunk: &[u8; 16], a: u8, b: u8, below: u8) -> u32 {
        // SAFETY: SSE2 is part of x86-64, and the one load reads the 16 bytes of `chunk`, at any alignment.
        unsafe {
            let bytes = _mm_loadu_si128(chunk.as_ptr().cast());
            let is_a = _mm_cmpeq_epi8(bytes, _mm_set1_epi8(a as i8));
            let mut hits = _mm_or_si128(is_a, _mm_cmpeq_epi8(bytes, _mm_set1_epi8(b as i8)));
            if let Some(most) = below.checked_sub(1) {
                hits = _mm_or_si128(hits, _mm_cmpeq_epi8(bytes, _mm_min_epu8(bytes, _mm_set1_epi8(most as i8))));
            }
            _mm_movemask_epi8(hits) as u32
        }
    }
}

#[cfg(any(test, not(target_arch = "x86_64")))]
pub(crate) mod portable {
    const ONES: u64 = 0x0101_0101_0101_0101;
    const HIGH: u64 = 0x80 * ONES;

    /// A bit for each byte of `chunk` that is sought. `below` is at most 128.
    #[inline(always)]
    pub(crate) fn hits(chunk: &[u8; 16], a: u8, b: u8, below: u8) -> u32 {
        // With the high bits masked off first, no carry crosses from one byte to the next.
        let less = |word: u64, than: u8| !(((word & !HIGH) + u64::from(128 - than) * ONES) | word) & HIGH;
        let half = |word: u64| {
            let high_bits = less(word ^ (u64::from(a) * ONES), 1) | less(word ^ (u64::from(b) * ONES), 1);
            let high_bits = high_bits | less(word, below);
            ((high_bits >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32
        };
        let both = u128::from_le_bytes(*chunk);
        half(both as u64) | half((both >> 64) as u64) << 8
    }
}
