const users = new Map(data.users.map((each) => [each.user, each]));
const carried = (row) => row.carried.length > 0 && element("div", {class: "quiet"}, row.carried.map(([name, value]) => `${name}: ${value}`).join(", "));
const partName = (part) => data.parts[part].name;
const who = (row) => row.user ?? "many users";
const capped = (n, total, which) => (total > n ? ` The page lists ${count(n)} of all ${count(total)}: ${which}. The search reaches only those.` : "");

const ALERT_COLUMNS = [
  {title: "User", style: "who", key: who, cell: (row) => row.change ? link("changes", {}, "many users") : userLink(row.user)},
  {title: "State", style: "short", key: (row) => row.state, cell: (row) => row.state + (row.state === "closed" && row.on_day ? `\n${row.on_day}` : "")},
  {title: "Since", style: "short", key: (row) => row.since, cell: (row) => row.since},
  {title: "Kinds", key: (row) => row.kinds[0], cell: (row) => row.kinds.join(", ")},
  {title: "By chance", style: "number", key: (row) => row.by_chance, cell: (row) => `${pText(row.by_chance)} a day`},
  {title: "Why", style: "why", cell: (row) => [row.reason, carried(row),
    element("div", {class: "quiet"}, row.id, row.raised && `, raised ${row.raised}`, row.verdict && `, called ${row.verdict}`)]},
  {title: "Verdict", key: (row) => markOf(row.key), cell: (row) => verdictButtons([row.key], `the alert of ${who(row)}`)},
];

function when(row) {
  const [first, last] = row.first_time ? [row.first_time, row.last_time] : row.position === null ? row.dates ?? [""] : [row.first_position, row.last_position].map((each) => `event ${each}`);
  return (data.parts.length > 1 && !row.dates ? `${partName(row.part)}\n` : "") + first + (last && last !== first ? `\nto ${last}` : "") + (row.began_in_context ? "\nbegan earlier" : "");
}

const INCIDENT_COLUMNS = [
  {title: "User", style: "who", key: who, cell: (row) => userLink(row.user)},
  {title: "When", style: "short", key: (row) => row.dates ? Number(row.span.slice(1).split("_")[0]) : row.part * 1e9 + row.first_position,
    cell: (row) => link("incident", {id: row.key}, when(row))},
  {title: "Kind", style: "short", key: (row) => row.kind, cell: (row) => row.kind},
  {title: "Flags", style: "number", key: (row) => row.events, cell: (row) => count(row.events)},
  {title: "Severity", style: "number", key: (row) => row.severity, cell: (row) => row.severity.toFixed(1)},
  {title: "p-value", style: "number", key: (row) => row.p_value, cell: (row) => pText(row.p_value)},
  {title: "Action", style: "action", key: (row) => row.action, cell: (row) => row.action},
  {title: "Why", style: "why", cell: (row) => [row.reason, carried(row), row.change && element("div", {class: "quiet"}, `Change: ${row.change}`)]},
  {title: "Verdict", key: (row) => markOf(row.key), cell: (row) => verdictButtons([row.key], `the incident of ${who(row)}, ${when(row)}`)},
];
const isExplained = (row) => Boolean(row.change) && row.kind !== "flood";
const userFilter = {name: "user", title: "User", type: "text", keeps: (row, user) => row.user === user};
const kindFilter = (choices, keeps) => ({name: "kind", title: "Kind", choices: [["", "all"], ...choices], keeps});

function userTotals(user) {
  const sum = (name) => user.parts.reduce((total, each) => total + each[name], 0);
  return {...user, events: sum("events"), flags: sum("flags"), p: Math.min(1, ...user.parts.map((each) => each.p_value))};
}

const activityOf = (user) => user.activity ? chart(user.activity) : quiet(user.parts.length ? "The page had no room to count this user's events over time." : "This user has no events here.");
const missing = (what) => [heading(`No such ${what}`), quiet(`This report does not list that ${what}.`)];

