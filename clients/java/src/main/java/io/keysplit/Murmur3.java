package io.keysplit;

/** Austin Appleby's MurmurHash3_x64_128, which kafka-clients does not have. */
final class Murmur3 {
  private static final long SEED = 0x6b657973L;
  private static final long C1 = 0x87c37b91114253d5L;
  private static final long C2 = 0x4cf5ad432745937fL;

  private Murmur3() {}

  /** Returns the high 32 bits of the hash's first word, followed by those of its second. */
  static long highHalves(byte[] key) {
    long h1 = SEED;
    long h2 = SEED;
    int at = 0;
    for (; at + 16 <= key.length; at += 16) {
      h1 = (Long.rotateLeft(h1 ^ mixFirst(word(key, at)), 27) + h2) * 5 + 0x52dce729;
      h2 = (Long.rotateLeft(h2 ^ mixSecond(word(key, at + 8)), 31) + h1) * 5 + 0x38495ab5;
    }
    h1 ^= mixFirst(word(key, at)) ^ key.length;
    h2 ^= mixSecond(word(key, at + 8)) ^ key.length;
    h1 += h2;
    h2 = finish(h2 + h1);
    h1 = finish(h1) + h2;
    h2 += h1;
    return h1 & 0xffffffff00000000L | h2 >>> 32;
  }

  /** Reads 8 bytes, lowest first. Those past the key's end are zero. */
  private static long word(byte[] key, int at) {
    if (at + 8 <= key.length) {
      return quad(key, at) | quad(key, at + 4) << 32;
    }
    long word = 0;
    for (int i = key.length - 1; i >= at; i--) {
      word = word << 8 | key[i] & 0xffL;
    }
    return word;
  }

  private static long quad(byte[] key, int at) {
    return key[at] & 0xffL
        | (key[at + 1] & 0xffL) << 8
        | (key[at + 2] & 0xffL) << 16
        | (key[at + 3] & 0xffL) << 24;
  }

  private static long mixFirst(long word) {
    return Long.rotateLeft(word * C1, 31) * C2;
  }

  private static long mixSecond(long word) {
    return Long.rotateLeft(word * C2, 33) * C1;
  }

  private static long finish(long h) {
    h = (h ^ h >>> 33) * 0xff51afd7ed558ccdL;
    h = (h ^ h >>> 33) * 0xc4ceb9fe1a85ec53L;
    return h ^ h >>> 33;
  }
}
