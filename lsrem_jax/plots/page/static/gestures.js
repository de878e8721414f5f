// What the mouse, the fingers and the keys do on the map. Each function gets its MapControls.
const [ZOOM_STEP, PAN_STEP] = [1.6, 0.15];
const LEAST_DRAG = 6; // pixels; a press that moves less is a click

function pixelOf({ clientX, clientY }) {
  const { left, top } = byId("map").getBoundingClientRect();
  return [clientX - left, clientY - top];
}

function showTip(text, [x, y]) {
  const [tip, frame] = [byId("tip"), byId("frame")];
  Object.assign(tip, { hidden: !text, textContent: text ?? "" });
  if (!text) return;
  const left = clamp(x + 12, 0, frame.clientWidth - tip.offsetWidth);
  Object.assign(tip.style, { left: `${left}px`, top: `${y + 16}px` });
}

// One pointer drags the map, and a click follows a node.
function listenToPointer(controls) {
  const { picture, picture: { canvas, view, nodes } } = controls;
  let [previous, dragged, reach, before] = [null, 0, 12, -1];
  canvas.addEventListener("pointerdown", (event) => {
    if (!event.isPrimary || event.button) return void (previous = null);
    [previous, dragged, reach] = [pixelOf(event), 0, event.pointerType === "touch" ? 22 : 12];
    canvas.setPointerCapture(event.pointerId);
  });
  for (const kind of ["pointerup", "pointercancel"]) canvas.addEventListener(kind, () => (previous = null));
  canvas.addEventListener("pointerleave", () => (byId("tip").hidden = true));
  canvas.addEventListener("pointermove", (event) => {
    const pixel = pixelOf(event);
    const node = previous || event.pointerType === "touch" ? -1 : picture.nodeAt(pixel, reach);
    canvas.style.cursor = node < 0 ? "grab" : "pointer";
    showTip(nodes.labels[node], pixel);
    if (!previous) return;
    const step = [pixel[0] - previous[0], pixel[1] - previous[1]];
    // A finger that goes up or down is about to scroll the page.
    const isScroll = event.pointerType === "touch" && Math.abs(step[1]) > Math.abs(step[0]);
    if (!dragged && (isScroll || Math.hypot(...step) < LEAST_DRAG)) return;
    [previous, dragged] = [pixel, dragged + Math.hypot(...step)];
    view.pan(...step);
    controls.draw();
  });
  canvas.addEventListener("click", (event) => {
    if (event.detail > 1) return;
    before = picture.followed;
    const node = dragged ? -1 : picture.nodeAt(pixelOf(event), reach);
    if (node >= 0) controls.choose(node);
  });
  // The first click of a double click may have hit another node. That choice is undone.
  canvas.addEventListener("dblclick", () => {
    if (before >= 0 && before !== picture.followed) controls.choose(before);
    controls.reset(false);
  });
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    view.zoom(Math.exp(-clamp(event.deltaY, -40, 40) / 150), pixelOf(event));
    controls.draw();
  }, { passive: false });
}

// Two fingers zoom and move the map. One finger is left to scroll the page.
function listenToPinch(controls) {
  const { canvas, view } = controls.picture;
  let previous = null;
  const grip = (event) => {
    if (event.targetTouches.length !== 2) return null;
    if (event.cancelable) event.preventDefault();
    const [[x, y], [u, v]] = [...event.targetTouches].map(pixelOf);
    return { middle: [(x + u) / 2, (y + v) / 2], span: Math.hypot(x - u, y - v) || 1 };
  };
  canvas.addEventListener("touchstart", (event) => (previous = grip(event)), { passive: false });
  canvas.addEventListener("touchmove", (event) => {
    const now = grip(event);
    if (now && previous) {
      view.pan(now.middle[0] - previous.middle[0], now.middle[1] - previous.middle[1]);
      view.zoom(now.span / previous.span, now.middle);
      controls.draw();
    }
    previous = now;
  }, { passive: false });
}

// The keys work on the map, on its zoom buttons, and on the panel's heading, where a link leads.
function listenToKeys(controls) {
  const { picture, picture: { view } } = controls;
  const pan = (right, down) => () => {
    view.pan(right * PAN_STEP * view.width, down * PAN_STEP * view.height);
    controls.draw();
  };
  const zoom = (factor) => () => controls.zoom(factor);
  const step = (by) => () => controls.showTime(picture.time + by);
  const actions = {
    ArrowLeft: pan(1, 0), ArrowRight: pan(-1, 0), ArrowUp: pan(0, 1), ArrowDown: pan(0, -1),
    "+": zoom(ZOOM_STEP), "=": zoom(ZOOM_STEP), "-": zoom(1 / ZOOM_STEP), _: zoom(1 / ZOOM_STEP),
    0: () => controls.reset(false),
    PageUp: step(-1), PageDown: step(1),
    Escape: () => (picture.canvas.focus({ preventScroll: true }), controls.choose(-1)),
  };
  for (const id of ["map", "zoom", "name"]) {
    byId(id).addEventListener("keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(actions, event.key)) return;
      event.preventDefault();
      actions[event.key]();
    });
  }
}
