// The three figures. Names and units stay in the HTML around them.
"use strict";

/** Φ(−β) by Simpson's rule, for the labels of the second axis. */
function tail(beta) {
  if (beta < 0) return 1 - tail(-beta);
  const [steps, step] = [200, 0.04];
  const weight = (place) => (place % steps === 0 ? 1 : place % 2 ? 4 : 2);
  const terms = Array.from(
    { length: steps + 1 },
    (_, place) => weight(place) * Math.exp(-((beta + place * step) ** 2) / 2),
  );
  return (terms.reduce((sum, term) => sum + term) * step) / 3 / Math.sqrt(2 * Math.PI);
}

/** The past and the forecast each have a time axis, so that a short history is not squeezed by a long forecast. */
function indexFigure({ rows, ahead, curve, level, inspections, alerts, actions, span }, width) {
  const wide = width > 520;
  const split = curve.length > 1 ? 0.68 : 1;
  const range = padded([...rows, ...curve].map((row) => row.beta).concat(level), 2);
  const within = (events) => events.filter((event) => event.time >= (rows[0]?.time ?? Infinity) - DAY);
  const indexAt = ({ time }) => (rows.findLast((row) => row.time <= time) ?? rows[0]).beta;
  const says = (row) => [`Index ${index(row.beta)}`, `Chance ${chance(row)}`];
  const future = (points, look) => ({
    type: "scatter",
    xaxis: "x2",
    x: points.map((row) => row.horizon_years),
    y: points.map((row) => row.beta),
    hovertext: points.map((row) => hover(horizon(row.horizon_years), ...says(row))),
    hoverinfo: "text",
    ...look,
  });
  const data = [
    ...line(rows, (row) => row.beta, says),
    trace(
      within(inspections),
      indexAt,
      (each) => ["Inspection", each.findings, each.note],
      marks("diamond", "inspection", 11),
    ),
    trace(
      within(actions),
      indexAt,
      (each) => [`${each.action} ${each.target ?? ""}`, each.note],
      marks("square", "ok", 10),
    ),
    trace(
      within(alerts),
      () => range[1],
      () => ["The alert fired"],
      marks("triangle-down", "alert", 12),
    ),
    { type: "scatter", x: [], y: [], yaxis: "y2" },
  ];
  const across = { xref: "paper", x0: 0, x1: 1, layer: "below" };
  const shapes =
    level == null
      ? []
      : [
          {
            ...across,
            type: "rect",
            y0: range[0],
            y1: level,
            fillcolor: colour("danger"),
            line: { width: 0 },
          },
          { ...across, type: "line", y0: level, y1: level, line: { color: colour("alert"), width: 1.5 } },
        ];
  const step = range[1] - range[0] > 9 ? 2 : range[1] - range[0] > 3.5 ? 1 : 0.5;
  const ticks = Array.from({ length: 29 }, (_, place) => place / 2 - 7).filter((tick) => tick % step === 0);
  const layout = {
    uirevision: span,
    margin: { l: 32, r: 20, t: 22, b: 24 },
    shapes,
    annotations: [
      {
        text: "Index β",
        xref: "paper",
        yref: "paper",
        x: 0,
        y: 1,
        xshift: -24,
        yanchor: "bottom",
        yshift: 4,
        showarrow: false,
      },
    ],
    xaxis: timeAxis(rows, { domain: [0, split], nticks: wide ? 6 : 4 }),
    yaxis: axis({ range, fixedrange: true, dtick: step }),
    yaxis2: axis({
      range,
      fixedrange: true,
      overlaying: "y",
      anchor: split < 1 ? "x2" : "x",
      side: "right",
      showgrid: false,
      tickvals: ticks,
      ticktext: ticks.map((tick) => chance({ probability: tail(tick) })),
      visible: wide,
    }),
  };
  if (split < 1) {
    const end = curve.at(-1).horizon_years;
    data.push(
      future(curve, { mode: "lines", line: { color: colour("series"), width: 2, dash: "dash" } }),
      future(ahead, marks("circle", "series", 8)),
    );
    // The past ends where the forecast begins, so that no date on its axis lies ahead.
    const [first, last] = [rows[0].time, rows.at(-1).time];
    if (last - first >= 1e6) layout.xaxis.range = [iso(first - (last - first) / 40), iso(last)];
    const tickvals = wide ? [end / 2, end] : [end];
    const ticktext = tickvals.map((years) => `+${number(years, 2)} y`);
    layout.xaxis2 = axis({
      domain: [split, 1],
      range: [0, end],
      fixedrange: true,
      tickangle: 0,
      tickvals,
      ticktext,
    });
    shapes.push({
      ...across,
      type: "rect",
      x0: split,
      yref: "paper",
      y0: 0,
      y1: 1,
      fillcolor: colour("shade"),
      line: { width: 0 },
    });
    layout.annotations.push({
      ...layout.annotations[0],
      text: "Forecast",
      x: split,
      xshift: 0,
      xanchor: "left",
    });
  }
  return { data, layout };
}

