// Draws status.json once a second. Whatever comes from the server goes into the page
// as text, never as markup.
"use strict";

const byId = (id) => document.getElementById(id);

function el(tag, properties, ...children) {
  const e = Object.assign(document.createElement(tag), properties);
  e.append(...children);
  return e;
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

function bytes(n) {
  const unit = Math.min(3, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return `${(n / 1024 ** unit).toFixed(unit ? 1 : 0)} ${["B", "KiB", "MiB", "GiB"][unit]}`;
}

const pair = (name, value, title = "") => el("div", { title }, el("dt", {}, name), el("dd", {}, value));
const names = (list) => (list ?? []).flatMap((name) => [el("bdi", {}, name), " "]);
const row = (...cells) => el("tr", {}, ...cells);
const cell = (className, ...content) => el("td", { className }, ...content);

// A histogram shows its mean since the last time, and a queue its limit.
function drawValue(v, before) {
  const amount = v.Name.includes("bytes") ? bytes : compact.format;
  const name = v.Name.replace(/_(total|seconds)$/, "").replaceAll("_", " ");
  if (v.Histogram) {
    const count = before ? v.Count - before.Count : 0;
    return pair(name, count > 0 ? `${(1000 * (v.Value - before.Value) / count).toFixed(2)} ms` : "–", v.Help);
  }
  if (v.Name.endsWith("_seconds")) return pair(name, `${v.Value.toFixed(3)} s`, v.Help);
  return pair(name, v.Limit ? `${amount(v.Value)} of ${amount(v.Limit)}` : amount(v.Value), v.Help);
}

function drawLayer(layer, before, seconds) {
  const rate = (way) => before ? Math.max(0, layer[way] - before[way]) / seconds : 0;
  const values = (layer.Values ?? []).map((v) => drawValue(v, before?.Values?.find((b) => b.Name === v.Name)));
  return el("li", { className: rate("Up") + rate("Down") > 0 ? "busy" : "" },
    el("strong", {}, layer.Name),
    el("span", { className: "rate", title: "up" }, `↑ ${compact.format(Math.round(rate("Up")))}`),
    el("span", { className: "rate", title: "down" }, `↓ ${compact.format(Math.round(rate("Down")))}`),
    el("dl", {}, ...values));
}

function drawState(state, reason) {
  Object.assign(byId("state"), { textContent: state, className: `badge ${state}` });
  Object.assign(byId("reason"), { textContent: reason, hidden: !reason });
  document.body.className = state === "unreachable" ? "stale" : "";
}

function drawTransfer({ From, Bytes, Total }) {
  const [text, bar] = byId("transfer").children;
  byId("transfer").hidden = !Bytes;
  text.textContent = `Receiving the state from ${From || "its disk"}: ${bytes(Bytes)}` + (Total ? ` of ${bytes(Total)}` : "");
  Total ? bar.value = Bytes / Total : bar.removeAttribute("value");
}

// The links are left alone unless they change, or they could not keep the focus.
function drawReplicas(s) {
  const nav = byId("replicas"), key = JSON.stringify([s.Name, s.Replicas]);
  if (nav.dataset.key !== key) {
    nav.dataset.key = key;
    const link = (name) => el("a", { href: `?replica=${encodeURIComponent(name)}`, ariaCurrent: name === s.Name ? "page" : null }, name);
    nav.replaceChildren(...(s.Replicas.length > 1 ? s.Replicas.map(link) : []));
  }
}

// The cells are kept, so that the one under the pointer goes on showing its holders.
function drawPartitions(parts) {
  const map = byId("map");
  byId("partitions").hidden = !parts.length;
  if (map.children.length !== parts.length) map.replaceChildren(...parts.map(() => el("i", {})));
  map.style.setProperty("--columns", parts.length > 1024 ? 128 : parts.length > 256 ? 64 : 32);
  parts.forEach((p, n) => Object.assign(map.children[n], {
    className: p.Health + (p.Mine ? " mine" : ""), title: `${n}: ${(p.Holders ?? ["nobody"]).join(", ")}`,
  }));
  const count = (is) => parts.filter(is).length;
  byId("partitions").querySelector("small").textContent =
    `${count((p) => p.Mine)} of ${parts.length} held here, ${count((p) => p.Health !== "well")} unsettled`;
}

function draw(s, before) {
  document.title = `${s.Name}: ${s.State}`;
  byId("app").textContent = s.App;
  byId("name").textContent = s.Name;
  byId("version").textContent = `${s.App} ${s.Version}`;
  drawState(s.State, s.Rival ? `A separate group of the same name, ${s.Rival}, has been met. The two will not merge. ${s.Reason}` : s.Reason);
  drawTransfer(s.Transfer);
  drawReplicas(s);
  drawPartitions(s.Partitions ?? []);
  byId("history").textContent = s.Viewless ? "Who has been in reach" : "Recent views";
  const pairs = (s.Pairs ?? []).map((p) => p.split(/=(.*)/)).filter(([name]) => name !== "name" && name !== "state");
  byId("pairs").replaceChildren(...pairs.map(([name, value]) => pair(name, value)));
  const seconds = before ? (Date.parse(s.Time) - Date.parse(before.Time)) / 1000 : 1;
  byId("layers").replaceChildren(...(s.Layers ?? []).map((l, i) => drawLayer(l, before?.Layers?.[i], seconds)));
  byId("members").replaceChildren(...(s.Members ?? []).map((m) => row(
    cell("", el("bdi", {}, m.Name), m.Name === s.Name ? el("small", {}, " (this one)") : ""),
    cell(m.Role, m.Role), cell("", m.Address), cell("number", m.Role === "absent" ? "–" : bytes(m.Lag)))));
  byId("views").replaceChildren(...(s.Views ?? []).map((v) => row(
    cell("number", v.Number), cell("", new Date(v.Time).toLocaleTimeString()), cell("", ...names(v.Members)), cell("", ...names(v.Joiners)))));
}

async function refresh(before) {
  let now;
  try {
    const response = await fetch(`status.json${location.search}`, { signal: AbortSignal.timeout(5000) });
    if (!response.ok) throw new Error(await response.text());
    now = await response.json();
  } catch (error) {
    drawState("unreachable", `The server does not answer (${error.message.trim()}). This is what it last said.`);
  }
  setTimeout(refresh, 1000, now);
  if (now) draw(now, before?.Name === now.Name ? before : undefined);
}

refresh();
