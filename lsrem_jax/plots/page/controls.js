// The map's controls, its key, and the panel of the node that is followed.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function showKey(picture, draw) {
  const { title, entries, limits, scale } = picture.key;
  const swatch = (background, style) => element("span", { className: "swatch", style: `background: ${background}; ${style}` });
  const parts = entries.map(([name, colour]) => {
    const onclick = ({ currentTarget }) => {
      if (!picture.hidden.delete(colour)) picture.hidden.add(colour);
      currentTarget.setAttribute("aria-pressed", picture.hidden.has(colour));
      draw();
    };
    return element("button", { type: "button", onclick }, swatch(colour, ""), " ", cut(name));
  });
  if (limits) {
    const [low, high] = limits.map((end) => Number(end.toPrecision(4)));
    const bar = swatch(`linear-gradient(to right, ${scale})`, "width: 6rem; border-radius: 0");
    parts.push(element("span", {}, `${low} `, bar, ` ${high}`));
  }
  if (title) parts.unshift(element("b", {}, cut(title)));
  const { modes, modeNames } = picture.nodes;
  if (modes) parts.push(element("span", {}, `● ${modeNames[0]}  ■ ${modeNames[1]}`));
  picture.hidden.clear();
  byId("key").replaceChildren(...parts);
}

function showLinks(id, nodes, places) {
  const links = places.map((node) => element("a", { href: "#space" }, cut(nodes.nodes[node])));
  links.forEach((link, k) => (link.dataset.node = places[k]));
  byId(id).replaceChildren(...(links.length ? links.flatMap((link) => [", ", link]).slice(1) : ["nobody"]));
}

function showNode(picture) {
  const { nodes, followed: node } = picture;
  [byId("node").hidden, byId("hint").hidden] = [node < 0, node >= 0];
  if (node < 0) return;
  const times = range(nodes.frames);
  const changes = times.filter((k) => k && nodes.group(k, node) !== nodes.group(k - 1, node));
  const later = changes.map((k) => `, then ${nodes.group(k, node)} (from ${nodes.times[k]})`).join("");
  const verdict = nodes.moved[node] ? "more than noise" : "within noise";
  byId("name").textContent = nodes.nodes[node] + (nodes.modes ? ` (${nodes.modeNames[nodes.mode(node)]})` : "");
  byId("story").textContent =
    (nodes.groupColours.length > 2 ? `Group ${nodes.group(0, node)}${later}. ` : "") +
    `Net move ${nodes.distance[node].toFixed(2)}, ${verdict}.`;
  const most = nodes.partners.length / nodes.count;
  picture.partners = [...nodes.partners.slice(node * most, (node + 1) * most)].filter((k) => k !== node);
  showLinks("partners", nodes, picture.partners);
  const { roles, title } = nodes.activity;
  const traces = roles.flatMap((role, r) => {
    const places = times.map((k) => (r * nodes.frames + k) * nodes.count + node);
    const [estimate, lower, upper] = [0, -1, 1].map((side) =>
      side && !nodes.reach ? null : places.map((k) => nodes.levels[k] + (side && side * nodes.reach[k])));
    return curve({ x: nodes.axis.x, estimate, lower, upper }, [INK, "#c8571b"][r], role);
  });
  const layout = {
    font: { ...FONT, size: 11 },
    margin: { l: 40, r: 5, t: 5, b: 30 },
    showlegend: roles.length > 1,
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    xaxis: { title: { text: nodes.axis.title, standoff: 4 }, zeroline: false, automargin: true },
    yaxis: { title: { text: title, standoff: 4 }, zeroline: false },
  };
  Plotly.react("activity", traces, layout, CONFIG);
}

