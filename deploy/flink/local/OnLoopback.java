import java.lang.reflect.Field;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.Arrays;

/**
 * Runs another class's main method, with "any local address" meaning loopback.
 *
 * <p>Beam's gRPC servers listen on every interface whatever host they are given, and its job server
 * runs any job that it is sent.
 */
public final class OnLoopback {
  public static void main(String[] args) throws Exception {
    Field stackField = InetAddress.class.getDeclaredField("impl");
    stackField.setAccessible(true);
    Object stack = stackField.get(null);
    Field wildcard = stack.getClass().getDeclaredField("anyLocalAddress");
    wildcard.setAccessible(true);
    wildcard.set(stack, InetAddress.getLoopbackAddress());
    if (!new InetSocketAddress(0).getAddress().isLoopbackAddress()) {
      throw new IllegalStateException("Cannot keep this JVM's servers on loopback. Use Java 25.");
    }

    Object rest = Arrays.copyOfRange(args, 1, args.length);
    Class<?> program = ClassLoader.getSystemClassLoader().loadClass(args[0]);
    program.getMethod("main", String[].class).invoke(null, rest);
  }
}
