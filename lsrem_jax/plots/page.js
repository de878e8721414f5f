"use strict";
// Draws the report from the JSON in #data. Text from the user's files reaches the document only
// through textContent, and plotly only through literal().
(() => {
  const INK = "#1f5fa8";
  const RADIUS_2D = 2.4477; // of a 95% region, in standard deviations
  const RADIUS_1D = 1.96;
  const CONFIG = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  };
  const FONT = { family: "system-ui, sans-serif", size: 12, color: "#222" };

  const byId = (id) => document.getElementById(id);
  const literal = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  const short = (text) => literal(text.length > 30 ? text.slice(0, 29) + "…" : text);
  const range = (count) => Array.from({ length: count }, (_, k) => k);

  function unpack(text) {
    const binary = atob(text);
    const bytes = new Uint8Array(binary.length);
    for (let k = 0; k < bytes.length; k++) bytes[k] = binary.charCodeAt(k);
    return new Float32Array(bytes.buffer);
  }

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

  // Places and shapes in the plane of the two chosen coordinates.
  function geometry(map) {
    const [positions, cov] = [unpack(map.positions), unpack(map.cov)];
    const [p, d, n] = [map.nodes.length, map.dim, map.times.length];
    const at = (time, node, axis) => positions[(time * p + node) * d + axis];
    const rows = []; // a space of one dimension gets a row for each node
    if (d === 1) {
      const totals = range(p).map((node) => range(n).reduce((sum, k) => sum + at(k, node, 0), 0));
      range(p).sort((a, b) => totals[a] - totals[b]).forEach((node, row) => (rows[node] = row));
    }
    const plane = { across: 0, up: 1 };
    plane.point = (time, node) => [
      at(time, node, plane.across),
      d === 1 ? rows[node] : at(time, node, plane.up),
    ];
    plane.path = (node, first, last) =>
      range(last - first + 1).map((k) => plane.point(first + k, node));
    plane.region = (time, node) => {
      const entry = (a, b) => cov[((time * p + node) * d + a) * d + b];
      const [x, y] = plane.point(time, node);
      const wide = Math.sqrt(Math.max(entry(plane.across, plane.across), 0));
      if (d === 1) return [[x - RADIUS_1D * wide, y], [x + RADIUS_1D * wide, y]];
      const shear = wide ? entry(plane.across, plane.up) / wide : 0;
      const high = Math.sqrt(Math.max(entry(plane.up, plane.up) - shear * shear, 0));
      const corners = p > 300 ? 16 : 48;
      return range(corners + 1).map((k) => {
        const angle = (2 * Math.PI * k) / corners;
        const [u, v] = [RADIUS_2D * Math.cos(angle), RADIUS_2D * Math.sin(angle)];
        return [x + wide * u, y + shear * u + high * v];
      });
    };
    plane.limits = (side) => {
      let [low, high] = [Infinity, -Infinity];
      for (let time = 0; time < n; time++) {
        for (let node = 0; node < p; node++) {
          const value = plane.point(time, node)[side];
          [low, high] = [Math.min(low, value), Math.max(high, value)];
        }
      }
      const margin = 0.1 * (high - low) || 1;
      return [low - margin, high + margin];
    };
    return plane;
  }

  // The nodes that share a legend entry, or else a colour. Along a scale they are all one set.
  function nodeSets(map) {
    const all = range(map.nodes.length);
    if (map.limits) return [{ colour: "#777", members: all }];
    const groups = map.groups.length ? map.groups : [...new Set(map.colours)].map((c) => [null, c]);
    return groups.map(([name, colour]) => ({
      name,
      colour,
      members: all.filter((node) => map.colours[node] === colour),
    }));
  }

  function colourBar(map) {
    const colorbar = { title: { text: short(map.title) }, thickness: 14, len: 0.7 };
    const [cmin, cmax] = map.limits;
    const marker = { color: [cmin], cmin, cmax, colorscale: "Viridis", showscale: true, colorbar };
    return { x: [null], y: [null], mode: "markers", marker, showlegend: false };
  }

  function mapLayout(map, plane) {
    const axis = (side, text) => ({
      title: { text },
      range: plane.limits(side),
      zeroline: false,
      gridcolor: "#f0f0f0",
    });
    const rows = { ...axis(1, "nodes, in order"), showticklabels: false, showgrid: false };
    return {
      font: FONT,
      margin: { l: 50, r: 10, t: 25, b: 45 },
      hovermode: "closest",
      uirevision: `${plane.across} ${plane.up}`,
      showlegend: map.groups.length > 0,
      legend: { title: { text: short(map.title) }, itemsizing: "constant", tracegroupgap: 0 },
      xaxis: axis(0, `x${plane.across + 1}`),
      yaxis: map.dim === 1 ? rows : { ...axis(1, `x${plane.up + 1}`), scaleanchor: "x" },
    };
  }

  function mapTraces(map, plane, sets, time) {
    const count = map.nodes.length;
    const fade = Math.min(1, Math.max(0.2, Math.sqrt(15 / count)));
    const size = Math.min(12, Math.max(5, 3 + 50 / Math.sqrt(count)));
    const since = Math.max(time - Math.max(10, Math.floor(map.times.length / 10)), 0);
    const [below, above] = [[], []];
    sets.forEach(({ name, colour, members }, k) => {
      const shared = { legendgroup: `set${k}` };
      const behind = (uid, shape, width, opacity) =>
        below.push({ ...lines(members.map(shape), colour, width, opacity), ...shared, uid });
      if (byId("regions").checked) {
        behind(`regions${k}`, (node) => plane.region(time, node), 1, 0.55 * fade);
      }
      if (byId("trails").checked) {
        behind(`trails${k}`, (node) => plane.path(node, since, time), 1.5, fade);
      }
      const points = members.map((node) => plane.point(time, node));
      const color = map.limits ? map.colours : colour;
      const suffix = name ? ` (${literal(name)})` : "";
      above.push({
        ...shared,
        uid: `nodes${k}`,
        name: short(name ?? ""),
        x: points.map((point) => point[0]),
        y: points.map((point) => point[1]),
        customdata: members,
        mode: byId("names").checked ? "markers+text" : "markers",
        text: members.map((node) => short(map.nodes[node])),
        textposition: "top right",
        hovertext: members.map((node) => literal(map.nodes[node]) + suffix),
        hoverinfo: "text",
        marker: { color, size, line: { color: "#fff", width: count > 300 ? 0 : 1 } },
      });
    });
    const followed = map.nodes.indexOf(byId("find").value.trim());
    if (followed >= 0) {
      const whole = plane.path(followed, 0, map.times.length - 1);
      above.push({
        ...lines([whole, plane.region(time, followed)], "#000", 1.2, 0.8),
        uid: "followed",
      });
      above.push({
        ...lines([[whole[time]]], "#000", 0, 1),
        uid: "ring",
        mode: byId("names").checked ? "markers" : "markers+text",
        marker: { symbol: "circle-open", size: size + 6, color: "#000", line: { width: 2 } },
        text: [short(map.nodes[followed])],
        textposition: "top right",
      });
    }
    return [...below, ...above, ...(map.limits ? [colourBar(map)] : [])];
  }

  function showMap(map) {
    const [plane, sets, slider] = [geometry(map), nodeSets(map), byId("slider")];
    const last = map.times.length - 1;
    let layout = mapLayout(map, plane);
    let timer = null;

    function draw() {
      const time = Number(slider.value);
      byId("time").textContent = map.times[time];
      slider.setAttribute("aria-valuetext", map.times[time]);
      return Plotly.react("map", mapTraces(map, plane, sets, time), layout, CONFIG);
    }
    function pause() {
      clearTimeout(timer);
      timer = null;
      byId("play").textContent = "Play";
    }
    function play(time) {
      slider.value = time;
      draw();
      if (time >= last) return pause();
      byId("play").textContent = "Pause";
      const next = () => play(Number(slider.value) + Math.ceil(last / 300));
      timer = setTimeout(next, Math.min(500, Math.max(40, 8000 / last)));
    }

    byId("space").hidden = false;
    byId("axes").hidden = map.dim < 3;
    slider.max = last;
    slider.value = last;
    slider.disabled = byId("play").disabled = last === 0;
    byId("time").style.minWidth = `${Math.max(...map.times.map((time) => time.length))}ch`;
    byId("names").checked = byId("regions").checked = map.few;
    byId("trails").checked = map.nodes.length <= 300;
    for (const node of map.nodes) byId("nodes").append(new Option("", node));
    if (map.times.length < map.intervals) {
      byId("thinned").textContent = `The slider has ${last + 1} of the ${map.intervals} intervals.`;
    }
    for (const side of ["across", "up"]) {
      byId(side).append(...range(map.dim).map((k) => new Option(`x${k + 1}`, k)));
      byId(side).value = plane[side];
      byId(side).addEventListener("change", () => {
        plane[side] = Number(byId(side).value);
        layout = mapLayout(map, plane);
        draw();
      });
    }
    for (const id of ["slider", "names", "trails", "regions", "find"]) {
      byId(id).addEventListener("input", draw);
    }
    byId("play").addEventListener("click", () => {
      if (timer !== null) pause();
      else play(Number(slider.value) < last ? Number(slider.value) : 0);
    });
    draw();
    byId("map").on("plotly_click", ({ points }) => {
      const name = map.nodes[points[0].customdata];
      byId("find").value = byId("find").value === name ? "" : name;
      draw();
    });
  }

  function chartParts(chart) {
    const { x, estimate, lower, upper } = chart;
    if (chart.kind !== "levels") {
      const mode = x.length > 1 ? "lines" : "markers";
      const line = { x, y: estimate, mode, line: { color: INK }, hoverinfo: "x+y" };
      const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
      const shade = { fill: "tonexty", fillcolor: "rgba(31, 95, 168, 0.18)" };
      const band = lower ? [{ ...edge, y: lower }, { ...edge, y: upper, ...shade }] : [];
      return [[...band, line], { title: { text: short(chart.axis) }, zeroline: false }];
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
    Plotly.newPlot(area, traces, layout, { ...CONFIG, displayModeBar: false });
  }

  const data = JSON.parse(byId("data").textContent);
  if (data.map) showMap(data.map);
  data.charts.forEach(showChart);
})();
