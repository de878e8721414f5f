// The panel of the node that is followed: its attributes, its events and its partners.
const MOST_NUMBERED_BARS = 16;

class Panel {
  constructor(nodes, lists, positions) {
    Object.assign(this, { nodes, lists, positions, node: -1 });
    byId("events-title").textContent = `${nodes.facts.total.name} by interval`;
    byId("activity").parentNode.hidden = !nodes.activity;
    byId("nearest").parentNode.hidden = byId("now").hidden = !positions;
    byId("numbers").addEventListener("toggle", () => this.showNumbers());
  }
  show(node) {
    const { nodes } = this;
    [this.node, byId("node").hidden, byId("hint").hidden] = [node, node < 0, node >= 0];
    if (node < 0) return;
    byId("name").replaceChildren(...wrappable(nodes.labels[node]));
    const entries = this.facts().flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, ...wrappable(text))]);
    byId("facts").replaceChildren(...entries);
    this.showLinks("partners", nodes.partnersOf(node));
    this.showNumbers();
    this.drawCharts();
  }
  // Pairs of a heading and a text.
  facts() {
    const { nodes, node } = this;
    const rows = ["left", "maybeLeft", "joined", "maybeJoined", "returned"].map((name) => this.lists[name].rowOf(node));
    const [left, maybeLeft, joined, maybeJoined, returned] = rows;
    const evidence = (row) => `(${row.Evidence === "stated" ? "as stated" : `the evidence is ${row.Evidence}`})`;
    return [
      nodes.modes && ["Kind", nodes.modeNames[nodes.mode(node)]],
      ...nodes.attributes.map(({ name, text }) => [name, text(node) || "unknown"]),
      nodes.omitted.length && [nodes.omitted.join(", "), "left out, to keep this file small"],
      ...Object.values(nodes.facts).map(({ name, text }) => [name, text(node)]),
      joined && ["Joined", `${joined["Present from"]} ${evidence(joined)}`],
      maybeJoined && ["May have joined", `${maybeJoined["Present from"]} ${evidence(maybeJoined)}`],
      returned && ["Absent", `from ${returned["Absent from"]}, back from ${returned["Back from"]} ${evidence(returned)}`],
      left && ["Left", `absent from ${left["Absent from"]} ${evidence(left)}`],
      maybeLeft && ["May have left", `absent from ${maybeLeft["Absent from"]} ${evidence(maybeLeft)}`],
      ...(this.positions ? this.mapFacts() : []),
    ].filter(Boolean);
  }
  mapFacts() {
    const { nodes, node, positions } = this;
    const times = range(nodes.frames);
    const changes = times.filter((k) => k && nodes.group(k, node) !== nodes.group(k - 1, node));
    const later = changes.map((k) => `, then ${nodes.group(k, node)} from ${nodes.times[k]}`).join("");
    const isSure = 2 * times.filter((k) => nodes.isSure(k, node)).length > times.length;
    const moved = this.lists.moved.rowOf(node);
    const move = moved ? `${moved.Distance}, more than noise; halfway by ${moved.When}`
      : `${(positions.hundredths[node] / 100).toFixed(2)}, within noise`;
    return [
      positions.groupCount > 1 && ["Group", `${nodes.group(0, node)}${later}${isSure ? "" : " (uncertain)"}`],
      nodes.frames > 1 && ["Move", move],
      !positions.placed[node] && ["Place", "uncertain: the data say little about where this node lies"],
    ];
  }
  // The parts that depend on the chosen interval.
  showTime(time) {
    const { nodes, node } = this;
    if (node < 0 || !this.positions) return;
    const counts = nodes.roles.map((role, r) => `${spaced(nodes.events[nodes.cell(time, node, r)])} ${role}`);
    const state = nodes.state(time, node) === ABSENT ? "; absent" : "";
    byId("now").textContent = `From ${nodes.times[time]}: ${counts.join(", ").replace(/^(1 \w+)s$/, "$1")}${state}.`;
    this.showLinks("nearest", this.positions.nearest(time, node, 5));
  }
  showLinks(id, members) {
    // Links that stay the same are left alone, since one of them may have the focus.
    if (byId(id).dataset.members === String(members)) return;
    byId(id).dataset.members = members;
    const links = members.flatMap((node) => [" · ", this.nodes.link(node)]).slice(1);
    byId(id).replaceChildren(...(links.length ? links : ["nobody"]));
  }
  series(values, role) { return range(this.nodes.frames).map((k) => values[this.nodes.cell(k, this.node, role)]); }
  showNumbers() {
    if (!byId("numbers").open) return;
    const { roles, times, events } = this.nodes;
    const columns = [times, ...roles.map((_, role) => this.series(events, role).map(spaced))];
    const row = (tag, texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
    const body = element("tbody", {}, ...times.map((_, k) => row("td", columns.map((column) => column[k]))));
    const head = element("thead", {}, row("th", ["from", ...roles]));
    byId("numbers").lastChild.replaceChildren(element("table", {}, head, body));
  }
  drawCharts() {
    const { nodes, node } = this;
    if (node < 0) return;
    const [{ title, x }, { roles }] = [data.frames.axis, nodes];
    const layout = (yaxis) => ({
      margin: { l: 36, r: 12, t: 6, b: 22 },
      showlegend: roles.length > 1,
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      xaxis: { ...axisTitled(title === "interval" ? "" : title), fixedrange: true },
      yaxis: { zeroline: false, automargin: true, fixedrange: true, ...yaxis },
    });
    const totals = range(nodes.frames).map((k) => nodes.eventsAt(k, node));
    const most = Math.max(1, ...totals);
    const bars = roles.map((name, role) => ({
      type: "bar", x, y: this.series(nodes.events, role), name, marker: { color: GREYS[role] },
      hovertext: nodes.times, hovertemplate: `%{hovertext}: %{y:,} ${name}<extra></extra>`,
    }));
    // Among many bars, only the tallest has room for its number.
    const isFew = nodes.frames <= MOST_NUMBERED_BARS && most < 10000;
    const text = totals.map((total, k) => (total && (isFew || k === totals.indexOf(most)) ? spaced(total) : ""));
    const numbers = { x, y: totals, text, mode: "text", textposition: "top center", cliponaxis: false };
    const yaxis = { range: [0, 1.2 * most], ...(most < 6 ? { dtick: 1 } : {}) };
    const traces = [...bars, { ...numbers, showlegend: false, hoverinfo: "skip" }];
    plot(byId("events"), 165, traces, { ...layout(yaxis), barmode: "stack" });
    if (!nodes.activity) return;
    const curves = roles.flatMap((name, role) => {
      const [estimate, error] = [nodes.activity, nodes.activityError].map((values) => this.series(values, role));
      const [lower, upper] = [-1, 1].map((side) => estimate.map((level, k) => level + side * error[k]));
      return curve({ x, estimate, lower, upper }, GREYS[role], name);
    });
    // The axis spans at least one unit, so that a constant level looks constant.
    const levels = curves.flatMap(({ y }) => y).sort((a, b) => a - b);
    const ends = [levels[0] - 0.5, levels.at(-1) + 0.5];
    plot(byId("activity"), 125, curves, { ...layout({ range: ends }), showlegend: false });
  }
}
