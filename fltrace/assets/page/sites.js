// Counts the sites over the selection, ranks them, and folds all but the first few.
/* global data, selection, onSelection, selectedCells, isMatch, weigh, count, duration, percent, byId */
{
  const UNFOLDED_ROWS = 10;
  const table = /** @type {HTMLTableElement} */ (byId("sites"));
  const rows = [...table.tBodies[0].rows];
  const texts = rows.map((row) => {
    const parts = [...row.querySelectorAll("summary, mark")].map((part) => part.textContent);
    return parts.join("\n");
  });
  let isUnfolded = false;

  function draw() {
    const names = data.names.map(isMatch);
    const stacks = data.stacks.map(({ frames }) => frames.some((name) => names[name]));
    const sites = rows.map((row, index) => {
      const found = selection.search === "" || isMatch(texts[index]);
      return { row, found, weight: 0, faults: 0, trapped: 0, stalled: 0 };
    });
    let total = 0;
    for (const cell of selectedCells()) {
      const [, , stack, , faults, trapped, stalled] = cell;
      total += weigh(cell);
      const site = sites[data.stacks[stack].row ?? -1];
      if (!site) continue;
      site.found ||= stacks[stack];
      site.weight += weigh(cell);
      site.faults += faults;
      site.trapped += trapped;
      site.stalled += stalled;
    }
    const ranked = sites.filter((site) => site.found && site.faults > 0).sort((a, b) => b.weight - a.weight);
    rows.forEach((row) => (row.hidden = true));
    let soFar = 0;
    ranked.forEach(({ row, weight, faults, trapped, stalled }, rank) => {
      soFar += weight;
      const values = [weight / total, soFar / total, faults, trapped, stalled];
      [percent, percent, count, count, duration].forEach((format, column) => {
        row.cells[column].textContent = format(values[column]);
        row.cells[column].dataset.key = `${values[column]}`;
      });
      row.hidden = rank >= UNFOLDED_ROWS && !isUnfolded;
    });
    table.tBodies[0].append(...ranked.map((site) => site.row));
    table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");

    const tail = ranked.slice(UNFOLDED_ROWS);
    const share = percent(tail.reduce((sum, site) => sum + site.weight, 0) / total);
    byId("more").hidden = tail.length === 0;
    byId("more").textContent = `${isUnfolded ? "Hide" : "Show"} the other ${count(tail.length)}, with ${share} together`;
    byId("none").hidden = ranked.length > 0;
  }

  byId("more").addEventListener("click", () => {
    isUnfolded = !isUnfolded;
    draw();
  });
  onSelection(draw);
}
