// Tables that can be searched, filtered and sorted. All of that is in the address, so Back and a reload restore it.

// A column has a `title`, a `cell` for each row, perhaps a `style`, and a `key` to sort by.
function table(name, columns, rows, header = (column) => element("th", {role: "columnheader", class: column.style}, column.title)) {
  // The roles keep it a table for a screen reader where a narrow screen lays it out as cards.
  const line = (row) => row instanceof Node ? row : element("tr", {role: "row", class: row.style},
    columns.map((column) => element("td", {role: "cell", class: column.style, "data-title": column.title}, column.cell(row))));
  return element("table", {class: "list", role: "table", "aria-label": name},
    element("thead", {role: "rowgroup"}, element("tr", {role: "row"}, columns.map(header))),
    element("tbody", {role: "rowgroup"}, rows.map(line)));
}

function sorted(rows, columns, sort) {
  const sign = sort?.startsWith("-") ? -1 : 1, key = columns.find((each) => each.title === sort?.replace(/^-/, ""))?.key;
  const compare = (a, b) => (typeof a === "number" ? a - b : String(a ?? "").localeCompare(b ?? "", "en", {numeric: true}));
  return key ? [...rows].sort((a, b) => sign * compare(key(a), key(b))) : rows;
}

// A filter has a `name` in the address, a `title`, a `type` or `choices`, and `keeps(row, value)`.
function control(filter, value, change) {
  const input = filter.choices
    ? element("select", {id: filter.name}, filter.choices.map(([own, text]) => element("option", {value: own}, text)))
    : element("input", {id: filter.name, type: filter.type});
  input.value = value ?? "";
  input.addEventListener(filter.choices ? "change" : "input", () => change(input.value));
  return element("label", {}, filter.title, " ", input);
}

const searchFilter = (texts) => ({
  name: "q", title: "Search", type: "search",
  keeps: (row, query) => query.toLowerCase().split(/\s+/).every((word) => texts(row).join("\n").toLowerCase().includes(word)),
});
const verdictFilter = {
  name: "verdict", title: "Verdict", choices: [["", "any"], ["none", "unmarked"], ["real", "real"], ["fine", "fine"]],
  keeps: (row, label) => (markOf(row.key) ?? row.verdict ?? "none") === label,
};
// `ends(row)` gives its first and last date, or nothing.
const dateFilters = (rows, ends) => rows.some(ends) ? [
  {name: "from", title: "From", type: "date", keeps: (row, day) => ends(row)?.[1].slice(0, 10) >= day},
  {name: "to", title: "To", type: "date", keeps: (row, day) => ends(row)?.[0].slice(0, 10) <= day},
] : [];

// `told(shown, matching)` says what is shown. `isFolded` hides some of the rows that match.
function list(view, settings, {rows, columns, filters, told, isFolded = () => false}) {
  const status = element("p", {class: "quiet", id: "shown", role: "status"}), holder = element("div", {id: view});
  function update(changed) {
    history.replaceState(history.state, "", address(view, Object.assign(settings, changed)));
    draw();
  }
  function header(column) {
    const order = {[column.title]: "ascending", ["-" + column.title]: "descending"}[settings.sort];
    const click = () => {
      update({sort: order === "ascending" ? "-" + column.title : column.title});
      holder.querySelector("th[aria-sort] button").focus();
    };
    return element("th", {role: "columnheader", class: column.style, "aria-sort": order}, column.key ? element("button", {click}, column.title) : column.title);
  }
  function draw() {
    const matching = rows.filter((row) => filters.every((each) => !settings[each.name] || each.keeps(row, settings[each.name])));
    const shown = sorted(matching.filter((row) => !isFolded(row)), columns, settings.sort);
    status.textContent = told(shown.length, matching.length);
    holder.replaceChildren(shown.length ? table(view, columns, shown, header) : "");
  }
  draw();
  const controls = filters.map((each) => control(each, settings[each.name], (value) => update({[each.name]: value})));
  return [element("div", {class: "filters", role: "search", "aria-label": view}, controls), status, holder];
}
