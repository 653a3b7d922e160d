// A click on a frame of the flame graph widens it to the whole width. The bottom frame resets.
{
  const frames = [...document.querySelectorAll("#flame .frame")].map((element) => {
    const number = (/** @type {string} */ name) => parseFloat(element.getAttribute(name) ?? "");
    return { element, x: number("x"), width: number("width") };
  });
  for (const chosen of frames) {
    chosen.element.addEventListener("click", () => {
      for (const { element, x, width } of frames) {
        const left = Math.max(0, (x - chosen.x) / chosen.width);
        const right = Math.min(1, (x + width - chosen.x) / chosen.width);
        element.setAttribute("x", `${100 * left}%`);
        element.setAttribute("width", `${100 * Math.max(0, right - left)}%`);
      }
    });
  }
}
