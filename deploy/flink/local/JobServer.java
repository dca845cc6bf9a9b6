import java.util.Arrays;
import java.util.stream.Stream;

/** The main class of the jar for --flink_job_server_jar: Beam's job server, bound to loopback. */
public final class JobServer {
  public static void main(String[] args) throws Exception {
    System.setProperty("java.net.preferIPv4Stack", "true");
    var driverClass = Stream.of("org.apache.beam.runners.flink.FlinkJobServerDriver");
    OnLoopback.main(Stream.concat(driverClass, Arrays.stream(args)).toArray(String[]::new));
  }
}
