// Asks for the server's totals each second, and plots their rates. What the server sends is only ever set as text.
"use strict";

const SPAN = 120; // Seconds in a plot.
const AREA = { left: 44, right: 476, top: 10, bottom: 128 };
const number = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
let samples = [];

// Leaves text that has not changed alone, so that it can be selected.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function shape(name, attributes, text = "") {
  const element = document.createElementNS(document.querySelector("svg").namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

// `rate` gives the value between two samples. Where it is not a number, the line has a gap.
function plot(id, rate) {
  const points = samples.slice(1).map((sample, index) => [sample.time, rate(samples[index], sample)]);
  const most = Math.max(2, ...points.map(([, value]) => value || 0));
  const top = [1, 2, 4, 6, 10].map((step) => step * 10 ** Math.floor(Math.log10(most))).find((top) => top >= most);
  const x = (time) => AREA.right - ((samples.at(-1).time - time) / SPAN) * (AREA.right - AREA.left);
  const y = (value) => AREA.bottom - (value / top) * (AREA.bottom - AREA.top);
  const joined = (index) => Number.isFinite(points[index - 1]?.[1]);
  const path = points.map(([time, value], index) =>
    Number.isFinite(value) ? `${joined(index) ? "L" : "M"}${x(time)} ${y(value)}h0` : "",
  );
  const figure = document.getElementById(id);
  figure.querySelector("svg").replaceChildren(
    ...[0, top / 2, top].flatMap((value) => [
      shape("line", { x1: AREA.left, x2: AREA.right, y1: y(value), y2: y(value) }),
      shape("text", { x: AREA.left - 6, y: y(value) + 4, "text-anchor": "end" }, number.format(value)),
    ]),
    shape("text", { x: AREA.left, y: 146 }, "2 minutes ago"),
    shape("text", { x: AREA.right, y: 146, "text-anchor": "end" }, "now"),
    shape("path", { d: path.join("") }),
  );
  const latest = points.at(-1)?.[1];
  setText(figure.querySelector("output"), Number.isFinite(latest) ? number.format(latest) : "–");
}

function showModels(models) {
  const body = document.getElementById("models");
  while (body.rows.length > models.length) body.deleteRow(-1);
  models.forEach((model, index) => {
    const row = body.rows[index] ?? body.insertRow();
    const cells = [
      [model.name],
      [model.architecture],
      [model.elements, model.symbols],
      [model.heads.join(", ")],
      [model.precision],
      [model.devices.join(", ")],
      [model.sha256.slice(0, 12), model.sha256],
      [model.waiting],
    ];
    cells.forEach(([text, title = ""], column) => {
      const cell = row.cells[column] ?? row.insertCell();
      setText(cell, String(text));
      cell.title = title;
    });
  });
}

function snippet({ models, tokens }) {
  const secure = location.protocol === "https:";
  const address = `${secure ? "tls://" : ""}${location.hostname}:${location.port || (secure ? 443 : 80)}`;
  const [model] = models;
  const options = [JSON.stringify(address)];
  if (model) options.push(`model=${JSON.stringify(model.name)}`);
  if (model?.heads.length > 1) options.push(`head=${JSON.stringify(model.heads[0])}`);
  const hint = tokens ? "# Put your token in the variable MLIPD_TOKEN.\n" : "";
  return `import mlipd\n\n${hint}atoms.calc = mlipd.RemoteCalculator(${options.join(", ")})\natoms.get_forces()`;
}

function showState(text) {
  const state = document.getElementById("state");
  setText(state, text);
  state.classList.toggle("ready", text === "Ready");
}

function show(status) {
  const time = performance.now() / 1000;
  // Totals start again when the server does.
  samples = samples.filter((sample) => time - sample.time <= SPAN && sample.batches <= status.batches);
  samples.push({ time, atoms: status.atoms, structures: status.structures, batches: status.batches });
  showState(status.ready ? "Ready" : status.models.length ? "Not ready" : "Loading");
  setText(document.getElementById("summary"), `Version ${status.version} · Connections: ${status.connections}`);
  setText(document.getElementById("snippet"), snippet(status));
  showModels(status.models);
  plot("throughput", (a, b) => (b.atoms - a.atoms) / (b.time - a.time));
  plot("batch", (a, b) => (b.structures - a.structures) / (b.batches - a.batches));
}

async function poll() {
  try {
    // A relative address would carry any credentials in the page's own, which fetch refuses.
    const address = new URL("status.json", location.origin + location.pathname);
    const response = await fetch(address, { signal: AbortSignal.timeout(5000) });
    show(await response.json());
  } catch {
    showState("No answer");
  }
  setTimeout(poll, 1000);
}

poll();
