// What the reader has selected, and what the other scripts of the page share.
/* exported data, selection, select, onSelection, selectedCells, isMatch, weigh, amount, count,
   duration, percent, element, byId */

/**
 * @typedef {[slice: number, thread: number, stack: number, kind: number, faults: number,
 *   trapped: number, stalledNs: number]} Cell
 * @typedef {object} Data
 * @property {number} slices
 * @property {number} sliceNs
 * @property {{name: string, colour: string}[]} kinds
 * @property {[pid: number, tid: number][]} threads
 * @property {string[]} names
 * @property {{frames: number[], inside: number, row: number | null}[]} stacks Outermost frame first.
 * @property {Cell[]} cells
 * @property {[slice: number, misses: number][]} hinted
 */

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {Data} */
const data = JSON.parse(byId("data").textContent ?? "");

const selection = {
  /** The first slice of time, and the one after the last. */
  from: 0,
  to: data.slices,
  /** An index into `data.threads`, or -1 for all. */
  thread: -1,
  search: "",
  inverted: false,
  /** @type {string} What widths and shares stand for: "faults", "trapped" or "stalled". */
  measure: /** @type {HTMLSelectElement} */ (byId("measure")).value,
};

/** @type {(() => void)[]} */
const views = [];

/** Draws a view now, and again after each change. */
function onSelection(/** @type {() => void} */ draw) {
  views.push(draw);
  draw();
}

function select(/** @type {Partial<typeof selection>} */ change) {
  Object.assign(selection, change);
  views.forEach((draw) => draw());
}

function selectedCells(from = selection.from, to = selection.to) {
  const wanted = selection.thread;
  return data.cells.filter(
    ([slice, thread]) => slice >= from && slice < to && (wanted < 0 || thread === wanted),
  );
}

const isMatch = (/** @type {string} */ text) =>
  selection.search !== "" && text.toLowerCase().includes(selection.search.toLowerCase());

const weigh = (/** @type {Cell} */ [, , , , faults, trapped, stalled]) =>
  ({ faults, trapped, stalled })[selection.measure] ?? 0;

const count = (/** @type {number} */ number) => Math.round(number).toLocaleString("en");
const percent = (/** @type {number} */ share) => `${(100 * share || 0).toFixed(1)}%`;
const duration = (/** @type {number} */ ns) =>
  ns < 1e9 ? `${(ns / 1e6).toFixed(1)} ms` : `${(ns / 1e9).toFixed(2)} s`;

/** A weight with its unit. */
const amount = (/** @type {number} */ weight) =>
  selection.measure === "stalled"
    ? `${duration(weight)} stalled`
    : `${count(weight)} ${selection.measure === "faults" ? "faults" : "traps"}`;

/** A `div`, whose text is never read as markup. */
function element(/** @type {string} */ className, style = "", text = "") {
  const made = document.createElement("div");
  Object.assign(made, { className, textContent: text }).style.cssText = style;
  return made;
}
