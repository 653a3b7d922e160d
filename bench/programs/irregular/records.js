// records.js COUNT: fills a typed array with records of 16 numbers, and updates them at random.
const count = Number(process.argv[2]);
const records = new Float64Array(16 * count);
for (let i = 0; i < records.length; i++) records[i] = i % 1009;
let random = 1;
let sum = 0;
for (let i = 0; i < count / 8; i++) {
  random = (random * 48271) % 2147483647;
  const at = 16 * (random % count);
  sum += records[at] * records[at + 1];
  records[at + 2] += 1;
}
console.log(sum);
