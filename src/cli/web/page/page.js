// Fetches the domain's state, and fills the page's lists. The picked stream is the URL's fragment.

import { drawMap } from "./map.js";
import { count, html, percent, plot, rate } from "./parts.js";

const INTERVAL = 2000;
const MAX_ROWS = 200;
const KINDS = { rtp: "RTP", mpegts: "MPEG-TS", udp: "UDP", other: "other" };
const part = id => document.getElementById(id);
const picked = () => location.hash.slice(1);

let state = null, timer;

const target = ({ group, port }) => (port === null ? group : group.includes(":") ? `[${group}]:${port}` : `${group}:${port}`);
const cell = (text, className = "") => html("td", { class: className, title: text }, text);
const lossCell = share =>
  share === null ? cell("unknown", "number hint") : cell(share > 0 ? percent(share) : "none", share > 0 ? "number bad" : "number");

function listeners({ dropped, listeners }) {
  if (dropped === "no_members" || (!dropped && !listeners.length)) return cell("nobody", "hint");
  return dropped ? cell(`dropped: ${dropped}`, "bad") : cell(listeners.length > 3 ? count(listeners.length, "router") : listeners.toSorted().join(", "));
}

function drawStreams() {
  const words = part("search").value.toLowerCase().split(/\s+/);
  const matches = state.streams.filter(stream => {
    const text = [target(stream), stream.source, KINDS[stream.kind], stream.kind, stream.enters_at, ...stream.listeners].join(" ").toLowerCase();
    return words.every(word => text.includes(word));
  });
  // Rates wobble, and rows that moved with them would be hard to hit.
  matches.sort((a, b) => (b.loss_percent > 0) - (a.loss_percent > 0) || target(a).localeCompare(target(b), "en", { numeric: true }) || a.id.localeCompare(b.id));
  const focused = document.activeElement?.dataset.id;
  part("streams").replaceChildren(...matches.slice(0, MAX_ROWS).map(stream =>
    html("tr", { tabindex: 0, "data-id": stream.id, class: stream.id === picked() ? "picked" : "" },
      cell(target(stream)), cell(`${stream.source} at ${stream.enters_at}`), cell(KINDS[stream.kind]),
      cell(rate(stream.bits_per_second), "number"), listeners(stream), lossCell(stream.loss_percent))));
  [...part("streams").children].find(row => row.dataset.id === focused)?.focus({ preventScroll: true });
  part("more").textContent = !state.streams.length ? "No router has seen a stream in the last minute."
    : !matches.length ? "No stream matches." : matches.length > MAX_ROWS ? `${matches.length - MAX_ROWS} more. Search to find them.` : "";
}

const withCode = text => text.split("`").map((words, index) => (index % 2 ? html("code", {}, words) : words));

function drawFaults() {
  const items = [
    ...state.faults.map(({ router, code, cause, cure }) => html("li", { class: "fault" },
      html("p", {}, html("strong", {}, `At ${router}: `), ...withCode(cause)), html("p", { class: "hint" }, ...withCode(`Cure: ${cure} (${code})`)))),
    ...state.notes.map(note => html("li", {}, note)),
  ];
  part("faults").replaceChildren(...(items.length ? items : [html("li", { class: "none" }, "No router reports a fault.")]));
}

// Each router after the one that it gets the stream from.
function inOrder(hops) {
  const ordered = new Set(hops.filter(hop => !hops.some(other => other.id === hop.from)));
  for (const hop of ordered) hops.filter(next => next.from === hop.id).forEach(next => ordered.add(next));
  return [...new Set([...ordered, ...hops])];
}

