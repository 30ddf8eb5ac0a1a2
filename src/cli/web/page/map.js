// Lays the routers out with d3-force, and draws them with one stream's tree or with all traffic.

import { delay, percent, rate, shorten, svg } from "./parts.js";

const map = document.getElementById("map");
// Past this many routers, only the links that lose have their figures written out.
const CROWDED = 25;
const pair = (a, b) => [a, b].sort().join(" ");

let places = new Map(), shape = "", view = { zoom: 1, x: 0, y: 0 }, redraw = () => {};

// Each router's distance in links from one of them.
function distances(start, neighbors) {
  const found = new Map([[start, 0]]);
  for (const [id, distance] of found) {
    for (const next of neighbors.get(id)) if (!found.has(next)) found.set(next, distance + 1);
  }
  return found;
}

// A spring between any two routers, as long as the way between them, untangles what springs on the links
// alone leave folded. The layout is kept for as long as the routers and links stay the same.
function layOut(nodes, links) {
  const current = [nodes.map(node => node.id).sort(), links.map(link => pair(...link.ends)).sort()].join();
  if (current === shape) return;
  shape = current;
  const neighbors = new Map(nodes.map(node => [node.id, []]));
  for (const { ends: [a, b] } of links) neighbors.get(a).push(b), neighbors.get(b).push(a);
  const far = from => [...from.keys()].at(-1);
  const first = distances(far(distances(nodes[0].id, neighbors)), neighbors), last = distances(far(first), neighbors);
  const aside = distances([...first.keys()].reduce((a, b) =>
    Math.min(first.get(b), last.get(b)) - neighbors.get(b).length / 100 > Math.min(first.get(a), last.get(a)) - neighbors.get(a).length / 100 ? b : a), neighbors);
  const points = nodes.map(({ id }, index) => ({
    id, ...(places.get(id) ?? { x: 60 * (first.get(id) ?? 0) + index % 7, y: 60 * (aside.get(id) ?? 0) + index % 5 }),
  }));
  const step = Math.ceil(nodes.length / 150);
  const springs = points.flatMap((point, index) => [...distances(point.id, neighbors)]
    .filter(([, hops]) => hops === 1 || (hops > 1 && index % step === 0))
    .map(([target, hops]) => ({ source: point.id, target, hops })));
  const pull = d3.forceLink(springs).id(point => point.id).distance(spring => 60 * spring.hops)
    .strength(spring => 0.5 / spring.hops ** 1.5 / Math.sqrt(Math.min(neighbors.get(spring.source.id).length, neighbors.get(spring.target.id).length)));
  d3.forceSimulation(points).force("pull", pull).force("apart", d3.forceCollide(22)).stop().tick(200);
  places = new Map(points.map(({ id, x, y }) => [id, { x, y }]));
}

