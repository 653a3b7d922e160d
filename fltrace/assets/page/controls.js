// The search box, the choice of thread and of measure, and the line that sums up the selection.
/* global data, selection, select, onSelection, selectedCells, isMatch, weigh, amount, percent,
   duration, byId */
{
  const [search, inverted] = ["search", "inverted"].map((id) => /** @type {HTMLInputElement} */ (byId(id)));
  const [thread, measure] = ["thread", "measure"].map((id) => /** @type {HTMLSelectElement} */ (byId(id)));

  const faults = data.threads.map(() => 0);
  data.cells.forEach((cell) => (faults[cell[1]] += cell[4]));
  const all = faults.reduce((sum, each) => sum + each, 0);
  const hasProcesses = data.threads.some(([pid]) => pid !== data.threads[0][0]);
  for (const index of [...faults.keys()].sort((a, b) => faults[b] - faults[a])) {
    const [pid, tid] = data.threads[index];
    const name = `Thread ${tid}${hasProcesses ? ` of process ${pid}` : ""}`;
    thread.add(new Option(`${name}: ${percent(faults[index] / all)} of faults`, `${index}`));
  }

  search.addEventListener("input", () => select({ search: search.value.trim() }));
  inverted.addEventListener("change", () => select({ inverted: inverted.checked }));
  thread.addEventListener("change", () => select({ thread: Number(thread.value) }));
  measure.addEventListener("change", () => select({ measure: measure.value }));
  byId("reset").addEventListener("click", () => {
    [search.value, thread.value] = ["", "-1"];
    select({ from: 0, to: data.slices, thread: -1, search: "" });
  });

  onSelection(() => {
    const names = data.names.map(isMatch);
    const stacks = data.stacks.map(({ frames }) => frames.some((name) => names[name]));
    let [total, matched] = [0, 0];
    for (const cell of selectedCells()) {
      total += weigh(cell);
      matched += stacks[cell[2]] ? weigh(cell) : 0;
    }
    const [from, to] = [selection.from, selection.to].map((slice) => duration(slice * data.sliceNs));
    const found = selection.search ? `; ${percent(matched / total)} in stacks that match` : "";
    byId("status").textContent = `${amount(total)} from ${from} to ${to}${found}`;
  });
}
