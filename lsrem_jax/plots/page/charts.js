"use strict";
// Draws the charts from the JSON in #data; the map's scripts follow this one. Text from the user's
// files reaches the document only through textContent, and plotly only through literal().
const INK = "#1f5fa8";
const CONFIG = { responsive: true, displayModeBar: false };
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#222" };

const byId = (id) => document.getElementById(id);
const literal = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const cut = (text) => (text.length > 30 ? text.slice(0, 29) + "…" : text);
const short = (text) => literal(cut(text));
const range = (count) => Array.from({ length: count }, (_, k) => k);
const data = JSON.parse(byId("data").textContent);

// Several lines as one trace, with gaps between them.
function lines(paths, colour, width, opacity) {
  const points = paths.flatMap((path) => [...path, [null, null]]);
  return {
    x: points.map((point) => point[0]),
    y: points.map((point) => point[1]),
    mode: "lines",
    line: { color: colour, width },
    opacity,
    hoverinfo: "skip",
    showlegend: false,
  };
}

// A line in its band, if it has one.
function curve({ x, estimate, lower, upper }, colour, name) {
  const mode = x.length > 1 ? "lines" : "markers";
  const line = { x, y: estimate, mode, name, line: { color: colour }, hoverinfo: "x+y" };
  const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false };
  const shade = { fill: "tonexty", fillcolor: `${colour}2e` };
  return lower ? [{ ...edge, y: lower }, { ...edge, y: upper, ...shade }, line] : [line];
}

function chartParts(chart) {
  const { x, estimate, lower, upper } = chart;
  if (chart.kind !== "levels") {
    return [curve(chart, INK), { title: { text: short(chart.axis) }, zeroline: false }];
  }
  const places = range(x.length).map((k) => k + 1);
  const named = x.length <= 25;
  const bars = range(x.length).map((k) => [[k + 1, lower[k]], [k + 1, upper[k]]]);
  const dots = {
    x: places,
    y: estimate,
    mode: "markers",
    marker: { color: INK, size: named ? 7 : 4 },
    hovertext: x.map((name, k) => `${literal(name)}: ${estimate[k]} (${lower[k]} to ${upper[k]})`),
    hoverinfo: "text",
  };
  const axis = named
    ? { tickvals: places, ticktext: x.map(short), range: [0.5, x.length + 0.5] }
    : { title: { text: "rank" }, zeroline: false };
  return [[lines(bars, INK, 1.2, named ? 1 : 0.35), dots], { ...axis, showgrid: false }];
}

function showChart(chart) {
  const [box, title, area] = ["div", "h3", "div"].map((tag) => document.createElement(tag));
  title.textContent = chart.title;
  area.style.height = "17rem";
  box.append(title, area);
  byId("charts").append(box);
  const [traces, xaxis] = chartParts(chart);
  const layout = {
    font: FONT,
    margin: { l: 50, r: 10, t: 10, b: 40 },
    showlegend: false,
    xaxis: { ...xaxis, automargin: true },
    yaxis: { zerolinecolor: "#999", automargin: true },
  };
  Plotly.newPlot(area, traces, layout, CONFIG);
}

data.charts.forEach(showChart);
