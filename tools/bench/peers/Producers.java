import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.kafka.clients.producer.Callback;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/**
 * Two producers that differ only in their partitioner take turns to send the same keys. The
 * arguments are the brokers, the topic, a file of keys, the size of a value and the number of
 * rounds. Each turn prints its round, its partitioner, and nanoseconds of time and of CPU.
 */
public final class Producers {
  private Producers() {}

  /** Runs the rounds. */
  public static void main(String[] args) throws Exception {
    List<byte[]> keys =
        Files.readAllLines(Path.of(args[2])).stream()
            .map(key -> key.getBytes(StandardCharsets.UTF_8))
            .toList();
    byte[] value = new byte[Integer.parseInt(args[3])];
    AtomicReference<Exception> failure = new AtomicReference<>();
    Callback check = (written, error) -> failure.compareAndSet(null, error);
    try (KafkaProducer<byte[], byte[]> plain = producer(args[0], false);
        KafkaProducer<byte[], byte[]> split = producer(args[0], true)) {
      for (int round = 0; round < Integer.parseInt(args[4]); round++) {
        for (var producer : round % 2 == 0 ? List.of(plain, split) : List.of(split, plain)) {
          long began = System.nanoTime();
          long cpu = cpuNanos();
          for (byte[] key : keys) {
            producer.send(new ProducerRecord<>(args[1], key, value), check);
          }
          producer.flush();
          String name = producer == plain ? "default" : "keysplit";
          System.out.printf(
              "%d %s %d %d%n", round, name, System.nanoTime() - began, cpuNanos() - cpu);
        }
      }
    }
    if (failure.get() != null) {
      throw failure.get();
    }
  }

  private static KafkaProducer<byte[], byte[]> producer(String brokers, boolean split) {
    Map<String, Object> settings = new HashMap<>();
    settings.put("bootstrap.servers", brokers);
    settings.put("batch.size", 200_000);
    settings.put("linger.ms", 20);
    if (split) {
      settings.put("partitioner.class", "io.keysplit.KeysplitPartitioner");
    }
    return new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer());
  }

  private static long cpuNanos() {
    return ProcessHandle.current().info().totalCpuDuration().orElseThrow().toNanos();
  }
}
