// The map's slider, buttons, key and caption.
const EDGE = 14; // a followed node is kept this many pixels inside the canvas

// A continuous scale of colours. It is a canvas, since a background would not be printed.
function scaleBar(colours) {
  const bar = element("canvas", { width: 96, height: 1 });
  const pen = bar.getContext("2d");
  const gradient = pen.createLinearGradient(0, 0, bar.width, 0);
  colours.forEach((colour, k) => gradient.addColorStop(k / (colours.length - 1), colour));
  pen.fillStyle = gradient;
  pen.fillRect(0, 0, bar.width, 1);
  return bar;
}

class MapControls {
  // `choose` follows a node everywhere on the page, and `onTime` is told the interval that is drawn.
  constructor(picture, choose, onTime) {
    Object.assign(this, { picture, choose, onTime, timer: null, last: picture.nodes.frames - 1 });
    this.setUp();
    this.showKey();
    const on = (id, kind, act) => byId(id).addEventListener(kind, act);
    for (const id of ["names", "trails", "regions", "outlines", "absent"]) on(id, "input", () => this.draw());
    for (const side of ["across", "up"]) {
      on(side, "change", () => ((picture.positions[side] = Number(byId(side).value)), this.reset(false)));
    }
    on("slider", "input", () => this.showTime(Number(byId("slider").value)));
    on("play", "click", () => (this.timer !== null ? this.pause() : this.play(picture.time < this.last ? picture.time : 0)));
    on("closer", "click", () => this.zoom(ZOOM_STEP));
    on("further", "click", () => this.zoom(1 / ZOOM_STEP));
    on("reset", "click", () => this.reset(false));
    on("whole", "click", () => this.reset(true));
    for (const listen of [listenToPointer, listenToPinch, listenToKeys]) listen(this);
  }
  setUp() {
    const { nodes, positions } = this.picture;
    Object.assign(byId("slider"), { max: this.last, value: this.last, disabled: !this.last });
    byId("play").disabled = !this.last;
    const offer = (id, isOffered, isChecked) => {
      byId(id).parentNode.hidden = !isOffered;
      byId(id).checked = Boolean(isOffered && isChecked);
    };
    offer("names", true, positions.few);
    offer("trails", this.last, nodes.count <= 300);
    offer("regions", positions.roots, positions.few);
    offer("outlines", nodes.key.attribute && positions.groupCount > 1, true);
    byId("absent").parentNode.hidden = !nodes.present.includes(0);
    byId("axes").hidden = positions.dim < 3;
    for (const side of ["across", "up"]) {
      if (positions.flat) byId(side).append(...[1, 2].map((k) => new Option(`projection ${k}`, -k)));
      byId(side).append(...range(positions.dim).map((k) => new Option(`x${k + 1}`, k)));
      byId(side).value = positions[side];
    }
    if (nodes.frames < data.frames.intervals) {
      byId("thinned").textContent = `The slider has ${spaced(nodes.frames)} of the ${spaced(data.frames.intervals)} ` +
        "intervals. The events of the others are counted with the one before.";
    }
  }
  showKey() {
    const { hidden, nodes } = this.picture;
    const { title, entries, limits, scale } = nodes.key;
    const parts = entries.map(([name, colour]) => {
      const entry = element("button", { type: "button", title: "Hide or show these nodes" }, swatch(colour), name);
      entry.setAttribute("aria-pressed", false);
      entry.addEventListener("click", () => {
        if (!hidden.delete(colour)) hidden.add(colour);
        entry.setAttribute("aria-pressed", hidden.has(colour));
        this.draw();
      });
      return entry;
    });
    if (limits) {
      const [low, high] = limits.map((end) => Number(end.toPrecision(4)));
      parts.push(element("span", {}, `${low} `, scaleBar(scale), ` ${high}`));
    }
    if (title) parts.unshift(element("b", {}, title));
    const meanings = [[ACTIVE, `with ${nodes.unit}s`], [QUIET, "present, with none"], [ABSENT, "absent"]];
    const shades = meanings.map(([state, text]) => element("span", {}, swatch(tint("#222222", state).css), text));
    if (nodes.modes) shades.push(...nodes.modeNames.map((name, k) => element("span", {}, `${"○□"[k]} ${name}`)));
    byId("key").replaceChildren(...parts, element("span", { className: "shades" }, ...shades));
  }
  draw() {
    const { picture, picture: { nodes, positions, time } } = this;
    picture.draw();
    byId("time").textContent = nodes.times[time];
    byId("slider").setAttribute("aria-valuetext", nodes.times[time]);
    byId("busy").textContent = `${spaced(picture.active)} of ${spaced(nodes.count)} nodes with ${nodes.unit}s`;
    const plain = positions.rows ? "The map has one dimension, and each node has a row of its own."
      : positions.flat ? `These are two of the map's ${positions.dim} dimensions.` : "";
    byId("projected").textContent = positions.isProjected ? positions.projected : plain;
    byId("outside").textContent = picture.outside ? `Nodes out of view: ${spaced(picture.outside)}.` : "";
    this.onTime(time);
  }
  followedSpot() {
    const { view, time, followed } = this.picture;
    return followed < 0 ? undefined : view.spot(time, followed);
  }
  // Bring the followed node into view, and draw.
  reveal() {
    const spot = this.followedSpot();
    if (spot && !this.picture.view.holds(spot, EDGE)) this.picture.view.centreOn(spot);
    this.draw();
  }
  follow(node) {
    this.picture.followed = node;
    this.reveal();
  }
  zoom(factor) {
    this.picture.view.zoom(factor, this.followedSpot());
    this.reveal();
  }
  reset(all) {
    const { view } = this.picture;
    view.reset(all);
    const spot = this.followedSpot();
    if (spot && !view.holds(spot)) view.reset(true);
    this.reveal();
  }
  resize() {
    const { view } = this.picture;
    const [spot, frame] = [this.followedSpot(), byId("frame")];
    if (frame.clientWidth < 4 * EDGE) return; // the window is hidden or collapsed
    const wasInView = spot && view.holds(spot);
    view.resize(frame.clientWidth, frame.clientHeight);
    if (wasInView) this.reveal();
    else this.draw();
  }
  showTime(time) {
    byId("slider").value = this.picture.time = clamp(time, 0, this.last);
    this.reveal();
  }
  play(time) {
    this.showTime(time);
    if (time >= this.last) return this.pause();
    byId("play").textContent = "Pause";
    const next = () => this.play(this.picture.time + Math.ceil(this.last / 300));
    this.timer = setTimeout(next, clamp(8000 / this.last, 40, 500));
  }
  pause() {
    clearTimeout(this.timer);
    this.timer = null;
    byId("play").textContent = "Play";
  }
}