// Stretches the layout over the map, as the user has moved and zoomed it.
function projection() {
  const { width, height } = map.getBoundingClientRect();
  const axis = (name, size, margin) => {
    const values = [...places.values()].map(place => place[name]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const scale = Math.min((size - 2 * margin) / Math.max(high - low, 1), 5);
    return place => (size / 2 + (place[name] - (low + high) / 2) * scale) * view.zoom + view[name];
  };
  const [x, y] = [axis("x", width, 70), axis("y", height, 40)];
  return id => [x(places.get(id)), y(places.get(id))];
}

function describe(link, name) {
  const ends = link.ends.map((id, end) => name(id) + (link.interfaces?.[end] ? ` (${link.interfaces[end]})` : ""));
  return [ends.join(" – "), ...figures(link), link.mesh_loss_percent > 0 && `${percent(link.mesh_loss_percent)} lost before repair`]
    .filter(Boolean).join("\n");
}

const figures = link => [
  link.loss_percent > 0 && `loses ${percent(link.loss_percent)}`,
  link.is_wrapped && "in IP-in-IP",
  link.bits_per_second > 0 && rate(link.bits_per_second),
  link.delay_ms != null && delay(link.delay_ms),
].filter(Boolean);

// The links as one stream uses them, each from the router before to the router after.
function linksOf(links, hops) {
  const byEnds = new Map(links.map(link => [pair(...link.ends), { ends: link.ends, delay_ms: link.delay_ms, is_off: true }]));
  for (const { id, from, bits_per_second, link_loss_percent, is_wrapped } of hops) {
    if (!places.has(from) || !places.has(id)) continue;
    const { delay_ms } = byEnds.get(pair(from, id)) ?? {};
    byEnds.set(pair(from, id), { ends: [from, id], delay_ms, bits_per_second, loss_percent: link_loss_percent, is_wrapped, has_arrow: true });
  }
  return [...byEnds.values()];
}

function drawLink(link, at, name, isRoomy) {
  const [[x1, y1], [x2, y2]] = link.ends.map(at), [x, y] = [(x1 + x2) / 2, (y1 + y2) / 2];
  const state = link.loss_percent > 0 ? "loses" : link.bits_per_second > 0 ? "carries" : "idle";
  const turn = `translate(${x1 + (x2 - x1) * 0.75} ${y1 + (y2 - y1) * 0.75}) rotate(${Math.atan2(y2 - y1, x2 - x1) * 180 / Math.PI})`;
  const line = svg("g", { class: `link ${state} ${link.is_wrapped ? "wrapped" : ""} ${link.is_off ? "off" : ""}` },
    svg("title", {}, describe(link, name)), svg("line", { x1, y1, x2, y2 }), svg("line", { x1, y1, x2, y2, class: "target" }),
    link.has_arrow ? svg("polygon", { points: isRoomy ? "-7,-8 9,0 -7,8" : "-4,-5 5,0 -4,5", transform: turn }) : null);
  const words = link.is_off ? [] : figures(link).slice(0, isRoomy ? 4 : Number(state === "loses"));
  // A short link would vanish under its label, so it gets a ring with the label below.
  const ring = !isRoomy && state === "loses" ? Math.min(40, Math.hypot(x2 - x1, y2 - y1) / 2 + 12) : 0;
  const labels = words.map((text, row) => svg("text", { x, y: y + ring * 1.4 + 14 * (row - words.length / 2) + 10, class: row ? "" : state }, text));
  return [line, ring ? [svg("ellipse", { cx: x, cy: y, rx: ring, ry: ring }), ...labels] : labels];
}

function drawRouter(node, hop, hasStream, [x, y], isRoomy) {
  const listens = hop && !hop.dropped && hop.members.length > 0, radius = isRoomy ? 11 : 6;
  const marks = { on: hop, off: hasStream && !hop, sends: hop?.is_first_hop, listens, faulty: !hasStream && node.has_fault, silent: node.is_silent };
  const roles = [hop?.is_first_hop && "sender", listens && "listeners", hop?.dropped && "drops it", node.is_silent && "no answer", marks.faulty && "has a fault"].filter(Boolean);
  return svg("g", { class: ["router", ...Object.keys(marks).filter(mark => marks[mark])].join(" "), transform: `translate(${x} ${y})` },
    svg("title", {}, [node.name, node.address, ...roles].filter(Boolean).join("\n")), svg("circle", { r: radius }),
    svg("text", { y: -radius - 5, class: "name" }, shorten(node.name, isRoomy ? 24 : 10)),
    isRoomy || hop?.is_first_hop ? svg("text", { y: radius + 14, class: "role" }, roles.join(", ")) : null);
}

// `hops` is the picked stream's way, or null.
export function drawMap(state, hops) {
  const silent = state.silent.map(({ beside, address }) => ({ id: `${beside} ${address}`, name: address, beside, is_silent: true }));
  const nodes = [...state.routers, ...silent], links = [...state.links, ...silent.map(node => ({ ends: [node.beside, node.id] }))];
  layOut(nodes, links);
  const names = new Map(nodes.map(node => [node.id, node.name])), byRouter = new Map(hops?.map(hop => [hop.id, hop]));
  redraw = () => {
    const at = projection(), isRoomy = Math.max(nodes.length, links.length / 1.5) / view.zoom ** 2 <= CROWDED;
    const drawn = (hops ? linksOf(links, hops) : links).map(link => drawLink(link, at, id => names.get(id), isRoomy));
    const routers = nodes.map(node => drawRouter(node, byRouter.get(node.id), hops !== null, at(node.id), isRoomy));
    map.replaceChildren(...drawn.map(([line]) => line), ...routers, ...drawn.flatMap(([, labels]) => labels));
  };
  redraw();
}

map.addEventListener("wheel", event => {
  event.preventDefault();
  const { left, top } = map.getBoundingClientRect(), [x, y] = [event.clientX - left, event.clientY - top];
  const zoom = Math.min(20, Math.max(1, view.zoom * 1.002 ** -event.deltaY)), factor = zoom / view.zoom;
  view = zoom === 1 ? { zoom, x: 0, y: 0 } : { zoom, x: x - (x - view.x) * factor, y: y - (y - view.y) * factor };
  redraw();
}, { passive: false });
map.addEventListener("pointermove", event => {
  if (event.buttons !== 1) return;
  view = { ...view, x: view.x + event.movementX, y: view.y + event.movementY };
  redraw();
});
new ResizeObserver(() => redraw()).observe(map);
