// Builds the page, links its parts, and lays it out again for a new size of window or for paper.
const nodes = new Nodes(data);
const positions = data.map && new Positions(nodes, data);
const lists = Object.fromEntries(Object.keys(data.lists).map((id) => [id, new Listing(id, nodes)]));
const panel = new Panel(nodes, lists, positions);
const search = new Search(nodes, follow);
const picture = positions && new Picture(nodes, positions);
const controls = picture && new MapControls(picture, choose, (time) => panel.showTime(time));
const chartDrawers = data.charts.map(addChart);
let lastLink = null; // the link that led to the followed node, from elsewhere on the page
let pageWidth = 0;

function follow(node) {
  byId("back").hidden = true;
  byId("explore").classList.toggle("idle", !picture && node < 0);
  if (node !== panel.node) panel.show(node);
  controls?.follow(node);
}

function choose(node) {
  search.show(node);
  follow(node);
}

// The focus goes to the node's panel, and a button there leads back to the link.
function followLink(event) {
  const link = event.target.closest("a[data-node]");
  if (!link) return;
  event.preventDefault();
  const isNearby = byId("explore").contains(link);
  if (!isNearby) lastLink = link;
  const canGoBack = !isNearby || !byId("back").hidden;
  choose(Number(link.dataset.node));
  byId("back").hidden = !canGoBack;
  if (!isNearby) byId("explore").scrollIntoView();
  byId("name").focus({ preventScroll: true });
  for (const id of ["facts", "name"]) byId(id).scrollIntoView({ block: "nearest" });
}

function layOut() {
  controls?.resize();
  // A phone changes only the height as its address bar slides away, which affects just the map.
  if (document.body.clientWidth === pageWidth) return;
  pageWidth = document.body.clientWidth;
  for (const table of document.querySelectorAll("section:not(#explore) table")) fitTable(table);
  for (const draw of chartDrawers) draw();
  panel.drawCharts();
}

function layOutForPaper(isOn) {
  if (isOn === isPrinting()) return;
  document.documentElement.classList.toggle("paper", isOn);
  for (const list of Object.values(lists)) list.draw();
  pageWidth = 0;
  layOut();
}

byId("explore").hidden = byId("turnover").hidden = false;
byId("movers").hidden = !lists.moved.rows.length;
byId("space").hidden = !picture;
if (!picture) byId("explore-title").textContent = "Nodes";
document.querySelectorAll("table").forEach(labelCells);
for (const list of Object.values(lists)) list.draw();
layOut();
follow(-1);

document.addEventListener("click", followLink);
byId("clear").addEventListener("click", () => (choose(-1), byId(picture ? "map" : "find").focus({ preventScroll: true })));
byId("back").addEventListener("click", () => {
  const target = lastLink.isConnected ? lastLink : byId("findings").querySelector("a");
  target.focus({ preventScroll: true });
  target.scrollIntoView({ block: "center" });
});
addEventListener("resize", layOut);
addEventListener("beforeprint", () => layOutForPaper(true));
addEventListener("afterprint", () => layOutForPaper(false));
matchMedia("print").addEventListener("change", ({ matches }) => layOutForPaper(matches));
