import java.util.HashMap;
import java.util.Random;

/** Fills a hash map with this many arrays, and looks some up at random. */
public class Records {
  public static void main(String[] arguments) {
    int count = Integer.parseInt(arguments[0]);
    HashMap<Integer, long[]> records = new HashMap<>(2 * count);
    for (int key = 0; key < count; key++) {
      long[] record = new long[24];
      record[1] = key * 31L;
      records.put(key, record);
    }
    Random random = new Random(1);
    long sum = 0;
    for (int i = 0; i < count / 6; i++) {
      sum += records.get(random.nextInt(count))[1];
    }
    System.out.println(sum);
  }
}
