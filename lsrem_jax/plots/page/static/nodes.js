// What is known of the nodes apart from their positions. A node is its index in the list of labels,
// and a time is the index of a frame: an interval that the page holds.
const [ABSENT, QUIET, ACTIVE] = [0, 1, 2];

class Nodes {
  constructor({ nodes, frames, key, attributes, omitted }) {
    Object.assign(this, nodes, { count: nodes.labels.length, short: nodes.short ?? nodes.labels });
    Object.assign(this, { times: frames.times, roles: frames.roles, frames: frames.times.length });
    for (const name of ["modes", "order", "partners"]) this[name] = unpack(nodes[name]);
    for (const name of ["events", "present", "groups", "activity", "activityError"]) this[name] = unpack(frames[name]);
    this.facts = Object.fromEntries(Object.entries(nodes.facts).map(([name, x]) => [name, unpackColumn(x)]));
    Object.assign(this, { attributes: attributes.map(unpackColumn), omitted });
    this.key = { ...key, codes: unpack(key.codes), attribute: key.attribute && unpackColumn(key.attribute) };
  }
  mode(node) { return this.modes ? this.modes[node] : 0; }
  // The index into the arrays by role, time and node.
  cell(time, node, role = 0) { return (role * this.frames + time) * this.count + node; }
  eventsAt(time, node) {
    return this.events[this.cell(time, node)] + (this.roles.length > 1 ? this.events[this.cell(time, node, 1)] : 0);
  }
  state(time, node) { return this.eventsAt(time, node) ? ACTIVE : this.present[this.cell(time, node)] ? QUIET : ABSENT; }
  group(time, node) { return this.groups[this.cell(time, node)] >> 1; }
  isSure(time, node) { return Boolean(this.groups[this.cell(time, node)] & 1); }
  colour(time, node) {
    const { codes, palette } = this.key;
    return palette[codes ? codes[node] : this.group(time, node)];
  }
  partnersOf(node) {
    const most = this.partners.length / this.count;
    return [...this.partners.slice(node * most, (node + 1) * most)].filter((other) => other !== node);
  }
  link(node) {
    const link = element("a", { href: "#explore" }, ...wrappable(this.labels[node]));
    link.dataset.node = node;
    return link;
  }
}
