// @ts-check
// Text from the server is only ever set as text, never parsed as markup.
"use strict";

/**
 * @typedef {{name: string, all: number[] | null, own: number[] | null, imbalance: number}} Topic
 * @typedef {{key: string, share: number, pinned: boolean, partitions: number[]}} HotKey
 * @typedef {{by: string, held: number, moved: number, why: string}} Order
 * @typedef {{source: Topic, split: Topic, strategy: string, lag: number, hotKeys: HotKey[] | null,
 *   problem: string, unready: string, steered: boolean, order: Order | null}} View
 */

const MAX_CHIPS = 12;
const numbers = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** Partitions of the hot key under the pointer. @type {number[]} */
let lit = [];

/** @param {string} selector @returns {HTMLElement} */
function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/** @param {string} tag @param {string} className @param {(Node | string)[]} children @returns {HTMLElement} */
function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/** @param {HTMLElement} element @param {string} property @param {number} part @returns {HTMLElement} */
function sized(element, property, part) {
  element.style.setProperty(property, `${100 * part}%`);
  return element;
}

/** @param {number[] | null} values @returns {number} */
function sum(values) {
  return (values ?? []).reduce((a, b) => a + b, 0);
}

/** @param {number} n @returns {string} */
function short(n) {
  return numbers.format(Math.round(10 * n) / 10);
}

/** @param {string} id @param {Topic} topic @param {number} top */
function drawTopic(id, topic, top) {
  const all = topic.all ?? [];
  const slots = all.map((rate, p) => {
    const own = Math.min(rate, topic.own?.[p] ?? 0);
    const slot = make("div", "slot", sized(make("i", ""), "height", rate / top), sized(make("i", ""), "height", own / top));
    slot.title = `Partition ${p}: ${short(rate)} a second, ${short(own)} by this instance`;
    return slot;
  });
  const mean = sum(all) / Math.max(1, all.length);
  const plot = find(`#${id} .plot`);
  plot.classList.toggle("few", all.length <= 64);
  plot.replaceChildren(
    ...slots,
    sized(make("div", "rule top", make("span", "", short(top)), make("span", "", `┄ mean ${short(mean)}`)), "bottom", 1),
    sized(make("div", "rule"), "bottom", mean / top),
  );

  const step = all.length <= 16 ? 1 : 5 * Math.ceil(all.length / 50);
  const labelled = [...all.keys()].filter((p) => p % step === 0);
  find(`#${id} .axis`).replaceChildren(...labelled.map((p) => sized(make("span", "", String(p)), "left", (p + 0.5) / all.length)));
  find(`#${id} code`).textContent = topic.name;
}

/** @param {number[]} partitions */
function light(partitions) {
  lit = partitions;
  document.querySelectorAll("#split .slot").forEach((slot, p) => slot.classList.toggle("lit", lit.includes(p)));
}

/** @param {HotKey} key @param {number} topShare @returns {HTMLElement} */
function keyRow(key, topShare) {
  const where = make("td", "", ...key.partitions.slice(0, MAX_CHIPS).map((p) => make("span", "chip", String(p))));
  if (key.partitions.length > MAX_CHIPS) where.append(make("span", "note", `and ${key.partitions.length - MAX_CHIPS} more`));
  if (key.pinned) where.append(make("span", "note", "pinned"));
  const row = make("tr", "",
    make("td", "key", key.key),
    make("td", "percent", `${(100 * key.share).toFixed(1)}%`),
    make("td", "share", sized(make("i", ""), "width", key.share / topShare)),
    where);
  row.onpointerenter = () => light(key.partitions);
  return row;
}

/** @param {Order | null} order */
function drawOrder(order) {
  find("#order").hidden = !order;
  if (!order) return;
  find("#order code").textContent = order.by;
  find("#held").textContent = short(order.held);
  find("#moved").textContent = short(order.moved);
  find("#why").textContent = `${order.why.charAt(0).toUpperCase()}${order.why.slice(1)}.`;
}

/** @param {View} view */
function draw(view) {
  const all = sum(view.source.all);
  const own = sum(view.source.own);
  document.title = `${view.source.name} · keysplit router`;
  find("#route").textContent = `${view.source.name} → ${view.split.name} · ${view.strategy}`;
  find("#problem").hidden = !view.problem;
  find("#problem").textContent = view.problem && `Warning: ${view.problem}.`;
  find("#throughput").textContent = short(all);
  find("#own").textContent = short(own);
  find("#own-note").textContent = all >= 1 ? `records a second, ${Math.round((100 * own) / all)}% of all` : "no recent records";
  find("#lag").textContent = view.lag < 0 ? "unknown" : short(view.lag);
  find("#was").textContent = `${view.source.imbalance.toFixed(2)}×`;
  find("#is").textContent = `${view.split.imbalance.toFixed(2)}×`;
  find("#is-note").textContent = view.steered ? "the mean; uneven to suit consumers" : "the mean, before and after";

  const top = [...(view.source.all ?? []), ...(view.split.all ?? [])].reduce((a, b) => Math.max(a, b), 1);
  drawTopic("source", view.source, top);
  drawTopic("split", view.split, top);
  light(lit);
  drawOrder(view.order);

  const keys = view.hotKeys ?? [];
  if (document.getSelection()?.isCollapsed !== false) { // Someone may be copying a key.
    find("#keys").replaceChildren(...keys.map((key) => keyRow(key, keys[0].share)));
  }
  find("table").hidden = keys.length === 0;
  find("#no-keys").hidden = keys.length > 0;
}

/** @param {string} text @param {boolean} live */
function setState(text, live) {
  find("#state").textContent = text;
  find("#state").classList.toggle("live", live);
}

async function refresh() {
  try {
    const token = sessionStorage.getItem("token");
    const response = await fetch("internal/status", {
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(5000),
    });
    find("#login").hidden = response.status !== 401;
    if (response.status === 401) {
      find("#status").hidden = true;
      setState(token ? "That token is wrong" : "Locked", false);
      return;
    }
    /** @type {View} */
    const view = await response.json();
    draw(view);
    find("#status").hidden = false;
    find("#status").classList.remove("stale");
    setState(view.unready ? `Not routing: ${view.unready}` : "● Live", !view.unready);
  } catch {
    find("#status").classList.add("stale");
    setState("The router is not answering", false);
  }
}

async function keepRefreshing() {
  if (!document.hidden) await refresh();
  setTimeout(keepRefreshing, 1000);
}

find("#keys").onpointerleave = () => light([]);
find("#login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", /** @type {HTMLInputElement} */ (find("#token")).value.trim());
  void refresh();
};
void keepRefreshing();
