"use strict";
// The scripts of this folder are joined into one, in the order that document.py lists. Text from the
// user's files reaches the document only as text nodes, and reaches plotly only through literal().
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#222" };

const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, k) => k);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const spaced = (number) => number.toLocaleString("en-US");
const isPrinting = () => document.documentElement.classList.contains("paper");
const data = JSON.parse(byId("data").textContent);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const button = (text, onclick) => element("button", { type: "button", onclick }, text);
const swatch = (colour) => element("span", { className: "swatch", style: `color: ${colour}` });

// A label in pieces, so that it may wrap after a full stop or an @ as it does at a space.
const wrappable = (text) =>
  (text.match(/[^@._/\\]*[@._/\\]|[^@._/\\]+/g) ?? []).flatMap((part) => [element("wbr"), part]).slice(1);

// The inverse of packed() and packed_counts() in packing.py.
function unpack(packed) {
  if (!packed) return null;
  const binary = atob(packed.text);
  const bytes = new Uint8Array(binary.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = binary.charCodeAt(k);
  const codes = new { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array, 8: Float64Array }[packed.size](bytes.buffer);
  const { low = 0, step = 1, large } = packed;
  if (large) {
    const [counts, [places, values]] = [Float64Array.from(codes), large.map(unpack)];
    places.forEach((place, k) => (counts[place] = values[k]));
    return counts;
  }
  if (low === 0 && step === 1) return codes;
  const values = new Float32Array(codes.length);
  for (let k = 0; k < codes.length; k++) values[k] = low + step * codes[k];
  return values;
}

// A column of a table: a text for each row, and a number by which the rows can be sorted.
function unpackColumn({ name, codes, texts }) {
  const ranks = unpack(codes);
  return { name, rank: (row) => ranks[row], text: (row) => texts[ranks[row]] };
}

// Quantiles of value(0), ..., value(count - 1), estimated from evenly spaced ones.
function quantiles(count, value, shares) {
  const size = Math.min(count, 20011);
  const sorted = Float64Array.from(range(size), (k) => value(Math.floor((k * count) / size))).sort();
  return shares.map((share) => sorted[Math.round(share * (size - 1))]);
}

// Each cell gets its column's heading, which is shown if the table has to be stacked.
function labelCells(table) {
  const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
  for (const row of table.tBodies[0].rows) {
    [...row.cells].forEach((cell, k) => {
      if (headings[k]) cell.dataset.heading = headings[k];
      cell.classList.add(cell.textContent.length > 26 ? "long" : "brief");
    });
  }
}

// Stack the table if its columns do not fit beside each other, so that none is cut off.
function fitTable(table) {
  table.classList.remove("stacked");
  table.classList.toggle("stacked", table.offsetWidth > table.parentElement.clientWidth + 1);
  table.classList.toggle("tall", table.offsetHeight > 800); // on paper, only such a table is split
}
