// The selected thread's faults over time. A drag selects a stretch, and a click all of it again.
/* global data, selection, select, onSelection, selectedCells, weigh, amount, duration, element, byId */
{
  const timeline = byId("timeline");
  const series = [...data.kinds, { name: "hinted", colour: "#b8bec6" }];
  for (const { name, colour } of series) {
    byId("legend").append(element("key", `border-color:${colour}`, name));
  }
  for (const quarter of [0, 1, 2, 3, 4]) {
    byId("axis").append(element("", "", duration((quarter * data.slices * data.sliceNs) / 4)));
  }

  const shade = (/** @type {number} */ from, /** @type {number} */ to) =>
    [...timeline.children].forEach((it, slice) => it.classList.toggle("outside", slice < from || slice >= to));

  onSelection(() => {
    const slices = Array.from({ length: data.slices }, () => series.map(() => 0));
    selectedCells(0, data.slices).forEach((cell) => (slices[cell[0]][cell[3]] += weigh(cell)));
    // A hinted miss does not say whose it was, and neither traps nor stalls.
    if (selection.thread < 0 && selection.measure === "faults") {
      data.hinted.forEach(([slice, misses]) => (slices[slice][data.kinds.length] = misses));
    }
    const totals = slices.map((parts) => parts.reduce((sum, part) => sum + part));
    const peak = Math.max(1, ...totals);
    const columns = slices.map((parts, slice) => {
      const column = element("slice");
      column.title = `${duration(slice * data.sliceNs)}: ${amount(totals[slice])}`;
      parts.forEach((part, kind) => {
        if (part > 0) column.append(element("bar", `height:${(100 * part) / peak}%;background:${series[kind].colour}`));
      });
      return column;
    });
    timeline.replaceChildren(...columns);
    byId("peak").textContent = `peak: ${amount(peak)} in ${duration(data.sliceNs)}`;
    shade(selection.from, selection.to);
  });

  timeline.addEventListener("pointerdown", (down) => {
    const { left, width } = timeline.getBoundingClientRect();
    const slice = (/** @type {PointerEvent} */ { clientX }) =>
      Math.max(0, Math.min(data.slices - 1, Math.floor((data.slices * (clientX - left)) / width)));
    const stretch = (/** @type {PointerEvent} */ now) =>
      Math.abs(now.clientX - down.clientX) < 3
        ? { from: 0, to: data.slices }
        : { from: Math.min(slice(down), slice(now)), to: Math.max(slice(down), slice(now)) + 1 };
    const move = (/** @type {PointerEvent} */ now) => shade(stretch(now).from, stretch(now).to);
    const release = (/** @type {PointerEvent} */ up) => {
      document.removeEventListener("pointermove", move);
      select(stretch(up));
    };
    down.preventDefault();
    document.addEventListener("pointermove", move);
    document.addEventListener("pointerup", release, { once: true });
  });
}
