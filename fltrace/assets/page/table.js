// A click on a heading sorts its table by the data-key of the cells; another click reverses it.
for (const table of document.querySelectorAll("table")) {
  const headings = [...table.querySelectorAll("th")];
  headings.forEach((heading, column) => {
    const isNumber = heading.classList.contains("number");
    const key = (/** @type {HTMLTableRowElement} */ row) => row.cells[column].dataset.key ?? "";
    /** @type {(a: string, b: string) => number} */
    const compare = isNumber
      ? (a, b) => Number(a) - Number(b)
      : new Intl.Collator("en", { numeric: true }).compare;
    heading.addEventListener("click", () => {
      const before = heading.getAttribute("aria-sort");
      const ascending = before ? before === "descending" : !isNumber;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
      const body = table.tBodies[0];
      body.append(...[...body.rows].sort((a, b) => compare(key(a), key(b)) * (ascending ? 1 : -1)));
    });
  });
}
