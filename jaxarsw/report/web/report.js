// Ids and labels enter the page only as text nodes, never as markup.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const choice = byId("variable"), tip = byId("tip");
const ALSO_ON_HOVER = ["floor_price", "workers", "residents"];
const chosen = () => data.variables.find(({ name }) => name === choice.value);
const blockName = (at) => (data.names[at] ? `${data.names[at]} · ${data.ids[at]}` : data.ids[at]);
const nameOf = (at) => (chosen().widths ? data.linkNames[at] : blockName(at));

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

const row = (name, text) => element("tr", element("th", name), element("td", text));

function format({ values, isChange, unit }, block) {
  if (values[block] === null) return "none";
  const value = isChange ? Number(values[block].toFixed(7)) : values[block];
  const text = value.toLocaleString("en", {
    ...(Math.abs(value) < 1000 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 }),
    signDisplay: isChange ? "exceptZero" : "auto",
  });
  return text + unit;
}

function showTip(block, x, y) {
  tip.hidden = block === undefined;
  if (tip.hidden) return;
  const others = data.variables.filter(({ name, widths }) =>
    chosen().widths ? widths : ALSO_ON_HOVER.includes(name));
  const rows = [...new Set([chosen(), ...others])].map((one) => row(one.label, format(one, block)));
  tip.replaceChildren(element("strong", nameOf(block)), element("table", ...rows));
  const beside = (at, size, room) => Math.max(0, at + 14 + size > room ? at - 14 - size : at + 14);
  tip.style.left = `${beside(x, tip.offsetWidth, byId("frame").clientWidth)}px`;
  tip.style.top = `${beside(y, tip.offsetHeight, byId("frame").clientHeight)}px`;
}

function show() {
  const variable = chosen(), { values, shades } = variable;
  const palette = data.palettes[variable.palette], colours = [data.noValue, ...palette];
  map.paint((block) => colours[shades.charCodeAt(block) - "0".charCodeAt(0)], variable.widths);
  byId("map").ariaLabel = `${variable.label}, by ${variable.widths ? "link" : "block"}`;
  byId("ramp").style.background = `linear-gradient(to right, ${palette})`;
  byId("marks").replaceChildren(...variable.legend.map(([share, text]) => {
    const mark = element("span", text);
    mark.style.left = `${100 * share}%`;
    return mark;
  }));
  drawChart(byId("chart"), variable.chart, data.axis);
  byId("chart").ariaLabel = `${variable.label}: ${data.axis}`;
  const ranked = [...values.keys()].filter((block) => values[block] !== null);
  ranked.sort((a, b) => values[a] - values[b]);
  const ends = { highest: ranked.slice(-5).reverse(), lowest: ranked.slice(0, 5) };
  for (const [id, blocks] of Object.entries(ends)) {
    byId(id).replaceChildren(...blocks.map((at) => row(nameOf(at), format(variable, at))));
  }
}

const groupOf = ({ group, widths, isChange }) =>
  group ?? (widths ? "Network" : isChange ? "Changes" : "Levels");
for (const label of ["Network", "Changes", "Who gains", "Levels"]) {
  const group = data.variables.filter((variable) => groupOf(variable) === label);
  const options = group.map((variable) => new Option(variable.label, variable.name));
  if (options.length) choice.append(Object.assign(element("optgroup", ...options), { label }));
}
document.querySelector(".pair").classList.toggle("named", data.names.some(Boolean));
if (data.first) choice.value = data.first;
const map = createMap(data.map, byId("map"), byId("overlay"), showTip);
byId("no-value").style.background = data.noValue;
byId("zoom-in").onclick = () => map.zoom(2);
byId("zoom-out").onclick = () => map.zoom(0.5);
byId("zoom-reset").onclick = map.fit;
choice.onchange = show;
show();
