// Draws the map. It is a canvas, since SVG stalls at a few thousand nodes.
const MOST_SHAPES = 12000; // with more nodes in view, they are written as pixels
const MOST_OUTLINES = 1500; // trails and regions are drawn for this many, the busiest in view
const MOST_NAMES = 150;
// How much of its colour a node keeps if it is absent, present without events, or active. The rest is
// white and not transparent, so that a heap of absent nodes never adds up to a dark spot.
const STRENGTHS = [0.13, 0.38, 1];

const tints = new Map();
function tint(colour, state) {
  if (!tints.has(colour)) {
    const full = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
    const mixed = STRENGTHS.map((strength) => full.map((level) => Math.round(255 - strength * (255 - level))));
    tints.set(colour, mixed.map((rgb) => ({ rgb, css: `rgb(${rgb})` })));
  }
  return tints.get(colour)[state];
}

// The convex hull of [x, y] points, by the monotone chain.
function hull(points) {
  const sorted = [...points].sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const turnsBack = (a, b, c) => (b[0] - a[0]) * (c[1] - a[1]) <= (b[1] - a[1]) * (c[0] - a[0]);
  const half = (list) => list.reduce((chain, point) => {
    while (chain.length > 1 && turnsBack(chain.at(-2), chain.at(-1), point)) chain.pop();
    return chain.push(point), chain;
  }, []);
  return [...half(sorted), ...half(sorted.reverse())];
}