function parameterFigure({ rows, prior, span }) {
  const says = (row) => [`Best estimate ${interval(row).middle}`, `90 % within ${interval(row).range}`];
  const data = [
    ...band(
      rows,
      (row) => row.q05,
      (row) => row.q95,
    ),
    ...line(rows, (row) => row.q50, says),
  ];
  const across = { xref: "paper", x0: 0, x1: 1, layer: "below" };
  const shapes = !prior
    ? []
    : [
        {
          ...across,
          type: "rect",
          y0: prior.q05,
          y1: prior.q95,
          fillcolor: colour("prior"),
          line: { width: 0 },
        },
        {
          ...across,
          type: "line",
          y0: prior.q50,
          y1: prior.q50,
          line: { color: colour("muted"), width: 1, dash: "dot" },
        },
      ];
  const ends = [...rows, prior ?? {}].flatMap((row) => [row.q05, row.q95]);
  const range = padded(ends, 1e-9 * Math.abs(ends[0]) || 1e-300);
  return {
    data,
    layout: {
      uirevision: span,
      shapes,
      xaxis: timeAxis(rows, { nticks: 4 }),
      yaxis: axis({ range, fixedrange: true, nticks: 6 }),
    },
  };
}

function readingFigure({ rows, channel, span }) {
  const bound = (row) =>
    /^[<>]/.test(row.text ?? "") ? parseFloat(row.text.replace(/^[<>=\s]+/, "")) : null;
  const words = rows.every((row) => row.value == null && bound(row) == null);
  const value = (row) => (words ? inert(row.text) : (row.value ?? bound(row)));
  const says = (row) => [
    reading(row, channel),
    row.predicted != null && `Expected ${expected(row)}`,
    row.flag && `Not used: ${row.flag}`,
    row.note,
  ];
  const used = rows.filter((row) => !row.flag);
  const predicted = words ? [] : rows.filter((row) => row.predicted != null && row.predicted_sd != null);
  const points = channel.inspection
    ? marks("diamond", "inspection", 10)
    : { mode: "markers", marker: { size: used.length > 200 ? 3 : 5, color: colour("text") } };
  // A wild reading would flatten all the others, so it is drawn at the edge. Its label gives the true value.
  const sound = [...used.map(value), ...predicted.map((row) => row.predicted)].filter(Number.isFinite);
  const [low, high] = sound.length > 10 ? padded(sound, 0) : [-Infinity, Infinity];
  const reach = high - low || Infinity;
  const wild = (row) => !words && (value(row) < low - reach || value(row) > high + reach);
  const edged = (row) => Math.min(Math.max(value(row), low - reach), high + reach);
  const ends = [(row) => row.predicted - 2 * row.predicted_sd, (row) => row.predicted + 2 * row.predicted_sd];
  const data = [
    ...(channel.inspection
      ? [
          trace(predicted, (row) => row.predicted, null, {
            mode: "markers",
            marker: { size: 1, color: colour("band") },
            error_y: {
              array: predicted.map((row) => 2 * row.predicted_sd),
              color: colour("band"),
              thickness: 12,
              width: 0,
            },
          }),
        ]
      : band(predicted, ...ends)),
    ...(channel.rate ? line(used, value, says, 1) : [trace(used, value, says, points)]),
    trace(
      rows.filter((row) => row.flag && !wild(row)),
      value,
      says,
      marks("x", "alert"),
    ),
    trace(
      rows.filter((row) => row.flag && wild(row)),
      edged,
      (row) => [...says(row), "Off the scale"],
      marks("star", "alert", 11),
    ),
  ];
  const yaxis = axis({
    fixedrange: true,
    nticks: 6,
    ...(words ? { type: "category", categoryorder: "category ascending" } : { type: "linear" }),
  });
  return { data, layout: { uirevision: span, xaxis: timeAxis(rows, { nticks: 4 }), yaxis } };
}

function expected({ predicted, predicted_sd: sd }) {
  return sd == null
    ? number(predicted)
    : `${number(predicted, digitsFor(predicted, sd))} ± ${number(2 * sd, 2)}`;
}
