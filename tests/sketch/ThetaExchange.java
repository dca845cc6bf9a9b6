import java.lang.foreign.MemorySegment;
import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.datasketches.theta.CompactThetaSketch;
import org.apache.datasketches.theta.ThetaSetOperation;
import org.apache.datasketches.theta.UpdatableThetaSketch;

/** For each count: writes Java's sketch of 0..count in three forms, and reads ours. */
public class ThetaExchange {
  public static void main(String[] args) throws Exception {
    Path directory = Path.of(args[0]);
    for (int i = 1; i < args.length; i++) {
      long count = Long.parseLong(args[i]);
      UpdatableThetaSketch theirs = UpdatableThetaSketch.builder().build();
      for (long value = 0; value < count; value++) {
        theirs.update(value);
      }
      Files.write(directory.resolve(count + ".ordered"), theirs.compact().toByteArray());
      Files.write(directory.resolve(count + ".unordered"), theirs.compact(false, null).toByteArray());
      Files.write(directory.resolve(count + ".compressed"), theirs.compact().toByteArrayCompressed());

      byte[] bytes = Files.readAllBytes(directory.resolve(count + ".ours"));
      CompactThetaSketch ours = CompactThetaSketch.heapify(MemorySegment.ofArray(bytes));
      double united = ThetaSetOperation.builder().buildUnion().union(ours, theirs).getEstimate();
      System.out.println(ours.getEstimate() + " " + united + " " + theirs.getEstimate());
    }
  }
}
