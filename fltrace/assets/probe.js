// Acts on the page as a user would, for the tests in Chromium. It is no part of the page.
/* exported probe, markup, explore */
/* global Event, PointerEvent, performance */

/** @typedef {(name: string, holds: unknown) => void} Check */

const all = (/** @type {string} */ selector) => /** @type {HTMLElement[]} */ ([...document.querySelectorAll(selector)]);
const one = (/** @type {string} */ selector) => all(selector)[0];
const frame = (/** @type {string} */ name) => all(".frame").filter((it) => it.textContent?.startsWith(name))[0];
const widthOf = (/** @type {string} */ name) => frame(name).offsetWidth / one("#flame").offsetWidth;
const shownRows = () => all("#sites tbody tr:not([hidden])");
const faultsShown = () => shownRows().map((row) => Number(/** @type {HTMLElement} */ (row.children[2]).dataset.key));
const selected = () => parseFloat((one("#status").textContent ?? "").replaceAll(",", ""));

function enter(/** @type {string} */ selector, /** @type {string} */ value) {
  Object.assign(one(selector), { value });
  ["input", "change"].forEach((type) => one(selector).dispatchEvent(new Event(type)));
}

/** Drags across the timeline, between two fractions of its width. */
function drag(/** @type {number} */ from, /** @type {number} */ to) {
  const { left, width } = one("#timeline").getBoundingClientRect();
  for (const [type, at] of Object.entries({ pointerdown: from, pointermove: to, pointerup: to })) {
    one("#timeline").dispatchEvent(new PointerEvent(type, { clientX: left + at * width, bubbles: true }));
  }
}

function probe(/** @type {(check: Check) => void} */ steps) {
  const failed = [];
  try {
    steps((name, holds) => holds || failed.push(name));
  } catch (error) {
    failed.push(`${error}`);
  }
  document.title = failed.join(", ") || "passed";
}

/** On `fltrace_planted.c`, with markup in its name and comments. */
function markup(/** @type {Check} */ check) {
  enter("#measure", "faults");
  const before = faultsShown();
  all("#sites th")[2].click();
  all("#sites th")[2].click();
  check("sorted", before.length > 4 && `${faultsShown()}` === `${before.reverse()}`);
  const narrow = widthOf("play_round");
  frame("play_round").click();
  check("zoomed", narrow > 0.01 && narrow < 0.6 && widthOf("play_round") > 0.99);
  check("injected", all("img, i").length === 0 && frame("<i>&'.c:"));
  check("excerpt", all("mark").some((line) => line.textContent?.includes("]]><img")));
  check("bars", all("#timeline .bar").length > 10 && all("#budgets .bar").length > 3);
  check("requests", performance.getEntriesByType("resource").length === 0);
}

/** On `fltrace_script.py`, which has threads, many sites and one very deep stack. */
function explore(/** @type {Check} */ check) {
  const top = (/** @type {string} */ selector) => one(selector).getBoundingClientRect().top;
  check("order", top("#budgets") < 400 && top("#budgets") < top("#flame") && top("#flame") < top("#sites"));
  check("stalls", one("#status").textContent?.includes("stalled"));
  enter("#measure", "faults");
  check("folded stacks", one("#flame").offsetHeight < 700 && all(".folded").length > 0);
  check("folded sites", shownRows().length === 10);
  one("#more").click();
  const whole = selected();
  check("unfolded", shownRows().length > 10 && faultsShown().reduce((sum, it) => sum + it) === whole);
  check("total", one("h1 + p").textContent?.includes(whole.toLocaleString("en")));

  enter("#search", "键");
  check("search", frame("键").matches(".match") && !frame("main").matches(".match"));
  check("found", shownRows().length < 4 && shownRows()[0].textContent?.includes("site: callback"));
  enter("#search", "no such function");
  check("not found", shownRows().length === 0 && !one("#none").hidden);
  one("#reset").click();

  check("upright", frame("键").offsetTop > frame("main").offsetTop);
  one("#inverted").click();
  check("inverted", frame("fltrace_script.py:").offsetTop === 20 && frame("键").offsetTop === 40);
  one("#inverted").click();

  drag(0, 0.499);
  const early = selected();
  drag(0.999, 0.501);
  check("time", early > 0 && selected() > 0 && early + selected() === whole && all(".outside").length === 80);
  drag(0.3, 0.3);
  check("all the time", selected() === whole);

  const threads = all("#thread option").slice(1).map((option) => {
    enter("#thread", option.getAttribute("value") ?? "");
    return { faults: selected(), isWorker: Boolean(frame("Thread.run") ?? frame("run")) };
  });
  check("threads", threads.reduce((sum, it) => sum + it.faults, 0) === whole);
  check("workers", threads.length === 4 && threads.filter((it) => it.isWorker).length === 2);
}