class Picture {
  constructor(nodes, positions) {
    const canvas = byId("map");
    Object.assign(this, { nodes, positions, canvas, pen: canvas.getContext("2d"), view: new Viewport(positions) });
    Object.assign(this, { time: nodes.frames - 1, followed: -1, hidden: new Set() });
    [this.xs, this.ys, this.states] = [Float32Array, Float32Array, Uint8Array].map((kind) => new kind(nodes.count));
    // A dot has its full size from this many events, which few nodes reach in an interval.
    const counts = nodes.events.filter(Boolean);
    this.manyEvents = nodes.roles.length * quantiles(counts.length, (k) => counts[k], [0.95])[0];
  }
  colour(node) { return this.nodes.colour(this.time, node); }
  radius(node) {
    const share = Math.log1p(this.nodes.eventsAt(this.time, node)) / Math.log1p(this.manyEvents);
    return this.size * (this.states[node] === ACTIVE ? 0.65 + 0.5 * Math.min(share, 1) : 0.55);
  }
  // The node nearest to a pixel, if any is within `reach`. One with events wins a close call.
  nodeAt([x, y], reach) {
    let [found, least] = [-1, reach];
    for (const node of this.shown) {
      const gap = Math.hypot(this.xs[node] - x, this.ys[node] - y) + (this.states[node] === ACTIVE ? 0 : 2);
      if (gap < least) [found, least] = [node, gap];
    }
    return found;
  }
  line(points, colour, width, opacity) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width, globalAlpha: opacity });
    this.pen.beginPath();
    for (const [x, y] of points) this.pen.lineTo(this.view.px(x), this.view.py(y));
    this.pen.stroke();
    this.pen.globalAlpha = 1;
  }
  dot(node, radius) {
    const [pen, x, y] = [this.pen, this.xs[node], this.ys[node]];
    pen.beginPath();
    if (this.nodes.mode(node)) pen.rect(x - radius, y - radius, 2 * radius, 2 * radius);
    else pen.arc(x, y, radius, 0, 2 * Math.PI);
  }
  // Write beside a point, wholly inside the canvas and clear of earlier labels. A label that finds no
  // such place is left out, unless it is `needed`. Zooming in frees more places.
  label(text, [x, y], gap, { colour = FONT.color, weight = "", needed = false } = {}) {
    const { pen, view } = this;
    pen.font = `${weight} 12px ${FONT.family}`;
    const wide = Math.min(pen.measureText(text).width, view.width - 4);
    const lefts = [x + gap, x - gap - wide].filter((left) => left >= 2 && left + wide <= view.width - 2);
    const bases = [y - gap, y + gap + 9].filter((base) => base >= 12 && base <= view.height - 4);
    if (!lefts.length) lefts.push(clamp(x - wide / 2, 2, view.width - 2 - wide));
    const places = lefts.flatMap((left) => bases.map((base) => ({ left, base, wide, text })));
    const isFree = ({ left, base }) =>
      this.labels.every((x) => left > x.left + x.wide + 3 || x.left > left + wide + 3 || Math.abs(base - x.base) > 12);
    const place = places.find(isFree) ?? (needed && places[0]);
    if (place) this.labels.push({ ...place, colour, font: pen.font });
  }
  writeLabels() {
    for (const { text, left, base, wide, colour, font } of this.labels) {
      Object.assign(this.pen, { font, fillStyle: colour, strokeStyle: "#ffffffc0", lineWidth: 3, lineJoin: "round" });
      this.pen.strokeText(text, left, base, wide);
      this.pen.fillText(text, left, base, wide);
    }
  }
  // Find each node's pixel and state, and list those in view: active ones first, and busiest first.
  locate() {
    const { nodes, positions, view, time } = this;
    const [byState, showsAbsent] = [[[], [], []], byId("absent").checked];
    this.outside = this.active = 0;
    for (const node of nodes.order) {
      const x = (this.xs[node] = view.px(positions.x(time, node)));
      const y = (this.ys[node] = view.py(positions.y(time, node)));
      const state = (this.states[node] = nodes.state(time, node));
      this.active += state === ACTIVE;
      if (x < 0 || x >= view.width || y < 0 || y >= view.height) this.outside++;
      else if (!this.hidden.has(this.colour(node)) && (showsAbsent || state !== ABSENT)) byState[state].push(node);
    }
    this.present = byState[ACTIVE].concat(byState[QUIET]);
    this.shown = this.present.concat(byState[ABSENT]);
    this.size = clamp(1.5 + 35 / Math.sqrt(this.shown.length), 2.6, 7);
  }
  drawPixels(ratio) {
    const { width, height } = this.canvas;
    const image = new ImageData(width, height);
    const bytes = image.data.fill(255);
    for (let k = this.shown.length - 1; k >= 0; k--) {
      const node = this.shown[k];
      const { rgb } = tint(this.colour(node), this.states[node]);
      const side = Math.round(ratio * (this.states[node] === ACTIVE ? 1.5 : 1));
      const left = Math.min(Math.floor(this.xs[node] * ratio), width - side);
      const top = Math.min(Math.floor(this.ys[node] * ratio), height - side);
      for (let row = top; row < top + side; row++) {
        for (let at = 4 * (row * width + left), end = at + 4 * side; at < end; at += 4) {
          for (let c = 0; c < 3; c++) bytes[at + c] += 0.7 * (rgb[c] - bytes[at + c]);
        }
      }
    }
    this.pen.putImageData(image, 0, 0);
  }
  drawDots(members) {
    for (let k = members.length - 1; k >= 0; k--) {
      const node = members[k];
      this.pen.fillStyle = tint(this.colour(node), this.states[node]).css;
      this.dot(node, this.radius(node));
      this.pen.fill();
    }
  }
  drawTrailsAndRegions() {
    const { nodes, positions, time } = this;
    const opacity = 0.9 * clamp(Math.sqrt(15 / this.present.length), 0.2, 1);
    const since = positions.few ? 0 : Math.max(time - Math.max(10, Math.floor(nodes.frames / 10)), 0);
    for (const node of this.present.slice(0, MOST_OUTLINES)) {
      const { css } = tint(this.colour(node), this.states[node]);
      if (byId("regions").checked) this.line(positions.region(time, node), css, 1, 0.55 * opacity);
      if (byId("trails").checked) this.line(positions.path(node, since, time), css, 1.5, opacity);
    }
  }
  // If the colours show an attribute, each group is outlined in grey and numbered.
  drawGroups() {
    const { nodes, positions, view, time } = this;
    const members = range(positions.groupCount + 1).map(() => []);
    for (const node of nodes.order.slice(0, 2 * MOST_OUTLINES)) {
      if (this.states[node] === ABSENT || !nodes.isSure(time, node)) continue;
      members[nodes.group(time, node)].push([positions.x(time, node), positions.y(time, node)]);
    }
    members.forEach((points, group) => {
      if (!points.length) return;
      this.line(hull(points), "#777", 1, 0.7);
      // The number goes above the bulk of the members in view, and not by a stray one.
      const spots = points.map(([x, y]) => [view.px(x), view.py(y)]).filter((spot) => view.holds(spot));
      if (!spots.length) return;
      const top = [0.5, 0.15].map((share, axis) => quantiles(spots.length, (k) => spots[k][axis], [share])[0]);
      this.label(`Group ${group}`, top, this.size + 4, { colour: "#555", weight: "bold", needed: true });
    });
  }
  drawFollowed() {
    const { nodes, positions, time, followed, pen } = this;
    const [here] = positions.path(followed, time, time);
    for (const other of nodes.partnersOf(followed)) this.line([here, ...positions.path(other, time, time)], "#777", 1, 0.6);
    if (positions.roots) this.line(positions.region(time, followed), "#000", 0.8, 0.6);
    this.line(positions.path(followed, 0, nodes.frames - 1), "#000", 1.6, 0.9);
    this.drawDots([followed]);
    this.dot(followed, this.size + 4);
    pen.stroke();
  }
  drawScale() {
    const { view, pen } = this;
    const unit = 10 ** Math.floor(Math.log10(view.width / 3 / view.scale[0]));
    this.label(`distance ${Number(unit.toPrecision(1))}`, [10, view.height - 16], 0, { colour: "#595959", needed: true });
    pen.fillStyle = "#595959";
    pen.fillRect(10, view.height - 11, unit * view.scale[0], 2);
  }
  draw() {
    const { nodes, positions, view, followed } = this;
    const ratio = isPrinting() ? 3 : window.devicePixelRatio || 1;
    Object.assign(this.canvas, { width: Math.round(view.width * ratio), height: Math.round(view.height * ratio) });
    this.pen.scale(ratio, ratio);
    this.labels = [];
    this.locate();
    const spot = (node) => [this.xs[node], this.ys[node]];
    if (followed >= 0 && view.holds(spot(followed))) {
      this.label(nodes.short[followed], spot(followed), this.size + 4, { weight: "bold", needed: true });
    }
    const asPixels = this.shown.length > MOST_SHAPES;
    if (asPixels) this.drawPixels(ratio);
    else this.drawDots(this.shown.slice(this.present.length));
    this.drawTrailsAndRegions();
    if (!positions.isProjected) this.drawScale();
    if (byId("outlines").checked) this.drawGroups();
    if (!asPixels) this.drawDots(this.present);
    if (followed >= 0) this.drawFollowed();
    for (const node of byId("names").checked ? this.shown.slice(0, MOST_NAMES) : []) {
      const colour = ["#aaa", "#707070", FONT.color][this.states[node]];
      if (node !== followed) this.label(nodes.short[node], spot(node), this.size, { colour });
    }
    this.writeLabels();
  }
}
