// The charts that plotly draws. They are grey, since colour has one meaning on the page: the key's.
const GREYS = ["#333333", "#9a9a9a"];
const literal = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

// Draw at the present width of the box. On a touch screen a drag must scroll the page.
function plot(box, height, traces, layout) {
  const dragmode = matchMedia("(any-pointer: coarse)").matches ? false : "zoom";
  const sized = { font: { ...FONT, size: 11 }, width: box.clientWidth, height, dragmode, showlegend: false };
  Plotly.react(box, traces, { ...sized, ...layout }, { displayModeBar: false });
}

const axisTitled = (text) => ({ title: { text: literal(text), standoff: 4 }, zeroline: false, automargin: true });

// A line, in its band if it has one.
function curve({ x, estimate, lower, upper }, colour, name) {
  const mode = x.length > 1 ? "lines" : "markers";
  const line = { x, y: estimate, mode, name, line: { color: colour }, hoverinfo: "x+y" };
  const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false };
  const shade = { fill: "tonexty", fillcolor: `${colour}2e` };
  return lower ? [{ ...edge, y: lower }, { ...edge, y: upper, ...shade }, line] : [line];
}

// The levels of an effect, as dots on their error bars. Many levels are drawn against their rank.
function levelsChart({ x, ticks, estimate, lower, upper }) {
  const places = range(x.length).map((k) => k + 1);
  const bars = {
    x: places.flatMap((place) => [place, place, null]),
    y: places.flatMap((_, k) => [lower[k], upper[k], null]),
    mode: "lines",
    line: { color: GREYS[0], width: 1.2 },
    opacity: ticks ? 1 : 0.3,
    hoverinfo: "skip",
  };
  const dots = {
    x: places,
    y: estimate,
    mode: "markers",
    marker: { color: GREYS[0], size: ticks ? 7 : 4 },
    hovertext: x.map((name, k) => `${literal(name)}: ${estimate[k]} (${lower[k]} to ${upper[k]})`),
    hoverinfo: "text",
  };
  const named = ticks && { tickvals: places, ticktext: ticks.map(literal), range: [0.5, x.length + 0.5] };
  return [[bars, dots], { ...(named || axisTitled("rank")), showgrid: false, automargin: true }];
}

// Add a chart of an effect to the page, and return the function that draws it.
function addChart(chart) {
  const box = element("div");
  byId("charts").append(element("div", { className: "chart" }, element("h3", {}, chart.title), box));
  return () => {
    const [traces, xaxis] = chart.kind === "levels" ? levelsChart(chart) : [curve(chart, GREYS[0]), axisTitled(chart.axis)];
    const yaxis = { zerolinecolor: "#999", automargin: true };
    plot(box, chart.ticks ? 300 : 240, traces, { margin: { l: 45, r: 15, t: 10, b: 40 }, xaxis, yaxis });
  };
}