function showMap(map) {
  byId("space").hidden = false;
  const nodes = new Nodes(map);
  const [picture, slider, last] = [new Picture(nodes), byId("slider"), nodes.frames - 1];
  const on = (id, kind, act) => byId(id).addEventListener(kind, (event) => (act(event), draw()));
  let [timer, all, dragged] = [null, false, 0];

  function draw() {
    picture.time = Number(slider.value);
    byId("time").textContent = map.times[picture.time];
    slider.setAttribute("aria-valuetext", map.times[picture.time]);
    picture.draw();
    const plain = `A projection of ${map.dim} dimensions onto two of them.`;
    byId("projected").textContent = !map.flat ? "" : Math.min(nodes.across, nodes.up) < 0 ? map.projected : plain;
    byId("outside").textContent = picture.outside ? `Nodes out of view: ${picture.outside}.` : "";
    if (picture.followed >= 0) showLinks("nearest", nodes, nodes.nearest(picture.time, picture.followed, 5));
  }
  function frame(whole) {
    picture.frame((all = whole));
  }
  function follow(node) {
    picture.followed = node;
    if (node >= 0) {
      const [x, y] = picture.spot(node);
      const { width, height } = picture;
      if (x < 0 || x > width || y < 0 || y > height) picture.pan(width / 2 - x, height / 2 - y);
    }
    showNode(picture);
  }
  function choose(node) {
    byId("find").value = map.nodes[node] ?? "";
    follow(node);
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

  slider.max = last;
  slider.value = last;
  slider.disabled = byId("play").disabled = last === 0;
  byId("time").style.minWidth = `${Math.max(...map.times.map((time) => time.length))}ch`;
  byId("names").checked = map.few;
  byId("trails").checked = nodes.count <= 300;
  byId("regions").checked = map.few && Boolean(map.roots);
  byId("regions").parentNode.hidden = !map.roots;
  byId("axes").hidden = map.dim < 3;
  byId("colour").parentNode.hidden = map.colourings.length < 2;
  byId("colour").append(...map.colourings.map(({ title }, k) => new Option(cut(title || "attribute"), k)));
  if (map.times.length < map.intervals) {
    byId("thinned").textContent = `The slider has ${last + 1} of the ${map.intervals} intervals.`;
  }
  for (const side of ["across", "up"]) {
    if (map.flat) byId(side).append(...[1, 2].map((k) => new Option(`projection ${k}`, -k)));
    byId(side).append(...range(map.dim).map((k) => new Option(`x${k + 1}`, k)));
    byId(side).value = nodes[side];
    on(side, "change", () => ((nodes[side] = Number(byId(side).value)), frame(false)));
  }
  for (const id of ["slider", "names", "trails", "regions"]) byId(id).addEventListener("input", draw);
  on("colour", "change", () => ((picture.key = nodes.colourings[byId("colour").value]), showKey(picture, draw)));
  on("find", "input", () => {
    const typed = byId("find").value;
    const alike = map.nodes.filter((name) => name.toLowerCase().includes(typed.trim().toLowerCase()));
    byId("nodes").replaceChildren(...alike.slice(0, 30).map((name) => new Option("", name)));
    follow(Math.max(map.nodes.indexOf(typed), map.nodes.indexOf(typed.trim())));
  });
  on("play", "click", () => (timer !== null ? pause() : play(picture.time < last ? picture.time : 0)));
  on("closer", "click", () => picture.zoom(1.6));
  on("further", "click", () => picture.zoom(1 / 1.6));
  on("whole", "click", () => frame(true));
  on("map", "dblclick", () => frame(false));
  on("map", "click", ({ offsetX, offsetY }) => dragged < 5 && choose(picture.nodeAt(offsetX, offsetY)));
  const { canvas } = picture;
  canvas.onpointerdown = () => (dragged = 0);
  canvas.onpointerleave = () => (byId("tip").hidden = true);
  canvas.onpointermove = ({ buttons, offsetX, offsetY, movementX, movementY }) => {
    const node = buttons ? -1 : picture.nodeAt(offsetX, offsetY);
    canvas.style.cursor = node < 0 ? "grab" : "pointer";
    Object.assign(byId("tip"), { hidden: node < 0, textContent: map.nodes[node] ?? "" });
    Object.assign(byId("tip").style, { left: `${offsetX + 12}px`, top: `${offsetY + 12}px` });
    if (!buttons) return;
    dragged += Math.hypot(movementX, movementY);
    picture.pan(movementX, movementY);
    draw();
  };
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    picture.zoom(Math.exp(-Math.max(-40, Math.min(40, event.deltaY)) / 150), event.offsetX, event.offsetY);
    draw();
  };
  document.addEventListener("click", ({ target }) => target.dataset?.node && (choose(Number(target.dataset.node)), draw()));
  addEventListener("resize", () => (frame(all), draw()));
  showKey(picture, draw);
  frame(false);
  draw();
  return picture;
}

const picture = data.map && showMap(data.map);
