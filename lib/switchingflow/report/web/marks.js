// Each mark is an entry of its own in the browser's storage, so two tabs never write over each other's. A key names
// what was marked and the events that it belongs to, and only the marks on this page's own items are shown or saved.
const SAVED = ["user", "first_time", "last_time", "first_position", "last_position", "span", "kind", "id"];
const PREFIX = "switchingflow mark ";
const markable = new Map(), unstored = new Map(), saveButton = document.getElementById("save");
const timelines = new Map(data.events.map(([part, user, events]) => [`${part} ${user}`, events]));
let isSaved = true;

const eventKey = (part, user, position) => `${data.parts[part].scope} ${position} ${user}`;

for (const each of data.incidents) markable.set(each.key, () => each);
for (const each of data.alerts) markable.set(each.key, () => ({user: each.user, id: each.id}));
for (const each of data.users) markable.set(each.key, () => ({user: each.user}));
for (const [part, user, events] of data.events)
  for (const [position, time, , , tick] of events)
    markable.set(eventKey(part, user, position), () => ({
      user, first_time: time, last_time: time, first_position: position, last_position: position,
      span: data.hasTimes ? tick && `t${tick}_${tick}` : `p${position}_${position}`,
    }));

function markOf(key) {
  if (unstored.has(key)) return unstored.get(key);
  try { return localStorage.getItem(PREFIX + key); } catch { return null; }
}

function markedKeys() {
  let stored = [];
  try { stored = Object.keys(localStorage).filter((each) => each.startsWith(PREFIX)).map((each) => each.slice(PREFIX.length)); } catch {}
  return [...new Set([...stored, ...unstored.keys()])].filter((key) => markable.has(key) && markOf(key)).sort();
}

function setMark(key, label) {
  try {
    if (label) localStorage.setItem(PREFIX + key, label);
    else localStorage.removeItem(PREFIX + key);
    unstored.delete(key);
  } catch {
    unstored.set(key, label);
    isSaved = false;
    document.getElementById("notice").textContent = "This browser does not keep marks. Save them before you close the page.";
  }
}

// The buttons set one mark, or those of all `keys` at once.
function verdictButtons(keys, what) {
  const buttons = ["real", "fine"].map((label) => {
    const isSet = () => keys.every((key) => markOf(key) === label);
    const click = () => {
      const next = isSet() ? null : label;
      for (const key of keys) setMark(key, next);
      showMarks();
    };
    const button = element("button", {class: label, "aria-label": `${label}: ${what}`, "aria-pressed": String(isSet()), click}, label);
    return Object.assign(button, {isSet});
  });
  return element("span", {class: "verdict"}, buttons);
}

function showMarks() {
  for (const button of all(".verdict button")) button.setAttribute("aria-pressed", button.isSet());
  const n = markedKeys().length;
  saveButton.disabled = !n;
  saveButton.textContent = n ? `Save ${count(n, "verdict")}` : "Save verdicts";
}

const guardedText = new RegExp(data.guarded);
// An apostrophe keeps a spreadsheet from running or rewriting the text, and --verdicts takes it off again.
function csvField(value, isText) {
  const text = String(value ?? ""), guarded = isText && guardedText.test(text) ? `'${text}` : text;
  return `"${guarded.replaceAll('"', '""')}"`;
}

saveButton.addEventListener("click", () => {
  const records = markedKeys().map((key) => [...SAVED.map((name) => markable.get(key)()[name]), markOf(key)]);
  const lines = [[...SAVED, "label"], ...records].map((fields) => fields.map((each, i) => csvField(each, i === 0)).join(","));
  const file = new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], {type: "text/csv"});
  element("a", {href: URL.createObjectURL(file), download: "verdicts.csv"}).click();
  isSaved = true;
});
for (const name of ["storage", "focus"]) addEventListener(name, showMarks);
addEventListener("beforeunload", (event) => isSaved || event.preventDefault());
