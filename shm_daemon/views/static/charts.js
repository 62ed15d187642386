// Puts plotly figures into placeholders, one at a time so that the page stays responsive.
"use strict";

const OUT_OF_SIGHT_MS = 15000;

const figures = new Map(); // by key, the function that makes the latest figure
const onScreen = new WeakSet();
const sightings = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries)
      isIntersecting ? onScreen.add(target) : onScreen.delete(target);
    drawCharts();
  },
  { rootMargin: "300px" },
);
const resizings = new ResizeObserver((entries) => {
  for (const { target } of entries)
    if (target.drawnWidth !== target.clientWidth) target.drawnFrom = target.drawnAt = undefined;
  drawCharts();
});

/** A placeholder. `make(width)` gives plotly's {data, layout}. */
function chart(key, description, make, className = "small") {
  figures.set(key, make);
  return h(`div.chart.${className}`, {
    "data-key": key,
    "data-own": true,
    role: "img",
    "aria-label": description,
  });
}

/** plotly reads tags and entities in any text that it is given. */
const inert = (text) => String(text).replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function axis(settings) {
  const look = { gridcolor: colour("grid"), linecolor: colour("line"), zeroline: false, automargin: true };
  return { ...look, exponentformat: "e", ticklabelstandoff: 4, ...settings };
}

const longestWaiting = (one, other) => (one.drawnAt ?? 0) - (other.drawnAt ?? 0);
let drawing = false;

/** Charts in sight follow every change, and the others more slowly. */
async function drawCharts() {
  if (drawing || !window.Plotly) return;
  drawing = true;
  const rested = (box) => !(performance.now() - box.drawnAt < OUT_OF_SIGHT_MS);
  const due = (box) => box.drawnFrom !== figures.get(box.dataset.key) && (onScreen.has(box) || rested(box));
  const next = () =>
    [...document.querySelectorAll(".chart")]
      .filter((box) => box.clientWidth && due(box))
      .sort(longestWaiting)[0];
  try {
    for (let box = next(); box; box = next()) {
      await draw(box);
      await new Promise((resume) => setTimeout(resume));
    }
  } finally {
    drawing = false;
  }
}

const drawn = new Set();

async function draw(box) {
  if (!drawn.has(box)) {
    for (const gone of [...drawn].filter((each) => !each.isConnected)) forget(gone);
    drawn.add(box);
    sightings.observe(box);
    resizings.observe(box);
  }
  box.drawnFrom = figures.get(box.dataset.key);
  box.drawnWidth = box.clientWidth;
  box.drawnAt = performance.now();
  const { data, layout } = box.drawnFrom(box.clientWidth);
  const common = {
    width: box.clientWidth,
    height: box.clientHeight,
    margin: { l: 40, r: 8, t: 8, b: 24 },
    font: { family: getComputedStyle(box).fontFamily, size: 12, color: colour("muted") },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: false,
    hovermode: "closest",
    hoverlabel: {
      bgcolor: colour("card"),
      bordercolor: colour("line"),
      font: { color: colour("text") },
      align: "left",
    },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must still scroll the page
  };
  const figure = {
    data,
    layout: { ...common, ...layout },
    config: { displayModeBar: false, showTips: false },
  };
  const fingerprint = JSON.stringify(figure);
  if (fingerprint !== box.fingerprint) await Plotly.react(box, figure);
  box.fingerprint = fingerprint;
}

function forget(box) {
  drawn.delete(box);
  sightings.unobserve(box);
  resizings.unobserve(box);
  Plotly.purge(box);
}
