// Finding a node by any part of its label, whatever the letter case or the accents.
const MATCHES_AT_ONCE = 12;
// Letters that Unicode does not split into a plain letter and an accent.
const PLAIN_LETTERS = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i", ς: "σ", "’": "'" };

const folded = (text) =>
  text.normalize("NFKD").toLowerCase().replace(/\p{M}/gu, "")
    .replace(/[ßæœøłđðþıς’]/g, (letter) => PLAIN_LETTERS[letter]).replace(/\s+/g, " ").trim();

class Search {
  // `follow` is called with the node that the text singles out, or with -1 once it is erased.
  constructor(nodes, follow) {
    Object.assign(this, { nodes, follow, input: byId("find"), list: byId("matches"), matches: [] });
    this.input.addEventListener("input", () => this.update());
    this.input.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && this.matches.length) this.pick(this.matches[0]);
      if (event.key === "ArrowDown" && this.list.firstChild) (event.preventDefault(), this.list.firstChild.focus());
    });
    this.list.addEventListener("keydown", (event) => {
      const { nextSibling, previousSibling } = event.target;
      const next = { ArrowDown: nextSibling, ArrowUp: previousSibling ?? this.input }[event.key];
      if (next) (event.preventDefault(), next.focus());
    });
  }
  // The nodes that hold every word: whole labels first, then those that begin so, and busy ones first.
  find(typed) {
    const { labels, order } = this.nodes;
    this.keys ??= labels.map(folded);
    const query = folded(typed);
    const [words, ranks] = [query.split(" "), [[], [], [], []]];
    for (const node of order) {
      const key = this.keys[node];
      if (!words.every((word) => key.includes(word))) continue;
      ranks[labels[node] === typed.trim() ? 0 : key === query ? 1 : key.startsWith(query) ? 2 : 3].push(node);
    }
    const matches = ranks.flat();
    return [matches, matches.length === 1 || (ranks[0].length || ranks[1].length) === 1];
  }
  update() {
    const typed = this.input.value;
    if (!typed.trim()) return this.clear(), this.follow(-1);
    const [matches, isClear] = this.find(typed);
    this.matches = matches;
    this.list.replaceChildren();
    if (matches.length > 1) this.showMore();
    if (isClear) return this.pick(matches[0]);
    this.follow(-1);
    byId("found").textContent = matches.length
      ? `${spaced(matches.length)} nodes match. Choose one, or press Enter for the first.`
      : `No node has “${typed.trim()}” in its name.${this.nodes.areCut ? " Long names were shortened in this file." : ""}`;
  }
  pick(node) {
    const others = this.matches.length - 1;
    const more = others ? ` ${spaced(others)} other node${others > 1 ? "s match" : " matches"} too.` : "";
    this.follow(node);
    byId("found").textContent = `Following “${this.nodes.short[node]}”.${more}`;
  }
  showMore() {
    const start = this.list.querySelectorAll("a").length;
    const links = this.matches.slice(start, start + Math.max(MATCHES_AT_ONCE, 4 * start)).map((node) => this.nodes.link(node));
    this.list.append(...links);
    if (start + links.length === this.matches.length) return links[0];
    const more = button("More", () => (more.remove(), this.showMore().focus()));
    this.list.append(more);
    return links[0];
  }
  clear() {
    [this.matches, byId("found").textContent] = [[], ""];
    this.list.replaceChildren();
  }
  // Called when a node is chosen in another way, so that the box never names a different one.
  show(node) {
    this.clear();
    this.input.value = this.nodes.labels[node] ?? "";
  }
}
