//! Decimal digits, read eight at a time.

pub(super) const POWERS_OF_TEN: [u64; 9] = [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];

/// How many digits `bytes` starts with.
pub(super) fn digits(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

/// How many digits there are from `start`, up to eight, and their value. It takes no branch on how many.
#[inline(always)]
pub(super) fn leading_digits(bytes: &[u8], start: usize) -> (usize, u64) {
    let rest = bytes.get(start..).unwrap_or_default();
    let word = match rest.first_chunk() {
        Some(eight) => u64::from_le_bytes(*eight),
        None => rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    } ^ 0x3030_3030_3030_3030;
    // A carry out of a byte that is no digit can spoil only the bytes after it.
    let others = (word | word.wrapping_add(0x7676_7676_7676_7676)) & 0x8080_8080_8080_8080;
    let count = others.trailing_zeros() / 8;
    // The shift leaves leading zeros. Neighbours are then combined in pairs, in fours, and all eight.
    let word = word.unbounded_shl(64 - 8 * count);
    let pairs = (word * 10 + (word >> 8)) & 0x00FF_00FF_00FF_00FF;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_FFFF_0000_FFFF;
    (count as usize, (fours * 10_000 + (fours >> 32)) & 0xFFFF_FFFF)
}
