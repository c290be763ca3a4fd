package io.keysplit;

import java.util.List;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.atomic.AtomicLongArray;
import org.apache.kafka.common.PartitionInfo;

/**
 * The loads of one topic at one partition count. It takes no lock: threads may see counts that are
 * a moment old, which can only pick the other of a key's candidates.
 */
final class Topic {
  /**
   * How many records a partition is remembered to be ahead of or behind the mean. Without a limit,
   * one that was hot all day would be starved for another day.
   */
  static final int MEMORY = 4096;

  /** Forgetting visits every partition, so it is done when one has had this many more records. */
  private static final int FORGET_EVERY = 1024;

  private final Sequence sequence;
  private final int choices;
  private final AtomicLongArray sent;

  Topic(int partitions, int choices) {
    this.sequence = new Sequence(partitions);
    this.choices = Math.min(choices, partitions);
    this.sent = new AtomicLongArray(partitions);
  }

  int partitions() {
    return sent.length();
  }

  /** Picks the least loaded of a key's candidates. A tie goes to the earlier one. */
  int route(byte[] key) {
    int home = sequence.home(key);
    int best = home;
    if (choices > 1) {
      long hash = Murmur3.highHalves(key);
      for (int i = 1; i < choices; i++) {
        best = lighter(best, sequence.candidate(home, hash, i));
      }
    }
    return count(best);
  }

  /** Picks the less loaded of two partitions at random, among those with a leader if any has. */
  int routeAnywhere(List<PartitionInfo> available) {
    ThreadLocalRandom random = ThreadLocalRandom.current();
    if (available.isEmpty()) {
      return count(random.nextInt(partitions()));
    }
    return count(
        lighter(
            available.get(random.nextInt(available.size())).partition(),
            available.get(random.nextInt(available.size())).partition()));
  }

  private int lighter(int first, int second) {
    return sent.get(second) < sent.get(first) ? second : first;
  }

  private int count(int partition) {
    if (sent.incrementAndGet(partition) % FORGET_EVERY == 0) {
      forget();
    }
    return partition;
  }

  private synchronized void forget() {
    long sum = 0;
    for (int p = 0; p < partitions(); p++) {
      sum += sent.get(p);
    }
    long mean = sum / partitions();
    for (int p = 0; p < partitions(); p++) {
      long lead = sent.get(p) - mean;
      if (Math.abs(lead) > MEMORY) {
        sent.addAndGet(p, Long.signum(lead) * MEMORY - lead);
      }
    }
  }
}
