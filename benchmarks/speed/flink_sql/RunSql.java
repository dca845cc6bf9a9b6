import org.apache.flink.configuration.Configuration;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.table.api.bridge.java.StreamTableEnvironment;

/** Submits SQL to a running cluster: RunSql REST_PORT JAR,JAR... STATEMENT... */
public final class RunSql {
  public static void main(String[] args) throws Exception {
    // The same parallelism and checkpoints as the Beam job has.
    Configuration settings = new Configuration();
    settings.setString("parallelism.default", "2");
    settings.setString("execution.checkpointing.interval", "10 s");
    settings.setString("execution.checkpointing.min-pause", "2 s");
    settings.setString("table.local-time-zone", "UTC");
    StreamTableEnvironment tables =
        StreamTableEnvironment.create(
            StreamExecutionEnvironment.createRemoteEnvironment(
                "127.0.0.1", Integer.parseInt(args[0]), settings, args[1].split(",")));
    for (int i = 2; i < args.length - 1; i++) {
      tables.executeSql(args[i]);
    }
    tables.executeSql(args[args.length - 1]).await();
  }
}
