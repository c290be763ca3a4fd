package io.keysplit;

import java.util.stream.IntStream;
import org.apache.kafka.common.utils.Utils;

/**
 * The order in which a key takes partitions. It is the router's, which internal/route/sequence.go
 * defines, and must never change.
 */
final class Sequence {
  private final int partitions;
  private final int[] strides;

  Sequence(int partitions) {
    this.partitions = partitions;
    this.strides = IntStream.range(1, partitions).filter(s -> coprime(s, partitions - 1)).toArray();
  }

  /** Returns the partition that Kafka's own partitioner would choose. */
  int home(byte[] key) {
    return Utils.toPositive(Utils.murmur2(key)) % partitions;
  }

  /** Returns a candidate after the home, counted from 1, given {@link Murmur3#highHalves}. */
  int candidate(int home, long hash, int index) {
    int others = partitions - 1;
    long at = scale(hash >>> 32, others);
    if (index > 1) {
      at = (at + (index - 1L) * strides[scale(hash & 0xffffffffL, strides.length)]) % others;
    }
    int partition = home + 1 + (int) at;
    return partition < partitions ? partition : partition - partitions;
  }

  /** Maps 32 bits onto the numbers below a limit. */
  private static int scale(long bits, int limit) {
    return (int) (bits * limit >>> 32);
  }

  private static boolean coprime(int a, int b) {
    return b == 0 ? a == 1 : coprime(b, a % b);
  }
}