const VIEWS = {
  alerts(settings) {
    const rows = data.alerts, onwards = link("incidents", {}, "See the incidents.");
    if (!rows.length) return [heading("Alerts"), element("p", {}, data.hasAlerts ? "No user stands out enough for an alert. " : "These results have no alerts table. ", onwards)];
    const filters = [
      searchFilter((row) => [row.id, who(row), row.reason, ...row.kinds, ...row.carried.flat()]),
      {name: "state", title: "State", choices: [["", "any"], ["open", "open"], ["closed", "closed"]], keeps: (row, state) => (row.state === "closed") === (state === "closed")},
      kindFilter([...new Set(rows.flatMap((row) => row.kinds))].map((kind) => [kind, kind]), (row, kind) => row.kinds.includes(kind)),
      ...dateFilters(rows, (row) => row.since && [row.since, row.on_day]), verdictFilter,
    ];
    const told = (n) => `${count(n)} of ${count(rows.length, "alert")} shown.` + capped(rows.length, data.nAlerts, "the open and strongest ones");
    return [heading("Alerts"), list("alerts", settings, {rows, columns: ALERT_COLUMNS, filters, told})];
  },

  incidents(settings) {
    const rows = data.incidents, changes = [...new Set(rows.map((row) => row.change).filter(Boolean))];
    const filters = [
      searchFilter((row) => [who(row), row.kind, row.action, row.reason, row.change, row.first_time, row.last_time, ...row.carried.flat()]), userFilter,
      kindFilter(data.kinds.map(([kind, n]) => [kind, `${kind} (${count(n)})`]), (row, kind) => row.kind === kind),
      {name: "level", title: "p-value", choices: [["", "any"], ...["0.01", "0.001", "0.0001"].map((p) => [p, `at most ${p}`])], keeps: (row, p) => row.p_value <= Number(p)},
      ...dateFilters(rows, (row) => row.dates), verdictFilter,
      ...(changes.length ? [{name: "change", title: "Explained by a change", keeps: (row, name) => name === "shown" || row.change === name,
        choices: [["", "folded"], ["shown", "shown"], ...changes.map((name) => [name, name])]}] : []),
    ];
    // Whoever looks for something gets it, folded or not.
    const isFolded = (row) => isExplained(row) && !(settings.change || settings.q || settings.user || settings.verdict);
    const told = (n, matching) => `${count(n)} of ${count(rows.length, "incident")} shown.`
      + (matching > n ? ` ${count(matching - n)} more match, and are folded under the changes that explain them.` : "")
      + capped(rows.length, data.nIncidents, "the most serious ones, and those of users with alerts");
    return [heading("Incidents"), list("incidents", settings, {rows, columns: INCIDENT_COLUMNS, filters, told, isFolded})];
  },

  incident({id, full}) {
    const row = data.incidents.find((each) => each.key === id);
    if (!row) return missing("incident");
    const user = users.get(row.user), toggled = address("incident", {id, full: full ? "" : "1"});
    return [
      heading(`An incident of ${who(row)}`), table("The incident", INCIDENT_COLUMNS, [row]), user && activityOf(user),
      row.events > 0 && row.position !== null && timeline(row.part, row.user, row.first_position, row.position, row.last_position, full, toggled),
    ];
  },

  changes() {
    const own = (change) => data.incidents.filter((row) => row.part === change.part && row.change === change.name && isExplained(row));
    const columns = [
      {title: "Change", style: "why", cell: (row) => element("b", {}, row.name)},
      {title: "From", style: "short", cell: (row) => row.first_time ?? partName(row.part)},
      ...[["Users", "users"], ["Events", "events"], ["Expected", "expected"]].map(([title, name]) => ({title, style: "number", cell: (row) => count(Math.round(row[name]))})),
      {title: "p-value", style: "number", cell: (row) => pText(row.p_value)},
      {title: "Explains", cell: (row) => row.explains ? link("incidents", {change: row.name}, count(row.explains, "incident")) : "no incident"},
      {title: "Verdict on its listed incidents", cell: (row) => own(row).length > 0 && verdictButtons(own(row).map((each) => each.key), `${count(own(row).length, "incident")} of ${row.name}`)},
    ];
    const alerts = data.alerts.filter((each) => each.change);
    return [
      heading("Changes that many users share"), quiet(`${count(data.changes.length)} of ${count(data.nChanges, "change")}, most serious first.`),
      table("Changes", columns, data.changes), alerts.length > 0 && [element("h3", {}, "Their alerts"), table("Alerts", ALERT_COLUMNS, alerts)],
    ];
  },

  users(settings) {
    const rank = (user) => (data.suspicious.indexOf(user.user) + 1 || Infinity);
    const rows = data.users.map(userTotals).sort((a, b) => a.p - b.p || rank(a) - rank(b) || 0);
    const columns = [
      {title: "User", style: "who", key: who, cell: (row) => userLink(row.user)},
      {title: data.parts.length > 1 ? "Smallest p-value" : "p-value", style: "number", key: (row) => row.p, cell: (row) => pText(row.p)},
      ...[["Events", "events"], ["Flags", "flags"], ["Incidents", "incidents"]].map(([title, name]) => ({title, style: "number", key: (row) => row[name], cell: (row) => count(row[name])})),
      {title: "Verdict", key: (row) => markOf(row.key), cell: (row) => verdictButtons([row.key], `all events of ${row.user}`)},
    ];
    const told = (n) => `${count(n)} of ${count(rows.length, "user")} shown: the ${data.suspicious.length} most suspicious, and those with a listed alert or incident.`;
    return [heading("Users"), list("users", settings, {rows, columns, filters: [searchFilter((row) => [row.user]), verdictFilter], told})];
  },

  user({id, full}) {
    if (!users.has(id)) return missing("user");
    const user = userTotals(users.get(id)), stretch = user.stretch;
    const [alerts, incidents] = [data.alerts, data.incidents].map((rows) => rows.filter((each) => each.user === id));
    return [
      heading(`User ${id}`),
      element("p", {}, `${count(user.flags)} of ${count(user.events, "event")} flagged; ${user.parts.length > 1 ? "smallest " : ""}p = ${pText(user.p)}`,
        user.parts.some((each) => each.new_user) && "; a new user", ". All of their events are ", verdictButtons([user.key], `all events of ${id}`)),
      activityOf(user),
      alerts.length > 0 && [element("h3", {}, "Alerts"), table("Alerts", ALERT_COLUMNS.slice(1), alerts)],
      element("h3", {}, "Incidents"), quiet(`${count(incidents.length)} of ${count(user.incidents, "incident")} listed.`),
      incidents.length > 0 && table("Incidents", INCIDENT_COLUMNS.slice(1), sorted(incidents, INCIDENT_COLUMNS, "When")),
      stretch && [element("h3", {}, "The most suspicious stretch", partName(stretch.part) && `, in ${partName(stretch.part)}`),
        timeline(stretch.part, id, stretch.stretch_start, -Infinity, stretch.stretch_end, full, address("user", {id, full: full ? "" : "1"}))],
    ];
  },
};

