// A list of nodes as a table: movers, leavers or joiners. A long list is shown a page at a time.
const [MOST_AT_FIRST, FIRST_ROWS, PAGE_ROWS, PRINTED_ROWS] = [50, 15, 500, 100];

class Listing {
  constructor(id, nodes) {
    const list = data.lists[id];
    Object.assign(this, { box: byId(id), nodes, members: unpack(list.nodes), start: 0, sorted: null });
    const byRow = ({ name, rank, text }) =>
      ({ name, rank: (row) => rank(this.members[row]), text: (row) => text(this.members[row]) });
    this.columns = list.columns.map((x) => (typeof x === "string" ? byRow(nodes.facts[x]) : unpackColumn(x)));
    const { attribute, codes, palette } = nodes.key;
    const mark = (row) => swatch(palette[codes[this.members[row]]]);
    this.shown = [
      { name: "Node", rank: (row) => this.members[row] },
      ...(nodes.modes ? [byRow({ name: "Kind", rank: (k) => nodes.mode(k), text: (k) => nodes.modeNames[nodes.mode(k)] })] : []),
      ...(attribute ? [{ ...byRow(attribute), mark }] : []),
      ...this.columns,
    ];
    this.rows = range(this.members.length);
    // A list of doubtful cases starts short, and is left out if it is empty.
    const isDoubtful = this.box.classList.contains("doubtful");
    this.box.hidden = isDoubtful && !this.rows.length;
    if (this.box.hidden) this.box.previousElementSibling.hidden = true;
    this.isShort = this.rows.length <= (isDoubtful ? FIRST_ROWS : MOST_AT_FIRST);
    this.size = this.isShort ? MOST_AT_FIRST : FIRST_ROWS;
  }
  // The node's row as an object from heading to text, or null if it is not in the list.
  rowOf(node) {
    const row = this.members.indexOf(node);
    return row < 0 ? null : Object.fromEntries(this.columns.map(({ name, text }) => [name, text(row)]));
  }
  sortBy(column) {
    const sign = this.sorted?.column === column ? -this.sorted.sign : 1;
    this.rows.sort((a, b) => sign * (column.rank(a) - column.rank(b)) || a - b);
    this.change({ sorted: { column, sign }, start: 0 });
  }
  // Drawing replaces the buttons, so the focus is given to the one that takes the pressed one's place.
  change(settings) {
    const buttons = () => [...this.box.querySelectorAll("button")];
    const pressed = buttons().indexOf(document.activeElement);
    Object.assign(this, settings).draw();
    const next = buttons()[pressed];
    if (pressed >= 0) (next && !next.disabled ? next : buttons().findLast((x) => !x.disabled)).focus();
  }
  heading(column) {
    if (isPrinting()) return element("th", {}, column.name); // a button is not repeated on later pages
    const cell = element("th", {}, button(column.name, () => this.sortBy(column)));
    if (this.sorted?.column === column) cell.setAttribute("aria-sort", this.sorted.sign > 0 ? "ascending" : "descending");
    return cell;
  }
  row(row) {
    const cells = this.shown.map(({ text, mark }) =>
      text ? [...(mark && text(row) ? [mark(row)] : []), ...wrappable(text(row))] : [this.nodes.link(this.members[row])]);
    return element("tr", {}, ...cells.map((parts) => element("td", {}, ...parts)));
  }
  pager() {
    const { start, size, rows: { length } } = this;
    if (this.isShort) return [];
    if (size < PAGE_ROWS) {
      const text = length <= PAGE_ROWS ? `Show all ${length}` : `Show ${PAGE_ROWS} at a time`;
      return [button(text, () => this.change({ size: PAGE_ROWS }))];
    }
    const last = Math.floor((length - 1) / size) * size;
    const turn = ([text, to]) =>
      Object.assign(button(text, () => this.change({ start: to })), { disabled: to === start });
    const turns = [["Previous", Math.max(start - size, 0)], ["Next", Math.min(start + size, last)], ["Last", last]];
    return [button("Show fewer", () => this.change({ size: FIRST_ROWS, start: 0 })), ...(last ? turns.map(turn) : [])];
  }
  draw() {
    const { length } = this.rows;
    if (!length) return this.box.replaceChildren(element("p", { className: "note" }, "None was found."));
    const isWhole = isPrinting() && length <= PRINTED_ROWS && !this.box.classList.contains("doubtful");
    const size = isWhole ? PRINTED_ROWS : this.size;
    const rows = this.rows.slice(this.start, this.start + size);
    const table = element("table", {},
      element("thead", {}, element("tr", {}, ...this.shown.map((column) => this.heading(column)))),
      element("tbody", {}, ...rows.map((row) => this.row(row))));
    const all = `${spaced(length)} node${length > 1 ? "s" : ""}`;
    const part = `Rows ${spaced(this.start + 1)} to ${spaced(this.start + rows.length)} of ${all}.`;
    const rest = element("span", { className: "paper-only" }, " The report's file has them all.");
    const count = element("span", { className: "note" }, ...(rows.length < length ? [part, rest] : [`${all}.`]));
    const pager = element("span", { className: "controls" }, ...this.pager());
    this.box.replaceChildren(element("div", { className: "pager" }, count, pager), table);
    labelCells(table);
    fitTable(table);
  }
}
