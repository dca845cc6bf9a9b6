import java.io.File;
import java.net.MalformedURLException;
import java.net.URL;
import java.net.URLClassLoader;

/**
 * A system class loader for the directory that the property "jars" names, which does not list them.
 *
 * <p>Beam's job server uploads its whole class path with each job, and this cluster has it already.
 */
public final class QuietClassPath extends URLClassLoader {
  public QuietClassPath(ClassLoader parent) throws MalformedURLException {
    super(new URL[0], parent);
    for (File jar : new File(System.getProperty("jars")).listFiles()) {
      addURL(jar.toURI().toURL());
    }
  }

  @Override
  public URL[] getURLs() {
    return new URL[0];
  }
}
