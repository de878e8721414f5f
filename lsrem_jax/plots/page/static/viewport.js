// Which part of the plane the canvas shows. It is kept as a centre and a magnification, so that it
// survives a change in the size of the canvas.
const [LEAST_ZOOM, MOST_ZOOM] = [0.02, 5000];

class Viewport {
  constructor(positions) {
    Object.assign(this, { positions, width: 1, height: 1 });
    this.reset(false);
  }
  // Show all nodes, or all but the few that lie far from the rest.
  reset(all) {
    const limits = this.positions.limits(all);
    this.extent = limits.map(([low, high]) => high - low || 1);
    this.centre = limits.map(([low, high]) => (low + high) / 2);
    this.magnification = 1;
    this.rescale();
  }
  resize(width, height) { Object.assign(this, { width, height }).rescale(); }
  // Both axes have the same scale, unless the vertical one only gives each node a row.
  rescale() {
    const scales = [this.width / this.extent[0], this.height / this.extent[1]];
    this.scale = scales.map((scale) => 0.88 * this.magnification * (this.positions.rows ? scale : Math.min(...scales)));
  }
  px(x) { return this.width / 2 + (x - this.centre[0]) * this.scale[0]; }
  py(y) { return this.height / 2 - (y - this.centre[1]) * this.scale[1]; }
  spot(time, node) { return [this.px(this.positions.x(time, node)), this.py(this.positions.y(time, node))]; }
  holds([x, y], margin = 0) { return x >= margin && x < this.width - margin && y >= margin && y < this.height - margin; }
  // Move the map by so many pixels.
  pan(right, down) {
    this.centre = [this.centre[0] - right / this.scale[0], this.centre[1] + down / this.scale[1]];
  }
  centreOn([x, y]) { this.pan(this.width / 2 - x, this.height / 2 - y); }
  // Magnify, keeping the point at this pixel where it is.
  zoom(factor, [x, y] = [this.width / 2, this.height / 2]) {
    this.centreOn([x, y]);
    this.magnification = clamp(this.magnification * factor, LEAST_ZOOM, MOST_ZOOM);
    this.rescale();
    this.pan(x - this.width / 2, y - this.height / 2);
  }
}
