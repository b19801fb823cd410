// A median with a band around it. Each row is a place on the axis, and then three quartiles.
function drawChart(svg, chart, axisLabel) {
  svg.replaceChildren();
  const [left, right, top, bottom] = [68, 408, 10, 208];

  function add(tag, attributes, text = "") {
    const element = document.createElementNS(svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text;
    svg.append(element);
  }

  function scale(ticks, from, to, stretch) {
    const [low, high] = [ticks[0], ticks.at(-1)].map(([value]) => stretch(value));
    return (value) => from + ((to - from) * (stretch(value) - low)) / (high - low);
  }

  if (!chart) return add("text", { x: left, y: 100 }, "No block has a value.");
  const x = scale(chart.across, left, right, Number);
  const y = scale(chart.up, bottom, top, chart.isLog ? Math.log : Number);
  for (const [value, text] of chart.up) {
    add("line", { x1: left, x2: right, y1: y(value), y2: y(value), class: value ? "" : "zero" });
    add("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, text);
  }
  for (const [value, text] of chart.across) {
    add("text", { x: x(value), y: bottom + 17, "text-anchor": "middle" }, text);
  }
  add("text", { x: (left + right) / 2, y: bottom + 36, "text-anchor": "middle" }, axisLabel);
  const line = (column) => chart.rows.map((row) => [x(row[0]), y(row[column])]);
  add("polygon", { points: [...line(1), ...line(3).reverse()].join(" ") });
  add("polyline", { points: line(2).join(" ") });
  for (const [cx, cy] of line(2)) add("circle", { cx, cy, r: 2 });
}
