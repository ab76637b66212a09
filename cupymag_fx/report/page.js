"use strict";
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444"];
const WIDTH = 400, HEIGHT = 280, LEFT = 62, RIGHT = 16, TOP = 10, BOTTOM = 42;
const OUTSIDE = -128;

function add(parent, tag, text, className) {
  const node = parent.appendChild(document.createElement(tag));
  if (text) node.textContent = text;
  if (className) node.className = className;
  return node;
}

function shape(parent, tag, attributes, text) {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text) node.textContent = text;
  return node;
}

function short(value, digits = 5) {
  if (value === null) return "none";
  const size = Math.abs(value), rounded = Number(value.toPrecision(digits));
  return size && (size < 1e-3 || size >= 1e5) ? rounded.toExponential().replace("+", "") : `${rounded}`;
}

function scale(values, from, to) {
  const known = values.filter((value) => value !== null);
  let low = known.reduce((a, b) => Math.min(a, b), Infinity);
  let high = known.reduce((a, b) => Math.max(a, b), -Infinity);
  if (!known.length) [low, high] = [0, 1];
  const margin = high - low > 1e-6 * Math.abs(high) ? 0.04 * (high - low) : Math.abs(high) / 10 || 1;
  [low, high] = [low - margin, high + margin];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * [1, 2, 5, 10].find((k) => (high - low) / (k * power) <= 6);
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) ticks.push(k * step);
  return { ticks, at: (value) => from + ((value - low) / (high - low)) * (to - from) };
}

// Each series has a name, x and y. Returns a function that moves the cursor to an index.
function chart(parent, series, xLabel, yLabel, onPick) {
  const figure = add(parent, "figure");
  const svg = shape(figure, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": yLabel });
  const x = scale(series.flatMap((s) => s.x), LEFT, WIDTH - RIGHT);
  const y = scale(series.flatMap((s) => s.y), HEIGHT - BOTTOM, TOP);
  for (const tick of x.ticks) {
    shape(svg, "path", { d: `M${x.at(tick)} ${TOP}V${HEIGHT - BOTTOM}`, stroke: "#e4e7ec" });
    shape(svg, "text", { x: x.at(tick), y: HEIGHT - BOTTOM + 15, "text-anchor": "middle" }, short(tick, 7));
  }
  for (const tick of y.ticks) {
    shape(svg, "path", { d: `M${LEFT} ${y.at(tick)}H${WIDTH - RIGHT}`, stroke: "#e4e7ec" });
    shape(svg, "text", { x: LEFT - 5, y: y.at(tick) + 4, "text-anchor": "end" }, short(tick, 7));
  }
  shape(svg, "text", { x: (LEFT + WIDTH - RIGHT) / 2, y: HEIGHT - 8, "text-anchor": "middle" }, xLabel);
  const caption = add(figure, "figcaption");
  add(caption, "span", `${yLabel}: `);
  const placesOf = (s) => s.x.map((value, i) => s.y[i] === null ? null : [x.at(value), y.at(s.y[i])]);
  series.map((s, k) => {
    const colour = COLOURS[k % COLOURS.length], places = placesOf(s).filter(Boolean);
    add(caption, "span", s.name, "key").style.setProperty("--colour", colour);
    return [colour, places];
  }).reverse().forEach(([colour, places]) => {
    shape(svg, "polyline", { points: places.join(" "), fill: "none", stroke: colour, "stroke-width": 1.8 });
    if (places.length < 40) for (const [cx, cy] of places) shape(svg, "circle", { cx, cy, r: 2.2, fill: colour });
  });
  if (!onPick) return null;
  const places = placesOf(series[0]);
  const line = shape(svg, "path", { stroke: "#1c2330", "stroke-dasharray": "3 3" });
  const dot = shape(svg, "circle", { r: 5, fill: "none", stroke: "#1c2330", "stroke-width": 2 });
  svg.onpointermove = svg.onpointerdown = (event) => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    const gaps = places.map((p) => p ? Math.hypot(p[0] - at.x, (p[1] - at.y) / 4) : Infinity);
    onPick(gaps.indexOf(Math.min(...gaps)));
  };
  return (index) => {
    const [cx, cy] = places[index] || [-10, -10];
    line.setAttribute("d", `M${cx} ${TOP}V${HEIGHT - BOTTOM}`);
    dot.setAttribute("cx", cx);
    dot.setAttribute("cy", cy);
  };
}

