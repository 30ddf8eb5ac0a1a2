// Builds elements and words figures. Names from the network become text nodes here, and nowhere else.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter(child => child !== null && child !== false));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function rate(bits) {
  const [size, unit] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([size]) => bits >= size) ?? [1, ""];
  return `${Number((bits / size).toPrecision(3))} ${unit}bit/s`;
}

export const percent = share => `${Number(share.toPrecision(2))}%`;
export const delay = ms => (ms < 1 ? "<1 ms" : `${Math.round(ms)} ms`);
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
export const shorten = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);

// One figure of the samples over time. The axis grows from one minute to five.
export function plot(title, className, samples, pick, word, least) {
  const points = samples.filter(sample => pick(sample) !== null);
  if (!points.length) return null;
  const [left, width, height, now] = [68, 300, 70, points.at(-1)[0]];
  const minutes = Math.max(1, Math.ceil((now - points[0][0]) / 60));
  const top = Math.max(least, ...points.map(pick)) * 1.1;
  const place = sample => [width - ((now - sample[0]) / 60 / minutes) * (width - left), height - (pick(sample) / top) * (height - 6)];
  const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
  return html("figure", { class: className }, html("figcaption", {}, title),
    svg("svg", { viewBox: `0 0 ${width} ${height + 14}`, role: "img", "aria-label": title },
      ...[6, height].map(y => svg("line", { x1: left, x2: width, y1: y, y2: y })),
      label(left - 4, 10, "end", word(top)), label(left - 4, height + 3, "end", "0"),
      label(left, height + 12, "start", `${minutes} min ago`), label(width, height + 12, "end", "now"),
      svg("polyline", { points: points.map(place).join(" ") })));
}
