// The report's explorer. Users' text reaches the page only through textContent.
(async () => {
  const byId = (id) => document.getElementById(id);
  const fit = JSON.parse(byId("payload").textContent);
  const m = fit.names.length;
  const bands = fit.grid.length;
  const map = byId("map");
  const LAYERS = ["proportion", "sd", "presence", "residual", "unexplained"];
  const CHART = { width: 1000, height: 560, margin: 16 };
  const MOST_LISTED = 2000;
  const LEVEL = `${Number((100 * fit.level).toFixed(1))}%`;
  const [OBSERVED, FITTED] = ["#1b1b1b", "#d55e00"];
  let scene, place, top, listed, odd;

  async function unpack(text, name) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    const buffer = await new Response(stream).arrayBuffer();
    return name === "steps" ? new Uint8Array(buffer) : new Float32Array(buffer);
  }

  function add(parent, tag, text = "", attributes = {}) {
    const space = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
    const child = parent.appendChild(document.createElementNS(space, tag));
    child.textContent = text;
    for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
    return child;
  }

  function offer(id, labels) {
    byId(id).replaceChildren();
    for (const label of labels) add(byId(id), "option", label);
    byId(id).parentNode.hidden = labels.length < 2;
  }

  const short = (value) => String(Number(value.toPrecision(3)));
  const isImage = () => scene.shape.length === 2;
  const count = () => scene.arrays.residual.length;

  function layerAt(index) {
    const values = scene.arrays[byId("layer").value];
    return values.length > count() ? values[index * m + byId("vertex").selectedIndex] : values[index];
  }

  const shade = (value) => fit.ramp[Math.min(255, Math.round((255 * value) / top))];
  const heightOf = (value) =>
    CHART.height - CHART.margin - Math.min(value / top, 1) * (CHART.height - 2 * CHART.margin);

  function drawImage(pen, values) {
    const image = pen.createImageData(map.width, map.height);
    values.forEach((value, index) => {
      if (!Number.isNaN(value)) image.data.set([...shade(value), 255], 4 * index);
    });
    pen.putImageData(image, 0, 0);
  }

  function drawBars(pen, values) {
    const width = CHART.width / values.length;
    const gap = width > 6 ? 1 : 0;
    pen.fillStyle = "#f4f4f4";
    pen.fillRect(0, 0, CHART.width, CHART.height);
    values.forEach((value, index) => {
      if (!value) return;
      pen.fillStyle = byId("layer").value === "unexplained" ? FITTED : `rgb(${shade(value)})`;
      pen.fillRect(index * width + gap, heightOf(value), Math.max(width - 2 * gap, 2), CHART.height);
    });
  }

  function drawMap() {
    const layer = byId("layer").value;
    const values = Float32Array.from(scene.arrays.residual, (_, index) => layerAt(index));
    const sorted = values.filter((value) => !Number.isNaN(value)).sort();
    const high = sorted[Math.floor((isImage() ? 0.99 : 1) * (sorted.length - 1))];
    top = layer === "sd" || layer === "residual" ? high || 1 : 1;
    [map.height, map.width] = isImage() ? scene.shape : [CHART.height, CHART.width];
    map.className = isImage() ? "image" : "";
    byId("frame").style.maxWidth = `${(80 * map.width) / map.height}vh`;
    (isImage() ? drawImage : drawBars)(map.getContext("2d"), values);
    byId("top").textContent = short(top);
    byId("vertex").disabled = layer === "residual" || layer === "unexplained";
  }

  // The observation, its fitted mixture and the two ends of the predictive interval.
  function curvesHere() {
    const { drawn, points, steps, ranges } = scene.arrays;
    const slot = drawn ? drawn.indexOf(place) : -1;
    if (slot < 0) return null;
    return [0, 1, 2, 3].map((k) => {
      const span = [(4 * slot + k) * bands, (4 * slot + k + 1) * bands];
      if (points) return Array.from(points.subarray(...span));
      const [low, high] = ranges.subarray(2 * slot);
      let level = 0;
      return Array.from(steps.subarray(...span), (step) => {
        level = (level + step) % 256;
        return level ? low + ((level - 1) / 254) * (high - low) : NaN;
      });
    });
  }

  function drawCurves([observed, fitted, lower, upper]) {
    const svg = byId("curve");
    const all = [observed, fitted, lower, upper].flat().filter(Number.isFinite);
    if (!all.length) return;
    const [low, high] = [Math.min(0, ...all), Math.max(0, ...all)];
    const [left, right] = [Math.min(...fit.axis), Math.max(...fit.axis)];
    const x = (b) => 72 + (423 * (fit.axis[b] - left)) / (right - left || 1);
    const y = (value) => 225 - (195 * (value - low)) / (high - low || 1);
    const path = (values, from = 0, to = bands) =>
      values.slice(from, to).map((value, b) => `${x(from + b)},${y(value)}`);
    const runs = fit.starts.map((start, k) => [start, fit.starts[k + 1] ?? bands]);
    const shade = { fill: FITTED, opacity: 0.2 };
    if (lower.every(Number.isFinite)) {
      const around = runs.map((run) => [...path(lower, ...run), ...path(upper, ...run).reverse()]);
      const d = around.map((points) => `M${points.join("L")}Z`).join("");
      add(svg, "path", "", { ...shade, d, "data-curve": "interval" });
      add(svg, "rect", "", { ...shade, x: 310, y: 6, width: 24, height: 12 });
      add(svg, "text", `${LEVEL} predictive interval`, { x: 340, y: 16 });
    }
    add(svg, "path", "", { d: "M72,30V225H495", fill: "none", stroke: "#888" });
    const lines = [["observed", observed, OBSERVED, "none"], ["fitted mixture", fitted, FITTED, "6 3"]];
    lines.forEach(([name, values, stroke, dashes], k) => {
      const moves = path(values).map((point, b) => {
        const isStart = fit.starts.includes(b) || !Number.isFinite(values[b - 1]);
        return Number.isFinite(values[b]) ? `${isStart ? "M" : "L"}${point}` : "";
      });
      const style = { fill: "none", stroke, "stroke-width": 1.6, "stroke-dasharray": dashes };
      add(svg, "path", "", { ...style, d: moves.join(""), "data-curve": name });
      add(svg, "path", "", { ...style, d: `M${72 + 105 * k},12h24` });
      add(svg, "text", name, { x: 102 + 105 * k, y: 16 });
    });
    for (const value of [low, (low + high) / 2, high]) {
      add(svg, "text", short(value), { x: 67, y: y(value) + 4, "text-anchor": "end" });
    }
    const ticks = new Set([0, 1, 2, 3, 4].map((k) => Math.round((k * (bands - 1)) / 4)));
    const taken = [];
    for (const b of ticks) {
      if (taken.some((at) => Math.abs(at - x(b)) < 60)) continue;
      taken.push(x(b));
      const anchor = x(b) > 480 ? "end" : "middle";
      add(svg, "text", Number(fit.grid[b].toPrecision(4)), { x: x(b), y: 243, "text-anchor": anchor });
    }
    add(svg, "text", fit.across, { x: 283, y: 264, "text-anchor": "middle" });
    add(svg, "text", fit.quantity, { transform: "translate(12,78) rotate(-90)", "text-anchor": "middle" });
  }

  // A row for each tracer, on a scale that spans the sources too.
  function drawTracers([observed, fitted, lower, upper]) {
    const head = add(add(byId("tracers"), "thead"), "tr");
    for (const title of ["tracer", "● observed", "fitted", `${LEVEL} predictive interval`, "among the sources"]) {
      add(head, "th", title);
    }
    const body = add(byId("tracers"), "tbody");
    const text = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(4))) : "none");
    fit.tracers.forEach((name, b) => {
      const row = add(body, "tr", "", { class: observed[b] < lower[b] || observed[b] > upper[b] ? "outside" : "" });
      add(row, "th", name, { scope: "row" });
      for (const value of [observed[b], fitted[b]]) add(row, "td", text(value));
      add(row, "td", Number.isFinite(lower[b]) ? `${short(lower[b])} to ${short(upper[b])}` : "none");
      const corners = fit.vertices.map((vertex) => vertex[b]);
      const all = [...corners, observed[b], lower[b], upper[b]].filter(Number.isFinite);
      const [low, high] = [Math.min(...all), Math.max(...all)];
      const at = (value) => 5 + (90 * (value - low)) / (high - low || 1);
      const bar = add(add(row, "td"), "svg", "", { "aria-hidden": true });
      add(bar, "rect", "", { width: "100%", height: "100%", fill: "#f4f4f4" });
      if (Number.isFinite(lower[b])) {
        const span = { x: `${at(lower[b])}%`, width: `${at(upper[b]) - at(lower[b])}%` };
        add(bar, "rect", "", { ...span, height: "100%", fill: FITTED, opacity: 0.3 });
      }
      corners.forEach((value, j) => {
        add(bar, "rect", "", { x: `${at(value)}%`, width: 2, height: "100%", fill: fit.colours[j] });
      });
      if (Number.isFinite(observed[b])) {
        add(bar, "circle", "", { cx: `${at(observed[b])}%`, cy: "50%", r: 3.5, fill: OBSERVED });
      }
    });
  }

  function drawFit() {
    const curves = curvesHere();
    for (const id of ["curve", "tracers"]) byId(id).replaceChildren();
    byId("curve").toggleAttribute("hidden", !curves || fit.tracers.length > 0);
    if (curves) (fit.tracers.length ? drawTracers : drawCurves)(curves);
    return curves;
  }

  function fillRecipe(head, body, predicted) {
    const { proportion, amount } = scene.arrays;
    const columns = { "given recipe": (j) => proportion[place * m + j].toFixed(3) };
    if (amount) columns["given amount"] = (j) => short(amount[place * m + j]);
    if (predicted.length) columns["predicted when left out"] = (j) => predicted[j].toFixed(3);
    for (const title of ["vertex", ...Object.keys(columns)]) add(head, "th", title);
    fit.names.forEach((name, j) => {
      const row = add(body, "tr");
      add(row, "th", name, { scope: "row" });
      for (const cell of Object.values(columns)) add(row, "td", cell(j));
    });
  }

  function fillEstimates(head, body) {
    const { proportion, lower, upper, sd, presence, amount } = scene.arrays;
    const more = [...(presence ? ["presence"] : []), ...(amount ? ["amount"] : [])];
    for (const title of ["vertex", "proportion", `${LEVEL} interval`, "sd", ...more]) add(head, "th", title);
    add(head, "th", "", { class: "bar" });
    fit.names.forEach((name, j) => {
      const [row, at, fill] = [add(body, "tr"), place * m + j, fit.colours[j]];
      add(row, "th", name, { scope: "row" });
      add(row, "td", proportion[at].toFixed(3));
      add(row, "td", `${lower[at].toFixed(3)} to ${upper[at].toFixed(3)}`);
      add(row, "td", sd[at].toFixed(3));
      if (presence) add(row, "td", presence[at].toFixed(2));
      if (amount) add(row, "td", short(amount[at]));
      const bar = add(add(row, "td", "", { class: "bar" }), "svg", "", { "aria-hidden": true });
      const span = { x: `${100 * lower[at]}%`, width: `${100 * (upper[at] - lower[at])}%` };
      add(bar, "rect", "", { width: "100%", height: "100%", fill: "#eee" });
      add(bar, "rect", "", { ...span, height: "100%", fill, opacity: 0.45 });
      add(bar, "rect", "", { x: `${98 * proportion[at]}%`, width: 2, height: "100%", fill });
    });
  }

  function fillTable(hasCurves) {
    const { residual, cluster, unexplained, drawn } = scene.arrays;
    const [table, given] = [byId("numbers"), scene.given?.[place]];
    table.replaceChildren();
    byId("more").textContent = "This observation was masked or empty.";
    if (Number.isNaN(residual[place])) return;
    (given ? fillRecipe : fillEstimates)(add(add(table, "thead"), "tr"), add(table, "tbody"), given);
    const remarks = [
      unexplained?.[place] && "The fit cannot explain this observation, so its proportions mean little.",
      given && "Its recipe was given, and is no prediction.",
      `Residual ${short(residual[place])}.`,
      cluster && `Cluster ${cluster[place]}.`,
      !hasCurves && (drawn ? "The page has no room for its curve." : "The page was written without the data."),
    ];
    byId("more").textContent = remarks.filter(Boolean).join(" ");
  }

  function nameOf(index) {
    if (!isImage()) return scene.labels[index];
    const width = scene.shape[1];
    return `Row ${Math.floor(index / width) * scene.step}, column ${(index % width) * scene.step}`;
  }

  function select(index) {
    place = index;
    const width = scene.shape.at(-1);
    const [row, column] = [Math.floor(place / width), place % width];
    const down = isImage() ? row + 0.5 : heightOf(layerAt(place) || 0);
    byId("mark").style.left = `${(100 * (column + 0.5)) / width}%`;
    byId("mark").style.top = `${(100 * down) / map.height}%`;
    byId("sample").selectedIndex = listed.indexOf(place);
    byId("odd").selectedIndex = odd.indexOf(place) + 1;
    byId("place").textContent = isImage() ? nameOf(place) : `Sample ${nameOf(place)}`;
    fillTable(drawFit());
  }

  // Lists the samples whose names hold the text, with one of that very name first.
  function search() {
    const text = byId("search").value.trim().toLowerCase();
    const names = (scene.labels ?? []).map((label) => label.toLowerCase());
    const found = [...names.keys()].filter((index) => names[index].includes(text));
    listed = found.sort((a, b) => (names[b] === text) - (names[a] === text)).slice(0, MOST_LISTED);
    offer("sample", listed.map(nameOf));
    byId("search").parentNode.hidden = isImage();
    byId("search").setCustomValidity(listed.length ? "" : "No sample has such a name.");
    if (text && listed.length) select(listed[0]);
  }

  const within = (value, size) => Math.max(0, Math.min(size - 1, Math.floor(value)));

  function moveTo(row, column) {
    const width = scene.shape.at(-1);
    select((isImage() ? within(row, scene.shape[0]) * width : 0) + within(column, width));
  }

  function open() {
    scene = fit.scenes[byId("scene").selectedIndex];
    offer("layer", LAYERS.filter((layer) => layer in scene.arrays));
    const { residual, unexplained } = scene.arrays;
    odd = [...residual.keys()].filter((index) => unexplained?.[index] > 0);
    odd = odd.sort((a, b) => residual[b] - residual[a]).slice(0, MOST_LISTED);
    offer("odd", ["worst first", ...odd.map(nameOf)]);
    byId("search").value = "";
    search();
    const kind = isImage() ? "pixel" : "sample";
    const thinned = ` Thinned: one in ${scene.step} of the ${scene.whole.join(" × ")} ${kind}s is shown`;
    byId("hint").textContent =
      (isImage() ? "" : "The samples, in the table's order. ") +
      `Click a ${kind}, or use the arrow keys; with Shift they move by ten.` +
      (scene.step > 1 ? `${thinned}${isImage() ? ", along each axis" : ""}.` : "");
    drawMap();
    const middle = isImage() ? (scene.shape[0] >> 1) * scene.shape[1] + (scene.shape[1] >> 1) : 0;
    select(middle);
  }

  for (const each of fit.scenes) {
    for (const name in each.arrays) each.arrays[name] = await unpack(each.arrays[name], name);
  }
  offer("scene", fit.scenes.map((each) => each.name));
  offer("vertex", fit.names);
  const stops = fit.ramp.filter((_, index) => index % 17 === 0).map((rgb) => `rgb(${rgb})`);
  byId("ramp").style.background = `linear-gradient(to right, ${stops})`;
  byId("scene").onchange = open;
  byId("sample").onchange = () => select(listed[byId("sample").selectedIndex]);
  byId("odd").onchange = () => select(odd[byId("odd").selectedIndex - 1] ?? place);
  byId("search").oninput = search;
  byId("vertex").onchange = byId("layer").onchange = () => {
    drawMap();
    select(place);
  };
  map.onclick = (event) => {
    const box = map.getBoundingClientRect();
    const [down, across] = [event.clientY - box.top, event.clientX - box.left];
    moveTo((down / box.height) * scene.shape[0], (across / box.width) * scene.shape.at(-1));
  };
  map.onkeydown = (event) => {
    const moves = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
    if (!(event.key in moves)) return;
    event.preventDefault();
    const [down, across] = moves[event.key].map((step) => step * (event.shiftKey ? 10 : 1));
    const width = scene.shape.at(-1);
    moveTo(Math.floor(place / width) + down, (place % width) + across);
  };
  open();
  byId("explorer").hidden = false;
})();