function colourOf(mx, my, mz) {
  const hue = (Math.atan2(my, mx) / Math.PI) * 3 + 6, tilt = (mz / 127) ** 2;
  return [5, 3, 1].map((offset) => {
    const k = (offset + hue) % 6, pure = 1 - Math.max(0, Math.min(k, 4 - k, 1));
    return 255 * ((0.75 * pure + 0.25) * (1 - tilt) + (mz > 0 ? tilt : 0));
  });
}

function drawArrows(pen, m, rows, columns) {
  const { width, height } = pen.canvas, gap = Math.min(Math.max(width, height) / 18, width, height);
  for (let y = (height % gap + gap) / 2; y < height; y += gap) {
    for (let x = (width % gap + gap) / 2; x < width; x += gap) {
      const k = 3 * (Math.floor((1 - y / height) * rows) * columns + Math.floor((x / width) * columns));
      if (m[k] === OUTSIDE) continue;
      const dx = (0.36 * gap * m[k]) / 127, dy = (-0.36 * gap * m[k + 1]) / 127;
      pen.moveTo(x - dx, y - dy);
      pen.lineTo(x + dx, y + dy);
      pen.moveTo(x + 0.35 * (dx - dy), y + 0.35 * (dy + dx));
      pen.lineTo(x + dx, y + dy);
      pen.lineTo(x + 0.35 * (dx + dy), y + 0.35 * (dy - dx));
    }
  }
}

// Returns a function that shows the frame nearest to a row.
function domains(parent, pictures) {
  const figure = add(parent, "figure"), canvas = add(figure, "canvas"), caption = add(figure, "figcaption");
  const [rows, columns] = pictures.shape, [width, height] = pictures.size;
  canvas.width = Math.max(24, (640 * width) / Math.max(width, height));
  canvas.height = Math.max(24, (640 * height) / Math.max(width, height));
  const pen = canvas.getContext("2d"), small = document.createElement("canvas");
  [small.width, small.height] = [columns, rows];
  return (row) => {
    const gaps = pictures.rows.map((own) => Math.abs(own - row)), frame = gaps.indexOf(Math.min(...gaps));
    const m = Int8Array.from(atob(pictures.frames[frame]), (c) => c.charCodeAt(0));
    const image = new ImageData(columns, rows);
    for (let k = 0; k < rows * columns; k++) {
      const colour = m[3 * k] === OUTSIDE ? [170, 170, 170] : colourOf(...m.subarray(3 * k, 3 * k + 3));
      image.data.set([...colour, 255], 4 * ((rows - 1 - Math.floor(k / columns)) * columns + (k % columns)));
    }
    small.getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(small, 0, 0, canvas.width, canvas.height);
    pen.beginPath();
    drawArrows(pen, m, rows, columns);
    for (let k = 0; k < pictures.borders.length; k += 2) {
      const x = (canvas.width * pictures.borders[k]) / 1000, y = canvas.height * (1 - pictures.borders[k + 1] / 1000);
      if (k % 4) pen.lineTo(x, y); else pen.moveTo(x, y);
    }
    pen.lineWidth = 2;
    pen.stroke();
    const size = `${width.toPrecision(3)} × ${height.toPrecision(3)} nm at z = ${pictures.z.toPrecision(3)} nm`;
    caption.textContent = `m in row ${pictures.rows[frame]}: ${size}. White is +z, black −z and grey not magnetic.`;
  };
}

function still(parent, { shape: [rows, columns], size: [width, height], rgb, caption }) {
  const figure = add(parent, "figure"), canvas = add(figure, "canvas"), pen = canvas.getContext("2d");
  canvas.width = Math.max(24, (640 * width) / Math.max(width, height));
  canvas.height = Math.max(24, (640 * height) / Math.max(width, height));
  const bytes = Uint8Array.from(atob(rgb), (c) => c.charCodeAt(0));
  const dx = canvas.width / columns, dy = canvas.height / rows;
  for (let k = 0; k < rows * columns; k++) {
    pen.fillStyle = `rgb(${bytes.subarray(3 * k, 3 * k + 3).join()})`;
    pen.fillRect(dx * (k % columns), dy * (rows - 1 - Math.floor(k / columns)), dx + 1, dy + 1);
  }
  add(figure, "figcaption", caption);
}

