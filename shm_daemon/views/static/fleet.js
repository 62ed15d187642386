// All structures, worst first.
"use strict";

const addressOf = (name) => `#/${encodeURIComponent(name)}`;

const matching = (structures, search) =>
  structures.filter((line) =>
    `${line.name} ${line.description ?? ""} ${line.label}`
      .toLowerCase()
      .includes(search.trim().toLowerCase()),
  );

function fleetView({ structures, clock }, search, onSearch) {
  const counts = new Map();
  for (const { level, label } of structures) counts.set(level, [label, (counts.get(level)?.[1] ?? 0) + 1]);
  const shown = matching(structures, search);
  const box = {
    type: "search",
    placeholder: "Find a structure",
    "aria-label": "Find a structure",
    value: search,
  };
  return [
    h("h1", `${plural(structures.length, "structure")}, worst first`),
    h(
      ".tally",
      [...counts].map(([level, [label, count]]) => badge(level, `${label}: ${count}`)),
      structures.length > 10 &&
        h("input", {
          ...box,
          "data-key": "search",
          "data-own": true,
          oninput: (event) => onSearch(event.target.value),
        }),
    ),
    h(
      ".card",
      table(
        "fleet.stacks",
        ["Structure", "State", "Worst limit", "Chance", "Index β", "As of"],
        shown.map((line) => fleetRow(line, clock)),
      ),
      shown.length < structures.length &&
        h("p.aside", `${shown.length} of ${structures.length} match “${search.trim()}”.`),
    ),
    h(
      "p.aside",
      "The reliability index β restates the chance of failure: higher is safer. 3 is 1 in 740, and 4 is 1 in 32,000.",
    ),
  ];
}

function fleetRow(line, clock) {
  const { worst } = line;
  const known = worst?.beta != null;
  const caveat = line.stale ? "out of date" : worst?.doubts.length ? "in doubt" : null;
  const figure = (text) => h(caveat ? "span.figure.doubted" : "span.figure", text);
  const unsaid = (worst?.doubts ?? []).filter((doubt) => !line.reason.includes(doubt));
  return [
    [h("a", { href: addressOf(line.name) }, line.name), line.description && h("small", line.description)],
    [badge(line.level, line.label), line.level !== "ok" && h("small", [line.reason, ...unsaid].join(" "))],
    worst?.name,
    known && [
      figure(chance(worst)),
      h("small", periodWords(worst).short, caveat && [", ", h("b", caveat)]),
    ],
    known && [
      figure(index(worst.beta)),
      worst.ahead &&
        h("small", h("b", index(worst.ahead.beta)), ` ${horizon(worst.ahead.horizon_years).toLowerCase()}`),
      worst.level != null && h("small", `alert under ${index(worst.level)}`),
    ],
    when(line.as_of, clock),
  ];
}
