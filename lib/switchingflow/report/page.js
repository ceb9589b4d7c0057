// Users' text enters the page only through textContent, and a file only through csvField.
const data = JSON.parse(document.getElementById("data").textContent);
for (const name of ["events", "users"]) data[name] = new Map(Object.entries(data[name]));
const all = (selector, root = document) => [...root.querySelectorAll(selector)];

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), {className});
  made.append(...children);
  return made;
}

// Two rows of bars with their own scales, since flags are a small share of the events.
function chart(series) {
  const rows = ["events", "flags"].map((name) => {
    const most = Math.max(1, ...series[name]);
    const bars = series[name].map((count) => {
      const bar = element("div", "");
      bar.style.height = `${count ? Math.max(100 * count / most, 4) : 0}%`;
      bar.title = `${count.toLocaleString("en")} ${name}`;
      return bar;
    });
    const label = element("div", "quiet", `${name}, up to ${most.toLocaleString("en")} a bar`);
    return element("div", "", label, element("div", `bars ${name}`, ...bars));
  });
  return element("div", "chart", ...rows, element("div", "quiet ends", element("span", "", series.from), element("span", "", series.to)));
}

function timeline(user, start) {
  const table = element("table", "timeline opened");
  for (let position = start - data.window[0]; position <= start + data.window[1]; position++) {
    const event = data.events.get(user)[position];
    if (!event) continue;
    const [time, action, p, kind, reason, expected] = event, flagged = event.length > 3;
    const why = flagged ? [element("b", "", kind), kind && ": ", reason, element("div", "quiet", expected && `Expected: ${expected}`)] : [];
    table.append(element("tr", flagged ? "flagged" : "", element("td", "number", position), element("td", "quiet time", time),
      element("td", "action", action), element("td", "number", p), element("td", "why", ...why)));
  }
  return table;
}

function toggle(row, button) {
  const wasOpen = button.getAttribute("aria-expanded") === "true";
  button.setAttribute("aria-expanded", !wasOpen);
  if (wasOpen) return row.nextElementSibling.remove();
  const incident = data.incidents[row.dataset.number], user = incident[0];
  const cell = element("td", "", chart(data.users.get(user)), timeline(user, incident[data.columns.indexOf("first_position")]));
  cell.colSpan = row.cells.length;
  row.after(element("tr", "detail", cell));
}

// Verdicts outlast a reload where the browser allows that. Only the saved file reaches a later run.
const storageKey = `switchingflow ${data.id}`, keyOf = (row) => JSON.stringify(data.incidents[row.dataset.number]);
const rows = all("table.incidents tr[data-number]"), save = document.getElementById("save");
let verdicts = {};
try { verdicts = JSON.parse(localStorage.getItem(storageKey)) ?? {}; } catch {}

function showVerdicts() {
  for (const row of rows)
    for (const button of all(".verdict button", row)) button.setAttribute("aria-pressed", verdicts[keyOf(row)] === button.value);
  const count = Object.keys(verdicts).length;
  save.disabled = !count;
  save.textContent = count ? `Save ${count} verdict${count > 1 ? "s" : ""}` : "Save verdicts";
}

const guardedText = new RegExp(data.guarded);
// An apostrophe keeps a spreadsheet from running or rewriting the text, and --verdicts takes it off again.
function csvField(value, isText) {
  const text = String(value ?? ""), guarded = isText && guardedText.test(text) ? `'${text}` : text;
  return `"${guarded.replaceAll('"', '""')}"`;
}

for (const row of rows)
  row.addEventListener("click", ({target}) => {
    if (target.matches(".open")) toggle(row, target);
    if (!target.matches(".verdict button")) return;
    if (verdicts[keyOf(row)] === target.value) delete verdicts[keyOf(row)];
    else verdicts[keyOf(row)] = target.value;
    try { localStorage.setItem(storageKey, JSON.stringify(verdicts)); } catch {}
    showVerdicts();
  });
save.addEventListener("click", () => {
  const records = Object.entries(verdicts).map(([key, label]) => [...JSON.parse(key), label]);
  const lines = [[...data.columns, "label"], ...records].map((fields) => fields.map((each, i) => csvField(each, i === 0)).join(","));
  const file = new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], {type: "text/csv"});
  Object.assign(document.createElement("a"), {href: URL.createObjectURL(file), download: "verdicts.csv"}).click();
});
showVerdicts();

if (data.overall) document.getElementById("overall").append(chart(data.overall));
for (const user of all("details.user")) user.querySelector("summary").after(chart(data.users.get(user.dataset.user)));

const items = all(".searchable");
document.getElementById("search").addEventListener("input", (event) => {
  const query = event.target.value.trim().toLowerCase();
  for (const item of items) item.hidden = !item.textContent.toLowerCase().includes(query);
  const shown = items.filter((item) => !item.hidden).length;
  document.getElementById("matches").textContent = query ? `${shown} of ${items.length} shown` : "";
});
const listed = all("#incidents tr[data-number]");
document.getElementById("filters").addEventListener("change", () => {
  const kind = document.getElementById("kind").value, level = Number(document.getElementById("level").value);
  for (const row of listed) {
    row.hidden = (kind !== "" && row.dataset.kind !== kind) || Number(row.dataset.p) > level;
    if (row.nextElementSibling?.matches(".detail")) row.nextElementSibling.hidden = row.hidden;
  }
  document.getElementById("shown").textContent = listed.filter((row) => !row.hidden).length;
});
for (const link of all("a[href^='#user-']"))
  link.addEventListener("click", () => Object.assign(document.querySelector(link.hash), {open: true, hidden: false}));
