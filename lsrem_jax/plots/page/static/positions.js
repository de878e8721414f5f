// The nodes' positions and error regions, on the two axes that are shown.
const RADIUS_2D = 2.4477; // of a 95% region, in standard deviations
const RADIUS_1D = 1.96;

class Positions {
  constructor(nodes, { map, frames }) {
    Object.assign(this, map, { nodes, count: nodes.count, across: 0, up: 1 });
    for (const name of ["positions", "roots", "flat", "flatRoots"]) this[name] = unpack(frames[name]);
    for (const name of ["placed", "hundredths"]) this[name] = unpack(map[name]);
    // The axes -1 and -2 are those of the projection.
    if (this.flat) [this.across, this.up] = [-1, -2];
    if (this.dim === 1) {
      // A space of one dimension gets a row for each node.
      const totals = new Float64Array(this.count);
      this.positions.forEach((x, k) => (totals[k % this.count] += x));
      this.rows = [];
      range(this.count).sort((a, b) => totals[a] - totals[b]).forEach((node, row) => (this.rows[node] = row));
    }
  }
  get isProjected() { return Math.min(this.across, this.up) < 0; }
  coordinate(k, axis) { return axis < 0 ? this.flat[2 * k - 1 - axis] : this.positions[k * this.dim + axis]; }
  at(time, node, axis) { return this.coordinate(time * this.count + node, axis); }
  cov(time, node, a, b) {
    if (a < 0 !== b < 0) return 0;
    const [roots, dim, i, j] = a < 0 ? [this.flatRoots, 2, -1 - a, -1 - b] : [this.roots, this.dim, a, b];
    const start = ((time * this.count + node) * dim * (dim + 1)) / 2;
    const root = (row, column) => roots[start + (row * (row + 1)) / 2 + column];
    return range(Math.min(i, j) + 1).reduce((sum, k) => sum + root(i, k) * root(j, k), 0);
  }
  x(time, node) { return this.at(time, node, this.across); }
  y(time, node) { return this.rows ? this.rows[node] : this.at(time, node, this.up); }
  path(node, first, last) {
    return range(last - first + 1).map((k) => [this.x(first + k, node), this.y(first + k, node)]);
  }
  region(time, node) {
    const cov = (a, b) => this.cov(time, node, a, b);
    const [x, y, wide] = [this.x(time, node), this.y(time, node), Math.sqrt(cov(this.across, this.across))];
    if (this.rows) return [[x - RADIUS_1D * wide, y], [x + RADIUS_1D * wide, y]];
    const shear = wide ? cov(this.across, this.up) / wide : 0;
    const high = Math.sqrt(Math.max(cov(this.up, this.up) - shear * shear, 0));
    const corners = this.count > 300 ? 16 : 48;
    return range(corners + 1).map((k) => {
      const angle = (2 * Math.PI * k) / corners;
      const [u, v] = [RADIUS_2D * Math.cos(angle), RADIUS_2D * Math.sin(angle)];
      return [x + wide * u, y + shear * u + high * v];
    });
  }
  // The ends of both axes: of all nodes, or of all but those that are far from the rest.
  limits(all) {
    const size = this.nodes.frames * this.count;
    return ["x", "y"].map((side) => {
      const axis = side === "x" ? this.across : this.up;
      const inRows = side === "y" && this.rows;
      const value = (k) => (inRows ? this.rows[k % this.count] : this.coordinate(k, axis));
      const [low, high] = quantiles(size, value, [0.05, 0.95]);
      const reach = all ? Infinity : 0.6 * (high - low);
      const ends = [low, high];
      for (let k = 0; k < size; k++) {
        const x = value(k);
        if (x < ends[0] && x > low - reach) ends[0] = x;
        if (x > ends[1] && x < high + reach) ends[1] = x;
      }
      return ends;
    });
  }
  // The nearest nodes that are present, in all dimensions, and of the other mode if there are two.
  nearest(time, node, count) {
    const best = [];
    for (let other = 0; other < this.count; other++) {
      if (other === node || this.nodes.state(time, other) === ABSENT) continue;
      if (this.nodes.modes && this.nodes.mode(other) === this.nodes.mode(node)) continue;
      let gap = 0;
      for (let a = 0; a < this.dim; a++) gap += (this.at(time, node, a) - this.at(time, other, a)) ** 2;
      if (best.length === count && gap >= best.at(-1).gap) continue;
      best.push({ other, gap });
      best.sort((a, b) => a.gap - b.gap).splice(count);
    }
    return best.map(({ other }) => other);
  }
}
