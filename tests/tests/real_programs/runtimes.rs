//! Language runtimes, with their own allocators, collectors and compilers.

use crate::assert_native_result;
use farmem_tests::{Run, tempdir};

#[test]
fn python_with_multiprocessing_and_numpy() {
    let source = r#"
import hashlib, multiprocessing, numpy
matrix = numpy.random.default_rng(1).integers(0, 9, (2000, 2000)).astype("f8")
words = {number: str(number) * 20 for number in range(100000)}

def work(part):
    rows = matrix[part * 500:][:500]
    return int((rows[:50] @ matrix).sum()), sum(len(words[key]) for key in range(part, 100000, 4))

with multiprocessing.get_context("fork").Pool(2) as pool:
    matrix[:] += 1
    print(pool.map(work, range(4)))
print(hashlib.sha256(matrix).hexdigest())"#;
    assert_native_result(Run::new("/usr/bin/python3").args(["-c", source]), "24M");
}

#[test]
fn node() {
    let source = "
        const rows = Array.from({length: 200000}, (_, i) => ({i, text: String(i).padEnd(80, 'x')}));
        const bytes = new Uint32Array(6e6).map((_, i) => i * 31);
        let sum = 0;
        for (let round = 0; round < 2; round++) {
            for (const row of rows) sum = (sum + bytes[row.i * 30] + row.text.charCodeAt(1)) % 1000003;
            gc();
        }
        const memory = new WebAssembly.Memory({initial: 64});
        new Uint8Array(memory.buffer).fill(7);
        memory.grow(64);
        console.log(sum, new Uint8Array(memory.buffer)[99], `${child_process.execSync('echo child')}`);";
    assert_native_result(Run::new("node").args(["--expose-gc", "-e", source]), "48M");
}

#[test]
fn java() {
    let source = r#"class Heap {
        public static void main(String[] arguments) throws Exception {
            var rows = new long[8000][];
            for (int i = 0; i < 3 * rows.length; i++) java.util.Arrays.fill(rows[i % rows.length] = new long[1000], i);
            System.gc();
            long sum = new ProcessBuilder("true").start().waitFor();
            for (var row : rows) for (long value : row) sum = sum * 31 + value;
            System.out.println(sum);
        }
    }"#;
    let classes = tempdir().unwrap();
    std::fs::write(classes.path().join("Heap.java"), source).unwrap();
    Run::new("javac").arg("Heap.java").dir(&classes).output().assert_success();
    let java = Run::new("java").args(["-XX:+UseG1GC", "-Xmx160m", "-cp"]).arg(classes.path());
    assert_native_result(java.arg("Heap"), "48M");
}

#[test]
fn perl() {
    let source = r#"my @rows = map { "$_," x 60 } 1 .. 60000;
        sub total { my $sum; $sum += unpack "%32C*", $_ for @rows; print "$sum\n" }
        if (fork) { wait; total } else { $_ .= "x" for @rows; total }"#;
    assert_native_result(Run::new("perl").args(["-e", source]), "8M");
}

#[test]
fn ruby() {
    let source = r#"rows = (1..60000).map { |i| (i.to_s + ",") * 60 }
        fiber = Fiber.new { rows.each_slice(20000) { |part| Fiber.yield part.sum(&:sum) } }
        GC.compact
        Process.wait(fork { p fiber.resume })
        p Array.new(3) { fiber.resume }"#;
    assert_native_result(Run::new("ruby").args(["--disable-gems", "-e", source]), "16M");
}

const LUA: &str = r#"local rows, sum = {}, 0
    for i = 1, 60000 do rows[i] = {i, string.rep(i .. ",", 60)} end
    collectgarbage()
    for _, row in ipairs(rows) do sum = sum + row[1] + row[2]:byte(100) end
    print(sum)"#;

#[test]
fn lua() {
    assert_native_result(Run::new("lua5.4").args(["-e", LUA]), "24M");
}

#[test]
fn luajit() {
    assert_native_result(Run::new("luajit").args(["-e", LUA]), "24M");
}

#[test]
fn php() {
    let source = r#"for ($i = 0; $i < 60000; $i++) $rows[] = str_repeat("$i,", 60);
        echo md5(implode($rows)), "\n";"#;
    assert_native_result(Run::new("php").args(["-n", "-r", source]), "16M");
}
