// The flame graph of the selection, root at the top. Inverted, it starts from the sites instead.
/* global data, selection, onSelection, selectedCells, isMatch, weigh, amount, percent, element, byId */
{
  const ROW_PIXELS = 20;
  /** Frames under this share of the width are drawn as one with their narrow siblings. */
  const NARROW = 0.005;
  /** The graph is as deep as its frames of this share, and one row more. */
  const NOTABLE = 0.03;
  /** Below so many rows, only frames of a quarter of the width make it deeper. */
  const MANY_ROWS = 20;

  /** @typedef {{name: string, total: number, kinds: number[], matched: number, children: Map<string, Node>}} Node */
  const newNode = (/** @type {string} */ name) =>
    /** @type {Node} */ ({ name, total: 0, kinds: data.kinds.map(() => 0), matched: 0, children: new Map() });

  function tree() {
    const weights = data.stacks.map(() => data.kinds.map(() => 0));
    selectedCells().forEach((cell) => (weights[cell[2]][cell[3]] += weigh(cell)));
    const root = newNode("all");
    const matches = data.names.map(isMatch);
    data.stacks.forEach(({ frames, inside }, stack) => {
      const total = weights[stack].reduce((sum, weight) => sum + weight);
      if (total === 0) return;
      const calls = selection.inverted ? frames.slice(0, frames.length - inside).reverse() : frames;
      // A function that calls itself is drawn once.
      const path = calls.filter((name, depth) => name !== calls[depth - 1]);
      const lastMatch = path.map((name) => matches[name]).lastIndexOf(true);
      const add = (/** @type {Node} */ node, /** @type {number} */ depth) => {
        node.total += total;
        node.matched += depth <= lastMatch ? total : 0;
        weights[stack].forEach((weight, kind) => (node.kinds[kind] += weight));
        return node;
      };
      path.reduce((parent, index, depth) => {
        const name = data.names[index];
        const child = parent.children.get(name) ?? newNode(name);
        parent.children.set(name, child);
        return add(child, depth);
      }, add(root, Infinity));
    });
    return root;
  }

  /** @type {(node: Node, least: number) => number} */
  const depthOf = (node, least) =>
    [...node.children.values()].reduce((most, it) => (it.total < least ? most : Math.max(most, 1 + depthOf(it, least))), 0);

  /** The names from the root to the frame that fills the width, and how many of its widest children are hidden. */
  let zoom = { path: /** @type {string[]} */ ([]), skipped: 0 };
  let root = newNode("all");
  let wasInverted = false;

  function draw() {
    /** @type {HTMLElement[]} */
    const boxes = [];
    /** @type {(node: Node, to: typeof zoom, row: number, x: number, width: number) => HTMLElement} */
    const box = (node, to, row, x, width) => {
      let at = 0;
      const stops = node.kinds.map(
        (weight, kind) => `${data.kinds[kind].colour} ${at}% ${(at += (100 * weight) / node.total || 0)}%`,
      );
      const place = `top:${row * ROW_PIXELS}px;left:${100 * x}%;width:${100 * width}%`;
      const made = element("frame", `${place};background:linear-gradient(90deg,${stops})`, node.name);
      const parts = node.kinds.map((weight, kind) => (weight ? `\n${data.kinds[kind].name}: ${amount(weight)}` : ""));
      made.title = `${node.name}\n${amount(node.total)}, ${percent(node.total / root.total)}${parts.join("")}`;
      made.classList.toggle("match", isMatch(node.name));
      made.addEventListener("click", () => {
        zoom = to;
        draw();
      });
      boxes.push(made);
      return made;
    };
    /** @type {(made: HTMLElement, nodes: Node[]) => void} */
    const markFolded = (made, nodes) => {
      made.classList.add("folded");
      made.classList.toggle("match", nodes.some((node) => node.matched > 0));
    };

    // The frames above the zoomed one. A selection may have taken some of them away.
    let [top, path] = [root, /** @type {string[]} */ ([])];
    box(root, { path, skipped: 0 }, 0, 0, 1);
    for (const name of zoom.path) {
      const child = top.children.get(name);
      if (!child) break;
      [top, path] = [child, [...path, name]];
      box(top, { path, skipped: 0 }, path.length, 0, 1);
    }
    const sorted = (/** @type {Node} */ node) => [...node.children.values()].sort((a, b) => b.total - a.total);
    const sum = (/** @type {Node[]} */ nodes) => nodes.reduce((total, node) => total + node.total, 0);
    const skipped = path.length === zoom.path.length && zoom.skipped < top.children.size ? zoom.skipped : 0;
    const whole = skipped ? sum(sorted(top).slice(skipped)) : top.total;
    const shown = { ...top, children: new Map(sorted(top).slice(skipped).map((it) => [it.name, it])) };
    const deepest = Math.max(MANY_ROWS, depthOf(shown, whole / 4));
    const lastRow = path.length + Math.min(depthOf(shown, NOTABLE * whole), deepest) + 1;

    let rows = path.length + 1;
    /** @type {(parent: Node, path: string[], skipped: number, x: number) => void} */
    const drawChildren = (parent, path, skipped, x) => {
      const children = sorted(parent).slice(skipped);
      const row = path.length + 1;
      for (const [index, child] of children.entries()) {
        rows = Math.max(rows, row + 1);
        // Under the zoomed frame one is always drawn, so that each click gets further.
        if (child.total < NARROW * whole && (parent !== top || index > 0)) {
          const rest = children.slice(index);
          const kinds = data.kinds.map((_, kind) => rest.reduce((total, it) => total + it.kinds[kind], 0));
          const folded = { ...newNode(`${rest.length} more`), total: sum(rest), kinds };
          return markFolded(box(folded, { path, skipped: skipped + index }, row, x, folded.total / whole), rest);
        }
        const own = [...path, child.name];
        const made = box(child, { path: own, skipped: 0 }, row, x, child.total / whole);
        if (row < lastRow) drawChildren(child, own, 0, x);
        else if (child.children.size > 0) markFolded(made, [child]);
        x += child.total / whole;
      }
    };
    drawChildren(top, path, skipped, 0);
    byId("flame").replaceChildren(...boxes);
    byId("flame").style.height = `${rows * ROW_PIXELS}px`;
    byId("flame").classList.toggle("searched", selection.search !== "");
  }

  onSelection(() => {
    if (wasInverted !== selection.inverted) zoom = { path: [], skipped: 0 };
    [root, wasInverted] = [tree(), selection.inverted];
    draw();
  });
}
