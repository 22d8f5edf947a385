// Draws the figures that came with the page, then fetches new ones. Whatever comes from the server
// goes into text nodes, and is never parsed as markup.
"use strict";

const REFRESH_MILLISECONDS = 2000;
const SIZES = [0.25, 0.5, 1, 2, 4];

const compact = new Intl.NumberFormat("en", {notation: "compact", maximumSignificantDigits: 3});
const count = (value) => compact.format(value);
const percent = (share) => `${Number((100 * share).toFixed(1))}%`;
const clock = (moment) => new Date(moment).toLocaleTimeString("en-GB");

function bytes(value) {
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), 4);
  return `${Number((value / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function duration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
  const [name, size] = units.find(([, each]) => seconds >= 2 * each) ?? units.at(-1);
  return `${Math.floor(seconds / size)} ${name}`;
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const show = (id, ...children) => document.getElementById(id).replaceChildren(...children);
const note = (text) => html("p", {class: "note"}, text);
const state = (kind, text) => html("span", {class: `state ${kind}`}, text);

function table(heads, rows) {
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  return html("table", {}, row("th", heads), ...rows.map((cells) => row("td", cells)));
}

// The top of an axis whose quarters are round numbers.
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return unit * [1, 2, 4, 6, 8, 10].find((step) => step * unit >= value);
}

// `series` maps a name to a value for each of `xs`, where NaN leaves a gap. `ticks` are [x, label].
function plot(id, {xs, series, top, format, ticks, height = 150, dots = false}) {
  const width = document.getElementById(id).clientWidth;
  const [left, right, above, below] = [58, width - 24, 8, height - 22];
  const x = (value) => left + (right - left) * (value - xs[0]) / (xs.at(-1) - xs[0]);
  const y = (value) => below - (below - above) * value / top;
  const grid = [0, 0.25, 0.5, 0.75, 1].map((part) => part * top).flatMap((value) => [
    svg("line", {x1: left, x2: right, y1: y(value), y2: y(value)}),
    svg("text", {x: left - 8, y: y(value) + 4, "text-anchor": "end"}, format(value))]);
  const labels = ticks.map(([at, label]) =>
    svg("text", {x: x(at), y: height - 5, "text-anchor": "middle"}, label));
  const trace = (values) => values.map((value, i) => Number.isNaN(value) ? "" :
    `${Number.isFinite(values[i - 1]) ? "L" : "M"}${x(xs[i])} ${y(value)}h0`).join("");
  const marks = (values) => values.flatMap((value, i) => [
    svg("circle", {cx: x(xs[i]), cy: y(value), r: 4}),
    svg("text", {x: x(xs[i]) + 4, y: y(value) + (value > top / 2 ? 20 : -10)}, format(value))]);
  const lines = Object.values(series).map((values, i) => svg("g", {class: `series-${i}`},
    svg("path", {d: trace(values)}), ...(dots ? marks(values) : [])));
  const names = Object.keys(series);
  show(id, svg("svg", {width, height, role: "img", "aria-label": names.join(", ")},
               ...grid, ...labels, ...lines),
       html("p", {class: "legend"}, ...names.map((name, i) => html("span", {class: `series-${i}`}, name))));
}

function drawHistory(history) {
  if (history.length < 3) {
    for (const id of ["hit-rate", "traffic", "memory"]) show(id, note("Collecting the first points."));
    return;
  }
  const points = history.slice(1);
  const rate = (name) => points.map((point, i) =>
    1000 * (point[name] - history[i][name]) / (point.at - history[i].at));
  const [hits, misses, writes] = ["hits", "misses", "writes"].map(rate);
  const reads = hits.map((value, i) => value + misses[i]);
  const [entries, limit] = ["bytes", "limit"].map((name) => points.map((point) => point[name]));
  const xs = points.map((point) => point.at);
  const ticks = [xs[0], (xs[0] + xs.at(-1)) / 2, xs.at(-1)].map((at) => [at, clock(at)]);
  plot("hit-rate", {xs, ticks, top: 1, format: percent,
                    series: {"reads that hit": hits.map((value, i) => value / reads[i])}});
  plot("traffic", {xs, ticks, top: roundUp(Math.max(...reads, ...writes)), format: count,
                   series: {reads, misses, writes}});
  plot("memory", {xs, ticks, top: Math.max(...limit, ...entries), format: bytes,
                  series: {entries, limit}});
}

function drawGeneral(general) {
  show("about", `version ${general.larder_version} · up ${duration(general.uptime)} · ` +
                `${general.threads} threads`);
  const tiles = {
    "Hit rate": Number(general.cmd_get) ? percent(general.hit_rate) : "–",
    "Reads": count(general.cmd_get),
    "Entries": count(general.curr_items),
    [`Memory, of ${bytes(general.limit_maxbytes)}`]: bytes(general.store_bytes),
    "Evictions": count(general.evictions),
    "Connections": count(general.curr_connections),
  };
  if (Number(general.tag_purges)) tiles["Tags purged"] = count(general.tag_purges);
  if (Number(general.purge_records)) tiles["Purges on record"] = count(general.purge_records);
  if (Number(general.tag_purge_waits)) tiles["Purges that waited"] = count(general.tag_purge_waits);
  show("tiles", ...Object.entries(tiles).map(([name, value]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value))));
}

function drawFlash(general) {
  document.getElementById("flash-section").hidden = !general.flash_limit_bytes;
  if (!general.flash_limit_bytes) return;
  const faults = ["damaged", "read_errors", "write_errors", "timeouts", "file_errors"]
    .reduce((sum, name) => sum + Number(general[`flash_${name}`]), 0);
  const time = (micros) => Number(micros) ? `under ${count(micros / 1000)} ms` : "–";
  const condition = Number(general.flash_files_failing) ? state("bad", "a file is failing")
    : faults ? state("warning", `${count(faults)} faults so far`) : state("good", "working");
  show("flash", table(
    ["Used", "Values", "Hits", "Median read", "99th", "Written", "Evictions", "Waits", "Health"],
    [[`${bytes(general.flash_bytes)} of ${bytes(general.flash_limit_bytes)}`,
      count(general.flash_items), count(general.flash_hits), time(general.flash_read_time_p50_us),
      time(general.flash_read_time_p99_us), bytes(general.flash_written_bytes),
      count(general.flash_evictions), count(general.flash_waits), condition]]));
}

function health(cache) {
  if (!cache.upstream) return "–";
  if (cache.breaker !== "closed") return state("bad", `breaker ${cache.breaker}`);
  if (Number(cache.loads_queued)) return state("warning", `${cache.loads_queued} queued`);
  return state("good", "breaker closed");
}

function following(cache) {
  const silence = Number(cache.follow_silence_ms);
  const heard = silence < 2000 ? `${silence} ms` : duration(silence / 1000);
  return [cache.follow, count(cache.follow_notices), count(cache.follow_gaps), heard,
          cache.follow_state === "following" ? state("good", "following")
                                             : state("bad", `cut off: ${cache.follow_error}`)];
}

function compressing(cache) {
  const time = (microseconds) => `${count(microseconds / 1e6)} s`;
  return [count(cache.compressed_items), `${cache.compression_ratio}×`,
          bytes(cache.compression_saved_bytes), cache.dictionaries, time(cache.compress_time_us),
          time(cache.expand_time_us), time(cache.training_time_us)];
}

function drawCaches(pairs) {
  const caches = new Map();
  for (const [label, value] of pairs) {
    const [, name, field] = label.match(/(.*):(.*)/);
    caches.set(name, {...caches.get(name), [field]: value});
  }
  const loads = (cache) => [
    count(Number(cache.load_success) + Number(cache.load_not_found)), count(cache.load_failure),
    `${count(cache.load_time_p50_us / 1000)} ms`, `${count(cache.load_time_p99_us / 1000)} ms`];
  show("caches", table(
    ["Name", "Entries", "Size", "Reads", "Hit rate", "Evictions", "Upstream", "Loads", "Failures",
     "Median", "99th", "Health"],
    [...caches].map(([name, cache]) => [
      name, count(cache.curr_items), bytes(cache.bytes), count(cache.cmd_get),
      Number(cache.cmd_get) ? percent(cache.hit_rate) : "–", count(cache.evictions),
      cache.upstream ?? "none", ...(cache.upstream ? loads(cache) : Array(4).fill("–")),
      health(cache)])));
  const compressors = [...caches].filter(([, cache]) =>
    Number(cache.trainings) || Number(cache.compressed_items));
  if (compressors.length) document.getElementById("caches").append(table(
    ["Name", "Compressed", "Ratio", "Saved", "Dictionaries", "Compressing", "Expanding", "Training"],
    compressors.map(([name, cache]) => [name, ...compressing(cache)])));
  const followers = [...caches].filter(([, cache]) => cache.follow);
  if (followers.length) document.getElementById("caches").append(table(
    ["Name", "Follows", "Notices", "Gaps", "Silent for", "State"],
    followers.map(([name, cache]) => [name, ...following(cache)])));
}

function drawHotKeys(pairs) {
  if (!pairs) show("hot-keys", note("Keys are hidden, because clients use a login or TLS, or -X is set."));
  else if (!pairs.length) show("hot-keys", note("No key stands out among recent reads."));
  else show("hot-keys", table(["Key", "Reads a second"],
                              pairs.slice(0, 10).map(([key, rate]) => [key, count(rate)])));
}

function drawSizing(sizing, memory) {
  if (!sizing.hit_rate_at_1x) {
    show("sizing", note("There are too few samples for an estimate so far."));
    return;
  }
  plot("sizing", {
    xs: SIZES.map(Math.log2), top: 1, format: percent, height: 280, dots: true,
    ticks: SIZES.map((size) => [Math.log2(size), size === 1 ? `${bytes(memory)} (now)` : bytes(size * memory)]),
    series: {[`from ${count(sizing.sampled_reads)} sampled reads`]:
               SIZES.map((size) => Number(sizing[`hit_rate_at_${size}x`]))}});
}

function draw(figures) {
  const general = Object.fromEntries(figures.general);
  drawGeneral(general);
  drawFlash(general);
  drawHistory(figures.history);
  drawCaches(figures.caches);
  drawHotKeys(figures.hotkeys);
  drawSizing(Object.fromEntries(figures.sizing ?? []), Number(general.limit_maxbytes));
}

async function refresh() {
  try {
    const response = await fetch("status.json", {signal: AbortSignal.timeout(5000)});
    draw(await response.json());
    show("link", state("good", "live"));
  } catch {
    show("link", state("bad", "no answer; these figures are old"));
  }
  setTimeout(refresh, REFRESH_MILLISECONDS);
}

draw(JSON.parse(document.getElementById("figures").textContent));
refresh();
