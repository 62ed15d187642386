// Each limit's number, its course and its forecast; and the alerts, with what lies behind them.
"use strict";

const ofLimit = (rows, limit) =>
  rows.filter((row) => row.model === limit.model && row.limit_state === limit.name);

function limitCard(status, past, limit) {
  const rows = past.rows("reliability", limit.model, limit.name);
  const ahead = ofLimit(status.reliability, limit);
  // A limit that time does not change, such as "the behaviour has changed", says nothing about the years ahead.
  const ages = new Set(ofLimit(status.forecasts, limit).map((row) => row.beta)).size > 1;
  const life = limit.long_view_holds && ages ? ofLimit(status.life, limit)[0] : null;
  const caveats = [status.verdict.stale, ...limit.doubts].filter(Boolean);
  const fired = (alert) =>
    alert.model === limit.model && alert.name === limit.name && alert.state === "firing";
  const content = {
    rows,
    ahead,
    curve: forecastCurve(status, limit, ahead, life),
    level: limit.level,
    inspections: past.inspections(status, Object.keys(status.models[limit.model].observes)),
    alerts: [...past.events("alerts"), ...status.alerts].filter(fired),
    actions: past.events("actions"),
    span: past.span,
  };
  const key = JSON.stringify([status.name, "limit", limit.model, limit.name]);
  return h(
    ".card.limit",
    { "data-key": key },
    h(
      ".numbers",
      h("h3", limit.name, h("span.aside", ` · ${limit.model}`)),
      limit.beta == null
        ? [
            h("p.headline.doubted", "No number"),
            h("p.aside", "It has no present assessment. That does not mean it is safe."),
          ]
        : [
            h(`p.headline${caveats.length ? ".doubted" : ""}`, chance(limit)),
            h("p.aside", PERIODS[limit.period]),
            h(
              "p",
              "Reliability index ",
              h("b.index", index(limit.beta)),
              limit.below_floor ? " or more. " : ". ",
              levelWords(limit),
            ),
          ],
      caveats.length > 0 &&
        h("p.notice.distrusted", h("b", "Do not rely on this alone. "), caveats.join(" ")),
      ahead.length > 1 &&
        table(
          "horizons",
          ["When", "Chance", "Index"],
          ahead.map((row) => horizonRow(row, limit)),
        ),
      life && h("p.life", lifeWords(status, life, limit)),
    ),
    rows.length > 0 &&
      h(
        ".figure-box",
        chart(
          key,
          `The reliability index of ${limit.name} over time`,
          (width) => indexFigure(content, width),
          "large",
        ),
        legend(
          ["line", "Index (higher is safer)"],
          content.curve.length > 1 && ["dashes", "Forecast"],
          limit.level != null && ["level", "Alert level"],
          content.inspections.length > 0 && ["diamond", "Inspection"],
          content.actions.length > 0 && ["square", "Repair or other action"],
          content.alerts.length > 0 && ["triangle", "Alert fired"],
        ),
      ),
  );
}

function horizonRow(row, limit) {
  const style = limit.level != null && row.beta < limit.level ? "span.under" : "span";
  return [horizon(row.horizon_years), h(style, chance(row)), h(style, index(row.beta))];
}

function levelWords({ level, level_probability: probability, ahead_years: years }) {
  if (level == null) return "No alert level is set.";
  const threshold =
    probability == null ? `under ${index(level)}` : `at a chance over ${chance({ probability })}`;
  return `It alerts ${threshold}${years ? `, looking ${plural(years, "year")} ahead` : ""}.`;
}

/** The latest assessment's horizons, filled in from the long view while that still holds. */
function forecastCurve(status, limit, ahead, life) {
  if (!life) return ahead;
  const now = ahead[0].time;
  const longView = ofLimit(status.forecasts, limit).map((row) => ({
    ...row,
    horizon_years: row.horizon_years + (row.time - now) / YEAR,
  }));
  const wanted = Math.max(ahead.at(-1).horizon_years, ahead.length > 1 ? 0 : 10);
  const crossing = ((life.alert_time ?? now) - now) / YEAR;
  const end = crossing > wanted ? Math.ceil(crossing / 10) * 10 : wanted;
  const apart = (row) =>
    row.horizon_years > 0 &&
    ahead.every((other) => Math.abs(other.horizon_years - row.horizon_years) > end / 50);
  return [...ahead, ...longView.filter((row) => apart(row) && row.horizon_years <= end)].sort(
    (one, other) => one.horizon_years - other.horizon_years,
  );
}

function lifeWords(status, life, limit) {
  const words = [];
  const years = (from) => Math.max(from - (status.now - life.time) / YEAR, 0);
  const span = (from) => (years(from) < 1 ? "a year" : plural(+years(from).toPrecision(2), "year"));
  if (life.alert_time > status.now)
    words.push(`The index is expected to reach the alert level around ${date(life.alert_time).slice(0, 7)}.`);
  else if (life.alert_time == null && limit.level != null) {
    words.push(
      `The index is expected to stay above the alert level for ${span(ofLimit(status.forecasts, limit).at(-1).horizon_years)} or more.`,
    );
  }
  if (life.q05_years > 0) {
    const even = life.q50_years == null ? "" : `, and an even chance within ${span(life.q50_years)}`;
    words.push(`There is a 5\u00a0% chance of reaching the limit within ${span(life.q05_years)}${even}.`);
  }
  return words.join(" ");
}

function alertCard(status, past, alert) {
  const about = alert.of_limit ? alert.name : alert.title;
  return h(
    `.card.firing.${alert.of_limit ? "alert" : "check"}`,
    h("h3", about, h("span.aside", ` · ${alert.model ? `${alert.model}, ` : ""}since ${moment(alert.time)}`)),
    h("p", alert.of_limit && "When it fired: ", alert.summary),
    alert.of_limit &&
      h(
        "ul",
        whatMoved(status, past, alert).map((words) => h("li", words)),
      ),
  );
}

/** The evidence: how the index went, the last inspection, and what was learned since before any measurement. */
function whatMoved(status, past, alert) {
  const words = [];
  const model = status.models[alert.model];
  const course = past.rows("reliability", alert.model, alert.name);
  const before = course.findLast((row) => row.time < alert.time);
  if (before)
    words.push(
      `The index was ${index(before.beta)} on ${moment(before.time)}, before the alert, and ${index(course.at(-1).beta)} when last assessed.`,
    );
  const inspection = past.inspections(status, Object.keys(model.observes)).at(-1);
  if (inspection)
    words.push(`The last inspection, on ${date(inspection.time)}, found ${inspection.findings}.`);
  const moved = status.parameters
    .filter((row) => row.model === alert.model && model.priors[row.name])
    .map((row) => ({ row, prior: model.priors[row.name] }))
    .map(({ row, prior }) => ({ row, prior, by: Math.abs(row.q50 - prior.q50) / prior.sd }))
    .filter(({ by }) => by > 0.5)
    .sort((one, other) => other.by - one.by);
  for (const { row, prior } of moved.slice(0, 3)) {
    words.push([
      "The evidence has moved ",
      h("b", row.name),
      ` from the ${interval(prior).middle} first assumed to ${interval(row).middle}.`,
    ]);
  }
  return words;
}
