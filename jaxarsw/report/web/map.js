"use strict";

// The blocks on a canvas. A second canvas holds the highlight, so that hovering redraws no block.
function createMap(layout, canvas, overlay, onHover) {
  const blocks = layout.points.map((point, block) => point && outline(point, layout.rings[block]));
  // Discs go under polygons.
  const order = [...blocks.keys()].filter((block) => blocks[block]);
  order.sort((a, b) => Boolean(layout.rings[a].length) - Boolean(layout.rings[b].length));
  const links = layout.links.map(([x, y, ...end]) => new Path2D(`M${x} ${y}L${end}`));
  const probe = document.createElement("canvas").getContext("2d");
  // With `widths`, the colours and the pointer are for the network's links, and not the blocks.
  let colourOf, widths, view, fitted, grip = null, waiting = false;

  function outline([x, y], rings) {
    const path = new Path2D(), r = rings.length ? 0 : layout.radius;
    const box = [x - r, y - r, x + r, y + r];
    if (r) path.arc(x, y, r, 0, 2 * Math.PI);
    for (const steps of rings) {
      for (let at = 0, x = 0, y = 0; at < steps.length; at += 2) {
        x += steps[at];
        y += steps[at + 1];
        at ? path.lineTo(x, y) : path.moveTo(x, y);
        box[0] = Math.min(box[0], x);
        box[1] = Math.min(box[1], y);
        box[2] = Math.max(box[2], x);
        box[3] = Math.max(box[3], y);
      }
      path.closePath();
    }
    return { path, box };
  }

  const toMap = (x, y) => [(x - view.x) / view.scale, (y - view.y) / view.scale];
  const meets = (box, left, top, right, bottom) =>
    box[0] <= right && box[2] >= left && box[1] <= bottom && box[3] >= top;

  function cleared(target) {
    const ratio = devicePixelRatio, pen = target.getContext("2d");
    target.width = target.clientWidth * ratio;
    target.height = target.clientHeight * ratio;
    pen.setTransform(ratio * view.scale, 0, 0, ratio * view.scale, ratio * view.x, ratio * view.y);
    return pen;
  }

  function draw() {
    const pen = cleared(canvas);
    const corners = [...toMap(0, 0), ...toMap(canvas.clientWidth, canvas.clientHeight)];
    const visible = order.filter((block) => meets(blocks[block].box, ...corners));
    pen.strokeStyle = "#0005";
    pen.lineWidth = 0.6 / view.scale;
    for (const block of visible) {
      pen.fillStyle = widths ? "#ededed" : colourOf(block);
      pen.fill(blocks[block].path);
      // Edges would hide small blocks, and they cost more than the fills.
      if (!widths && visible.length < 2500) pen.stroke(blocks[block].path);
    }
    drawLines(pen);
    if (layout.centre) drawCentreAndScale(pen);
  }

  function drawLines(pen) {
    const track = new Path2D(layout.lines.map(([x, y, ...end]) => `M${x} ${y}L${end}`).join(""));
    // A path of no length with round caps is a dot.
    const dots = layout.lines.map(([x, y, ...end]) => `M${x} ${y}h0.01M${end}h0.01`);
    const stops = new Path2D(layout.showStops ? dots.join("") : "");
    const layers = widths
      ? [[track, "#000", 10], ...links.map((path, at) => [path, colourOf(at), 1.5 * widths[at]])]
      : [[track, "#fff", 5], [track, "#000", 2.5], [stops, "#000", 8], [stops, "#fff", 5]];
    pen.save();
    for (const [path, strokeStyle, width] of layers) {
      Object.assign(pen, { strokeStyle, lineWidth: width / view.scale, lineCap: "round" }).stroke(path);
    }
    pen.restore();
  }

  function drawCentreAndScale(pen) {
    const [x, y] = [view.x, view.y].map((shift, axis) => shift + layout.centre[axis] * view.scale);
    const most = (120 / view.scale) * layout.km, power = 10 ** Math.floor(Math.log10(most));
    const km = power * [5, 2, 1].find((step) => step * power <= most * 1.001);
    const floor = canvas.clientHeight - 10, length = (km / layout.km) * view.scale;
    const marks = new Path2D(`M${x - 7} ${y}h14m-7 -7v14M12 ${floor}h${length}`);
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    for (const [colour, width] of [["#fff", 4], ["#000", 1.5]]) {
      Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke(marks);
    }
    Object.assign(pen, { fillStyle: "#000", font: "12px sans-serif" });
    pen.fillText(`${Number(km.toPrecision(1))} km`, 12, floor - 6);
  }

  function redraw() {
    highlight();
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      draw();
    });
  }

  function highlight(block, x, y) {
    const pen = cleared(overlay);
    pen.lineWidth = 2 / view.scale;
    if (block !== undefined) pen.stroke(widths ? links[block] : blocks[block].path);
    onHover(block, x, y);
  }

  function hover({ offsetX, offsetY }) {
    const [x, y] = toMap(offsetX, offsetY);
    if (widths) {
      probe.lineWidth = 10 / view.scale;
      const link = links.findLastIndex((path) => probe.isPointInStroke(path, x, y));
      return highlight(link < 0 ? undefined : link, offsetX, offsetY);
    }
    const holds = ({ box, path }) => meets(box, x, y, x, y) && probe.isPointInPath(path, x, y);
    // Where discs overlap, the nearest centre wins, so that a covered one can still be read.
    const gap = (block) => Math.hypot(layout.points[block][0] - x, layout.points[block][1] - y);
    const under = order.filter((block) => holds(blocks[block])).sort((a, b) => gap(a) - gap(b));
    highlight(under.find((block) => layout.rings[block].length) ?? under[0], offsetX, offsetY);
  }

  function fit() {
    const [width, height] = layout.size, { clientWidth, clientHeight } = canvas;
    fitted = 0.96 * Math.min(clientWidth / width, clientHeight / height);
    const [x, y] = [(clientWidth - fitted * width) / 2, (clientHeight - fitted * height) / 2];
    view = { scale: fitted, x, y };
    redraw();
  }

  function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
    const scale = Math.min(view.scale * factor, 100 * fitted), [mapX, mapY] = toMap(x, y);
    if (scale <= fitted) return fit();
    view = { scale, x: x - mapX * scale, y: y - mapY * scale };
    redraw();
  }

  overlay.addEventListener("wheel", (event) => {
    // Scrolling down past the whole city moves the page.
    if (event.deltaY < 0 || view.scale > fitted) event.preventDefault();
    zoom(Math.exp(-event.deltaY / (event.deltaMode ? 12 : 400)), event.offsetX, event.offsetY);
  }, { passive: false });
  overlay.onpointerdown = (event) => {
    grip = [event.offsetX - view.x, event.offsetY - view.y];
    overlay.setPointerCapture(event.pointerId);
    hover(event);
  };
  overlay.onpointerup = overlay.onpointercancel = () => (grip = null);
  overlay.onpointerleave = (event) => event.pointerType === "touch" || highlight();
  overlay.onpointermove = (event) => {
    if (!grip) return hover(event);
    Object.assign(view, { x: event.offsetX - grip[0], y: event.offsetY - grip[1] });
    redraw();
  };
  new ResizeObserver(fit).observe(canvas);
  fit();

  function paint(colours, linkWidths) {
    [colourOf, widths] = [colours, linkWidths];
    redraw();
  }

  return { paint, zoom, fit };
}
