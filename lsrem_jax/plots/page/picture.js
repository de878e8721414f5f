// The map is drawn on a canvas, since SVG stalls at a few thousand nodes.
const MOST_SHAPES = 12000; // past this many nodes in view, they are written as pixels
const MOST_OUTLINES = 1500; // trails and regions, of the busiest nodes in view
const MOST_NAMES = 150;

// The canvas, and which part of the plane it shows.
class Picture {
  constructor(nodes) {
    const canvas = byId("map");
    Object.assign(this, { nodes, canvas, pen: canvas.getContext("2d"), hidden: new Set() });
    Object.assign(this, { time: nodes.frames - 1, followed: -1, key: nodes.colourings[0] });
  }
  frame(all) {
    const [[left, right], [bottom, top]] = this.nodes.limits(all);
    [this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    const scales = [this.width / (right - left || 1), this.height / (top - bottom || 1)];
    this.scale = scales.map((scale) => 0.88 * (this.nodes.rows ? scale : Math.min(...scales)));
    this.centre = [(left + right) / 2, (bottom + top) / 2];
  }
  px(x) { return this.width / 2 + (x - this.centre[0]) * this.scale[0]; }
  py(y) { return this.height / 2 - (y - this.centre[1]) * this.scale[1]; }
  spot(node) { return [this.px(this.nodes.x(this.time, node)), this.py(this.nodes.y(this.time, node))]; }
  pan(right, down) {
    this.centre = [this.centre[0] - right / this.scale[0], this.centre[1] + down / this.scale[1]];
  }
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    this.pan(this.width / 2 - x, this.height / 2 - y);
    this.scale = this.scale.map((scale) => scale * factor);
    this.pan(x - this.width / 2, y - this.height / 2);
  }
  colour(node) {
    const { codes, palette } = this.key;
    return codes ? palette[codes[node]] : this.nodes.groupColours[this.nodes.group(this.time, node)];
  }
  strength(node) { return this.nodes.strength(this.time, node); }
  opacity(node) { return 0.15 + 0.8 * Math.min(1, this.strength(node)) ** 2; }
  nodeAt(x, y) {
    let [found, least] = [-1, 12];
    for (const node of this.shown) {
      const gap = Math.hypot(this.xs[node] - x, this.ys[node] - y);
      if (gap < least) [found, least] = [node, gap];
    }
    return found;
  }
  line(points, colour, width, opacity) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width, globalAlpha: opacity });
    this.pen.beginPath();
    for (const [x, y] of points) this.pen.lineTo(this.px(x), this.py(y));
    this.pen.stroke();
  }
  dot(node, radius) {
    const [pen, x, y] = [this.pen, this.xs[node], this.ys[node]];
    pen.beginPath();
    if (this.nodes.mode(node)) pen.rect(x - radius, y - radius, 2 * radius, 2 * radius);
    else pen.arc(x, y, radius, 0, 2 * Math.PI);
  }
  text(words, x, y, opacity) {
    Object.assign(this.pen, { font: `12px ${FONT.family}`, fillStyle: FONT.color, globalAlpha: opacity });
    this.pen.fillText(cut(words), x, y);
  }
  // From the busiest down, each at the first free corner of its node. Zooming in frees more.
  names(gap) {
    this.pen.font = `12px ${FONT.family}`;
    this.named = [];
    for (const node of this.shown.slice(0, MOST_NAMES).filter((node) => node !== this.followed)) {
      const [name, x, y] = [this.nodes.nodes[node], this.xs[node], this.ys[node]];
      const wide = this.pen.measureText(cut(name)).width;
      const corners = [x + gap, x - gap - wide].flatMap((left) => [y - gap, y + gap + 9].map((base) => [left, base]));
      const free = corners.find(([left, base]) =>
        this.named.every(([l, b, w]) => left > l + w + 3 || l > left + wide + 3 || Math.abs(base - b) > 12));
      if (!free) continue;
      this.named.push([...free, wide]);
      this.text(name, ...free, Math.max(0.5, this.opacity(node)));
    }
  }
  pixels(ratio) {
    const { width, height } = this.canvas;
    const image = new ImageData(width, height);
    const [bytes, channels] = [image.data.fill(255), {}];
    for (let k = this.shown.length - 1; k >= 0; k--) {
      const node = this.shown[k];
      const [colour, opacity] = [this.colour(node), 0.7 * this.opacity(node)];
      const rgb = (channels[colour] ??= [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)));
      const side = Math.round(ratio * (this.strength(node) > 0.9 ? 2 : 1));
      const left = Math.min(Math.floor(this.xs[node] * ratio), width - side);
      const top = Math.min(Math.floor(this.ys[node] * ratio), height - side);
      for (let row = top; row < top + side; row++) {
        for (let at = 4 * (row * width + left), end = at + 4 * side; at < end; at += 4) {
          for (let c = 0; c < 3; c++) bytes[at + c] += opacity * (rgb[c] - bytes[at + c]);
        }
      }
    }
    this.pen.putImageData(image, 0, 0);
  }
  draw() {
    const { nodes, pen, time, followed, width, height } = this;
    const ratio = window.devicePixelRatio || 1;
    Object.assign(this.canvas, { width: Math.round(width * ratio), height: Math.round(height * ratio) });
    pen.scale(ratio, ratio);
    [this.xs, this.ys] = [new Float32Array(nodes.count), new Float32Array(nodes.count)];
    [this.shown, this.outside] = [[], 0];
    for (const node of nodes.order) {
      const x = (this.xs[node] = this.px(nodes.x(time, node)));
      const y = (this.ys[node] = this.py(nodes.y(time, node)));
      if (x < 0 || x >= width || y < 0 || y >= height) this.outside++;
      else if (!this.hidden.has(this.colour(node))) this.shown.push(node);
    }
    const count = this.shown.length;
    if (count > MOST_SHAPES) this.pixels(ratio);
    const fade = Math.min(1, Math.max(0.2, Math.sqrt(15 / count)));
    const since = nodes.few ? 0 : Math.max(time - Math.max(10, Math.floor(nodes.frames / 10)), 0);
    for (const node of this.shown.slice(0, MOST_OUTLINES)) {
      const [colour, opacity] = [this.colour(node), fade * this.opacity(node)];
      if (byId("regions").checked) this.line(nodes.region(time, node), colour, 1, 0.55 * opacity);
      if (byId("trails").checked) this.line(nodes.path(node, since, time), colour, 1.5, opacity);
    }
    const size = Math.min(7, Math.max(2.2, 1.5 + 35 / Math.sqrt(count)));
    for (const node of count > MOST_SHAPES ? [] : this.shown) {
      Object.assign(pen, { fillStyle: this.colour(node), globalAlpha: this.opacity(node) });
      this.dot(node, size * (0.45 + 0.6 * this.strength(node)));
      pen.fill();
    }
    if (byId("names").checked) this.names(size);
    if (followed >= 0) {
      const [here] = nodes.path(followed, time, time);
      for (const other of this.partners) this.line([here, ...nodes.path(other, time, time)], "#777", 1, 0.6);
      if (nodes.roots) this.line(nodes.region(time, followed), "#000", 0.8, 0.6);
      this.line(nodes.path(followed, 0, nodes.frames - 1), "#000", 1.6, 0.9);
      this.dot(followed, size + 4);
      pen.stroke();
      this.text(nodes.nodes[followed], this.xs[followed] + size + 5, this.ys[followed] - size, 1);
    }
    if (Math.min(nodes.across, nodes.up) < 0) return; // a projection has no scale
    const unit = 10 ** Math.floor(Math.log10(width / 3 / this.scale[0]));
    this.text(`distance ${Number(unit.toPrecision(1))}`, 10, height - 16, 0.7);
    pen.fillRect(10, height - 11, unit * this.scale[0], 2);
  }
}