function verdict(stream, hops, name) {
  const losing = hops.filter(hop => hop.link_loss_percent > 0).map(hop =>
    `${percent(hop.link_loss_percent)} is lost ${hop.from === null ? `before its first router, ${hop.router}` : `between ${name(hop.from)} and ${hop.router}`}.`);
  if (losing.length) return [losing.join(" "), "bad"];
  if (stream.dropped === "no_members") return ["Nobody has joined this group, so the stream stops at its first router.", ""];
  if (stream.dropped) return [`${stream.enters_at} drops this stream, as ${stream.dropped}.`, "bad"];
  if (stream.loss_percent === null) return [`Only RTP and MPEG-TS show their own loss. For this stream, run: cbtd trace ${stream.group} --source ${stream.source}`, "hint"];
  return stream.loss_percent > 0 ? ["Packets are missing, and the routers' counts do not yet show where.", "bad"] : ["It arrives whole at every router.", ""];
}

function drawDetail(stream, detail) {
  part("map-title").textContent = detail ? `The way of ${target(stream)}` : "Routers and links";
  part("detail-title").textContent = detail ? `${target(stream)} from ${stream.source}` : "Pick a stream to see its way and its last minutes";
  if (!detail) return ["verdict", "plots", "hops"].forEach(id => part(id).replaceChildren());
  const hops = inOrder(detail.hops), name = id => hops.find(hop => hop.id === id)?.router;
  [part("verdict").textContent, part("verdict").className] = verdict(stream, hops, name);
  part("plots").replaceChildren(...[
    plot("Rate", "", detail.samples, sample => sample[1], rate, 1000),
    plot("Loss, at the worst router", "loss", detail.samples, sample => sample[2], percent, 1),
  ].filter(Boolean));
  const headings = [["Router"], ["Comes from"], ["Listeners on"], ["Rate", 1], ["Jitter", 1], ["Lost so far", 1], ["Loss", 1]];
  part("hops").replaceChildren(
    html("tr", {}, ...headings.map(([text, isNumber]) => html("th", { class: isNumber ? "number" : "" }, text))),
    ...hops.toSorted((a, b) => hops.length > 8 && (b.link_loss_percent > 0) - (a.link_loss_percent > 0)).map(hop => html("tr", {},
      cell(hop.router), cell(name(hop.from) ?? (hop.is_first_hop ? `the sender, on ${hop.interface}` : hop.interface ?? "IP-in-IP")),
      hop.dropped ? cell(`dropped: ${hop.dropped}`, "bad") : cell(hop.members.join(", ") || "–"), cell(rate(hop.bits_per_second), "number"),
      cell(hop.jitter_ms === null ? "–" : `${hop.jitter_ms.toFixed(1)} ms`, "number"), cell(`${hop.lost ?? "–"}`, "number"), lossCell(hop.loss_percent))));
}

async function load(path) {
  const response = await fetch(path);
  return response.ok ? response.json() : null;
}

async function drawPicked() {
  const stream = state.streams.find(stream => stream.id === picked());
  const detail = stream ? await load(`streams/${stream.id}`) : null;
  if (stream && stream.id !== picked()) return;
  drawStreams();
  drawDetail(stream, detail);
  drawMap(state, detail?.hops ?? null);
}

async function refresh() {
  try {
    const next = await load("state.json");
    if (!next || next.error) throw new Error(next?.error ?? "cbtd web does not answer");
    state = next;
    const sums = [count(state.routers.length, "router"), count(state.streams.length, "stream"), count(state.faults.length, "fault")];
    [part("summary").textContent, part("summary").className] = [`${sums.join(", ")}, as seen from ${state.routers[0].name}`, ""];
    drawFaults();
    await drawPicked();
  } catch (error) {
    [part("summary").textContent, part("summary").className] = [`Not current: ${error.message}`, "bad"];
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, INTERVAL);
}

function pick(event) {
  const id = event.target.closest("tr")?.dataset.id;
  if (id && (event.type === "click" || event.key === "Enter")) location.hash = id === picked() ? "" : id;
}

part("streams").addEventListener("click", pick);
part("streams").addEventListener("keydown", pick);
part("search").addEventListener("input", () => state && drawStreams());
addEventListener("hashchange", refresh);
refresh();
