//! One round of AES, which some hash tables use as their hash. It protects nothing here.

/// Multiplies by x in GF(2⁸).
const fn double(byte: u8) -> u8 {
    (byte << 1) ^ ((byte >> 7) * 0x1b)
}

/// Each byte's inverse in GF(2⁸), under the affine map of FIPS 197.
const SUBSTITUTES: [u8; 256] = {
    // x + 1 generates the field, so its powers n and 255 - n are inverses.
    let (mut powers, mut n) = ([1u8; 256], 1);
    while n < 256 {
        powers[n] = powers[n - 1] ^ double(powers[n - 1]);
        n += 1;
    }
    let (mut table, mut n) = ([0x63; 256], 0);
    while n < 255 {
        let b = powers[255 - n];
        table[powers[n] as usize] ^=
            b ^ b.rotate_left(1) ^ b.rotate_left(2) ^ b.rotate_left(3) ^ b.rotate_left(4);
        n += 1;
    }
    table
};

/// One half of `state` after the round, before the key is added.
pub fn round(state: [u64; 2], half: usize) -> u64 {
    let shifted = |column: usize, row: usize| {
        let at = (column + row) % 4 * 4 + row % 4;
        SUBSTITUTES[usize::from(state[at / 8].to_le_bytes()[at % 8])]
    };
    u64::from_le_bytes(std::array::from_fn(|at| {
        let [a, b, c, d] = [0, 1, 2, 3].map(|down| shifted(2 * half + at / 4, at % 4 + down));
        double(a ^ b) ^ b ^ c ^ d
    }))
}
