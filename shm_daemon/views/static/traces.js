// Lines, bands, marks and axes. Users' text reaches plotly only through `inert`.
"use strict";

const FEW_POINTS = 40;

const hover = (...lines) =>
  lines
    .filter(Boolean)
    .map((line) => inert(line.length > 70 ? `${line.slice(0, 69)}…` : line))
    .join("<br>");

function trace(rows, y, label, look) {
  const words = label
    ? { hovertext: rows.map((row) => hover(moment(row.time), ...label(row))), hoverinfo: "text" }
    : { hoverinfo: "skip" };
  return { type: "scatter", x: rows.map((row) => iso(row.time)), y: rows.map(y), ...words, ...look };
}

/** Splits a dense series where it has a long hole, so that no line claims what was never worked out. */
function stretches(rows) {
  if (rows.length <= FEW_POINTS) return rows.length ? [rows] : [];
  const steps = rows.slice(1).map((row, before) => row.time - rows[before].time);
  const usual = [...steps].sort((one, other) => one - other)[Math.floor(0.9 * steps.length)];
  const hole = Math.max(10 * usual, (rows.at(-1).time - rows[0].time) / 30);
  const starts = [0, ...steps.flatMap((step, before) => (step > hole ? [before + 1] : []))];
  return starts.map((start, place) => rows.slice(start, starts[place + 1]));
}

function line(rows, y, label, width = 2) {
  const look = { line: { color: colour("series"), width }, marker: { color: colour("series"), size: 5 } };
  return stretches(rows).map((part) =>
    trace(part, y, label, { ...look, mode: part.length > FEW_POINTS ? "lines" : "lines+markers" }),
  );
}

function band(rows, low, high) {
  return stretches(rows).flatMap((part) => {
    const look = { mode: "lines", line: { width: 0 } };
    if (part.length > 1)
      return [
        trace(part, low, null, look),
        trace(part, high, null, { ...look, fill: "tonexty", fillcolor: colour("band") }),
      ];
    return [
      trace([part[0], part[0]], (row, end) => (end ? high : low)(row), null, {
        mode: "lines",
        line: { width: 12, color: colour("band") },
      }),
    ];
  });
}

const marks = (symbol, name, size = 9) => ({
  mode: "markers",
  cliponaxis: false,
  marker: { symbol, size, color: colour(name), line: { width: 1, color: colour("card") } },
});

/** plotly would spread a single time over a millisecond. */
function timeAxis(rows, settings) {
  const [first, last] = [rows[0]?.time ?? 0, rows.at(-1)?.time ?? 0];
  const around = last - first < 1e6 ? { range: [iso(first - 3 * DAY), iso(last + 3 * DAY)] } : {};
  return axis({ type: "date", tickangle: 0, nticks: 6, visible: rows.length > 0, ...around, ...settings });
}

function padded(values, least) {
  const known = values.filter((value) => value != null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const pad = Math.max(0.08 * (high - low), (least - (high - low)) / 2);
  return [low - pad, high + pad];
}

/** `entries` are [swatch class, words], or false. */
function legend(...entries) {
  return h(
    "p.legend",
    entries.filter(Boolean).map(([swatch, words]) => h("span", h(`i.${swatch}`), words)),
  );
}
