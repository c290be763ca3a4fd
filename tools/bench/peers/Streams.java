import java.io.FileReader;
import java.io.IOException;
import java.io.Reader;
import java.nio.charset.StandardCharsets;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.state.Stores;

/** The benchmark's Kafka Streams peer. Arguments: copy|count INPUT OUTPUT PROPERTIES. */
public final class Streams {
    public static void main(String[] args) throws IOException {
        StreamsBuilder builder = new StreamsBuilder();
        KStream<Bytes, byte[]> input = builder.stream(args[1], Consumed.with(Serdes.Bytes(), Serdes.ByteArray()));
        if (args[0].equals("copy")) {
            input.to(args[2], Produced.with(Serdes.Bytes(), Serdes.ByteArray()));
        } else {
            // The input is already keyed, so nothing is repartitioned. The store is
            // in memory, like keysplit's, which spares it RocksDB's work.
            input.groupByKey()
                .count(Materialized.as(Stores.inMemoryKeyValueStore("counts")))
                .toStream()
                .to(args[2], Produced.with(Serdes.Bytes(), Serdes.Long()));
        }

        Properties properties = new Properties();
        try (Reader file = new FileReader(args[3], StandardCharsets.UTF_8)) {
            properties.load(file);
        }
        KafkaStreams streams = new KafkaStreams(builder.build(), properties);
        streams.setStateListener((now, before) -> {
            if (now == KafkaStreams.State.ERROR) {
                Runtime.getRuntime().halt(1);
            }
        });
        streams.start();
    }
}