function ranking(parent, pairs) {
  const figure = add(parent, "figure"), middle = 0.72 * WIDTH;
  const svg = shape(figure, "svg", { viewBox: `0 0 ${WIDTH} ${22 * pairs.length}`, role: "img" });
  const unit = (0.25 * WIDTH) / Math.max(1e-9, ...pairs.map(([, value]) => Math.abs(value)));
  pairs.forEach(([name, value], k) => {
    const bar = { x: middle + Math.min(0, unit * value), y: 22 * k + 3, width: unit * Math.abs(value) };
    shape(svg, "rect", { ...bar, height: 16, fill: COLOURS[value > 0 ? 1 : 0] });
    shape(svg, "text", { x: 0, y: 22 * k + 15 }, `${name}: ${value.toFixed(2)}`);
  });
  add(figure, "figcaption", "d ln Hc / d ln p");
}

function facts(parent, pairs) {
  const list = add(parent, "dl");
  for (const [name, value] of pairs) {
    add(list, "dt", name);
    add(list, "dd", value);
  }
}

function explorer(card, run) {
  const slider = add(card, "input"), readout = add(card, "output"), panels = add(card, "div", "", "columns");
  const seriesOf = (table) => Object.entries(table).map(([name, y]) => ({ name, x: run.x, y }));
  const cursors = [chart(panels, seriesOf(run.m), run.label, "mean m", pick)];
  const show = run.pictures && domains(panels, run.pictures);
  if (run.ranking?.length) ranking(panels, run.ranking);
  if (run.barriers) {
    const { H, barrier } = run.barriers;
    chart(panels, [{ name: "barrier", x: H.map(Math.abs), y: barrier }], "|H| (A/m)", "energy (J)");
  }
  for (const image of run.images || []) still(panels, image);
  const energies = seriesOf(run.energies);
  if (energies.length) cursors.push(chart(panels, energies, run.label, "energy (J)", pick));
  function pick(index) {
    const m = ["mx", "my", "mz"].map((name) => run.m[name][index]?.toFixed(3)).join(", ");
    slider.value = index;
    readout.textContent = `Row ${run.rows[index]}: ${run.label} = ${short(run.x[index])}, m = (${m})`;
    for (const move of cursors) move(index);
    if (show) show(run.rows[index]);
  }
  Object.assign(slider, { type: "range", max: run.rows.length - 1, ariaLabel: "row", hidden: run.rows.length < 2 });
  slider.oninput = () => pick(Number(slider.value));
  pick(run.rows.findIndex((row) => row >= run.start));
}

function runCard(parent, run) {
  const card = add(parent, "section", "", "card");
  if (run.name) add(card, "h2", run.name);
  facts(card, run.facts);
  for (const warning of run.warnings) add(card, "p", warning, "warning");
  if (run.rows) explorer(card, run);
  const details = add(card, "details");
  add(details, "summary", "Config and versions");
  add(details, "pre", run.source);
}

function overview(data) {
  const card = add(document.body, "section", "", "card");
  facts(card, data.facts);
  const panels = add(card, "div", "", "columns"), drawn = data.runs.filter((run) => run.rows).slice(0, 14);
  for (const { name, x, y, limit, error } of data.trends || []) {
    const bar = error === null ? [] : [{ name: "the limit", x: [0, 0, 0], y: [limit - error, limit, limit + error] }];
    chart(panels, [{ name: "each mesh", x, y }, ...bar], "cell size, against the first", name);
  }
  const curves = drawn.map((run) => ({ name: run.name, x: run.x, y: Object.values(run.m)[0] }));
  if (curves.length) chart(panels, curves, drawn[0].label, Object.keys(drawn[0].m)[0]);
}

const data = JSON.parse(document.getElementById("data").textContent);
document.title = `${data.title}: cupymag-fx report`;
add(document.body, "h1", data.title);
add(document.body, "p", `${data.kind} by cupymag-fx`, "note");
if (!data.is_single) overview(data);
const cards = add(document.body, "div", "", data.is_single ? "" : "columns");
for (const run of data.runs) runCard(cards, run);