// The history entry remembers how far the view was scrolled, and which link was followed from it.
function show(isFirst) {
  const [, asked, query] = location.hash.match(/^#\/(\w+)\??(.*)/) ?? [];
  const fixed = all("[data-view]").find((each) => each.id === asked), name = fixed || Object.hasOwn(VIEWS, asked) ? asked : "alerts";
  const settings = Object.fromEntries(new URLSearchParams(query));
  document.getElementById("view").replaceChildren(element("div", {}, !fixed && VIEWS[name](settings)));
  for (const each of all("[data-view]")) each.hidden = each !== fixed;
  document.getElementById("overview").hidden = name !== "alerts";
  for (const each of all("nav a")) each.ariaCurrent = each.hash === address(name) ? "page" : null;
  const title = (fixed ?? document.getElementById("view")).querySelector("h2"), {top = 0, followed = -1} = history.state ?? {};
  document.title = `${title.textContent} - switchingflow report`;
  if (!isFirst) (all("main a")[followed] ?? title).focus({preventScroll: true});
  scrollTo(0, top);
  showMarks();
}

history.scrollRestoration = "manual";
addEventListener("click", ({target}) => {
  if (target.closest("a[href^='#']")) history.replaceState({top: scrollY, followed: all("main a").indexOf(target.closest("a"))}, "");
});
addEventListener("hashchange", () => show(false));
if (data.overall) document.getElementById("overall").append(chart(data.overall));
show(true);
