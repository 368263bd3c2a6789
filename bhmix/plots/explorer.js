// The report's explorer. Users' text reaches the page only through textContent.
(async () => {
  const byId = (id) => document.getElementById(id);
  const fit = JSON.parse(byId("payload").textContent);
  const m = fit.names.length;
  const bands = fit.grid.length;
  const map = byId("map");
  const LAYERS = ["proportion", "sd", "presence", "residual"];
  const CHART = { width: 1000, height: 560, margin: 16 };
  const MOST_LISTED = 2000;
  let scene, place, top;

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
      if (Number.isNaN(value)) return;
      pen.fillStyle = `rgb(${shade(value)})`;
      pen.fillRect(index * width + gap, heightOf(value), Math.max(width - 2 * gap, 1), CHART.height);
    });
  }

  function drawMap() {
    const layer = byId("layer").value;
    const values = Float32Array.from(scene.arrays.residual, (_, index) => layerAt(index));
    const sorted = values.filter((value) => !Number.isNaN(value)).sort();
    const high = sorted[Math.floor((isImage() ? 0.99 : 1) * (sorted.length - 1))];
    top = layer === "proportion" || layer === "presence" ? 1 : high || 1;
    [map.height, map.width] = isImage() ? scene.shape : [CHART.height, CHART.width];
    map.className = isImage() ? "image" : "";
    byId("frame").style.maxWidth = `${(80 * map.width) / map.height}vh`;
    (isImage() ? drawImage : drawBars)(map.getContext("2d"), values);
    byId("top").textContent = short(top);
    byId("vertex").disabled = layer === "residual";
  }

  function observed() {
    const { steps, low, high } = scene.arrays;
    let level = 0;
    return Array.from(steps.subarray(place * bands, (place + 1) * bands), (step) => {
      level = (level + step) % 256;
      return level ? low[place] + ((level - 1) / 254) * (high[place] - low[place]) : NaN;
    });
  }

  function mixture() {
    const p = scene.arrays.proportion.subarray(place * m, (place + 1) * m);
    const mixed = fit.grid.map((_, b) => fit.basis.reduce((sum, row, j) => sum + p[j] * row[b], 0));
    if (fit.alpha === null) {
      const terms = scene.arrays.terms?.subarray(place * (fit.baselines.length + 1));
      if (!terms) return mixed;
      return mixed.map((value, b) =>
        fit.baselines.reduce((sum, row, j) => sum + terms[j + 1] * row[b], terms[0] * value),
      );
    }
    const shape = mixed.map((value) =>
      fit.alpha ? Math.max(1 + fit.alpha * value, 0) ** (1 / fit.alpha) : Math.exp(value),
    );
    const area = shape.reduce((sum, value, b) => sum + value * fit.weights[b], 0);
    return shape.map((value) => value / area);
  }

  function drawCurves() {
    const svg = byId("curve");
    svg.replaceChildren();
    const curves = [["fitted mixture", mixture(), "#d55e00", "6 3"]];
    if (scene.arrays.steps) curves.unshift(["observed", observed(), "#1b1b1b", "none"]);
    const all = curves.flatMap((curve) => curve[1]).filter(Number.isFinite);
    if (!all.length) return;
    const [low, high] = [Math.min(0, ...all), Math.max(0, ...all)];
    const [left, right] = [Math.min(...fit.axis), Math.max(...fit.axis)];
    const x = (b) => 62 + (433 * (fit.axis[b] - left)) / (right - left);
    const y = (value) => 225 - (195 * (value - low)) / (high - low || 1);
    add(svg, "path", "", { d: "M62,30V225H495", fill: "none", stroke: "#888" });
    curves.forEach(([name, values, stroke, dashes], k) => {
      const moves = values.map((value, b) => {
        const isStart = fit.starts.includes(b) || !Number.isFinite(values[b - 1]);
        return Number.isFinite(value) ? `${isStart ? "M" : "L"}${x(b)},${y(value)}` : "";
      });
      const style = { fill: "none", stroke, "stroke-width": 1.6, "stroke-dasharray": dashes };
      add(svg, "path", "", { ...style, d: moves.join(""), "data-curve": name });
      add(svg, "path", "", { ...style, d: `M${70 + 120 * k},12h24` });
      add(svg, "text", name, { x: 100 + 120 * k, y: 16 });
    });
    for (const value of [low, high]) {
      add(svg, "text", short(value), { x: 57, y: y(value) + 4, "text-anchor": "end" });
    }
    fit.bandNames.forEach((name, b) => {
      const anchor = b === bands - 1 ? "end" : "middle";
      add(svg, "text", name, { x: x(b), y: 243, "text-anchor": anchor });
    });
    if (fit.bandNames.length) return;
    const ends = [left, right].map((end) => Number(fit.grid[fit.axis.indexOf(end)].toPrecision(4)));
    add(svg, "text", ends[0], { x: 62, y: 243 });
    add(svg, "text", `${ends[1]} ${fit.units}`, { x: 495, y: 243, "text-anchor": "end" });
  }

  function fillTable() {
    const { proportion, lower, upper, sd, presence, residual, cluster, unexplained } = scene.arrays;
    const table = byId("numbers");
    table.replaceChildren();
    byId("more").textContent = "This observation was masked or empty.";
    if (Number.isNaN(residual[place])) return;
    const head = add(add(table, "thead"), "tr");
    const titles = ["vertex", "proportion", `${Math.round(100 * fit.level)}% interval`, "sd"];
    for (const title of [...titles, ...(presence ? ["presence"] : []), ""]) add(head, "th", title);
    const body = add(table, "tbody");
    fit.names.forEach((name, j) => {
      const [row, at, fill] = [add(body, "tr"), place * m + j, fit.colours[j]];
      add(row, "th", name, { scope: "row" });
      add(row, "td", proportion[at].toFixed(3));
      add(row, "td", `${lower[at].toFixed(3)} to ${upper[at].toFixed(3)}`);
      add(row, "td", sd[at].toFixed(3));
      if (presence) add(row, "td", presence[at].toFixed(2));
      const bar = add(add(row, "td"), "svg", "", { "aria-hidden": true });
      const span = { x: `${100 * lower[at]}%`, width: `${100 * (upper[at] - lower[at])}%` };
      add(bar, "rect", "", { width: "100%", height: "100%", fill: "#eee" });
      add(bar, "rect", "", { ...span, height: "100%", fill, opacity: 0.45 });
      add(bar, "rect", "", { x: `${98 * proportion[at]}%`, width: 2, height: "100%", fill });
    });
    byId("more").textContent =
      `Residual ${short(residual[place])}.` +
      (cluster ? ` Cluster ${cluster[place]}.` : "") +
      (unexplained?.[place] ? " The library cannot explain this observation." : "");
  }

  function select(index) {
    place = index;
    const width = scene.shape.at(-1);
    const [row, column] = [Math.floor(place / width), place % width];
    const down = isImage() ? row + 0.5 : heightOf(layerAt(place) || 0);
    byId("mark").style.left = `${(100 * (column + 0.5)) / width}%`;
    byId("mark").style.top = `${(100 * down) / map.height}%`;
    byId("sample").selectedIndex = place;
    byId("place").textContent = isImage()
      ? `Row ${row * scene.step}, column ${column * scene.step}`
      : `Sample ${scene.labels?.[place] ?? place * scene.step}`;
    drawCurves();
    fillTable();
  }

  const within = (value, size) => Math.max(0, Math.min(size - 1, Math.floor(value)));

  function moveTo(row, column) {
    const width = scene.shape.at(-1);
    select((isImage() ? within(row, scene.shape[0]) * width : 0) + within(column, width));
  }

  function open() {
    scene = fit.scenes[byId("scene").selectedIndex];
    offer("layer", LAYERS.filter((layer) => layer in scene.arrays));
    offer("sample", scene.labels && count() <= MOST_LISTED ? scene.labels : []);
    const kind = isImage() ? "pixel" : "sample";
    const thinned = ` Thinned: one in ${scene.step} of the ${scene.whole.join(" × ")} ${kind}s is shown`;
    byId("hint").textContent =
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
  byId("sample").onchange = () => select(byId("sample").selectedIndex);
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
