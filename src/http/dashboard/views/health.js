// A bot's health, and the reason for it, which may end in many lines of the bot's own text.

import { h } from "../lib/dom.js";
import * as ui from "../lib/parts.js";

/** Each health with its tone, the worst first. */
export const HEALTHS = {
  failing: "bad",
  silent: "bad",
  never_seen: "warn",
  paused: "warn",
  healthy: "good",
  stopped: null,
};

export const healthBadge = ({ health }) => ui.badge(health, HEALTHS[health]);

/** botplane's words, and the bot's message if one follows them. */
function split(detail) {
  const found = detail.match(/^(.*?(?:reported [A-Z_]+|exited with status \d+)): (.*)/s);
  return found ? found.slice(1) : [detail, ""];
}

/** A traceback ends with its error, and so does the output of most jobs. */
export const lastLine = (message) => message.trim().split(/[\r\n]/).at(-1).trim();

export function reasonInBrief(detail) {
  const [reason, message] = split(detail);
  return message ? `${reason}: ${lastLine(message)}` : reason;
}

export const healthGist = ({ health_detail }) =>
  health_detail && h("div.gist", { title: health_detail }, reasonInBrief(health_detail));

/** In a crash loop the reason quotes a run that is over, and the present one may say more. */
export function healthReport({ health, health_detail, message }) {
  const [reason, quoted] = split(health_detail ?? "");
  const report = (label, title, text, tone) =>
    h(
      "section.panel.report",
      { "aria-label": label, class: tone },
      h("h2", title),
      text && h("pre", { tabindex: 0 }, text),
    );
  const isQuoted = message?.trim() === quoted;
  return [
    reason && report("Health", reason, isQuoted ? message : quoted, HEALTHS[health]),
    message && !isQuoted && report("Message", "Its message", message),
  ];
}
