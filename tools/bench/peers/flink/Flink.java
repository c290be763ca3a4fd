import java.io.FileReader;
import java.io.IOException;
import java.io.Reader;
import java.nio.charset.StandardCharsets;
import java.util.Properties;
import java.util.concurrent.ExecutionException;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.TableEnvironment;

/** The benchmark's Flink peer, a whole cluster in one JVM. Arguments: BROKERS INPUT OUTPUT PROPERTIES. */
public final class Flink {
    public static void main(String[] args) throws IOException, InterruptedException, ExecutionException {
        Properties properties = new Properties();
        try (Reader file = new FileReader(args[3], StandardCharsets.UTF_8)) {
            properties.load(file);
        }
        Configuration settings = new Configuration();
        properties.stringPropertyNames().forEach(name -> settings.setString(name, properties.getProperty(name)));
        TableEnvironment tables = TableEnvironment.create(settings);

        // The clients' settings are those of Kafka Streams. Raw formats parse nothing.
        tables.executeSql("""
            CREATE TABLE records (k BYTES, v BYTES) WITH (
              'connector' = 'kafka', 'topic' = '%2$s', 'scan.startup.mode' = 'earliest-offset',
              'key.format' = 'raw', 'key.fields' = 'k', 'value.format' = 'raw', 'value.fields-include' = 'EXCEPT_KEY',
              'properties.bootstrap.servers' = '%1$s', 'properties.group.id' = '%3$s',
              'properties.isolation.level' = 'read_committed',
              'properties.max.poll.records' = '10000', 'properties.receive.buffer.bytes' = '-1')
            """.formatted(args[0], args[1], args[2]));
        tables.executeSql("""
            CREATE TABLE counts (k BYTES, n BIGINT, PRIMARY KEY (k) NOT ENFORCED) WITH (
              'connector' = 'upsert-kafka', 'topic' = '%2$s',
              'key.format' = 'raw', 'value.format' = 'raw', 'value.fields-include' = 'EXCEPT_KEY',
              'sink.delivery-guarantee' = 'exactly-once', 'sink.transactional-id-prefix' = '%2$s',
              'properties.bootstrap.servers' = '%1$s', 'properties.transaction.timeout.ms' = '600000',
              'properties.compression.type' = 'snappy', 'properties.batch.size' = '262144',
              'properties.linger.ms' = '100', 'properties.send.buffer.bytes' = '-1')
            """.formatted(args[0], args[2]));

        String count = "INSERT INTO counts SELECT k, COUNT(*) FROM records GROUP BY k";
        String plan = tables.explainSql(count);
        if (!plan.contains("LocalGroupAggregate")) {
            throw new IllegalStateException("the plan has no local aggregation:\n" + plan);
        }
        tables.executeSql(count).await();
    }
}
