// Starts the dashboard, and shows the view that the address names.

import { afterEachAction, closeDialog, overlays } from "../lib/actions.js";
import { post, whenSignedOut } from "../lib/api.js";
import { h, mount, redraw } from "../lib/dom.js";
import { Page } from "../lib/page.js";
import { empty, heading, link, notice } from "../lib/parts.js";
import { follow, liveFailure } from "./live.js";
import { routesFor } from "./routes.js";
import { shell } from "./shell.js";

const always = new Page();
const about = always.watch((get) => get("api/v1/about"), { every: 300_000 });
const identity = always.watch(async (get) => begin(await get("api/v1/auth/me")), { every: 10_000 });
let incidents = null;
let shown = null;
let visits = 0;

const watches = () => [...always.watches, ...(shown?.page.watches ?? [])];

function begin(me) {
  const before = shown?.page.me;
  if (before && (before.id !== me.id || before.role !== me.role)) location.reload();
  if (before) return me;
  if (me.role === "admin") incidents = always.watch(countIncidents, { on: ["incidents"] });
  addEventListener("hashchange", () => visit(me));
  visit(me);
  return me;
}

async function countIncidents(get) {
  const total = async (status) => (await get("api/v1/incidents", { status, limit: 1 })).total;
  const unresolved = await total("unresolved");
  return { unresolved, open: unresolved && (await total("open")) };
}

function visit(me) {
  shown?.page.close();
  closeDialog();
  const page = new Page(me, location.hash);
  const routes = routesFor(me);
  page.steps[0] ||= routes[0].step;
  const [step, ...rest] = page.steps;
  const route = routes.find((route) => route.step === step);
  const view = (rest[0] && route?.one) || route?.list || nowhere;
  shown = { page, route, describe: view(page, ...rest), key: visits++ };
  if (page.isAdmin) follow(watches());
  document.title = [route?.title, "botplane"].filter(Boolean).join(" · ");
  redraw();
}

const nowhere = () => () => [
  heading("No such page"),
  empty("There is nothing for you at this address. ", link("Go to the start", [])),
];

/** A view that throws must not freeze the page, which would go on saying that it is connected. */
function content() {
  try {
    return shown.describe();
  } catch (error) {
    if (!shown.hasThrown) reportError(error);
    shown.hasThrown = true;
    return notice("bad", `This view cannot be shown: ${error.message}`);
  }
}

/** A new view starts at the top with the focus in it, as a new page would. */
function arrive(main) {
  if (!shown?.key || shown.arrived) return;
  shown.arrived = true;
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  document.querySelector("aside [aria-current]")?.scrollIntoView({ block: "nearest" });
}

async function signOut() {
  for (const watch of watches()) watch.paused = true;
  shown.page.close();
  follow([]);
  try {
    await post("api/v1/auth/logout");
  } catch (error) {
    for (const watch of always.watches) watch.paused = false;
    visit(identity.value);
    throw error;
  }
  location.replace(location.pathname);
}

function refreshAll() {
  if (!document.hidden) for (const watch of watches()) if (!watch.paused) watch.refresh();
}

function focusSearch(event) {
  const search = document.querySelector("input[type=search]");
  const isTyping = event.target.closest("input:not([type=checkbox]), textarea, select, dialog");
  if (event.key !== "/" || event.ctrlKey || event.metaKey || isTyping || !search) return;
  event.preventDefault();
  search.focus();
}

whenSignedOut(() => location.reload());
afterEachAction(refreshAll);
document.addEventListener("visibilitychange", refreshAll);
addEventListener("keydown", focusSearch);
setInterval(redraw, 1000); // ages move on

mount(() => {
  const failed = watches().find((watch) => !watch.paused && watch.error?.isOutage);
  const state = {
    me: identity.value,
    demo: about.value?.demo,
    route: shown?.route,
    incidents: incidents?.value,
    outage: failed?.error ?? liveFailure(),
    signOut,
  };
  const main = h("main", { key: shown?.key, tabindex: -1, afterDraw: arrive }, shown && content());
  return [shell(state, main), overlays()];
});
