// What is around every view: the navigation, who is signed in, and how the connection stands.

import { button } from "../lib/actions.js";
import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { href } from "../lib/page.js";
import { badge, link } from "../lib/parts.js";
import { routesFor } from "./routes.js";

export function shell({ me, demo, route, incidents, outage, signOut }, content) {
  const connection = outage ? "disconnected" : "connected";
  return h(
    "div.shell",
    h("button.skip", { onclick: () => document.querySelector("main").focus() }, "Skip to content"),
    h(
      "aside",
      h(
        "div.brand",
        h("img", { src: "dashboard/style/icon.svg", alt: "" }),
        "botplane",
        demo && h("span.simulated", { title: "Nothing here is real or trades" }, "Simulated"),
      ),
      h("nav", { "aria-label": "Main" }, me && navigation(me, route, incidents)),
      h(
        "div.session",
        h("span.connection", me && badge(connection, outage ? "bad" : "good")),
        me && h("span.me", link(me.username, ["account"]), button("Sign out", signOut, "plain")),
      ),
    ),
    h(
      "div.stage",
      outage &&
        h(
          "p.outage",
          { role: "alert" },
          h("strong", "Disconnected. "),
          "What you see may be out of date. Trying again… ",
          outage.status > 0 && `(${outage.message})`,
        ),
      content,
    ),
  );
}

function navigation(me, current, incidents) {
  const item = (route) =>
    h(
      "a",
      { href: href([route.step]), "aria-current": route === current ? "page" : null },
      route.title,
      route.step === "incidents" && incidents?.unresolved > 0 && incidentCount(incidents),
    );
  const listed = routesFor(me).filter((route) => route.group);
  return [...Map.groupBy(listed, (route) => route.group)].map(([group, routes]) =>
    h("div", h("span.group", group), routes.map(item)),
  );
}

function incidentCount({ unresolved, open }) {
  const title = `${number(unresolved)} unresolved, ${number(open)} not acknowledged`;
  return [" ", h("span.count", { class: open > 0 && "bad", title }, number(unresolved))];
}
