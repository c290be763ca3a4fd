package io.keysplit;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.List;
import java.util.Map;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/**
 * A real producer for the integration tests. Given brokers and a topic, it reads keys from its
 * input, a line of them at a time, and sends each line's records on several threads.
 */
final class Produce {
  private Produce() {}

  public static void main(String[] args) throws Exception {
    Map<String, Object> settings =
        Map.of(
            "bootstrap.servers", args[0],
            "partitioner.class", "io.keysplit.KeysplitPartitioner",
            "metadata.max.age.ms", "200");
    AtomicReference<Exception> failure = new AtomicReference<>();
    try (KafkaProducer<String, String> producer =
            new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer());
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in, UTF_8))) {
      for (String line = input.readLine(); line != null; line = input.readLine()) {
        List.of(line.split(" "))
            .parallelStream()
            .forEach(
                key ->
                    producer.send(
                        new ProducerRecord<>(args[1], key, "v"),
                        (written, error) -> failure.compareAndSet(null, error)));
      }
    }
    if (failure.get() != null) {
      throw failure.get();
    }
  }
}
